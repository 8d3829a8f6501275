"""A projected solution at any time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.accuracy import NEGLIGIBLE
from hpclr.equations.frozen import is_constant
from hpclr.equations.task import Task
from hpclr.linalg.block import Block, join, width
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.gain_curve import GainCurve, GainTracer
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.measure import gram_root
from hpclr.small.curve import Compact, compacted, trace
from hpclr.small.gain_steps import Drifted, GainSteps, Position
from hpclr.small.riccati import SmallRiccati


class Continuous:
    """X(t) = V Y(t) Vᵀ, in the equation's time. Collective.

    Y may have kinks at the `breaks`. Where the coefficients are constant, the small `equation` lets an oscillating
    gain be followed many times faster.
    """

    def __init__(self, task: Task, V: Block, iterate: Iterate, breaks: Sequence[float]) -> None:
        form, team, equation = task.form, task.form.team, iterate.equation
        assert equation is not None
        self._form, self._start, self._V, self._unit = form, task.start, V, iterate.schedule.unit
        self._solution = iterate.solved.solution if team.rank == 0 else None
        self._equation = equation if team.rank == 0 and is_constant(form) else None
        self._is_varying = form.feedback is not None and not form.feedback.weights.constant
        self.breaks = sorted({*task.coefficient_jumps, *(task.start + elapsed for elapsed in breaks)})
        if form.feedback:  # Vᵀ B or, if that varies, orthonormal columns that span it at all times
            self._B = team.on_root(lambda: np.linalg.qr(equation.G)[0] if self._is_varying else equation.G)

    def _state(self, t: float) -> np.ndarray:
        assert self._solution is not None
        return self._solution.at(max(t - self._start, 0.0))

    def X(self, t: float, rtol: float) -> LowRank:
        return self._form.tidy(LowRank(self._V, self._form.team.on_root(self._state, t)), rtol=0.1 * rtol)

    def quadratic_form(self, t: float, z: Block) -> float:
        """zᵀ X(t) z."""
        y = self._V.T @ z
        return self._form.team.on_root(lambda: (y.T @ self._state(t) @ y).item())

    def gain(self, t: float) -> Block:
        return self._lifted(t, self._form.team.on_root(lambda: self._state(t) @ self._B))

    def _lifted(self, t: float, YB: np.ndarray) -> Block:
        assert self._form.feedback is not None
        if self._is_varying:
            YB = YB @ (self._B.T @ (self._V.T @ self._form.feedback.weights(t).B))
        return self._form.feedback.gain_from(t, self._V @ YB)

    def gain_curve(self, tracer: GainTracer) -> GainCurve:
        if not self._form.depends_on_time:
            return self._constant_gain_curve(tracer)
        team = self._form.team

        def advance(state: tuple[float, np.ndarray | None], stop: float) -> tuple[float, np.ndarray | None]:
            start, Y = state
            with team.together():
                return stop, None if Y is None or self._solution is None else self._solution.advance(Y, start, stop)

        def gain(state: tuple[float, np.ndarray | None], t: float) -> Block:
            return self._lifted(t, team.on_root(lambda: state[1] @ self._B))

        return tracer.along((0.0, self._state(self._start) if team.rank == 0 else None), advance, gain)

    def _constant_gain_curve(self, tracer: GainTracer) -> GainCurve:
        """The gain is [E V, S] [Y Vᵀ B; I] R⁻¹, so rank 0 can follow it alone."""
        assert self._form.feedback is not None
        weights, plan = self._form.feedback.weights(self._start), tracer.plan(self._unit)
        tall = self._form.feedback.side.times_mass(self._V)
        tall = tall if weights.S is None else join([tall, weights.S])
        tall = tall * tracer.emphasis if self._form.team.any((tracer.emphasis != 1).any()) else tall
        gram, cross = tall.T @ tall, np.eye(width(tall) - width(self._V), len(weights.R))

        def followed(root: np.ndarray, equation: SmallRiccati | None) -> Compact:
            assert self._solution is not None
            steps = GainSteps(self._solution, equation, self._B, 2 * NEGLIGIBLE * plan.rtol)

            def follow(position: Position, elapsed: np.ndarray) -> tuple[list[np.ndarray], Position]:
                products, position = steps.follow(position, elapsed)
                stacked = root @ np.hstack([np.vstack([YB, cross]) @ weights.R_inverse for YB in products])
                return np.hsplit(stacked, len(products)), position

            traced, last = trace(follow, steps.start, plan, "the gain", lambda decision: decision)
            steps.exact(last, plan.edges[-1])
            return compacted(traced)

        def on_root() -> tuple[np.ndarray, Compact]:
            root = gram_root(gram)
            try:
                compact = followed(root, self._equation)
            except (Drifted, np.linalg.LinAlgError):
                compact = followed(root, None)
            return np.linalg.solve(root, compact.directions), compact

        directions, compact = self._form.team.on_root(on_root)
        return tracer.finished(tall @ directions, compact)
