"""The gain over the whole span, as a few tall directions times polynomials on pieces. It is built on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, column_norms, join, zeros
from hpclr.linalg.qr import extended, new_directions
from hpclr.methods.breaks import MARGIN, TIGHTEST, edges_of, inside, latest
from hpclr.small.curve import FLOOR, Compact, Curve, Plan, State, compacted, rounded, trace

LOOSEST = 1e-3  # a curve with a looser tolerance saves nothing
DROPPED = 0.3  # of the tolerance, for directions that are left out at once
AGREED = 8.0  # tolerances by which the curve may differ from the gain at an output


@dataclass(frozen=True)
class GainCurve:
    """The tall gain, Kᵀ or L, at the user's time t is `basis @ weights(t)`."""

    basis: Block
    weights: Curve

    def __call__(self, t: float) -> Block:
        return self.basis @ self.weights(t)


class GainSource(Protocol):
    """What a finished run leaves, to find the gain between its outputs. All members are collective."""

    @property
    def breaks(self) -> Sequence[float]:
        """The equation's times at which a coefficient may not be smooth."""

    def gain_curve(self, tracer: GainTracer) -> GainCurve: ...


class GainTracer:
    """Builds a `GainCurve`. Collective, as are all methods. `gains` are those at the outputs, and set the scale.

    Errors are measured after the rows are multiplied by `emphasis`, so that they are small in the user's units too.
    """

    def __init__(self, task: Task, gains: Sequence[Block], rtol: float, breaks: Sequence[float]) -> None:
        self._task, self._team, self._gains, self._breaks = task, task.form.team, gains, breaks
        self._rtol, self._promised = float(np.clip(rtol, TIGHTEST, LOOSEST)), max(rtol, TIGHTEST)
        self.emphasis = _emphasis(task, gains)
        self._largest = max((gain * self.emphasis).norm() for gain in gains)

    def plan(self, unit: float | None = None) -> Plan:
        """What `trace` needs. With a `unit`, lengths that are this times a power of two are the cheapest."""
        task = self._task
        edges = edges_of(0.0, task.span, (t - task.start for t in self._breaks), latest(task))
        return Plan(edges, unit or task.span, latest(task), self._rtol, self._largest)

    def along(
        self, state: State, advance: Callable[[State, float], State], gain: Callable[[State, float], Block]
    ) -> GainCurve:
        """The curve along an evolution: `advance(state, elapsed)` moves on, and `gain(state, t)` is the tall gain."""
        task, basis = self._task, zeros(self._gains[0].layout)

        def follow(state: State, elapsed: np.ndarray) -> tuple[list[np.ndarray], State]:
            nonlocal basis
            times = task.start + inside(elapsed, elapsed[0], elapsed[-1], latest(task))
            gains = [gain(state, times[0])]
            for node, t in zip(elapsed[1:], times[1:], strict=True):
                state = advance(state, node)
                gains.append(gain(state, t))
            stack = join(gains) * self.emphasis
            sizes = np.maximum(column_norms(stack), max(FLOOR * self._largest, TINY))
            basis = extended(basis, new_directions(basis, stack * (1 / sizes), DROPPED * self._rtol))
            return np.hsplit(basis.T @ stack, len(gains)), state

        traced, _ = trace(follow, state, self.plan(), "the gain", self._team.agree)
        compact = self._team.on_root(compacted, traced)
        return self.finished([basis @ compact.directions], compact)

    def finished(self, directions: Iterable[Block], compact: Compact) -> GainCurve:
        """The verified curve, from `compact` and its tall `directions`, in parts and still scaled by `emphasis`."""
        task = self._task
        basis, done = zeros(self._gains[0].layout, len(compact.bits)), 0
        for part in directions:
            own = slice(done, done := done + part.shape[1])
            basis.local[:, own] = rounded(part.local / self.emphasis, compact.bits[own])
        curve = GainCurve(basis, compact.curve.in_time(task.start, task.direction))
        self._verify(curve)
        return curve

    def _verify(self, curve: GainCurve) -> None:
        """Compare with the outputs, whose error is known. Those at a jump or the start may be from either side."""
        task = self._task
        jumps = np.array([task.start, *self._breaks, task.times[-1] if task.form.depends_on_time else task.start])
        largest = max(gain.norm() for gain in self._gains)
        for index in np.unique(np.linspace(0, len(task.times) - 1, 20).round().astype(int)):
            t = task.times[index]
            if np.abs(jumps - t).min() > MARGIN * latest(task) and largest:
                error = (curve(task.direction * t) - self._gains[index]).norm() / largest
                if not error <= AGREED * self._promised:
                    raise ConvergenceError(
                        "the gain between the output times needs a second pass, which differs from the first at "
                        f"t = {task.direction * t + 0.0:g} by {error:.1e} of the gain's size: the problem is too "
                        "sensitive, or a function of t has changed since the solve or has a pulse that `jumps` does "
                        "not name"
                    )


def _emphasis(task: Task, gains: Sequence[Block]) -> np.ndarray:
    """Collective. Factors of at least 1, which lift the rows of the gain that are large in the user's units."""
    rows = 1 / task.form.left.units.rows
    balanced, users = (max((gain * factors).norm() for gain in gains) for factors in (1.0, rows))
    return np.maximum(rows * (balanced / users if users else 0.0), 1.0)
