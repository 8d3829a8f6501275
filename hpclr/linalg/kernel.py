"""This rank's rows of a sparse matrix, laid out for the compiled kernel, with their halo exchange."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpclr.linalg import _kernel, profile
from hpclr.linalg.layout import Layout
from hpclr.linalg.runtime import MPI

NOTHING = np.empty(0)


def aligned(rows: int, columns: int) -> np.ndarray:
    """An empty row-major array that starts on a cache line, so that no vector load straddles two."""
    raw = np.empty(rows * columns + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + rows * columns].reshape(rows, columns)


class Kernel:
    """Collective. Work arrays hold the rank's own rows and then `ghost_count` rows that belong to other ranks."""

    def __init__(self, layout: Layout, rows: Any) -> None:
        self._layout = layout
        foreign = (rows.indices < layout.start) | (rows.indices >= layout.stop)
        ghosts, ghost_numbers = np.unique(rows.indices[foreign], return_inverse=True)
        numbers = (rows.indices - layout.start).astype(np.int32)
        numbers[foreign] = layout.local_size + ghost_numbers
        self._matrix = (rows.indptr.astype(np.int64), numbers, np.ascontiguousarray(rows.data))
        self.ghost_count = len(ghosts)

        cuts = np.searchsorted(ghosts, layout.offsets)
        needed = np.split(ghosts, cuts[1:-1])
        asked = layout.team.comm.alltoall(needed) if layout.team.size > 1 else []
        self._sends = [(rank, wanted - layout.start) for rank, wanted in enumerate(asked) if len(wanted)]
        self._receives = [
            (rank, slice(layout.local_size + cuts[rank], layout.local_size + cuts[rank + 1]))
            for rank in range(layout.team.size)
            if len(needed[rank])
        ]

    def work_array(self, local: np.ndarray) -> np.ndarray:
        work = aligned(len(local) + self.ghost_count, local.shape[1])
        work[: len(local)] = local
        return work

    def term(
        self,
        current: np.ndarray,
        following: np.ndarray,
        recurrence: tuple[float, float, float] = (1.0, 0.0, 0.0),
        total: np.ndarray = NOTHING,
        weights: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """Collective. With (a, b, c) = `recurrence`: following ← a A current + b current + c following.

        Then total += weights[0] current + weights[1] following, in the same pass over memory.
        """
        if self._layout.team.size > 1:
            self._exchange(current)
        with profile.PRODUCT:
            _kernel.term(*self._matrix, current.shape[1], current, following, total, *recurrence, *weights)

    def multiply(self, local: np.ndarray) -> np.ndarray:
        """Collective."""
        result = np.empty(local.shape)
        self.term(self.work_array(local) if self.ghost_count else np.ascontiguousarray(local, dtype=float), result)
        return result

    def _exchange(self, work: np.ndarray) -> None:
        comm = self._layout.team.comm
        with profile.HALO:
            packed = [(rank, work[rows]) for rank, rows in self._sends]
            requests = [comm.Irecv(work[rows], rank) for rank, rows in self._receives]
            MPI.Request.Waitall(requests + [comm.Isend(rows, rank) for rank, rows in packed])
