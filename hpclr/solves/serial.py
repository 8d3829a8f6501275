"""LU factors on one rank by SciPy's SuperLU, in real or complex arithmetic, with one ordering for all poles.

A real PETSc has no complex factors, and its UMFPACK solves one column at a time. On thin meshes SuperLU is therefore
three to five times faster. Where the separators are large, as in 3-D, UMFPACK's dense kernels win.

SuperLU: Demmel, Eisenstat, Gilbert, Li and Liu, SIAM Journal on Matrix Analysis and Applications 20 (1999).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg

from hpclr.linalg.sweep import NOTHING, Shifts, Sweep
from hpclr.parallel import profile
from hpclr.parallel.runtime import MPI
from hpclr.parallel.team import Team
from hpclr.solves.accuracy import EXACT_BACKWARD_ERROR, backward_error

WIDEST_REAL, WIDEST_COMPLEX = 700, 1500  # unknowns in a cut through the mesh, up to which SuperLU is the faster
LEAST_PIVOT = 0.01  # a diagonal entry of this share of its column serves as the pivot, and keeps the ordering
MOST_WEAK = 1e-3  # the share of diagonal entries that may be smaller, before row swaps ruin that ordering
WORTH_UNPACKING = 20  # columns; SuperLU takes as long over so many as it takes to lay its factors out for `Sweep`
LEAN = {"relax": 1, "panel_size": 4}  # the defaults pad thin factors with up to twice as many zeros as entries


class SerialPolynomial:
    """Factorises Σ σᵏ `terms`[k] for one σ after another. The terms are whole matrices.

    They are stored on one pattern. The first factorisation finds an ordering with little fill for all others.
    """

    def __init__(self, terms: Sequence[scipy.sparse.csr_matrix]) -> None:
        with profile.FACTORISE:
            self._terms, self._is_ordered = terms, False
            self._arrange(np.arange(terms[0].shape[0]))
            self._widest_cut = _widest_level(self._pattern)

    def _arrange(self, order: np.ndarray) -> None:
        """Store the values of each term on the pattern of all, with rows and columns in this order."""
        terms = [term[order][:, order].tocsc() for term in self._terms]
        self._order, self._pattern = order, sum(map(abs, terms[1:]), abs(terms[0]))
        self._pattern.sort_indices()
        self._values = np.array([(self._pattern + 1j * term).sorted_indices().data.imag for term in terms])

    def factorised(self, shift: complex) -> SerialSolver | None:
        """The factors for σ = `shift`. None if the matrix is singular, or if another solver suits it better."""
        if self._widest_cut > (WIDEST_COMPLEX if shift.imag else WIDEST_REAL):
            return None
        with profile.FACTORISE:
            rows, starts, size = self._pattern.indices, self._pattern.indptr, len(self._order)
            values = np.polynomial.polynomial.polyval(shift, self._values)
            sizes = np.abs(values)
            row_norms = np.bincount(rows, sizes, size)
            if not (row_norms.all() and np.diff(starts).all()):
                return None
            matrix = scipy.sparse.csc_matrix((values / row_norms[rows], rows, starts), shape=(size, size))
            largest = np.maximum.reduceat(sizes / row_norms[rows], starts[:-1])
            has_pivots = np.mean(np.abs(matrix.diagonal()) < LEAST_PIVOT * largest) <= MOST_WEAK
            if not (has_pivots or shift.imag):
                return None
            try:
                factors = self._factors(matrix, has_pivots)
            except (RuntimeError, MemoryError):  # singular, or too large for SuperLU's 32-bit sizes
                return None
            solver = SerialSolver(factors, self._order, row_norms) if _solves(factors, matrix) else None
            if has_pivots and not self._is_ordered:
                self._arrange(np.argsort(factors.perm_c))
                self._is_ordered = True
            return solver

    def _factors(self, matrix: scipy.sparse.csc_matrix, has_pivots: bool) -> scipy.sparse.linalg.SuperLU:
        if not has_pivots:  # this ordering bounds the fill whatever rows are swapped
            return scipy.sparse.linalg.splu(matrix, "COLAMD", **LEAN)
        ordering = "NATURAL" if self._is_ordered else "MMD_AT_PLUS_A"
        return scipy.sparse.linalg.splu(matrix, ordering, LEAST_PIVOT, options={"SymmetricMode": True}, **LEAN)


class SerialSolver:
    """Solves with a matrix from the `factors` of its rows and columns in `order`, each row divided by its norm."""

    description = "superlu lu"
    has_transpose = True

    def __init__(self, factors: scipy.sparse.linalg.SuperLU, order: np.ndarray, row_norms: np.ndarray) -> None:
        self._factors, self._rows, self._columns = factors, order, order  # of the matrix, as the factors have them
        self._row_places = self._column_places = np.argsort(order)
        self._row_scales = 1 / row_norms[:, None]
        self._columns_solved = 0

    def solve(self, local: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not local.size:
            return local
        with profile.SOLVE:
            self._columns_solved += local.shape[1]
            if self._columns_solved > WORTH_UNPACKING and not isinstance(self._factors, _Triangles):
                self._unpack()
            local = np.ascontiguousarray(local)
            if transposed:
                solution = self._factors.solve(local.take(self._columns, axis=0), "T")
                return np.multiply(solution, self._row_scales, order="C").take(self._row_places, axis=0)
            right_side = local.take(self._rows, axis=0)
            right_side *= self._row_scales
            return np.ascontiguousarray(self._factors.solve(right_side)).take(self._column_places, axis=0)

    def _unpack(self) -> None:
        """Change over to `_Triangles`, which are faster on blocks. SuperLU's permutations merge with ours."""
        factors = self._factors
        rows, columns = np.argsort(factors.perm_r), np.argsort(factors.perm_c)
        self._rows, self._columns, self._row_scales = self._rows[rows], self._columns[columns], self._row_scales[rows]
        self._row_places, self._column_places = factors.perm_r[self._row_places], factors.perm_c[self._column_places]
        self._factors = _Triangles(factors.L.tocsr(), factors.U.tocsr())


