"""Rounds in which the small equation has no solution. Most are flaws of a basis that is still too small."""

from __future__ import annotations

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.methods.projection.evidence import Evidence, from_whole_space
from hpclr.small.obstacles import axis_frequency
from hpclr.small.riccati import Breakdown, Failure, SmallRiccati

MOST_UNPROVEN = 8  # rounds with no solution because of a mode that converges, but cannot be confirmed
SAME_BREAKDOWN, SETTLED_ROUNDS = 1e-6, 3  # an escape that moves less than this in so many rounds is that of X itself


class Breakdowns:
    """Collective. Those since the last round with a solution."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._unproven = 0
        self._places: list[float] = []  # the time of an escape, or an imaginary eigenvalue of the Hamiltonian

    def examine(self, breakdown: Breakdown, equation: SmallRiccati, evidence: Evidence, is_invariant: bool) -> None:
        """Raise if the breakdown is that of the whole equation, or if more columns cannot tell."""
        if breakdown.kind == Failure.HAS_NO_LIMIT and (error := evidence.against_steady_state()):
            raise error
        if breakdown.kind == Failure.OVERFLOWS and (error := evidence.of_blow_up(breakdown)):
            raise error
        self._unproven = 0 if evidence.unproven is None else self._unproven + 1
        if self._unproven == MOST_UNPROVEN:
            raise ConvergenceError(
                f"the projected equation {breakdown.kind.value} because of an eigenvalue near {evidence.unproven:.3g}, and "
                "rounding hides whether A has it: the problem is too sensitive"
            )
        self._places.append(self._task.form.team.on_root(_place, breakdown, equation))
        recent = self._places[-SETTLED_ROUNDS:]
        has_settled = len(recent) == SETTLED_ROUNDS and np.ptp(recent) <= SAME_BREAKDOWN * recent[-1]
        if is_invariant or has_settled:
            raise from_whole_space(self._task, equation, breakdown)


def _place(breakdown: Breakdown, equation: SmallRiccati) -> float:
    if breakdown.kind == Failure.ESCAPES:
        return breakdown.elapsed
    if breakdown.kind == Failure.HAS_NO_LIMIT and equation.may_escape:
        return axis_frequency(equation) or np.nan
    return np.nan
