"""What a run for the gain alone leaves: the gains, and a way to the cost from any state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, width
from hpclr.methods.base import Output
from hpclr.methods.fallback import FirstRun
from hpclr.methods.projection.continuous import Continuous
from hpclr.methods.projection.judge import Verdict
from hpclr.methods.projection.outputs import ACCEPTED, Result, WholeHorizonRun, gains_of, sample_outputs
from hpclr.methods.projection.small_solver import SmallSolver
from hpclr.small.samples import Samples


class GainOnlyRun(WholeHorizonRun, FirstRun):
    """With `observed` states, their costs are held to the tolerance too, and the finished run's `states` give them."""

    states: Continuous

    def build_on(self, state: dict[str, Any]) -> None:
        """Start from the basis of a run with other observed states."""
        self.restore(state)

    def _gains(
        self, V: Block, small: SmallSolver, verdict: Verdict, defect: float, solver: str, **known: Any
    ) -> Result:
        """`known` is what `Continuous` may be told besides."""
        task, is_root = self.task, self.form.team.rank == 0
        assert verdict.modes is not None
        with self.form.team.together():
            samples = sample_outputs(small) if is_root else Samples([], None)
        worst = float(verdict.excess.max())
        outputs = [Output(None, gain, worst * task.rtol) for gain in gains_of(task, V, samples)]
        details = {"basis": width(V), "linear_solver": solver} | verdict.modes.details
        solution = small.solved.solution if is_root else None
        self.states = Continuous(task, V, solution, small.schedule, small.breaks, **known)
        failure, continuous = "" if worst <= ACCEPTED else verdict.cause, self.states if task.span < np.inf else None
        return Result(outputs, failure, continuous, False, defect, verdict.modes.rightmost, details)


class Cost:
    """zᵀ X(t) z, for which the basis of the gain grows further. Calling it is collective."""

    def __init__(
        self, start: Callable[[Task, int, Block], GainOnlyRun], task: Task, most: int, state: dict[str, Any]
    ) -> None:
        self._start, self._task, self._most, self._state = start, task, most, state
        self._last: tuple[Block, Continuous] | None = None

    def __call__(self, z: Block, t: float) -> float:
        if not (size := z.norm()):
            return 0.0
        if self._last is None or (self._last[0] - z).norm():
            run = self._start(self._task, min(self._most + width(self._state["V"]), z.shape[0]), z * (1 / size))
            run.build_on(self._state)
            while run.output(0) is None:
                run.advance(0)
            if run.failure:
                raise ConvergenceError(f"the cost from this state did not reach the tolerance: {run.failure}")
            self._last = z, run.states
        return self._last[1].quadratic_form(t, z)
