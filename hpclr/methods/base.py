"""What a method is, and what the time loop may ask of a running one."""

from __future__ import annotations

import enum
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from hpclr.equations.task import State, Task
from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.table import Variance
from hpclr.methods.gain_curve import GainSource
from hpclr.verification.report import Because, Cause, Report

MOST_INTERVALS = 2**53  # of a span, in double precision
RANK_CAPS = Cause.RANK_CAP, Cause.RANK_CAP_AT


@dataclass(frozen=True)
class Step:
    """What a callback is told. `X` is the solution at time `t`; reading it is collective.

    A step of `Projection` grows its basis instead of the time: `rank` is then the basis size, and `X` the
    approximation so far. It is None where a method has none.
    """

    t: float
    size: float
    rank: int
    error: float  # an estimate relative to ‖X‖, or NaN where the method has none
    _X: Callable[[], LowRank | None] = field(default=lambda: None, repr=False)

    @property
    def X(self) -> LowRank | None:
        return self._X()


@dataclass(frozen=True)
class Output:
    X: LowRank | None  # None if the method finds the gain alone
    gain: Block | None  # transposed
    error: float  # as in `Step`


class Switch(enum.Enum):
    """Why a run hands over to its reserve. The value is the message, with places for the figures."""

    STOPPED = "the first method stopped ({})"
    MISSED = "the first method missed the tolerance ({})"
    DENSE_IS_CHEAPER = "the basis has {} columns and is still growing, so the dense method is likely to be faster"
    MOVES = "the solution moves too much for one basis: it takes {} columns, although X has only the rank {}"
    BREAKS_DOWN = "the solution of the projected equation blew up {} times in a row, although the basis was enlarged"
    ADI_IS_SLOW = "after {} columns ADI was converging slowly, as it does with light damping"


class Run(ABC):
    """One solve by one method. All methods are collective."""

    is_beyond_help = False  # it has missed the tolerance for a cause that binds any reserve too: the cap on the rank

    def __init__(self, task: Task) -> None:
        self.task, self.form = task, task.form
        self.times = task.times  # the times that are really reached
        self.news: list[str] = []  # lines for the progress display, which the time loop takes after each step
        self.attempt = 0  # grows when the run starts over and the outputs so far are void
        self.failure = ""  # why the tolerance was not reached
        self.warning = ""
        self.details: Mapping[str, object] = {}
        self.residual: float | None = None
        self.report = Report()  # of the check, if the method has one
        self.cost: Callable[[Block, float], float] | None = None  # (z, t) ↦ zᵀ X(t) z, if the outputs have no X
        self.continuous: GainSource | None = None  # what is known of the gain between the outputs
        self.between: Callable[[float], LowRank] | None = None  # X at any of the equation's times
        self.emphasis: np.ndarray | None = None  # weights of this rank's rows in the norm of X, if the run chose any
        self.variance: Variance | None = None  # the diagonal of X, if the outputs have only its leading modes

    @abstractmethod
    def output(self, index: int) -> Output | None:
        """The solution at `times[index]`, or None if `advance` must be called first."""

    @abstractmethod
    def advance(self, index: int) -> Step:
        """Take one step towards `times[index]`."""

    def reason_to_leave(self) -> Because | None:
        """Why one of the task's reserves should take over before the next step."""
        return None

    def progress(self) -> float:
        """The share of the work that is done. Not collective."""
        return 1.0

    def state(self) -> State:
        """All that `restore` needs."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027
        """Continue from `state`, which may come from another number of ranks."""


@dataclass(frozen=True)
class Result:
    """All that a `WholeHorizonRun` finds. The fields are as in `Run`."""

    outputs: list[Output]
    shortfall: Because | None  # why the tolerance was not reached
    continuous: GainSource | None = None
    residual: float | None = None
    report: Report = field(default_factory=Report)
    details: dict[str, object] = field(default_factory=dict)
    between: Callable[[float], LowRank] | None = None
    emphasis: np.ndarray | None = None
    variance: Variance | None = None


class WholeHorizonRun(Run):
    """A run whose steps improve the solution at all times, and whose outputs all come with the last step."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._outputs: list[Output] = []

    def _step(self, size: int, error: float) -> Step:
        return Step(float(self.task.times[-1]), 0.0, size, min(error, 1.0))

    def _conclude(self, result: Result, size: int) -> Step:
        self._outputs, self.continuous, self.residual = result.outputs, result.continuous, result.residual
        self.report, self.details, self.between = result.report, result.details, result.between
        self.emphasis, self.variance = result.emphasis, result.variance
        if (pole := result.report.rightmost_pole) is not None and result.report.is_limit:
            blind = "the cost does not see" if self.task.is_regulator else "the noise does not excite"
            self.warning = (
                f"{blind} an undamped mode with the frequency {pole.imag:.6g}, so the closed loop leaves it undamped; "
                "the result is the limit of long horizons"
            )
        if result.shortfall:
            self.failure, self.is_beyond_help = str(result.shortfall), result.shortfall.code in RANK_CAPS
        step = self._step(size, max(output.error for output in result.outputs))
        return replace(step, _X=lambda: result.outputs[-1].X)

    def output(self, index: int) -> Output | None:
        return self._outputs[index] if self._outputs else None


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    name: ClassVar[str]

    @abstractmethod
    def start(self, task: Task) -> Run:
        """Collective."""

    def _require_counts(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and (not isinstance(value, numbers.Integral) or value < 1):
                raise InputError(f"{name} is {value!r}, but must be a positive whole number")
            if name == "steps" and int(value or 0) > MOST_INTERVALS:
                raise InputError(
                    f"steps is over {MOST_INTERVALS:.0e}, and so many times cannot be told apart in double precision; "
                    "ask for fewer"
                )
