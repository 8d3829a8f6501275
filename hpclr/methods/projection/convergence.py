"""Extrapolate a sequence of errors, one from each round and all in tolerances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpclr.accuracy import ENOUGH

WINDOW = 4  # rounds that make a trend
SETTLED_ROUNDS = WINDOW - 1  # that agree on a breakdown, before it counts as that of the full equation
SLOW = 0.3  # fixed poles that shrink the error by less than this in a round should adapt
WORST_RATE = 0.9  # is assumed where the errors do not fall
SAFETY = 2.5 * ENOUGH  # on the sum of a geometric series of changes
LEAST_SHARE = 0.2 * ENOUGH  # of the last change, however fast the changes fall
LUCKIEST_DROP = 30.0  # where convergence is irregular, an error that falls by more than this may be luck


def has_stalled(errors: Sequence[float]) -> bool:
    """True if the last `WINDOW` errors have fallen by less than a factor of ten."""
    return len(errors) >= WINDOW and errors[-WINDOW] < 10 * min(errors[-WINDOW:])


@dataclass
class Convergence:
    """The `errors`, in which inf stands for a round with no solution, and the `sizes` of the basis."""

    errors: list[float] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)

    def record(self, error: float, size: int) -> None:
        self.errors.append(error)
        self.sizes.append(size)

    def estimate(self, change: np.ndarray, is_regular: bool) -> np.ndarray:
        """The error of the latest solution, from its `change`, which is about the error of the solution before it."""
        if len(self.errors) < 3:
            return np.full(len(change), np.inf)
        (before, last), share = self.errors[-2:], self._last_share
        rate = min((last / before) ** share, WORST_RATE) if 0 < before < np.inf else WORST_RATE
        remainder = rate / (1 - rate)
        if is_regular:
            return change * max(SAFETY * remainder, LEAST_SHARE)
        return np.maximum(change * max(remainder, 1), before / LUCKIEST_DROP ** (1 / share))

    @property
    def _last_share(self) -> float:
        """The growth of the last round as a share of that before, if it was clearly less: it then changes less, too."""
        steps = np.diff(self.sizes[-3:])
        share = float(steps[1] / steps[0]) if steps.all() else 1.0
        return max(share, 1 / 4) if 0 < share < 3 / 4 else 1.0

    @property
    def is_slow(self) -> bool:
        return len(self.errors) >= WINDOW and not self.errors[-1] < SLOW**2 * self.errors[-3]

    def forecast(self) -> float:
        """The size of the basis at which the tolerance will be met, if the last rounds are any guide."""
        count = min(WINDOW, max(len(self.sizes) - 1, 0))  # a change is the error at the size before it
        errors, sizes = np.array(self.errors[len(self.errors) - count :]), np.array(self.sizes[-count - 1 : -1])
        known = (errors > 0) & (errors < np.inf) & (sizes > 0)
        if len(set(sizes[known])) < 2:
            return np.inf
        slope, intercept = np.polyfit(sizes[known], np.log(errors[known]), 1)
        return float(max(-intercept / slope, self.sizes[-1])) if slope < 0 else np.inf
