"""A run with a second method in reserve, which starts afresh if the run gives up.

The first run must have no output before its last step. It is left

    before a step    if it names a reason, such as its predicted cost
    in a step        if it raises a `ConvergenceError`
    at its end       if it has missed the tolerance; its result is then kept in case the reserve does worse
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.methods.base import Method, Output, Run, Step

STATUS = ("attempt", "failure", "warning")  # which the time loop also restores from a checkpoint
RESULTS = ("times", "residual", "rightmost_pole", "continuous", "cost")


class FirstRun(Run):
    """What a `Fallback` asks of the run that it starts with."""

    is_beyond_help = False  # it has missed the tolerance for a cause that binds the reserve too, such as a rank cap

    def reason_to_leave(self) -> str:
        """Why the reserve should take over before the next step, or nothing."""
        return ""


class Fallback(Run):
    def __init__(self, task: Task, first: Callable[[], FirstRun], reserve: Method) -> None:
        super().__init__(task)
        self._reserve = reserve
        self._reason = ""  # why the reserve runs
        self._first: FirstRun | None = None  # while it runs
        self._missed: tuple[Run, Step] | None = None  # the first run and its last step, until the reserve has an output
        self._run: Run
        try:
            self._run = self._first = first()
        except ConvergenceError as error:
            self._go_over(_stopped(error))

    @contextlib.contextmanager
    def _standing_in(self) -> Iterator[None]:
        """The time loop knows only this object, so it passes on what either side changes."""
        for name in STATUS:
            setattr(self._run, name, getattr(self, name))
        yield
        for name in STATUS + RESULTS:
            setattr(self, name, getattr(self._run, name))
        self.details = (
            {"method": self._reserve.name, "reason": self._reason} if self._reason else {}
        ) | self._run.details
        self._take_news()

    def advance(self, index: int) -> Step:
        with self._standing_in():
            return self._step_of_reserve(index) if self._first is None else self._step_of_first(self._first, index)

    def _step_of_first(self, run: FirstRun, index: int) -> Step:
        if not (reason := run.reason_to_leave()):
            try:
                step = run.advance(index)
            except ConvergenceError as error:
                reason = _stopped(error)
            else:
                if not run.failure or run.is_beyond_help:
                    return step
                reason, self._missed = f"the first method missed the tolerance ({run.failure})", (run, step)
        self._take_news()
        self._go_over(reason)
        if self._run.output(index) is None:
            return self._step_of_reserve(index)
        self._missed = None  # a time stepper hands over its initial value before it steps, and there is no way back
        return Step(self.task.start, 0.0, 0, 0.0)

    def _step_of_reserve(self, index: int) -> Step:
        try:
            step = self._run.advance(index)
        except ConvergenceError:
            if self._missed is None:
                raise
            return self._go_back(*self._missed)
        if self._missed and self._run.failure and self._missed[1].error < step.error:
            return self._go_back(*self._missed)
        return step

    def _go_over(self, reason: str) -> None:
        self.news.append(f"going over to the method '{self._reserve.name}': {reason}")
        self._first, self._reason = None, reason
        self._run = self._reserve.start(self.task)

    def _go_back(self, run: Run, step: Step) -> Step:
        self.news.append("that did no better, so the first result stands")
        self._run, self._reason = run, ""
        return step

    def _take_news(self) -> None:
        while self._run.news:
            self.news.append(self._run.news.pop(0))

    def output(self, index: int) -> Output | None:
        with self._standing_in():
            return self._run.output(index)

    def progress(self) -> float:
        return self._run.progress()

    def state(self) -> dict[str, Any]:
        return {"reason": self._reason, "reserve": self._run.state()} if self._reason else self._run.state()

    def restore(self, state: dict[str, Any]) -> None:
        if "reserve" in state:
            if not self._reason:
                self._go_over(state["reason"])
            self._run.restore(state["reserve"])
        elif not self._reason:
            self._run.restore(state)


def _stopped(error: ConvergenceError) -> str:
    return f"the first method stopped ({error})"
