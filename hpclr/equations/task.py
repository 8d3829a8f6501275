"""An equation together with what is asked of its solution: the times and the tolerances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hpclr.accuracy import Accuracy
from hpclr.equations.base import Form
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.memory import memory_per_rank

State: TypeAlias = dict[str, Any]  # what a checkpoint holds: blocks, low-rank values, arrays, numbers, strings, lists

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
    reserves: tuple[str, ...] = ()  # the names of the methods that take over, in turn, if this one gives up

    @property
    def coefficient_jumps(self) -> tuple[float, ...]:
        """The times at which a coefficient may jump. If all are constant, `jumps` concerns only the reference."""
        return self.jumps if self.form.depends_on_time else ()

    @property
    def is_regulator(self) -> bool:
        """True for `lqr`, which is solved backwards in time. A filter has a gain too, but runs forward."""
        return self.form.name == "lqr"

    @property
    def direction(self) -> int:
        """−1 if the equation's time runs against the user's, as for a regulator, and else 1."""
        return -1 if self.is_regulator else 1

    def physical(self, elapsed: float) -> float:
        """The user's time, once the equation has been solved over the length `elapsed`."""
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

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.rtol, self.atol, self.residual)

    def most_columns(self, copies: int, ceiling: int) -> int:
        """Collective. How wide a tall factor may grow if `copies` of it are to fit in half the memory."""
        team, rows = self.form.team, max(self.form.shape)
        fitting = memory_per_rank(team) * team.size / (2 * 8 * copies * rows) if rows > 10_000 else ceiling
        return int(max(1, min(fitting, ceiling, rows)))
