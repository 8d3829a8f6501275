"""Which rank owns which rows, and how to redistribute them."""

from __future__ import annotations

import numpy as np

from hpclr.parallel import profile
from hpclr.parallel.messages import exchange
from hpclr.parallel.team import Team


def even_offsets(size: int, parts: int) -> np.ndarray:
    """PETSc's default split: the first `size % parts` parts get one row more."""
    index = np.arange(parts + 1)
    return index * (size // parts) + np.minimum(index, size % parts)


class Layout:
    """A distribution of `size` rows over the ranks. This rank owns rows `start:stop`, which may be none."""

    def __init__(self, team: Team, offsets: np.ndarray) -> None:
        self.team = team
        self.offsets = np.asarray(offsets, dtype=np.int64)
        self.size = int(self.offsets[-1])
        self.start, self.stop = int(self.offsets[team.rank]), int(self.offsets[team.rank + 1])
        self.local_size = self.stop - self.start

    @classmethod
    def even(cls, size: int, team: Team) -> Layout:
        return cls(team, even_offsets(size, team.size))

    @classmethod
    def from_local_size(cls, local_size: int, team: Team) -> Layout:
        """Collective."""
        return cls(team, np.cumsum([0, *team.gather(local_size)]))

    @property
    def ranges(self) -> np.ndarray:
        """Each rank's (start, stop)."""
        return np.column_stack([self.offsets[:-1], self.offsets[1:]])

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Layout) and self.team is other.team and np.array_equal(self.offsets, other.offsets)
        )


def move_rows(team: Team, rows: np.ndarray, have: np.ndarray, want: np.ndarray) -> np.ndarray:
    """Collective. Redistribute rows: rank i holds the range `have[i]` and gets `want[i]`. Wanted ranges may overlap."""
    if np.array_equal(have, want):
        return rows
    with profile.MOVE:
        rows = np.ascontiguousarray(rows)
        held, wanted = have[team.rank], want[team.rank]
        result = np.empty((wanted[1] - wanted[0], *rows.shape[1:]), dtype=rows.dtype)
        exchange(team.comm, _overlaps(rows, held, want), _overlaps(result, wanted, have))
    return result


def _overlaps(rows: np.ndarray, own: np.ndarray, others: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The ranks whose range in `others` meets the range `own`, and the part of `rows` that they have in common."""
    low, high = np.maximum(others[:, 0], own[0]) - own[0], np.minimum(others[:, 1], own[1]) - own[0]
    return [(int(rank), rows[low[rank] : high[rank]]) for rank in np.flatnonzero(high > low)]
