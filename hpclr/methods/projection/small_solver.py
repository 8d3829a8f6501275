"""Solve the small equation, on rank 0, at the few times that decide about convergence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpclr.equations.task import Task
from hpclr.methods.projection.measure import Measure, Norms
from hpclr.methods.projection.resonance import closed_loop
from hpclr.small import horizon, steady
from hpclr.small.riccati import Breakdown, Rounding, SmallRiccati, SmallSolution

EARLY = np.array([1 / 16, 1 / 4])  # shares of the first interval that are checked too
MOST_CHECKED = 16  # outputs; of more, those at doubling and at even distances are checked
NEWTON_MARGIN = 1e-4  # of the tolerance; the gain may be this much more sensitive than Y
SURELY_SMALL = 0.1  # an excess that needs no second look
SURELY_LARGE = 10.0
WORTH_MORE_CARE = 4.0  # the factor by which more care must reduce the error


class Projected(NamedTuple):
    equation: SmallRiccati
    norms: Norms
    rounding: Rounding


class Schedule:
    """Times since the start: of all outputs (`elapsed`), and of those that are `checked` plus early ones (`times`)."""

    def __init__(self, task: Task, checks_early: bool) -> None:
        self.elapsed, count = task.times - task.start, len(task.times)
        self.checked = np.arange(count)
        if count > MOST_CHECKED:
            stride = 2 ** int(np.log2(count / 5))
            self.checked = np.unique([*2 ** np.arange(stride.bit_length()), *range(0, count, stride), count - 1])
        self.unit = self.elapsed[-1] / max(count - 1, 1)
        if self.unit < np.inf and np.allclose(np.diff(self.elapsed), self.unit, rtol=1e-10, atol=0):
            self.elapsed = self.unit * np.arange(count)  # a late start leaves rounding in equal gaps
        early = EARLY * self.elapsed[1] if checks_early and self.unit < np.inf else []
        layer = task.layer(early[0]) if len(early) else np.zeros(0)
        self.times = np.concatenate([self.elapsed[self.checked], early, layer])


class Solved(NamedTuple):
    projected: Projected
    solution: SmallSolution
    measure: Measure


class SmallSolver:
    """Collective, as are all methods. `solved` and `Y` are the last that succeeded, and exist on rank 0 only."""

    solved: Solved
    breaks: Sequence[float] = ()  # times since the start at which Y is not smooth

    def __init__(self, task: Task, checks_early: bool = True) -> None:
        self._task, self._team, self.schedule = task, task.form.team, Schedule(task, checks_early)
        self._levels = steady.LEVELS_OF_CARE if task.span == np.inf else len(horizon.CARE)
        self._care = 0
        self.Y: np.ndarray | None = None

    def solve(self, projected: Projected, insist: bool = False) -> np.ndarray | Breakdown:
        """The excess of the last solution over this one, at each time. With `insist`, a breakdown is tried again."""
        return self._team.on_root(self._solve_and_compare, projected, insist)

    def _solve_and_compare(self, projected: Projected, insist: bool) -> np.ndarray | Breakdown:
        solved = self._solve(projected, self._care)
        if isinstance(solved, Breakdown) and insist:
            second = self._solve(projected, 0 if self._care else 1)
            solved = solved if isinstance(second, Breakdown) else second
        if isinstance(solved, Breakdown):
            return solved
        earlier, self.Y, self.solved = self.Y, solved.solution.Y, solved
        is_comparable = earlier is not None and len(earlier) == len(self.Y)
        return solved.measure.change_from(earlier) if is_comparable else np.full(len(self.Y), np.inf)  # type: ignore[arg-type]

    def _solve(self, projected: Projected, care: int) -> Solved | Breakdown:
        task, schedule = self._task, self.schedule
        if task.span == np.inf:
            accuracy = NEWTON_MARGIN * min(task.rtol, task.residual or 1.0)
            found: SmallSolution | Breakdown = steady.solve_steady(projected.equation, accuracy, care)
        else:
            found = horizon.solve_horizon(projected.equation, schedule.times, schedule.unit, care)
        if isinstance(found, Breakdown):
            return found
        return Solved(projected, found, Measure(task, projected.norms, found.Y, len(schedule.checked)))

    def closed(self, H: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On rank 0 alone. `closed_loop` by the last solution, if any, in a basis that may since have grown."""
        if not hasattr(self, "solved"):
            return H, start
        equation, Y = self.solved.projected.equation, self.solved.solution.at(self._task.span)
        return closed_loop(H, start, equation, Y)

    def rounding_excess(self) -> np.ndarray:
        """The error that rounding causes, in the coefficients and in the solver."""
        return self._team.on_root(lambda: _rounding_excess(self.solved))

    def refine(self, rounding: Rounding) -> tuple[np.ndarray, bool]:
        """As `rounding_excess`, after more care if it is too large; and whether that changed the solution."""
        return self._team.on_root(self._refine, rounding)

    def _refine(self, rounding: Rounding) -> tuple[np.ndarray, bool]:
        first = self.solved = self.solved._replace(projected=self.solved.projected._replace(rounding=rounding))
        excess = _rounding_excess(first)
        latest: Solved | Breakdown = first
        for care in range(self._care + 1, self._levels):
            if excess.max() <= 1 or (isinstance(latest, Solved) and not latest.solution.may_improve):
                break
            latest = self._solve(first.projected, care)
            if isinstance(latest, Solved) and (other := _rounding_excess(latest)).max() < max(
                excess.max() / WORTH_MORE_CARE, 1
            ):
                self.solved, self.Y, self._care, excess = latest, latest.solution.Y, care, other
        return excess, self.solved is not first


def _rounding_excess(solved: Solved) -> np.ndarray:
    (_, _, rounding), solution, measure = solved
    if bounds := solution.error_bounds(rounding):
        worst = np.max([measure.excess(bound) for bound in bounds], axis=0)
        if worst.max() < SURELY_SMALL:
            return worst
    worst = np.zeros(len(solution.Y))
    for count, error in enumerate(solution.errors(rounding)):
        worst = np.maximum(worst, measure.excess(error))
        if not SURELY_SMALL ** (1 if count else 2) < worst.max() < SURELY_LARGE:  # one sample may be small by luck
            break
    return worst
