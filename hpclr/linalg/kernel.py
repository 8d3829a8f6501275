"""This rank's rows of a sparse matrix, laid out for the compiled kernel."""

from __future__ import annotations

import functools

import numpy as np

from hpclr.linalg import _kernel
from hpclr.linalg.halo import Halo
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout

NOTHING = np.empty(0)
PLAIN_PRODUCT = np.array([[1.0, 0, 0, 0, 0]])
CACHE_BYTES = 3_000_000
DEEPEST = 12


def aligned(rows: int, columns: int) -> np.ndarray:
    """An empty row-major array that starts on a cache line, so that no vector load straddles two."""
    raw = np.empty(rows * columns + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + rows * columns].reshape(rows, columns)


class Kernel:
    """Collective. Sparse products in C. A work array holds this rank's rows, then `ghost_count` rows of other ranks."""

    def __init__(self, layout: Layout, halo: Halo) -> None:
        self._layout, self._halo, self.ghost_count, rows = layout, halo, len(halo.ghosts), halo.local
        pattern = rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False)
        self._matrix = *pattern, np.ascontiguousarray(rows.data)

    def work_array(self, local: np.ndarray) -> np.ndarray:
        work = aligned(len(local) + self.ghost_count, local.shape[1])
        work[: len(local)] = local
        return work

    def terms(self, current: np.ndarray, following: np.ndarray, total: np.ndarray, recipes: np.ndarray) -> None:
        """Collective. For each row (a, b, c, p, q) of `recipes`, in one pass over memory:

            following ← a A current + b current + c following,    total += p current + q following,

        after which the two blocks swap roles. Each term has one halo exchange.
        """
        size, width, blocks = self._layout.local_size, current.shape[1], [current, following]
        depth = self._depth(width) if len(recipes) > 1 else 1

        def run(some: np.ndarray, first: int, last: int, reach: int = 0) -> None:
            _kernel.terms(*self._matrix, width, blocks[0], blocks[1], total, some, first, last, reach)

        for start in range(0, len(recipes), depth):
            # Rows far from other ranks run several terms ahead while they are in the cache. The rest catch up.
            batch = recipes[start : start + depth]
            first, last, reach = self._interior if depth > 1 else (0, 0, 0)
            for level in range(len(batch)):
                self._halo.fill(blocks[0])
                with profile.PRODUCT:
                    if depth > 1 and level == 0:
                        run(batch, first, last, reach)
                    low, high = first + level * reach, last - level * reach
                    for rows in ((0, low), (high, size)) if low < high else ((0, size),):
                        run(batch[level], *rows)
                blocks.reverse()

    def multiply(self, local: np.ndarray) -> np.ndarray:
        """Collective."""
        block = self.work_array(local) if self.ghost_count else np.ascontiguousarray(local, dtype=float)
        result = np.empty(local.shape)
        self.terms(block, result, NOTHING, PLAIN_PRODUCT)
        return result

    def _depth(self, width: int) -> int:
        """How many terms of the recurrence can run in one pass while their rows stay in the cache."""
        row_bytes = 3 * 8 * width
        if self._layout.local_size * row_bytes < CACHE_BYTES:
            return 1
        return int(np.clip(CACHE_BYTES // (row_bytes * (self._interior[2] + 1)), 1, DEEPEST))

    @functools.cached_property
    def _interior(self) -> tuple[int, int, int]:
        """The longest run of rows that neither need nor serve another rank, and the local bandwidth."""
        starts, numbers, _ = self._matrix
        size = self._layout.local_size
        rows, is_ghost = np.repeat(np.arange(size, dtype=np.int32), np.diff(starts)), numbers >= size
        edges = np.unique(np.concatenate([[-1, size], rows[is_ghost], *(sent for _, sent in self._halo.sends)]))
        longest = np.argmax(np.diff(edges))
        return int(edges[longest]) + 1, int(edges[longest + 1]), int(np.abs(numbers - rows)[~is_ghost].max(initial=0))
