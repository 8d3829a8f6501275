"""A projected solution at any time."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hpclr.equations.base import Form
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.small.flow import SmallRiccati
from hpclr.small.matrices import frobenius

# The polynomial through the even ones of nine equidistant nodes, at the odd ones.
_AT_ODD_NODES = np.vander(np.arange(1, 8, 2), 5) @ np.linalg.inv(np.vander(np.arange(0, 9, 2)))


class Continuous:
    """X(t) = V Y(t) Vᵀ. `equation`, `times` and the `states` Y at them are needed on rank 0 only. Collective."""

    def __init__(
        self, form: Form, V: Block, equation: SmallRiccati, times: np.ndarray, states: list[np.ndarray]
    ) -> None:
        self._form, self._V, self._equation, self._times, self._states = form, V, equation, times, states
        if form.feedback:
            self._B = V.T @ form.feedback.weights(times[0]).B

    def _state(self, t: float) -> np.ndarray:
        before = max(int(np.searchsorted(self._times, t, side="right")) - 1, 0)
        return self._equation.advance(self._states[before], t - self._times[before])

    def X(self, t: float, rtol: float) -> LowRank:
        return self._form.tidy(LowRank(self._V, self._form.team.on_root(self._state, t)), rtol=0.1 * rtol)

    def gain(self, t: float) -> Block:
        return self._lifted(t, self._form.team.on_root(lambda: self._state(t) @ self._B))

    def _lifted(self, t: float, YB: np.ndarray) -> Block:
        assert self._form.feedback is not None
        return self._form.feedback.gain_from(t, self._V @ YB)

    def gain_table(self, rtol: float) -> Callable[[float], Block]:
        """`gain` from a spline, for a caller that needs it thousands of times."""
        from scipy.interpolate import make_interp_spline

        def tabulate() -> tuple[np.ndarray, np.ndarray]:
            tolerance = rtol * max(frobenius(Y @ self._B) for Y in self._states)
            samples = [(self._times[0], self._states[0] @ self._B)]
            for start, stop, Y in zip(self._times[:-1], self._times[1:], self._states, strict=False):
                samples += self._samples(start, stop - start, Y, tolerance, 0)
            return np.array([t for t, _ in samples]), np.array([value for _, value in samples])

        spline = make_interp_spline(*self._form.team.on_root(tabulate), k=5)
        return lambda t: self._lifted(t, spline(t))

    def _samples(
        self, start: float, length: float, Y: np.ndarray, tolerance: float, depth: int
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Halve the interval until a polynomial fits. Halves are cheap: their flows are already there."""
        states = [Y]
        for _ in range(8):
            states.append(self._equation.advance(states[-1], length / 8))
        values = np.array(states) @ self._B
        misfit = max(map(frobenius, np.tensordot(_AT_ODD_NODES, values[::2], 1) - values[1::2]))
        if misfit <= 30 * tolerance or depth > 30:  # the spline has twice the nodes of the fit that is tested
            yield from zip(start + length * np.arange(1, 9) / 8, values[1:], strict=True)
            return
        halves = (start, Y), (start + length / 2, states[4])
        del states
        for half, state in halves:
            yield from self._samples(half, length / 2, state, tolerance, depth + 1)
