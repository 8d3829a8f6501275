"""The rows of other ranks that this rank's part of a sparse matrix refers to, and products that need them."""

from __future__ import annotations

import itertools
from typing import TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse import csr_matrix

from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.parallel.messages import exchange

T = TypeVar("T")


class Halo:
    """The ghost rows that this rank needs to multiply by its `rows` of a matrix. Collective, as are all methods.

    `layout` distributes the columns. `local` is `rows` with the columns renumbered: this rank's own, then the `ghosts`.
    A work array has its rows in that order.
    """

    def __init__(self, layout: Layout, rows: csr_matrix) -> None:
        self._layout, size, numbers = layout, layout.local_size, rows.indices
        self.ghosts: np.ndarray = np.zeros(0, np.int64)
        if size < layout.size:
            is_foreign = (numbers < layout.start) | (numbers >= layout.stop)
            self.ghosts, ghost_numbers = _distinct(numbers[is_foreign])
            numbers = (numbers - layout.start).astype(np.int32, copy=False)
            numbers[is_foreign] = size + ghost_numbers
        self.local = csr_matrix((rows.data, numbers, rows.indptr), (rows.shape[0], size + len(self.ghosts)))
        bounds = itertools.pairwise(np.searchsorted(self.ghosts, layout.offsets))
        self._owners = {rank: slice(start, stop) for rank, (start, stop) in enumerate(bounds) if stop > start}
        asked = self._swap({rank: self.ghosts[part] for rank, part in self._owners.items()})
        self.sends = [(rank, wanted - layout.start) for rank, wanted in asked.items()]
        self._receives = [(rank, slice(size + part.start, size + part.stop)) for rank, part in self._owners.items()]

    def _swap(self, parts: dict[int, T]) -> dict[int, T]:
        """Send each part to the rank that is its key. Returns the parts that arrive, by sender in ascending order."""
        team = self._layout.team
        arrived = team.comm.alltoall([parts.get(rank) for rank in range(team.size)]) if team.size > 1 else []
        return {rank: part for rank, part in enumerate(arrived) if part is not None}

    def fill(self, work: np.ndarray) -> None:
        """Bring the ghost rows of a work array up to date."""
        if self._layout.team.size > 1:
            with profile.HALO:
                packed = [(rank, work[rows]) for rank, rows in self.sends]
                exchange(self._layout.team.comm, packed, [(rank, work[rows]) for rank, rows in self._receives])

    def extended(self, local: np.ndarray) -> np.ndarray:
        """A work array: this rank's rows of a block, followed by the current ghost rows."""
        work = np.concatenate([local, np.empty((len(self.ghosts), *local.shape[1:]), local.dtype)])
        self.fill(work := np.ascontiguousarray(work))
        return work

    def times(self, other: csr_matrix) -> csr_matrix:
        """This rank's rows of the product with another sparse matrix, of which `other` holds this rank's rows."""
        if self._layout.team.size == 1:
            return self.local @ other
        arrived = self._swap({rank: other[rows] for rank, rows in self.sends})
        right = scipy.sparse.vstack([other, *arrived.values()], "csr")
        # SciPy's work space is as long as a row, so it sees only the range of columns that occurs.
        first, last = (int(right.indices.min()), int(right.indices.max())) if right.nnz else (0, 0)
        shape = right.shape[0], last - first + 1
        product = self.local @ csr_matrix((right.data, right.indices - first, right.indptr), shape)
        return _moved_right(product, first, other.shape[1])

    def transposed(self, of_rows: Layout) -> csr_matrix:
        """This rank's rows of the transpose. Only the entries in ghost columns travel."""
        layout, size, turned = self._layout, self._layout.local_size, self.local.T.tocsr()
        if layout.team.size == 1:
            return turned
        leaving, count = turned[size:], turned.indptr[size]
        own = turned.data[:count], turned.indices[:count], turned.indptr[: size + 1]
        result = _moved_right(csr_matrix(own, (size, turned.shape[1])), of_rows.start, of_rows.size)
        arrived = self._swap({rank: leaving[part].tocoo() for rank, part in self._owners.items()})
        if not self.sends:
            return result
        triplets = [
            (arrived[rank].data, lines[arrived[rank].row], arrived[rank].col.astype(np.int64) + of_rows.offsets[rank])
            for rank, lines in self.sends
        ]
        values, *places = map(np.concatenate, zip(*triplets, strict=True))
        return result + csr_matrix((values, places), result.shape)


def _distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but with no sorting where the numbers are dense, as in a structure's pencil."""
    if not len(numbers) or len(numbers) < np.ptp(numbers):
        return np.unique(numbers, return_inverse=True)
    first = numbers.min()
    occurs = np.bincount(numbers - first) > 0
    return np.flatnonzero(occurs) + first, (np.cumsum(occurs) - 1)[numbers - first]


def _moved_right(rows: csr_matrix, distance: int, width: int) -> csr_matrix:
    numbers = rows.indices.astype(np.int32 if width < 2**31 else np.int64, copy=False) + distance
    return csr_matrix((rows.data, numbers, rows.indptr), (rows.shape[0], width))
