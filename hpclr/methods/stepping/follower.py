"""Keep the cross approximations of the entrywise terms fitted to an X that moves from step to step."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np

from hpclr.accuracy import NEGLIGIBLE, TINY
from hpclr.equations.cross import SMALL_SIDE, Moment
from hpclr.equations.entrywise import EntrywiseTerm
from hpclr.equations.task import Task
from hpclr.equations.terms import Term
from hpclr.errors import NotFinite
from hpclr.linalg.block import Block, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.stepping.scheme import MOST_COLUMNS

SURVEYS = 4  # over the span, and one more after each jump


class Follower:
    """All methods are collective. With no entrywise term they do nothing."""

    def __init__(self, task: Task) -> None:
        self._task, self._crosses = task, [term.cross for term in task.form.entrywise]
        self._edges = sorted({*task.jumps, *(task.start + task.span * np.arange(1, SURVEYS) / SURVEYS)})
        self._surveyed, self._needed = -1, 0  # the last stretch between edges, and the points after its survey
        for cross in self._crosses:
            cross.reset()
            cross.most = 2 * task.most_columns(8, MOST_COLUMNS)

    def begin(self, t: float, h: float, X: LowRank) -> None:
        """Before a step from X at the time t. Points that only earlier steps needed are dropped in time."""
        if not self._crosses:
            return
        stretch, points = bisect.bisect(self._edges, t + h / 2), max(max(cross.sizes) for cross in self._crosses)
        is_stale = points > 2 * self._needed + SMALL_SIDE
        for cross in self._crosses if is_stale else ():
            cross.reset()
        self.follow([X.U, X.V])
        if is_stale or stretch > self._surveyed:
            for cross in self._crosses:
                try:
                    cross.fit(X.U, X.V, [_moment(self._task, t + h / 2, X)], 1.0, survey=True)
                except NotFinite:  # X is not yet that of the later time
                    cross.fit(X.U, X.V, [_moment(self._task, t, X)], 1.0, survey=True)
            self._surveyed = max(stretch, self._surveyed)
            self._needed = max(max(cross.sizes) for cross in self._crosses)

    def follow(self, directions: Sequence[Block | None]) -> None:
        layouts = self._task.form.left.layout, self._task.form.right.layout
        for cross in self._crosses:
            cross.follow([block or zeros(layout) for block, layout in zip(directions, layouts, strict=False)])

    def fit(self, V: Block, W: Block, times: np.ndarray, Y: np.ndarray, allowed: float) -> bool:
        """Fit to a step's middle and end. Returns whether G has been within `allowed` there already."""
        moments = [Moment(times[node], Y[node], allowed + TINY) for node in (len(times) // 2, -1)]
        return max((cross.fit(V, W, moments, 0.5) for cross in self._crosses), default=0.0) <= 1


def _moment(task: Task, t: float, X: LowRank) -> Moment:
    return Moment(t, X.S, NEGLIGIBLE * task.accuracy.of_X(X.norm()) / task.span, NEGLIGIBLE**2 * task.accuracy.nominal)


class Fitted(Term):
    """An entrywise term that fits itself to every X, for a method whose stages have no basis in common."""

    depends_on_time = True

    def __init__(self, term: EntrywiseTerm, task: Task) -> None:
        self._cross, self._task, self.name = term.cross, task, term.name

    def _value(self, t: float, X: LowRank) -> LowRank:
        self._cross.fit(X.U, X.V, [_moment(self._task, t, X)], 1.0)
        return self._cross.value(t, X)

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X) @ W

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X).T @ W
