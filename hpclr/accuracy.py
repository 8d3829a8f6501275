"""What `rtol`, `atol` and `residual` allow each quantity to be off by, and how that allowance is shared out.

The methods measure every error in tolerances: the error divided by what is allowed here. Users are promised 10. An
estimate of up to `ACCEPTED` counts as success, which leaves a factor of three for the error of the estimate itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hpclr.small.matrices import EPS

Size = TypeVar("Size", float, np.ndarray)

ACCEPTED = 3.0
COMPRESSION = 0.5  # the part of that which the last cut to low rank may take
ENOUGH = ACCEPTED - 2 * COMPRESSION  # the estimate at which a method stops
NEGLIGIBLE = 0.05  # an error that is too small to be worth any work
SOLVE_SHARE = 0.03  # for the errors of iterative solves; from about 1 on, further columns must mend them
DEFAULT_RTOL = 1e-6
VARIANCE_RTOL = 0.03  # the default for a variance that takes random samples, whose number grows like 1 / rtol²
TINY = 1e-290  # below this a norm has underflowed, and no relative accuracy is asked of it
ROUNDING = 450 * EPS  # the relative error that a few products of large matrices leave
PRACTICALLY_ZERO = 100 * ROUNDING  # a gain below this share of ‖E X‖ ‖B R⁻¹‖ has two digits at most


@dataclass(frozen=True)
class Accuracy:
    rtol: float
    atol: float
    residual: float | None = None  # the most that a steady state may leave, relative to the source

    def of_X(self, norm: Size) -> Size:
        """The error that an X of this norm may have."""
        return self.rtol * norm + self.atol + TINY

    def of_gain(self, norm: float, inputs: float) -> float:
        """The error that a gain of this norm may have.

        With no `rtol`, it is what an error of `atol` in X can cause. `inputs` is that factor, about ‖E‖ ‖B R⁻¹‖.
        """
        return (self.rtol * norm if self.rtol else self.atol * inputs) + TINY

    def relative(self, norm: float) -> float:
        """The error that an X of this norm may have, as a share of the norm."""
        return self.of_X(norm) / max(norm, TINY)

    @property
    def nominal(self) -> float:
        """A relative tolerance for choices that must be made before the size of X is known."""
        return self.rtol or DEFAULT_RTOL

    @property
    def of_data(self) -> float:
        """The share of a source or an initial value that its low-rank factors may leave out."""
        return 2 * NEGLIGIBLE * self.rtol + ROUNDING

    @property
    def of_newton(self) -> float:
        """The relative correction at which Newton's method stops. The gain may be 10⁴ times as sensitive as X."""
        return 1e-4 * min(self.rtol, self.residual or 1.0)

    def of_solves(self, change: float, gain_ratio: float) -> float:
        """The relative residual for iterative solves whose results will change X by about `change` tolerances.

        Their errors reach all states alike, so they must be smaller by the `gain_ratio`, ‖K‖ / (‖X‖ ‖B R⁻¹‖).
        """
        return max(min(SOLVE_SHARE * max(1 / max(change, TINY), self.nominal), 0.01) * gain_ratio, 5 * EPS)

    def rounding_in_gain(self, gain_ratio: float, size: int) -> float:
        """In tolerances. The rounding errors of a basis point anywhere, and 1 / √`size` of them reaches the gain."""
        return EPS / np.sqrt(size) / gain_ratio / self.rtol if gain_ratio and self.rtol else 0.0

    def progress(self, error: float) -> float:
        """The share of the wanted digits that are right, at an error of so many tolerances."""
        return float(np.clip(1 + np.log(max(error, 1.0)) / np.log(max(self.rtol, EPS)), 0, 1))
