"""Errors in the basis itself, from iterative solves and from rounding. The changes between rounds hardly show them."""

from __future__ import annotations

import numpy as np

from hpclr.equations.task import Task
from hpclr.methods.projection.judge import Verdict
from hpclr.methods.projection.outputs import ACCEPTED, ROUNDING_LIMITS
from hpclr.methods.projection.problem import Problem
from hpclr.methods.projection.small_solver import SmallSolver
from hpclr.small.matrices import EPS
from hpclr.solves.ksp import ROUGH_RTOL

SOLVE_SHARE = 0.03  # of the tolerance, for the errors of iterative solves; from about 1 on the basis must mend them
ROUGHEST, FINEST = 0.01, 1e-15  # relative residuals


def residual_for(error: float, smallness: float) -> float:
    """Of a solve whose columns may have this relative error, in X and in a gain of that smallness."""
    return max(SOLVE_SHARE * error * smallness, FINEST)


def least_excess(task: Task, smallness: float) -> float:
    """Of a gain. The columns' rounding errors point anywhere, so that about 1 / √d of them reaches it."""
    return EPS / np.sqrt(task.form.shape[0]) / smallness / task.rtol if smallness and task.rtol else 0.0


class BasisAccuracy:
    """Collective, as are all methods. New columns make up about as much of X as it last changed, so need few digits.

    Their errors spread over all states, and weigh more in a gain that is small beside ‖X‖ ‖B‖, as for a distant input.
    Until a solution shows how small it is, solves are as fine as can be.
    """

    def __init__(self, task: Task, problem: Problem) -> None:
        self._task, self._inputs, self._smallness = task, 0.0, 1.0
        if task.form.feedback:
            weights = task.form.feedback.weights(0)
            self._inputs, self._smallness = problem.metric.scaled(weights.B @ weights.R_inverse, -1).norm(), 0.0

    def learn(self, small: SmallSolver) -> None:
        """From a round that had a solution."""
        if self._inputs:
            self._smallness = self._task.form.team.on_root(lambda: small.solved.measure.smallness(self._inputs))

    def of_solves(self, changes: list[float]) -> float:
        """The relative residual for the next round, or 0 for the solver's own."""
        if not self._task.rtol:
            return 0.0
        change = max(min([1 / self._task.rtol, *changes[-1:]]), SOLVE_SHARE / ROUGHEST)
        accuracy = residual_for(1 / change, self._smallness)
        return self._task.form.team.agree(min(accuracy, ROUGH_RTOL) if self._task.residual else accuracy)

    def with_rounding(self, verdict: Verdict) -> Verdict:
        if not (verdict.is_final and self._inputs):
            return verdict
        least = least_excess(self._task, self._smallness)
        cause = ROUNDING_LIMITS if verdict.excess.max() <= ACCEPTED < least else verdict.cause
        return verdict._replace(excess=np.maximum(verdict.excess, least), cause=cause)
