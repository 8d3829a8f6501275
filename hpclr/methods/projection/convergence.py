"""What the changes between successive solutions say about the error. All are in units of the tolerance."""

from __future__ import annotations

import numpy as np

SLOW = 0.3  # a ladder of poles that shrinks the change by less than this in a round should adapt
WORST_RATE = 0.9  # is assumed where the changes do not fall
SAFETY = 2.5  # on the sum of a geometric series of changes
LEAST_SHARE = 0.2  # of the last change, however fast the changes fall
LUCKIEST_DROP = 30.0  # where convergence is irregular, a change that falls by more than this may be luck
STALL_ROUNDS, STALL_GAIN = 4, 10.0  # so many changes that fall by less than this have stalled
SHORT = 0.25, 0.75  # a round of less than the second share of the one before gains less; the first is the least assumed
FAR = 300.0  # no round gains so much
TREND_ROUNDS = 4


class Convergence:
    """`changes` are the largest over all checked times; inf stands for a round with no solution."""

    def __init__(self) -> None:
        self.changes: list[float] = []
        self.sizes: list[int] = []

    def record(self, change: float, size: int) -> None:
        self.changes.append(change)
        self.sizes.append(size)

    def estimate(self, latest: np.ndarray, is_regular: bool) -> np.ndarray:
        """The error at each time. A change measures the error of the solution before it."""
        if len(self.changes) < 3:
            return np.full(len(latest), np.inf)
        before, last = self.changes[-2:]
        rate = min((last / before) ** self._last_share, WORST_RATE) if 0 < before < np.inf else WORST_RATE
        remainder = rate / (1 - rate)
        if is_regular:
            return latest * max(SAFETY * remainder, LEAST_SHARE)
        return np.maximum(latest * max(remainder, 1), before / LUCKIEST_DROP ** (1 / self._last_share))

    @property
    def _last_share(self) -> float:
        """The growth of the last round as a share of that before, if it was clearly less."""
        steps = np.diff(self.sizes[-3:])
        share = float(steps[1] / steps[0]) if len(steps) == 2 and steps.all() else 1.0
        return max(share, SHORT[0]) if 0 < share < SHORT[1] else 1.0

    @property
    def is_slow(self) -> bool:
        return len(self.changes) >= 4 and not self.changes[-1] < SLOW**2 * self.changes[-3]

    @property
    def is_far(self) -> bool:
        """Whether the next round will surely not be the last."""
        return len(self.changes) >= 2 and FAR < self.changes[-1] < np.inf

    @property
    def has_stalled(self) -> bool:
        recent = self.changes[-STALL_ROUNDS:]
        return len(recent) == STALL_ROUNDS and recent[0] < STALL_GAIN * min(recent)

    def progress(self, rtol: float) -> float:
        """The share of the digits that have been gained."""
        digits, best = -np.log(max(rtol, 1e-16)), min(self.changes, default=np.inf)
        return float(np.clip(1 - np.log(max(best, 1)) / digits, 0, 1))

    def forecast(self) -> float:
        """The size of the basis at which the tolerance will be met, if the last rounds are any guide."""
        count = min(TREND_ROUNDS, max(len(self.sizes) - 1, 0))  # a change is the error at the size before it
        changes, sizes = np.array(self.changes[len(self.changes) - count :]), np.array(self.sizes[-count - 1 : -1])
        known = (changes > 0) & (changes < np.inf)
        if len(set(sizes[known])) < 2:
            return np.inf
        slope, intercept = np.polyfit(sizes[known], np.log(changes[known]), 1)
        return float(max(-intercept / slope, self.sizes[-1])) if slope < 0 else np.inf
