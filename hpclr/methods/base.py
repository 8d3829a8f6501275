"""What a method is, and what the time loop may ask of a running one."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank

MOST_INTERVALS = 2**53  # of a span, in double precision


@dataclass(frozen=True)
class Step:
    """What a callback is told. `X` is the solution at time `t`; reading it is collective.

    A step of `Projection` grows its basis instead of the time: `rank` is then the basis size, and `X` is None
    or, with noise or varying coefficients, the approximation so far.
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


class Run(ABC):
    """One solve by one method. All methods are collective."""

    def __init__(self, task: Task) -> None:
        self.task, self.form = task, task.form
        self.times = task.times  # the times that are really reached
        self.news: list[str] = []  # lines for the progress display, which the time loop takes after each step
        self.attempt = 0  # grows when the run starts over and the outputs so far are void
        self.failure = ""  # why the tolerance was not reached
        self.warning = ""
        self.details: dict[str, Any] = {}
        self.residual: float | None = None
        self.rightmost_pole: complex | None = None
        self.cost: Callable[[Block, float], float] | None = None  # (z, t) ↦ zᵀ X(t) z, if the outputs have no X
        self.continuous: Any = None  # what is known between the outputs: a `Continuous`, or only a `GainSource`

    @abstractmethod
    def output(self, index: int) -> Output | None:
        """The solution at `times[index]`, or None if `advance` must be called first."""

    @abstractmethod
    def advance(self, index: int) -> Step:
        """Take one step towards `times[index]`."""

    @abstractmethod
    def progress(self) -> float:
        """The share of the work that is done. Not collective."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """All that `restore` needs, as blocks, low-rank values, arrays, numbers and strings."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state`, which may come from another number of ranks."""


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
                raise InputError(f"steps is over {MOST_INTERVALS:.0e}, and so many cannot be told apart; ask for fewer")
