"""A sparse matrix whose entries are polynomials in z and 1 / z."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.parallel.layout import Layout

CANCELLED = 1e-10  # relative to its terms, a smaller sum counts as zero: null vectors are no more accurate


class Series:
    """Collective, as are all methods. Σ zᵏ `terms[k]`, of which none is zero."""

    def __init__(self, layout: Layout, terms: dict[int, SparseMatrix]) -> None:
        self.layout = layout
        self.terms = {k: term for k, term in sorted(terms.items()) if layout.team.any(term.rows.data.any())}

    @classmethod
    def shift(cls, layout: Layout, which: np.ndarray, power: int) -> Series:
        """The diagonal matrix with that power of z in the rows `which`, and 1 in the others."""
        return cls(layout, {0: diagonal_matrix(layout, 1.0 * ~which), power: diagonal_matrix(layout, 1.0 * which)})

    def __getitem__(self, power: int) -> SparseMatrix:
        return self.terms.get(power) or diagonal_matrix(self.layout, 0.0)

    @property
    def lowest(self) -> int:
        return min(self.terms, default=0)

    @functools.cached_property
    def T(self) -> Series:
        return Series(self.layout, {k: term.T for k, term in self.terms.items()})

    def __matmul__(self, other: Series) -> Series:
        terms: dict[int, SparseMatrix] = {}
        for (j, left), (k, right) in itertools.product(self.terms.items(), other.terms.items()):
            product = left.times(right)
            terms[j + k] = terms[j + k] + product if j + k in terms else product
        return Series(self.layout, terms)

    def changed(self, change: Callable[[SparseMatrix], SparseMatrix]) -> Series:
        return Series(self.layout, {k: change(term) for k, term in self.terms.items()})

    def coefficient(self, power: int, blocks: dict[int, Block]) -> list[Block]:
        """The parts of that coefficient in the product with Σ zᵏ `blocks[k]`."""
        return [term @ blocks[power - k] for k, term in self.terms.items() if power - k in blocks]


def cancelling_product(left: SparseMatrix, right: SparseMatrix) -> SparseMatrix:
    """Collective. The product, with exact zeros where its sums cancel."""
    rows, sizes = left.times(right).rows, abs(left).times(abs(right)).rows
    return SparseMatrix(left.layout, rows.multiply(abs(rows) > CANCELLED * sizes))
