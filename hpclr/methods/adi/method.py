"""ADI as a method."""

from __future__ import annotations

from dataclasses import dataclass

from hpclr.equations.task import Task
from hpclr.methods.adi.run import AdiRun
from hpclr.methods.base import Method, Run
from hpclr.methods.projection.method import MOST_COLUMNS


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

    def __post_init__(self) -> None:
        self._require_counts("max_rank")

    def start(self, task: Task) -> Run:
        return AdiRun(task, task.most_columns(4, MOST_COLUMNS), self.max_rank)
