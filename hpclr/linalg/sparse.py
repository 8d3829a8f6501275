"""A square, assembled matrix, distributed by rows."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse import csr_matrix

from hpclr.errors import InputError
from hpclr.linalg.block import Block, scramble
from hpclr.linalg.halo import Halo
from hpclr.linalg.kernel import Kernel
from hpclr.linalg.qr import qr
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.runtime import PETSc
from hpclr.small.matrices import EPS

LAST_BITS = 4 * EPS  # the relative asymmetry that the order of assembly can leave in a symmetric matrix
LARGEST_PETSC_INDEX = int(np.iinfo(PETSc.IntType).max)


def petsc_matrix(layout: Layout, rows: csr_matrix, smooth: Block | None = None) -> PETSc.Mat:
    """Collective. An AIJ `Mat` from each rank's rows, with `smooth` for its near null space."""
    rows.sum_duplicates()
    if layout.team.any(max(layout.size, rows.nnz) > LARGEST_PETSC_INDEX):
        raise InputError(
            f"a matrix has over {LARGEST_PETSC_INDEX:,} rows, or as many entries on one rank, which this PETSc cannot "
            "count; use more ranks, or a PETSc with 64-bit indices"
        )
    sizes = (layout.local_size, layout.size)
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    mat = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=layout.team.comm)
    mat.assemble()
    if smooth:
        vectors = [mat.createVecLeft() for _ in range(min(smooth.shape))]
        for vector, column in zip(vectors, qr(smooth)[0].local.T, strict=True):
            vector.array[:] = column
        mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=layout.team.comm))
    return mat


def identity_rows(start: int, stop: int, size: int) -> csr_matrix:
    return scipy.sparse.eye(stop - start, size, k=start, format="csr") if stop > start else csr_matrix((0, size))


def diagonal_matrix(layout: Layout, entries: float | np.ndarray) -> SparseMatrix:
    """A diagonal matrix, from one number or from this rank's diagonal entries."""
    rows = identity_rows(layout.start, layout.stop, layout.size)
    rows.data *= entries
    return SparseMatrix(layout, rows)


def move_sparse_rows(layout: Layout, rows: csr_matrix, want: np.ndarray) -> csr_matrix:
    """Collective. Redistribute a sparse matrix from `layout`, so that rank i gets rows `want[i, 0]:want[i, 1]`."""
    team = layout.team
    if np.array_equal(want, layout.ranges):
        return rows
    entries = Layout.from_local_size(rows.nnz, team)
    bounds = np.column_stack([rows.indptr[:-1], rows.indptr[1:]]).astype(np.int64) + entries.start
    bounds = move_rows(team, bounds, layout.ranges, want)
    first, last = (bounds[0, 0], bounds[-1, 1]) if len(bounds) else (0, 0)
    wanted = np.array(team.gather((first, last)))
    numbers, values = (
        move_rows(team, part, entries.ranges, wanted) for part in (rows.indices.astype(np.int64), rows.data)
    )
    starts = np.append(bounds[:, 0], last) - first
    return csr_matrix((values, numbers, starts), shape=(len(bounds), layout.size))


def has_same_pattern(one: csr_matrix, other: csr_matrix) -> bool:
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def _with_values(rows: csr_matrix, values: np.ndarray) -> csr_matrix:
    """`rows` with other values. The two share their index arrays, which must not be changed in place."""
    other = csr_matrix((values, rows.indices, rows.indptr), rows.shape)
    other.has_canonical_format = True
    return other


