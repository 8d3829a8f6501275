"""A projected solution at any time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from hpclr.accuracy import COMPRESSION, NEGLIGIBLE
from hpclr.equations.frozen import is_constant
from hpclr.equations.task import Task
from hpclr.krylov.basis import AT_ONCE
from hpclr.linalg.block import Block, width, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.gain_curve import GainCurve, GainTracer
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.measure import gram_root
from hpclr.small.curve import FLOOR, Compact, compacted, trace
from hpclr.small.gain_steps import Drifted, GainSteps, Position, restricted
from hpclr.small.horizon import solve_horizon
from hpclr.small.riccati import SmallRiccati, SmallSolution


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
        self._times, is_root = iterate.schedule.times, team.rank == 0
        self._gain_gram = team.agree(gain.gram if is_root and (gain := iterate.solved.measure.norms.gain) else None)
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
        team, side, V = self._form.team, self._form.feedback.side, self._V
        weights, plan = self._form.feedback.weights(self._start), tracer.plan(self._unit)
        S = weights.S or zeros(V.layout)

        def tall(small: np.ndarray) -> Block:
            return (side.times_mass(V @ small[: width(V)]) + S @ small[width(V) :]) * tracer.emphasis

        def gram_columns(small: np.ndarray) -> np.ndarray:
            image = tall(small) * tracer.emphasis
            return np.vstack([V.T @ (side.mass.E.T @ image if side.mass else image), S.T @ image])

        gram = self._gain_gram  # a few columns at a time, since V may fill much of the memory
        if gram is None or width(S) or team.any((tracer.emphasis != 1).any()):
            gram = np.hstack(list(map(gram_columns, _parts(np.eye(width(V) + width(S))))))
        cross = np.eye(width(S), len(weights.R))

        def followed(
            root: np.ndarray, solution: SmallSolution, equation: SmallRiccati | None, W: np.ndarray | None
        ) -> Compact:
            steps = GainSteps(solution, equation, self._B if W is None else W.T @ self._B, 2 * NEGLIGIBLE * plan.rtol)
            root = root if W is None else root @ scipy.linalg.block_diag(W, np.eye(width(S)))
            Q, root = (None, root) if W is None else np.linalg.qr(root)

            def follow(position: Position, elapsed: np.ndarray) -> tuple[list[np.ndarray], Position]:
                products, position = steps.follow(position, elapsed)
                stacked = root @ np.hstack([np.vstack([YB, cross]) @ weights.R_inverse for YB in products])
                return np.hsplit(stacked, len(products)), position

            traced, last = trace(follow, steps.start, plan, "the gain", lambda decision: decision)
            steps.exact(last, plan.edges[-1])
            compact = compacted(traced)
            return compact if Q is None else compact._replace(directions=Q @ compact.directions)

        def on_root() -> tuple[np.ndarray, Compact]:
            assert self._solution is not None
            root = gram_root(gram)
            try:
                compact = followed(root, *self._cheapest(root[:, : width(V)], plan.rtol))
            except (Drifted, np.linalg.LinAlgError):
                compact = followed(root, self._solution, None, None)
            return scipy.linalg.solve(
                root, compact.directions
            ) if compact.directions.size else compact.directions, compact

        directions, compact = team.on_root(on_root)
        return tracer.finished(map(tall, _parts(directions)), compact)

    def _cheapest(self, norm: np.ndarray, rtol: float) -> tuple[SmallSolution, SmallRiccati | None, np.ndarray | None]:
        """On rank 0 alone. The solution and the equation in the range W of Y, if they give the same gains there."""
        solution, equation, B = self._solution, self._equation, self._B
        assert solution is not None
        if equation and (found := restricted(equation, solution.Y, FLOOR * rtol)):
            (small, W), exact = found, norm @ (solution.Y @ B)
            if isinstance(other := solve_horizon(small, self._times, self._unit, 0), SmallSolution):
                errors = np.linalg.norm(norm @ (W @ (other.Y @ (W.T @ B))) - exact, axis=(1, 2))
                if errors.max() <= COMPRESSION * rtol * np.linalg.norm(exact, axis=(1, 2)).max():
                    return other, small, W
        return solution, equation, None


def _parts(small: np.ndarray) -> list[np.ndarray]:
    return [small[:, first : first + AT_ONCE] for first in range(0, small.shape[1], AT_ONCE)]
