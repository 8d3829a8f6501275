"""Run the first of several methods, and start afresh with the next whenever one gives up.

A method that has a reserve must have no output before its last step. It is left

    before a step    if it names a reason, such as its predicted cost
    in a step        if it raises a `ConvergenceError`
    at its end       if it has missed the tolerance; its result is then kept in case the reserves do worse
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from hpclr.equations.task import State, Task
from hpclr.errors import ConvergenceError
from hpclr.methods.base import Method, Run, Step, Switch
from hpclr.verification.report import Because


class Fallback:
    """`run` is the one that is under way, or whose result stands. All methods are collective."""

    run: Run

    def __init__(self, task: Task, methods: Sequence[Method]) -> None:
        self._task, self._methods = task, methods
        self._reasons: list[str] = []  # why each reserve so far has taken over
        self._best: tuple[Run, Step, list[str]] | None = None  # of the runs that missed the tolerance
        self._news: list[str] = []
        self._start()

    @property
    def _reserves(self) -> tuple[str, ...]:
        return tuple(method.name for method in self._methods[len(self._reasons) + 1 :])

    def _start(self) -> None:
        try:
            self.run = self._methods[len(self._reasons)].start(replace(self._task, reserves=self._reserves))
        except ConvergenceError as error:
            if not self._reserves:
                raise
            self._go_over(Because(Switch.STOPPED, (error,)))

    def _go_over(self, reason: Because | str) -> None:
        self._news = [*self.take_news(), f"going over to the method '{self._reserves[0]}': {reason}"]
        self._reasons = [*self._reasons, str(reason)]
        vars(self).pop("run", None)  # its memory is needed
        self._start()

    def advance(self, index: int) -> Step:
        try:
            while isinstance(outcome := self._attempt(index), Because):
                self._go_over(outcome)
                if self.run.output(index) is not None:  # a time stepper hands over X₀ first, and there is no way back
                    self._best = None
                    return Step(self._task.start, 0.0, 0, 0.0)
        except ConvergenceError:
            if self._best is None:
                raise
        else:
            if not (self._best and self.run.failure and self._best[1].error < outcome.error):
                return outcome
        self._news = [*self.take_news(), "that method did no better, so the earlier result stands"]
        self.run, step, self._reasons = self._best
        return step

    def _attempt(self, index: int) -> Step | Because:
        if not self._reserves:
            return self.run.advance(index)
        if reason := self.run.reason_to_leave():
            return reason
        try:
            step = self.run.advance(index)
        except ConvergenceError as error:
            return Because(Switch.STOPPED, (str(error),))
        if not self.run.failure or self.run.is_beyond_help:
            return step
        if self._best is None or step.error <= self._best[1].error:
            self._best = self.run, step, self._reasons
        return Because(Switch.MISSED, (self.run.failure,))

    def take_news(self) -> list[str]:
        """The lines for the progress display since the last call."""
        own = self.run.news if hasattr(self, "run") else []
        news, self._news = self._news + own, []
        own.clear()
        return news

    @property
    def details(self) -> dict[str, object]:
        """For the result's settings."""
        taken = {"method": self._methods[len(self._reasons)].name, "reason": self._reasons[-1]} if self._reasons else {}
        return {**taken, **self.run.details}

    def state(self) -> State:
        state = self.run.state()
        for reason in reversed(self._reasons):
            state = {"reason": reason, "reserve": state}
        return state

    def restore(self, state: State) -> None:
        """If the method that wrote the state is not at hand now, the present one starts from the beginning."""
        depth = 0
        while "reserve" in state and (depth < len(self._reasons) or self._reserves):
            if depth == len(self._reasons):
                self._go_over(state["reason"])
            state, depth = state["reserve"], depth + 1
        if "reserve" not in state and depth == len(self._reasons):
            self.run.restore(state)
