"""Projection and the dense route as methods. Which run serves depends on the equation; run.py is the place to start."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.methods.base import Method, Run, Step
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.fallback import Fallback
from hpclr.methods.projection.general.run import GeneralRun
from hpclr.methods.projection.outputs import WholeHorizonRun
from hpclr.methods.projection.problem import (
    NO_TRANSPOSE,
    general_obstacle,
    has_transpose,
    obstacle,
)
from hpclr.methods.projection.run import KrylovRun
from hpclr.methods.projection.whole_space import WholeSpace, bytes_needed, fits
from hpclr.methods.sylvester import method as sylvester

MOST_COLUMNS = 1500  # beyond this, one small equation takes minutes


@dataclass(frozen=True, kw_only=True)
class Projection(Method):
    """Rational Krylov projection for Lyapunov and Riccati equations, with one basis for the whole horizon.

    With constant coefficients it is exact in time. They may also vary, and there may be noise.

    Parameters
    ----------
    max_basis : int, optional
        A cap on the columns of the basis. The default is 1500, or what fits in half the memory.
    max_rank : int, optional
        A cap on the rank of the result.

    Examples
    --------
    >>> import hpclr
    >>> system = hpclr.model("heat:n=20,sources=1")
    >>> equation = hpclr.Lyapunov(system.A, hpclr.LowRank(system.B))
    >>> hpclr.solve(equation, (0, 0.1), method=hpclr.Projection(max_basis=60)).settings["basis"] < 60
    True
    """

    max_basis: int | None = None
    max_rank: int | None = None
    name = "projection"
    _may_go_dense: ClassVar[bool] = False
    _may_step: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_counts("max_basis", "max_rank")

    def start(self, task: Task) -> Run:
        if task.span == np.inf and not task.form.symmetric:
            _require(task, "projection", sylvester.obstacle(task.form))
            return sylvester.SteadySylvester(task, self.max_basis, self.max_rank)
        _require(task, "projection", general_obstacle(task) or ("" if has_transpose(task.form) else NO_TRANSPOSE))
        if obstacle(task.form):
            return _general_run(task, _most_columns(task, self.max_basis), self.max_rank, False, self._may_step)
        start = functools.partial(
            KrylovRun, task, _most_columns(task, self.max_basis), self.max_rank, self._may_go_dense
        )
        return Fallback(task, start, Dense(max_rank=self.max_rank)) if self._may_go_dense else start()


@dataclass(frozen=True, kw_only=True)
class ProjectionThenDense(Projection):
    """What `auto` runs where the dense route is within reach: that takes over if the basis heads for d, or fails."""

    _may_go_dense = True


@dataclass(frozen=True, kw_only=True)
class ProjectionThenCollocation(Projection):
    """What `auto` runs with noise or varying coefficients: collocation takes over if one basis does not serve."""

    _may_step = True


@dataclass(frozen=True, kw_only=True)
class Dense(Method):
    """Solve a Lyapunov or Riccati equation in the whole space at once.

    Q, P and the initial value may have any rank. The work grows like d³ and is done by one rank, so this serves up to
    a few thousand states, or a few hundred with noise or varying coefficients.

    Parameters
    ----------
    max_rank : int, optional
        A cap on the rank of the result.

    Examples
    --------
    >>> import numpy as np, hpclr
    >>> control = hpclr.lqr([[0, 1], [0, 0]], [[0], [1]], T=np.inf, method=hpclr.Dense())
    >>> np.allclose(control.gain(), [[1, 3**0.5]])
    True
    """

    max_rank: int | None = None
    name = "dense"
    _may_step: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_counts("max_rank")

    def start(self, task: Task) -> Run:
        too_large = f"d = {task.form.shape[0]:,} needs {bytes_needed(task) / 1e9:,.1f} GB on one rank"
        _require(task, "the dense route", general_obstacle(task) or ("" if fits(task) else too_large))
        if obstacle(task.form):
            return _general_run(task, task.form.shape[0], self.max_rank, True, self._may_step)
        return _DenseRun(task, self.max_rank)


@dataclass(frozen=True, kw_only=True)
class DenseThenCollocation(Dense):
    """As `ProjectionThenCollocation`, for a small d."""

    _may_step = True


def _most_columns(task: Task, max_basis: int | None) -> int:
    return min(max_basis or task.most_columns(2, MOST_COLUMNS), task.form.shape[0])


def _general_run(task: Task, most: int, max_rank: int | None, is_whole: bool, may_step: bool) -> Run:
    start = functools.partial(GeneralRun, task, most, max_rank, is_whole, may_step)
    return Fallback(task, start, Collocation(max_rank=max_rank)) if may_step else start()


def _require(task: Task, method: str, reason: str) -> None:
    if reason:
        raise InputError(f"{'a steady state' if task.span == np.inf else method} is not available: {reason}")


class _DenseRun(WholeHorizonRun):
    """One step, so there is no state to keep."""

    def __init__(self, task: Task, max_rank: int | None) -> None:
        super().__init__(task)
        self._max_rank = max_rank

    def advance(self, index: int) -> Step:
        return self._conclude(WholeSpace(self.task).solve(self._max_rank), self.form.shape[0])

    def progress(self) -> float:
        return 1.0

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass
