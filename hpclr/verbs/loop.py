"""The one time loop. It owns outputs, history, progress, callbacks and checkpoints for every method."""

from __future__ import annotations

import array
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpclr.equations.task import State
from hpclr.errors import Interrupted
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Output, Run, Step
from hpclr.methods.fallback import Fallback
from hpclr.storage.checkpoint import Keeper
from hpclr.verbs.progress import Progress, percent

HISTORY = ("t", "size", "rank", "error")


class Loop:
    """`direction` is −1 where the equation's time runs against physical time. All methods are collective."""

    def __init__(
        self,
        fallback: Fallback,
        direction: int,
        callback: Callable[[Step], object] | None,
        keeper: Keeper | None,
        progress: Progress,
    ) -> None:
        self._fallback, self._direction, self._callback = fallback, direction, callback
        self._keeper, self._progress, self._team = keeper, progress, fallback.run.form.team
        self.outputs: list[Output] = []
        self._history = array.array("d")

    @property
    def _run(self) -> Run:
        return self._fallback.run

    @property
    def history(self) -> dict[str, np.ndarray]:
        table = np.array(self._history).reshape(-1, len(HISTORY))
        return {
            name: column.astype(int if name == "rank" else float) for name, column in zip(HISTORY, table.T, strict=True)
        }

    def run(self) -> None:
        if self._keeper and (state := self._keeper.load()):
            self._restore(state)
        while not self._collect_outputs():
            if self._keeper and self._history:
                self._keep(self._keeper)
            self._step()

    def _collect_outputs(self) -> bool:
        """Collect the outputs that the run has ready. Returns whether all have been collected."""
        while len(self.outputs) < len(self._run.times):
            if (output := self._run.output(len(self.outputs))) is None:
                return False
            self.outputs.append(output)
        return True

    def _step(self) -> None:
        attempt, step = self._run.attempt, self._fallback.advance(len(self.outputs))
        step = replace(step, t=self._direction * step.t + 0.0, _X=functools.partial(self._for_user, step))
        self._history.extend(getattr(step, name) for name in HISTORY)
        if self._callback:
            with self._team.together():
                self._callback(step)
        for line in self._fallback.take_news():
            self._progress.say(line)
        self._progress.update(self._run.progress(), step)
        self._team.collect_garbage()  # one step can drop whole factorisations
        if self._run.attempt != attempt:
            self._progress.say("the estimated error is above the tolerance; starting over with tighter steps")
            self.outputs, self._history = [], array.array("d")

    def _for_user(self, step: Step) -> LowRank | None:
        return None if (X := step.X) is None else self._run.form.scaling.results([X])[0]

    def _keep(self, keeper: Keeper) -> None:
        due, signalled = keeper.poll()
        if due:
            run = self._run
            keeper.save(
                {
                    "run": self._fallback.state(),
                    "status": [run.attempt, run.failure, run.warning],
                    "definite": run.form.definite,
                    "outputs": [vars(output) for output in self.outputs],
                    "history": np.array(self._history),
                }
            )
        if signalled:
            raise Interrupted(
                f"stopped by a signal at {percent(self._run.progress())}; resume from the checkpoint {keeper.path}"
            )

    def _restore(self, state: State) -> None:
        form = self._run.form
        form.definite = form.definite and state.get("definite", True)
        self._fallback.restore(state["run"])
        run = self._run
        run.attempt, run.failure, run.warning = state["status"]
        self.outputs = [Output(**output) for output in state["outputs"]]
        self._history = array.array("d", state["history"])
        self._progress.say(f"resuming from the checkpoint at {percent(run.progress())}")