class _Triangles:
    """L and U by rows, for solves with whole blocks. The first transposed solve stores them by columns too."""

    def __init__(self, L: scipy.sparse.csr_matrix, U: scipy.sparse.csr_matrix) -> None:
        self._L, self._U, self._pivots = L, U, U.diagonal()
        self._plain = Sweep.of(L), Sweep.of(U)

    @functools.cached_property
    def _transposed(self) -> tuple[Sweep, Sweep]:
        return Sweep.of(self._U.T.tocsr()), Sweep.of(self._L.T.tocsr())

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        """As SuperLU's, but it overwrites b. The triangles hold their diagonals, so each sweep starts from zeros."""
        lower, upper = self._transposed if trans == "T" else self._plain
        first, second = (self._pivots, NOTHING) if trans == "T" else (NOTHING, self._pivots)
        b = b.astype(np.result_type(b, self._pivots), copy=False)
        shifts = Shifts.of(np.full(b.shape[1], 1j))
        half = lower.substitute(b, np.zeros(b.shape, b.dtype), first, shifts, backward=False)
        b[:] = 0
        return upper.substitute(half, b, second, shifts, backward=True)


def _solves(factors: scipy.sparse.linalg.SuperLU, matrix: scipy.sparse.csc_matrix) -> bool:
    """Whether the factors pass the test of `accuracy.py`. The rows of the matrix are already scaled."""
    b = np.random.default_rng(0).standard_normal(matrix.shape[0])
    x = factors.solve(b)
    return backward_error(Team.of(MPI.COMM_SELF), 1.0, matrix @ x, b, x) <= EXACT_BACKWARD_ERROR


def _widest_level(graph: scipy.sparse.csc_matrix) -> int:
    """An estimate of the largest separator: the widest level of a breadth-first search from the rim of the graph.

    Only the graph's largest connected part counts.
    """
    parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    start = np.argmax(parts == np.argmax(np.bincount(parts)))
    for _ in range(2):
        distances = scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=start, unweighted=True)
        start = np.argmax(np.nan_to_num(distances, posinf=-1))
    return int(np.bincount(distances[np.isfinite(distances)].astype(int)).max())
