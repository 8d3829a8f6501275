"""LU factors on one rank by SciPy's SuperLU, in real or complex arithmetic, with one ordering for all poles.

A real PETSc has no complex factors, and its UMFPACK solves one column at a time. On thin meshes SuperLU is therefore
three to five times faster. Where the separators are large, as in 3-D, UMFPACK's dense kernels win.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg

from hpclr.parallel import profile
from hpclr.solves.ksp import EXACT_BACKWARD_ERROR

WIDEST_REAL, WIDEST_COMPLEX = 700, 1500  # unknowns in a cut through the mesh, up to which SuperLU is the faster
LEAST_PIVOT = 0.01  # a diagonal entry of this share of its column serves as the pivot, and keeps the ordering
MOST_WEAK = 1e-3  # the share of smaller ones that an ordering for diagonal pivots bears
LEAN = {"relax": 1, "panel_size": 4}  # the defaults pad thin factors with up to twice as many zeros as entries


class Ordering:
    """What is known of the `pattern` that all matrices share."""

    def __init__(self, pattern: Any) -> None:
        self.widest_cut = _widest_level(pattern)
        self.permutation: np.ndarray | None = None


class SerialSolver:
    """As `GroupSolver`, for a whole matrix that may be complex."""

    description = "superlu lu"

    def __init__(self, ordering: Ordering) -> None:
        self._ordering = ordering
        self._order: Any = slice(None)

    def set_matrix(self, rows: Any) -> bool:
        """False if the matrix is singular, or if another solver suits it better."""
        is_complex = rows.dtype.kind == "c"
        if self._ordering.widest_cut > (WIDEST_COMPLEX if is_complex else WIDEST_REAL):
            return False
        with profile.FACTORISE:
            sizes = abs(rows)
            self._row_norms = np.asarray(sizes.sum(axis=1))
            if not self._row_norms.all():
                return False
            matrix = rows.multiply(1 / self._row_norms).tocsc()
            largest = abs(matrix).max(axis=0).toarray().ravel()
            has_pivots = np.mean(np.abs(matrix.diagonal()) < LEAST_PIVOT * largest) <= MOST_WEAK
            if not (has_pivots or is_complex):
                return False
            try:
                self._factorise(matrix, has_pivots)
            except (RuntimeError, MemoryError):  # singular, or too large for SuperLU's 32-bit sizes
                return False
            b = np.random.default_rng(0).standard_normal((rows.shape[0], 1)) * self._row_norms
            x = self._solve(b)
            residual, right_side = (np.linalg.norm(part / self._row_norms) for part in (rows @ x - b, b))
            return bool(residual <= EXACT_BACKWARD_ERROR * (right_side + np.linalg.norm(x)) < np.inf)

    def _factorise(self, matrix: Any, has_pivots: bool) -> None:
        if not has_pivots:  # this ordering bounds the fill whatever rows are swapped
            self._factors = scipy.sparse.linalg.splu(matrix, "COLAMD", **LEAN)
            return
        order, settings = self._ordering.permutation, LEAN | {"options": {"SymmetricMode": True}}
        if order is None:
            self._factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", LEAST_PIVOT, **settings)
            self._ordering.permutation = np.argsort(self._factors.perm_c)
        else:
            self._factors = scipy.sparse.linalg.splu(matrix[order][:, order], "NATURAL", LEAST_PIVOT, **settings)
            self._order = order

    def solve(self, local: np.ndarray) -> np.ndarray:
        with profile.SOLVE:
            return self._solve(local) if local.shape[1] else local

    def _solve(self, local: np.ndarray) -> np.ndarray:
        permuted = self._factors.solve((local / self._row_norms)[self._order])
        result = np.empty_like(permuted)
        result[self._order] = permuted
        return result


def _widest_level(pattern: Any) -> int:
    """Of a breadth-first search from the rim of the graph's largest part. Each level cuts the graph in two."""
    graph = (pattern != 0).astype(float)
    parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    start = np.argmax(parts == np.argmax(np.bincount(parts)))
    for _ in range(2):
        distances = scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=start, unweighted=True)
        start = np.argmax(np.nan_to_num(distances, posinf=-1))
    return int(np.bincount(distances[np.isfinite(distances)].astype(int)).max())
