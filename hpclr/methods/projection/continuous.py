"""A projected solution at any time."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Task
from hpclr.methods.projection.small_solver import Schedule
from hpclr.small.matrices import frobenius
from hpclr.small.riccati import SmallSolution

# The polynomial through the even ones of nine equidistant nodes, at the odd ones.
_AT_ODD_NODES = np.vander(np.arange(1, 8, 2), 5) @ np.linalg.inv(np.vander(np.arange(0, 9, 2)))
SPLINE_GAIN = 30.0  # the spline has twice the nodes of the fit that is tested, and is this much better
MOST_HALVINGS = 30
SLIVER = 1e-9  # of the span: a break this near another time is left out of the spline


class Continuous:
    """X(t) = V Y(t) Vᵀ, in the equation's time. `solution` is needed on rank 0 only. Collective.

    Y may have kinks at the `breaks`. If B varies, the orthonormal `inputs` span Vᵀ B at all times.
    """

    def __init__(
        self,
        task: Task,
        V: Block,
        solution: SmallSolution | None,
        schedule: Schedule,
        breaks: Sequence[float] = (),
        inputs: np.ndarray | None = None,
    ) -> None:
        self._form, self._start, self._V, self._solution = task.form, task.start, V, solution
        self._known = schedule.elapsed[schedule.checked]
        self._edges, self._is_varying = [0.0], inputs is not None
        for t in breaks:
            nearest = self._known[np.argmin(np.abs(self._known - t))]
            t = nearest if abs(nearest - t) <= SLIVER * task.span else t
            if self._edges[-1] + SLIVER * task.span < t < self._known[-1]:
                self._edges.append(t)
        self._known = np.union1d(self._known, self._edges)
        if task.form.feedback:
            self._B = V.T @ task.form.feedback.weights(task.start).B if inputs is None else inputs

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

    def gain_table(self, rtol: float) -> Callable[[float], Block]:
        """`gain` from a spline, for a caller that needs it thousands of times."""
        from scipy.interpolate import make_interp_spline

        def tabulate() -> tuple[np.ndarray, np.ndarray]:
            states = [self._state(self._start + elapsed) for elapsed in self._known]
            tolerance = rtol * max(frobenius(Y @ self._B) for Y in states)
            samples = [(0.0, states[0] @ self._B)]
            for start, stop, Y in zip(self._known[:-1], self._known[1:], states, strict=False):
                samples += self._samples(start, stop - start, Y, tolerance, 0)
            return np.array([t for t, _ in samples]), np.array([value for _, value in samples])

        times, values = self._form.team.on_root(tabulate)
        ends = [*(int(np.argmin(np.abs(times - edge))) for edge in self._edges), len(times) - 1]
        splines = [make_interp_spline(times[a : b + 1], values[a : b + 1], k=5) for a, b in itertools.pairwise(ends)]
        return lambda t: self._lifted(t, splines[bisect.bisect(self._edges, t - self._start, 1) - 1](t - self._start))

    def _samples(
        self, start: float, length: float, Y: np.ndarray, tolerance: float, depth: int
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Halve the interval until a polynomial fits. Halves are cheap: their flows are already there."""
        assert self._solution is not None
        times, states = start + length * np.arange(9) / 8, [Y]
        for before, t in zip(times, times[1:], strict=False):
            states.append(self._solution.advance(states[-1], before, t))
        values = np.array(states) @ self._B
        misfit = max(map(frobenius, np.tensordot(_AT_ODD_NODES, values[::2], 1) - values[1::2]))
        if misfit <= SPLINE_GAIN * tolerance or depth > MOST_HALVINGS:
            yield from zip(times[1:], values[1:], strict=True)
            return
        halves = (start, Y), (times[4], states[4])
        del states
        for half, state in halves:
            yield from self._samples(half, length / 2, state, tolerance, depth + 1)
