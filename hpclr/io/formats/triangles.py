"""Detect and complete symmetric matrices of which a file holds only one triangle, without saying so.

PETSc's SBAIJ writes whole blocks on the diagonal, so the triangle may be a block triangle. A rank reads only a slice,
which rules out some storage schemes; `review` then judges by the schemes that fit the slices of all ranks.
"""

from __future__ import annotations

import warnings
from abc import abstractmethod

import numpy as np
import scipy.sparse

from hpclr.errors import Advice, InputError
from hpclr.io.formats.source import MatrixSource, Shape, Submatrix

MARK = "@symmetric"
LARGEST_BLOCK = 8  # unknowns at one node of a mesh; shells have six
ROUNDING = 1e-12  # the relative difference up to which an entry equals its mirror image

Storage = tuple[str, int]  # "upper", "lower" or "both", and the size of the blocks
Places = tuple[np.ndarray, np.ndarray]  # rows and columns
BOTH: Storage = ("both", 1)


class TriangleWarning(Advice, UserWarning):
    """A triangular matrix may be one half of a symmetric one."""


class TriangleSource(MatrixSource):
    """A view of the square matrix `stored`. `possible` holds the ways of storage that fit all slices read so far."""

    def __init__(self, stored: MatrixSource, label: str) -> None:
        super().__init__(label, stored.shape)
        self.stored, self.doubt, self.unknowns = stored, stored.doubt, stored.unknowns
        self._blocks = [size for size in range(1, LARGEST_BLOCK + 1) if stored.shape[0] % size == 0]
        self.possible = {BOTH} | {(side, size) for side in ("upper", "lower") for size in self._blocks}

    @abstractmethod
    def review(self, possible: set[Storage], may_warn: bool) -> None:
        """Judge the whole matrix, by the ways that fit all its slices."""

    def _note(self, entries: Places, unmatched: Places, is_whole: bool) -> None:
        """`unmatched` are the places that differ from their mirror image."""
        if len(unmatched[0]):
            self.possible.discard(BOTH)
        for size in self._blocks:
            height = entries[1] // size - entries[0] // size  # in blocks above the diagonal
            unsymmetric_block = (unmatched[0] // size == unmatched[1] // size).any()
            if unsymmetric_block or (height < 0).any():
                self.possible.discard(("upper", size))
            if unsymmetric_block or (height > 0).any():
                self.possible.discard(("lower", size))
        if is_whole:
            from hpclr.parallel.runtime import MPI

            self.review(self.possible, MPI.COMM_WORLD.rank == 0)


class Mirrored(TriangleSource):
    """The symmetric matrix of which `stored` is either triangle, or both."""

    def __init__(self, stored: MatrixSource, mark: str = MARK) -> None:
        """`mark` is empty where the file itself says that the matrix is symmetric."""
        if stored.shape[0] != stored.shape[1]:
            raise InputError(f"{stored.label}: is {stored.shape[0]} × {stored.shape[1]}, so it cannot be symmetric")
        super().__init__(stored.stored if isinstance(stored, TriangleSource) else stored, stored.label + mark)
        self._remedy = f"leave out {MARK}" if mark else "correct the file's type"

    def _read(self, rows: range, columns: range) -> Submatrix:
        by_rows = len(columns) == self.shape[1]
        span = rows if by_rows else columns
        part = self.stored.rows(span.start, span.stop)
        own = scipy.sparse.csr_matrix(part)
        mirror = scipy.sparse.csr_matrix(self.stored.columns(span.start, span.stop).T)
        self._note(_places(own, span.start, 0), _places(_differs(own, mirror), span.start, 0), own.shape == self.shape)
        full = own + (mirror - mirror.multiply(own != 0))
        full = scipy.sparse.csr_matrix(full if by_rows else full.T)
        full.sum_duplicates()
        return full.toarray() if isinstance(part, np.ndarray) else full

    def review(self, possible: set[Storage], may_warn: bool) -> None:
        if not possible:
            raise InputError(
                f"{self.label}: has entries in both triangles, and is not symmetric; "
                f"save one triangle, or {self._remedy}"
            )


class Unmarked(TriangleSource):
    """Reads `stored` unchanged, but warns if it is triangular, since its format may hold half a symmetric matrix."""

    def __init__(self, stored: MatrixSource) -> None:
        super().__init__(stored, stored.label)
        self._has_warned, self.is_half = False, stored.is_half

    def stretched(self, shape: Shape) -> MatrixSource | None:
        return self.stored.stretched(shape)

    def _read(self, rows: range, columns: range) -> Submatrix:
        by_rows = len(columns) == self.shape[1]
        span = rows if by_rows else columns
        part = (self.stored.rows if by_rows else self.stored.columns)(span.start, span.stop)
        i, j = _places(part, rows.start, columns.start)
        if min((i - j).max(initial=0), (j - i).max(initial=0)) >= LARGEST_BLOCK:  # most matrices, at little cost
            self.possible.clear()
        elif len(i):
            square = part[:, span.start : span.stop] if by_rows else part[span.start : span.stop]
            self._note((i, j), _places(_differs(square, square.T), span.start, span.start), part.shape == self.shape)
        return part

    def review(self, possible: set[Storage], may_warn: bool) -> None:
        sizes = [size for side, size in possible if side != "both"]
        is_triangle = any(sizes.count(size) == 1 for size in sizes)  # a block-diagonal matrix fits both sides
        if is_triangle and may_warn and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self.label} is triangular, and is read so; if it is one triangle of a symmetric matrix, "
                f"as PETSc's SBAIJ and many exports store it, give it as {self.label}{MARK}",
                TriangleWarning,
                stacklevel=2,
            )


def _differs(matrix: scipy.sparse.spmatrix, other: scipy.sparse.spmatrix) -> scipy.sparse.spmatrix:
    return abs(matrix - other) > ROUNDING * abs(matrix)


def _places(matrix: scipy.sparse.spmatrix, first_row: int, first_column: int) -> Places:
    i, j = matrix.nonzero()
    return i.astype(np.int64) + first_row, j.astype(np.int64) + first_column
