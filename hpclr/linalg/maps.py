"""Square matrices that are kept as their factors, and known by their products with a block."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from hpclr.linalg.block import Block, LinearMap
from hpclr.parallel.layout import Layout


class Diagonal:
    """A diagonal matrix. `entries` is this rank's part of the diagonal, as a column."""

    def __init__(self, entries: np.ndarray) -> None:
        self._entries, self.T = entries, self

    def __matmul__(self, block: Block) -> Block:
        return block * self._entries


class Chain:
    """A product of matrices, kept as its factors."""

    def __init__(self, *factors: LinearMap) -> None:
        self.factors = factors

    def __matmul__(self, block: Block) -> Block:
        for factor in reversed(self.factors):
            block = factor @ block
        return block

    @property
    def T(self) -> Chain:
        return Chain(*(factor.T for factor in reversed(self.factors)))


class Congruence(Chain):
    """The product F W Fᵀ, which is semidefinite if W is."""


class Difference(Chain):
    """The difference of two symmetric matrices, kept as the pair."""

    def __matmul__(self, block: Block) -> Block:
        return self.factors[0] @ block - self.factors[1] @ block

    @property
    def T(self) -> Difference:
        return self


class SparseSquare:
    """F W Fᵀ for a sparse F of any width. `rows` are this rank's of F, and every rank has all of the sparse W."""

    def __init__(self, layout: Layout, rows: csr_matrix, W: csr_matrix) -> None:
        self.layout, self.rows, self.W, self.T = layout, rows, W, self

    def __matmul__(self, block: Block) -> Block:
        return self.spread(self.W @ self.seen(block))

    def seen(self, block: Block) -> np.ndarray:
        """Collective. Fᵀ block."""
        return self.layout.team.sum(self.rows.T @ block.local)

    def spread(self, small: np.ndarray) -> Block:
        """F small."""
        return Block(self.layout, self.rows @ small)
