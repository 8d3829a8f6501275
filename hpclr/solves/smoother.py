"""Gauss–Seidel sweeps with Σ σᵏ Mₖ on a block, each column of which has its own σ.

Each rank sweeps over its own rows, with the last known values of the others. Where those weigh heavily the diagonal is
raised, so that the sweeps still converge for every definite matrix (Baker, Falgout, Kolev and Yang, SIAM Journal on
Scientific Computing 33, 2011).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from hpclr.linalg.sparse import SparseMatrix, has_same_pattern
from hpclr.linalg.sweep import NO_SHIFTS, NOTHING, Shifts, Sweep

HARMLESS = 0.5  # of the diagonal: the weight of other ranks' entries in a row that needs no remedy


class Smoother:
    """Collective, as are all methods. It holds `sign` M₀ and the other `terms`, with rows and columns times `scales`.

    Arrays are row-major and have this rank's rows. A `work` array has the ghost rows too.
    """

    def __init__(self, terms: Sequence[SparseMatrix], sign: int = 1, scales: np.ndarray | None = None) -> None:
        pattern = _union(terms)
        self.layout, self._halo, local = pattern.layout, pattern.halo, pattern.halo.local
        self.height = local.shape[1]  # of a work array
        size, columns = self.layout.local_size, local.indices
        lines = np.repeat(np.arange(size, dtype=np.int32), np.diff(local.indptr))
        scales = None if scales is None else self._halo.extended(scales)
        values = [_values_on(pattern.rows, term.rows) for term in terms]
        signs = [sign] + [1] * (len(terms) - 1)

        def chosen(is_kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The rows, columns and values of those entries."""
            places = np.flatnonzero(is_kept)
            rows, own = lines.take(places), columns.take(places)
            factors = 1.0 if scales is None else scales.take(rows) * scales.take(own)
            side_by_side = np.empty((len(places), len(terms)))
            for term, entries, each_sign in zip(side_by_side.T, values, signs, strict=True):
                np.multiply(entries.take(places), factors if each_sign > 0 else -factors, out=term)
            return rows, own, side_by_side

        def triangle(is_kept: np.ndarray, width: int) -> Sweep:
            rows, own, entries = chosen(is_kept)
            return Sweep(np.searchsorted(rows, np.arange(size + 1, dtype=np.int32)), own, entries, width)

        self._lower, self._upper = triangle(columns < lines, size), triangle(columns > lines, local.shape[1])
        self._diagonal = np.zeros((size, len(terms)))
        rows, _, entries = chosen(columns == lines)
        self._diagonal[rows] = entries
        raised = self._raised(*chosen(columns >= size))
        self._pivots: np.ndarray = self._diagonal + raised if raised.any() else self._diagonal
        self._lowered: np.ndarray = -raised if raised.any() else NOTHING

    def _raised(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What is added to the diagonal, given the entries in other ranks' columns. It does not depend on units."""
        roots, weights = self._halo.extended(np.sqrt(np.abs(self._diagonal))), np.zeros(self._diagonal.shape)
        sizes = roots[rows] * roots[columns]
        np.add.at(weights, rows, np.divide(np.abs(values), sizes, out=np.zeros(values.shape), where=sizes > 0))
        return np.maximum(weights - HARMLESS, 0) / 2 * self._diagonal

    def diagonal(self, shifts: np.ndarray) -> np.ndarray:
        """The diagonal of the matrix, with a column for each shift."""
        return self._diagonal @ shifts ** np.arange(self._diagonal.shape[1])[:, None]

    def work_array(self, like: np.ndarray) -> np.ndarray:
        return np.empty((self.height, like.shape[1]), like.dtype)

    def forward(self, b: np.ndarray, work: np.ndarray, shifts: Shifts) -> None:
        """A forward sweep from a zero guess, into `work`."""
        self._lower.substitute(b, work, self._pivots, shifts, backward=False)

    def residual_after_forward(self, work: np.ndarray, out: np.ndarray, shifts: Shifts) -> None:
        """The residual that `forward` has left, into `out`. It needs only the upper triangle."""
        self._halo.fill(work)
        self._upper.residual(NOTHING, work, out, shifts, self._lowered)

    def backward(self, b: np.ndarray, work: np.ndarray, spare: np.ndarray, shifts: Shifts) -> None:
        """A backward sweep that improves `work` in place, and overwrites `spare`."""
        self._halo.fill(work)
        self._lower.residual(b, work, spare, shifts)
        self._upper.substitute(spare, work, self._pivots, shifts, self._lowered, backward=True)

    def residual(self, b: np.ndarray, work: np.ndarray, out: np.ndarray, shifts: Shifts) -> np.ndarray:
        """b − M `work`, into `out`. b may be `NOTHING`, for zero."""
        self._halo.fill(work)
        return self._upper.residual(self._lower.residual(b, work, out, shifts), work, out, shifts, self._diagonal)

    def symmetric_sweep(self, b: np.ndarray) -> np.ndarray:
        """CG's preconditioner for a single term: a forward and a backward sweep on this rank's rows alone."""
        work = self.work_array(b)
        self.forward(b, work, NO_SHIFTS)
        work[len(b) :] = 0
        return self._upper.substitute(work[: len(b)] * self._pivots, work, self._pivots, backward=True)[: len(b)]


def _union(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """Collective. A matrix whose pattern is that of all together."""
    first, *others = matrices
    if not first.layout.team.any(not all(has_same_pattern(first.rows, other.rows) for other in others)):
        return first
    return SparseMatrix(first.layout, sum((_marks(other.rows) for other in others), _marks(first.rows)))


def _marks(rows: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
    """A one for each stored entry."""
    return scipy.sparse.csr_matrix((np.ones(rows.nnz, np.int8), rows.indices, rows.indptr), rows.shape)


def _values_on(pattern: scipy.sparse.csr_matrix, rows: scipy.sparse.csr_matrix) -> np.ndarray:
    """The values of `rows` at each entry of a `pattern` that contains its own."""
    if rows.nnz == pattern.nnz:
        return rows.data
    values = np.zeros(pattern.nnz)
    values[(_marks(pattern) + _marks(rows)).data > 1] = rows.data
    return values
