"""What a method is, and what the time loop may ask of a running one."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hpclr.equations.base import Form
from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.memory import memory_per_rank

MOST_INTERVALS = 2**53  # of a span, in double precision
PRACTICALLY_ZERO = 1e-11  # of ‖E X‖ ‖B R⁻¹‖: rounding leaves such a gain a few digits at most
TINY = 1e-290  # below this a norm has underflowed, and no relative accuracy is asked of it
LAYER_RATIO, LAYER_DEPTH = 8.0, 8  # between two times that stand for an initial layer, and the most of them


@dataclass(frozen=True)
class Task:
    """Solve `form` from `start`, with outputs at the ascending `times`; `[inf]` asks for the steady state."""

    form: Form
    start: float
    times: np.ndarray
    rtol: float
    atol: float
    jumps: tuple[float, ...] = ()  # ascending times inside the span at which the user says a coefficient is not smooth
    residual: float | None = None  # the most that a steady state may leave, relative to the source

    @property
    def coefficient_jumps(self) -> tuple[float, ...]:
        """With constant coefficients, the named ones can only be those of a reference."""
        return self.jumps if self.form.depends_on_time else ()

    @property
    def is_regulator(self) -> bool:
        """A filter has a gain too, but runs forward."""
        return self.form.name == "lqr"

    @property
    def direction(self) -> int:
        """Of the equation's time, beside the user's."""
        return -1 if self.is_regulator else 1

    def physical(self, elapsed: float) -> float:
        """The user's time."""
        return (self.start + elapsed) * self.direction + 0.0

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.start)

    def layer(self, earliest: float) -> np.ndarray:
        """Collective. Times since the start, before `earliest`, in which a gain from X₀ may change entirely."""
        form = self.form
        if not form.feedback or (isinstance(form.X0, LowRank) and not form.X0.rank):
            return np.zeros(0)
        times = earliest * LAYER_RATIO ** -np.arange(1.0, LAYER_DEPTH + 1)
        return times[times * form.team.agree(form.left.pencil(self.start).radius) > 1 / LAYER_RATIO]

    def allowed(self, norm: Any) -> Any:
        return self.rtol * norm + self.atol + TINY

    def most_columns(self, copies: int, ceiling: int) -> int:
        """Collective. How wide a tall factor may grow if `copies` of it are to fit in half the memory."""
        team, rows = self.form.team, max(self.form.shape)
        fitting = memory_per_rank(team) * team.size / (2 * 8 * copies * rows) if rows > 10_000 else ceiling
        return int(max(1, min(fitting, ceiling, rows)))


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
