"""Solve the small equation for the gain alone, and leave a history that says what an error in the states would cost."""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.task import Task
from hpclr.krylov.basis import Basis
from hpclr.methods.projection.gain.general.problem import GeneralGainProblem
from hpclr.methods.projection.general.history import Moment
from hpclr.methods.projection.general.noisy_steady import NoisySteadySolver
from hpclr.methods.projection.general.rounds import MOST_STEPS
from hpclr.methods.projection.general.solver import USUAL_RTOL, GeneralSolver
from hpclr.methods.projection.measure import GainNorm, Measure, Norms
from hpclr.methods.projection.small_solver import MOST_CHECKED, Projected, Solved
from hpclr.small.matrices import frobenius
from hpclr.small.riccati import Breakdown
from hpclr.small.stepped import State

RESOLVED = 1e-13  # of ‖X‖ ‖B‖: what rounding errors leave of a gain that is zero


class GainSolver(GeneralSolver):
    """The `inputs` of its history are scaled so that X times them may err by one, in the metric."""

    def __init__(self, task: Task, problem: GeneralGainProblem) -> None:
        self._problem = problem
        super().__init__(task, problem.breaks, MOST_STEPS)
        self._allowed_cost = np.inf

    def _more_times(self) -> list[float]:
        """X is not accurate as a whole, so the gain is also watched where it may differ from that at all outputs."""
        assert self._task.form.feedback is not None
        breaks = self._problem.breaks
        inputs = [] if self._task.form.feedback.weights.constant else self._problem.input_times
        return breaks[:: len(breaks) // MOST_CHECKED + 1] + inputs

    def _norms(self, basis: Basis, gain: GainNorm | None) -> Norms:
        return Norms(None, gain, self._problem.observed.T @ basis.V)

    def gain_magnification(self) -> float:
        return 1.0

    def smallness(self) -> float:
        return self._team.on_root(lambda: self._smallness)

    def _solve(self, projected: Projected, care: int) -> Solved | Breakdown:
        self._H: np.ndarray = projected.equation.H[0].matrices[0]
        outcome = super()._solve(projected, care)
        if isinstance(outcome, Breakdown) and self._task.span < np.inf and self.history.moments:
            (_, last, _), U = self.history.moments[-1], self.history.axes
            size = frobenius(last @ U.T @ self.history.inputs)  # only the gain where it broke down sets a scale
            allowed = (self._task.rtol or USUAL_RTOL) * size + TINY
            self.history = self.history._replace(inputs=self.history.inputs / allowed)
        return outcome

    def _measure(self, norms: Norms, Y: np.ndarray) -> Measure:
        measure, problem = super()._measure(norms, Y), self._problem
        lasting = self._task.span if self._task.span < np.inf else 1 / (frobenius(self._H) or np.inf)
        largest = max(problem.largest_source * lasting, problem.terminal_norm, *map(frobenius, Y))
        self._least = RESOLVED * largest
        inputs = frobenius(super()._gain_directions(norms, Y.shape[1]))
        if not self._task.rtol:
            self.allowed_gain = self._task.atol * inputs + TINY
        elif self.allowed_gain < self._task.rtol * self._least * inputs:
            self.allowed_gain = self._least * inputs
        usual = self._task.rtol * largest * inputs
        self._smallness = self.allowed_gain / usual if usual else 1.0
        measure.hold_gain_to(self.allowed_gain)
        self._allowed_cost = float(measure.allowed[-1] if self._task.span == np.inf else measure.allowed[1:].min())
        return measure

    def _moments(self, states: list[State], norms: Norms) -> list[Moment]:
        """All of them, since X may be large where Y is zero."""
        return [Moment(t, Y, (0.0, 1.0)) for t, Y, *_ in states[1:]]

    def _gain_directions(self, norms: Norms, size: int) -> np.ndarray:
        assert norms.observed is not None
        inputs, observed = super()._gain_directions(norms, size), norms.observed.T
        if self.allowed_gain == np.inf:
            return inputs
        pairs = (inputs, self.allowed_gain), (observed * frobenius(observed), self._allowed_cost)
        return np.hstack([part / max(allowed, self._least * frobenius(part), TINY) for part, allowed in pairs])


class SteadyGainSolver(GainSolver, NoisySteadySolver):
    """The same for a steady state."""
