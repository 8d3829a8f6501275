"""The one stopping rule. All errors are in tolerances.

1. The error of the basis is extrapolated from the change between rounds, and is no less than any defect shows.
2. Once that is small, or stalls, the model measures its own error: that of rounding and of its time steps.
3. A solution that is then to be the last must pass the check on the full matrices.
"""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH, ROUNDING
from hpclr.equations.task import State, Task
from hpclr.methods.projection.convergence import WINDOW, has_stalled
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent, Parts, Verdict
from hpclr.parallel import profile
from hpclr.verification.report import Because, Cause

NOISY = 10.0  # a change within this factor of the model's own error comes of that error
SOME_DIGITS = 1e-3  # a larger relative change is seldom rounding error, however large that is measured to be
MOST_REJECTIONS = 6  # by the check


class StoppingRule:
    """Collective, as are all methods."""

    def __init__(self, task: Task, parts: Parts) -> None:
        self._accuracy, self._team = task.accuracy, task.form.team
        self._model, self._wanted, self._growth, self._check, _ = parts
        self._rejections = 0
        self._added_at: int | None = None  # the round after which the check last added growing modes
        self._residuals: list[float] = []
        self._zero_gains = 0  # rounds in a row in which the gain was nothing but rounding errors
        self._next_look = 32  # the size of the basis from which rounding is next measured against a large change
        self._noisy_looks = 0  # in a row, at which it has explained that change

    def judge(self, iterate: Iterate, extent: Extent, defect: float | None) -> Verdict:
        """After a round with a solution. The verdict has a report if that round is the last."""
        errors = self._basis_errors(iterate, extent, defect)
        if self._model.is_rough:
            return Verdict(errors)
        if errors.max() <= ACCEPTED:
            with profile.checking():
                hidden, directions = self._growth.overlooked(iterate)
            errors, iterate.shown = np.maximum(errors, hidden), max(iterate.shown, hidden)
            if hidden > ENOUGH and directions is not None and self._growth.add(directions):
                return Verdict(errors)

        is_done = extent.is_exhausted or (errors.max() <= ENOUGH and self._meets_residual(iterate))
        unexplained = float(errors.max()) if is_done else self._stalled_change(iterate, extent, defect)
        if unexplained is None:
            return Verdict(errors)
        goal = max(unexplained / NOISY, ENOUGH if is_done else 0.0)
        own, has_improved = self._model.own_error(iterate, goal)
        if has_improved and not extent.is_exhausted and own.max() <= max(goal, ENOUGH):
            return Verdict(errors)
        if not (is_done or self._is_noise(unexplained, own.max(), extent.size)):
            return Verdict(errors)

        is_too_small = extent.is_capped and not extent.is_invariant and own.max() <= max(errors.max() / NOISY, ENOUGH)
        shortfall = Because(Cause.BASIS_CAP, (extent.size,)) if is_too_small else Because(Cause.ROUNDING)
        with profile.checking():
            return self._checked(iterate, extent, np.maximum(errors, own), shortfall)

    def _basis_errors(self, iterate: Iterate, extent: Extent, defect: float | None) -> np.ndarray:
        if extent.is_invariant:
            return np.zeros_like(iterate.change)
        if defect is None:
            return iterate.trend.estimate(iterate.change, extent.is_regular)
        if extent.is_exhausted or not defect:  # the change then says nothing, so the defect needs a margin
            return np.full_like(iterate.change, defect * (ACCEPTED if extent.is_capped else 1))
        return np.maximum(iterate.trend.estimate(iterate.change, extent.is_regular), defect)

    def _meets_residual(self, iterate: Iterate) -> bool:
        """True if the residual meets the user's bound, or has stopped falling."""
        if not (bound := self._accuracy.residual):
            return True
        residuals = self._residuals = [*self._residuals[-WINDOW:], self._wanted.residual(iterate)]
        has_stopped = len(residuals) > WINDOW and residuals[-1] > residuals[0] / 2
        return self._team.agree(has_stopped or residuals[-1] <= bound / 2)

    def _stalled_change(self, iterate: Iterate, extent: Extent, defect: float | None) -> float | None:
        """The last change, if the changes have stopped falling and it is worth a solve to ask the model why."""
        has_cancelled = self._team.on_root(lambda: iterate.Y is not None and iterate.solved.measure.gain_has_cancelled)
        self._zero_gains = self._zero_gains + 1 if has_cancelled else 0
        change = iterate.changes[-1]
        if (defect or 0.0) > ENOUGH:  # the basis is to blame
            return None
        if self._zero_gains >= WINDOW:  # its changes are random; rounding need only rule out the tolerance
            return min(change, NOISY * ACCEPTED)
        is_worth_it = change * self._accuracy.nominal < SOME_DIGITS or extent.size >= self._next_look
        return change if is_worth_it and has_stalled(iterate.changes) else None

    def _is_noise(self, change: float, own_error: float, size: int) -> bool:
        """Whether the change is within `NOISY` times the model's own error, or is itself at the level of rounding.

        A basis that is still too small can be very sensitive too. So a large change counts only if it is explained
        three times in a row, each time in a basis of twice the size.
        """
        is_explained = change < NOISY * own_error or change * self._accuracy.nominal < ROUNDING
        if change * self._accuracy.nominal < SOME_DIGITS:
            return is_explained
        self._next_look, self._noisy_looks = 2 * size, self._noisy_looks + 1 if is_explained else 0
        return self._noisy_looks > 2

    def _checked(self, iterate: Iterate, extent: Extent, errors: np.ndarray, shortfall: Because) -> Verdict:
        report = self._check(iterate, self._rejections)
        may_go_on = not extent.is_capped and self._rejections < MOST_REJECTIONS
        if errors.max() <= ACCEPTED and not report.error <= ACCEPTED:
            errors, shortfall = np.maximum(errors, report.error), Because(Cause.DEFECT)
            if may_go_on and not extent.is_exhausted:
                self._rejections += 1
                return Verdict(errors)
        # Growing modes that have changed nothing since they were added are not excited, and do no harm.
        are_idle = self._added_at is not None and max(iterate.changes[self._added_at :], default=0) <= ENOUGH
        if not report.objection and (report.missing is None or are_idle):
            return Verdict(errors, report, shortfall)
        if report.missing is not None and may_go_on:
            self._rejections, self._added_at = self._rejections + 1, len(iterate.changes)
            self._growth.add(report.missing)
            return Verdict(errors)
        if errors.max() <= ACCEPTED or shortfall.code is not Cause.BASIS_CAP:
            pole = report.rightmost_pole or 0.0
            shortfall = report.objection or Because(Cause.TRANSIENT if pole.real < 0 else Cause.GROWING_MODE, (pole,))
        return Verdict(errors + np.inf, report, shortfall)

    def state(self) -> State:
        return {"rejections": [self._rejections, self._added_at]}

    def restore(self, state: State) -> None:
        self._rejections, self._added_at = state.get("rejections", [0, None])