class SparseMatrix:
    """A distributed square matrix. `rows` is this rank's part, with global column numbers. Methods are collective.

    `smooth` holds the user's near null space, such as rigid-body modes, for multigrid.
    """

    def __init__(
        self,
        layout: Layout,
        rows: csr_matrix,
        smooth: Block | None = None,
        transposed_from: Callable[[], SparseMatrix | None] = lambda: None,
    ) -> None:
        self.layout, self.smooth = layout, smooth
        self.rows = csr_matrix(rows, dtype=float)
        self.rows.sum_duplicates()
        self._transposed_from = transposed_from

    @functools.cached_property
    def halo(self) -> Halo:
        return Halo(self.layout, self.rows)

    @functools.cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.layout, self.halo)

    def __matmul__(self, block: Block) -> Block:
        return block.with_local(self.kernel.multiply(block.local))

    def to_petsc(self) -> PETSc.Mat:
        return petsc_matrix(self.layout, self.rows, self.smooth)

    @functools.cached_property
    def _distinct_transpose(self) -> SparseMatrix | None:
        rows, own = self.halo.transposed(self.layout), self.rows
        if has_same_pattern(rows, own):
            differs = np.abs(rows.data - own.data) > LAST_BITS * np.abs(own.data)
        else:
            differs = (abs(rows - own) - LAST_BITS * abs(own)).data > 0
        if not self.layout.team.any(differs.any()):
            return None
        return SparseMatrix(self.layout, rows, self.smooth, weakref.ref(self))

    @property
    def T(self) -> SparseMatrix:
        return self._transposed_from() or self._distinct_transpose or self

    def with_transpose(self, weight: float, of_transpose: float) -> SparseMatrix:
        """`weight` A + `of_transpose` Aᵀ."""
        own, turned = self.rows, self.T.rows
        if not has_same_pattern(own, turned):
            return SparseMatrix(self.layout, weight * own + of_transpose * turned)
        values = turned.data * (of_transpose / weight)
        values += own.data
        values *= weight
        return SparseMatrix(self.layout, _with_values(own, values))

    @functools.cached_property
    def symmetric(self) -> bool:
        """True if Aᵀ equals A up to rounding, with entry (i, j) measured against the diagonal entries i and j."""
        if self.T is self:
            return True
        scale = np.sqrt(np.abs(self.diagonal()))
        skew = abs(self.with_transpose(1, -1))
        weighted = (skew @ Block(self.layout, 1 / np.maximum(scale, 1e-150)[:, None])).local[:, 0]
        return not self.layout.team.any((weighted > 1e-14 * scale).any())

    @functools.cached_property
    def entries(self) -> float:
        """The number of stored entries, over all ranks."""
        return self.layout.team.sum(self.rows.nnz)

    def diagonal(self) -> np.ndarray:
        return self.rows.diagonal(self.layout.start) if self.layout.local_size else np.zeros(0)

    def row_sums(self) -> np.ndarray:
        """The sum of the absolute values in each of this rank's rows."""
        return np.asarray(abs(self).rows.sum(axis=1)).ravel()

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return not self.layout.team.any(np.count_nonzero(self.rows.data) != np.count_nonzero(self.diagonal()))

    def scaled_rows(self, factors: np.ndarray) -> SparseMatrix:
        rows = self.rows.copy()
        rows.data *= np.repeat(factors, np.diff(rows.indptr))
        return SparseMatrix(self.layout, rows)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> SparseMatrix:
        """diag(`rows`) A diag(`columns`), from this rank's part of the two vectors."""
        return self.scaled_rows(rows).times(diagonal_matrix(self.layout, columns))

    def times(self, other: SparseMatrix) -> SparseMatrix:
        return SparseMatrix(self.layout, self.halo.times(other.rows))

    def __add__(self, other: SparseMatrix) -> SparseMatrix:
        return SparseMatrix(self.layout, self.rows + other.rows)

    def __abs__(self) -> SparseMatrix:
        return SparseMatrix(self.layout, _with_values(self.rows, np.abs(self.rows.data)))

    def norm(self) -> float:
        return float(np.sqrt(self.layout.team.sum(self.rows.data @ self.rows.data)))

    def checksum(self) -> int:
        """A hash of the entries that does not depend on the number of ranks."""
        entries = self.rows.tocoo()
        keep = entries.data != 0
        keys = scramble(entries.row[keep].astype(np.uint64) + np.uint64(self.layout.start))
        keys = scramble(scramble(keys + entries.col[keep].astype(np.uint64)) + entries.data[keep].view(np.uint64))
        return sum(self.layout.team.gather(int(keys.sum()))) % 2**64
