"""A method with a second one in reserve, which starts afresh if the first gives up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hpclr.errors import ConvergenceError
from hpclr.methods.base import Method, Output, Run, Step, Task

STATUS = ("attempt", "failure", "warning")  # which the time loop may also set
RESULTS = ("times", "residual", "rightmost_pole", "continuous")


class Fallback(Run):
    """The first run gives up by a `ConvergenceError`, before it has any output."""

    def __init__(self, task: Task, first: Callable[[], Run], reserve: Method) -> None:
        super().__init__(task)
        self._reserve, self._reason = reserve, ""
        try:
            self._run = first()
        except ConvergenceError as error:
            self._go_over(f"projection stopped ({error})")

    def _go_over(self, reason: str) -> None:
        self.news.append(f"going over to {self._reserve.name}: {reason}")
        self._run, self._reason = self._reserve.start(self.task), reason

    def advance(self, index: int) -> Step:
        for name in STATUS:
            setattr(self._run, name, getattr(self, name))
        try:
            step = self._run.advance(index)
        except ConvergenceError as error:
            if self._reason:
                raise
            self._go_over(f"projection stopped ({error})")
            return Step(self.task.start, 0.0, 0, 0.0)  # the reserve hands over its first output before it steps
        for name in STATUS:
            setattr(self, name, getattr(self._run, name))
        self.news, self._run.news = self.news + self._run.news, []
        return step

    def output(self, index: int) -> Output | None:
        output = self._run.output(index)
        for name in RESULTS:
            setattr(self, name, getattr(self._run, name))
        self.details = self._run.details | (
            {"method": self._reserve.name, "reason": self._reason} if self._reason else {}
        )
        return output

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
