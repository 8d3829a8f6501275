"""The tolerance bounds the norm of the error, so it says nothing of a variance that is far below the others."""

from __future__ import annotations

import warnings

import numpy as np

from hpclr.errors import AccuracyWarning
from hpclr.linalg.block import team_of
from hpclr.linalg.lowrank import LowRank

ONE_DIGIT = 10.0
MOST_RANGES = 5  # of entries that a message lists


class Covariance(LowRank):
    """A symmetric result, which knows its relative `error` and this rank's part of the `units` of its states."""

    def __init__(self, X: LowRank, error: float, units: np.ndarray) -> None:
        super().__init__(X.U, X.S, X.V)
        self._error, self._units = error, units[:, 0]

    def diagonal(self, local: bool = False) -> np.ndarray:
        entries = super().diagonal(local=True)
        if (message := self._remark(entries)) and team_of(self.U).rank == 0:
            warnings.warn(f"{message}; a smaller rtol resolves more", AccuracyWarning, stacklevel=2)
        return entries if local else self.U.with_local(entries[:, None]).gather()[:, 0]

    def unresolved(self) -> str:
        """Collective. A sentence on the entries of the diagonal that may have no right digit, or nothing."""
        return self._remark(super().diagonal(local=True))

    def _remark(self, entries: np.ndarray) -> str:
        team, sizes = team_of(self.U), np.abs([entries, entries / self._units**2])
        floors = ONE_DIGIT * self._error * team.max(sizes.max(axis=1, initial=0))
        own = np.flatnonzero((sizes < floors[:, None]).all(axis=0)) + self.U.layout.start
        if not (count := int(team.sum(len(own)))):
            return ""
        runs = [
            (run[0], run[-1]) for run in np.split(own, np.flatnonzero(np.diff(own) > 1)[:MOST_RANGES] + 1) if len(run)
        ]
        ranges: list[list[int]] = []
        for first, last in (run for part in team.gather(runs) for run in part):
            ranges += [[ranges.pop()[0] if ranges and ranges[-1][1] + 1 == first else first, last]]
        listed = ", ".join(str(a) if a == b else f"{a}–{b}" for a, b in ranges[:MOST_RANGES])
        return (
            f"{count:,} of the {self.shape[0]:,} entries of the diagonal {'are' if count > 1 else 'is'} below the "
            f"accuracy (counted from 0: {listed}{', …' * (len(ranges) > MOST_RANGES)})"
        )
