"""What a check reports, and the causes that a missed tolerance can have."""

from __future__ import annotations

import enum
from typing import NamedTuple

from hpclr.linalg.block import Block


class Cause(enum.Enum):
    """Why a run has missed its tolerance. The value is the message, which may have places for figures."""

    ROUNDING = (
        "rounding errors limit the accuracy: the problem is too stiff or too sensitive for this tolerance; loosen rtol"
    )
    BASIS_CAP = (
        "the basis is at its cap of {} columns: the solution is not of low rank, or needs a larger basis; "
        "loosen rtol, or allow more columns"
    )
    RANK_CAP = "the solution needs a rank above {}, the cap; allow a higher rank, or loosen rtol"
    RANK_CAP_AT = "the solution needs a rank above {}, the cap, at t = {:.3g}; allow a higher rank, or loosen rtol"
    NO_DECAY = (
        "there may be no steady state: the projected equation has a mode that does not decay (growth rate {:.3g}); "
        "give a finite T"
    )
    DEFECT = "the residual on the full matrices shows an error that a larger basis does not remove; loosen rtol"
    GROWING_MODE = (
        "the closed loop has a growing mode near {:.3g} that the solution does not account for; "
        "check that the system is stabilisable and detectable"
    )
    TRANSIENT = (
        "the closed loop has transient growth that the basis cannot capture: the problem is too sensitive to rounding"
    )
    NOT_STABILISED = (
        "rounding leaves the closed loop with the eigenvalue {:.6g}, so the computed gain does not stabilise the system"
    )
    DOUBTFUL_PAIR = (
        "there may be no steady state: there seem to be {}, whose sum would not decay, but they are too sensitive to "
        "be confirmed; give a finite T"
    )


class Because(NamedTuple):
    """A member of an enumeration such as `Cause`, and the figures for the places in its message."""

    code: enum.Enum
    figures: tuple[object, ...] = ()

    def __str__(self) -> str:
        return self.code.value.format(*self.figures)


class Report(NamedTuple):
    """The outcome of a check on the full matrices."""

    error: float = 0.0  # that the defect shows, in tolerances
    rightmost_pole: complex | None = None
    is_complete: bool = False  # growth beyond what was found is ruled out, and not just unseen
    missing: Block | None = None  # growing directions that the basis lacks
    objection: Because | None = None  # why the solution cannot stand as it is, whatever its estimated error
    is_converged: bool = True  # the pole is an eigenvalue, and not just an estimate of one
    is_limit: bool = False  # the steady state is the limit of long horizons, and leaves the rightmost pole undamped

    def with_idle(self, frequency: float | None) -> Report:
        """This report, with an undamped mode of the given `frequency` as the rightmost pole, if there is one."""
        if frequency is None or self.objection:
            return self
        return self._replace(rightmost_pole=1j * frequency, is_converged=True, is_limit=True)

    @property
    def details(self) -> dict[str, str]:
        return {"unseen_growth": "ruled out" if self.is_complete else "none found"}
