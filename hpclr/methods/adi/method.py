"""ADI as a method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.adi.run import AdiRun
from hpclr.methods.base import Method, Run
from hpclr.methods.fallback import Fallback
from hpclr.methods.projection.method import MOST_COLUMNS, Projection, ProjectionThenDense
from hpclr.methods.projection.problem import LEAST_FACTORED, Coefficients, Problem, obstacle


def adi_obstacle(task: Task) -> str:
    """Collective. Why ADI does not apply, or nothing."""
    form = task.form
    if task.span < np.inf:
        return "it finds steady states only"
    if reason := obstacle(form):
        return reason
    if not form.left.is_assembled(task.start):
        return "A is matrix-free"
    coefficients = Coefficients(form)
    if coefficients.drift:
        return "there is a cross weight"
    if not isinstance(coefficients.P, LowRank):
        return "P is not given in factors"
    return "" if form.definite else "the weights are not known to be semidefinite"


@dataclass(frozen=True, kw_only=True)
class ADI(Method):
    """Low-rank ADI for a steady Lyapunov equation, and RADI for a steady Riccati equation.

    The weights must be semidefinite and of low rank. It is the fastest method unless the system is lightly damped, and
    reaches the smallest residuals.

    Parameters
    ----------
    max_rank : int, optional
        A cap on the rank of the result.

    Examples
    --------
    >>> import numpy as np, hpclr
    >>> system = hpclr.model("advection-diffusion:n=20")
    >>> control = hpclr.lqr(system.A, system.B, system.C, T=np.inf, method=hpclr.ADI(), residual=1e-11)
    >>> control.residual < 1e-11
    True
    """

    max_rank: int | None = None
    name = "adi"
    _reserve: ClassVar[type[Projection] | None] = None

    def __post_init__(self) -> None:
        self._require_counts("max_rank")

    def start(self, task: Task) -> Run:
        if self._reserve is None:
            return self._run(task)
        return Fallback(task, lambda: self._run(task), self._reserve(max_rank=self.max_rank))

    def _run(self, task: Task) -> AdiRun:
        if reason := adi_obstacle(task):
            raise InputError(f"ADI is not available: {reason}")
        most = task.most_columns(4, MOST_COLUMNS)
        problem = Problem(task, max(most, min(task.form.shape[0], LEAST_FACTORED)))
        return AdiRun(task, problem, most, self.max_rank, self._reserve is ProjectionThenDense)


@dataclass(frozen=True, kw_only=True)
class ADIThenProjection(ADI):
    """What `auto` runs. Projection takes over where ADI is slow or fails, and finds out why there is no solution."""

    _reserve = Projection


@dataclass(frozen=True, kw_only=True)
class ADIThenProjectionThenDense(ADI):
    _reserve = ProjectionThenDense
