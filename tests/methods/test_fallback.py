"""The hand-over from a run to its reserve, with scripted runs."""

from dataclasses import dataclass

import numpy as np
import pytest

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.methods.base import Method, Output, Run, Step, Switch
from hpclr.methods.fallback import Fallback
from hpclr.verification.report import Because

TASK = Task(None, 0.0, np.array([0.0, 1.0]), 1e-6, 0.0)


class Scripted(Run):
    """Ends after two steps with this error, which is a failure from 1e-3 on; None raises instead."""

    def __init__(self, error, is_beyond_help=False, excuse=None):
        super().__init__(TASK)
        self.error, self.left, self.is_beyond_help, self.excuse = error, 2, is_beyond_help, excuse

    def reason_to_leave(self):
        return self.excuse if self.left == 1 else None

    def advance(self, index):
        self.left -= 1
        if not self.left and self.error is None:
            raise ConvergenceError("no way")
        if not self.left and self.error >= 1e-3:
            self.failure = f"error {self.error}"
        return Step(1.0, 0.0, 1, self.error or 1.0)

    def output(self, index):
        return None if self.left else Output(None, None, self.error)

    def progress(self):
        return 0.0

    def state(self):
        return {"left": self.left}

    def restore(self, state):
        self.left = state["left"]


@dataclass(frozen=True, kw_only=True)
class Script(Method):
    arguments: tuple
    name = "script"

    def start(self, task):
        return Scripted(*self.arguments)


def in_turn(*scripts):
    """Each is the error of a run, or all of its arguments."""
    return Fallback(TASK, [Script(arguments=each if isinstance(each, tuple) else (each,)) for each in scripts])


def finished(fallback):
    while (output := fallback.run.output(0)) is None:
        fallback.advance(0)
    return output.error, fallback.run.failure, fallback.details.get("reason", "")


@pytest.mark.parametrize(
    ("first", "reserve", "expected"),
    [
        (1e-7, None, (1e-7, "", "")),
        (None, 1e-8, (1e-8, "", "the first method stopped (no way)")),
        (0.1, 1e-8, (1e-8, "", "the first method missed the tolerance (error 0.1)")),
        (0.1, 0.01, (0.01, "error 0.01", "the first method missed the tolerance (error 0.1)")),
        (0.1, 0.5, (0.1, "error 0.1", "")),
        (0.1, None, (0.1, "error 0.1", "")),
    ],
)
def test_the_better_result_stands(first, reserve, expected):
    assert finished(in_turn(first, reserve)) == expected


def test_the_best_of_three_stands():
    assert finished(in_turn(0.1, 0.01, 0.5)) == (
        0.01,
        "error 0.01",
        "the first method missed the tolerance (error 0.1)",
    )
    assert finished(in_turn(0.01, 0.1, None)) == (0.01, "error 0.01", "")


def test_an_error_of_both_is_raised():
    with pytest.raises(ConvergenceError, match="no way"):
        finished(in_turn(None, None))


def test_a_failure_that_is_beyond_help_is_final():
    assert finished(in_turn((0.1, True), 1e-8)) == (0.1, "error 0.1", "")


def test_a_run_that_names_a_reason_is_left_and_resumes_in_the_reserve():
    excuse = Because(Switch.ADI_IS_SLOW, (7,))
    first = in_turn((1e-7, False, excuse), 1e-8)
    first.advance(0)
    assert first.state() == {"left": 1}
    first.advance(0)
    second = in_turn(1e-7, 1e-8)
    second.restore(first.state())
    second.advance(0)
    assert second.run.output(0) and finished(second) == (1e-8, "", str(excuse))
