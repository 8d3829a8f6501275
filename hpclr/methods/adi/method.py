"""ADI as a method."""

from __future__ import annotations

from dataclasses import dataclass

from hpclr.equations.task import Task
from hpclr.methods.adi.run import AdiRun
from hpclr.methods.base import Method, Run
from hpclr.methods.projection.method import MOST_COLUMNS


@dataclass(frozen=True, kw_only=True)
class ADI(Method):
    """The method for large steady states: low-rank ADI for Lyapunov equations, and RADI for Riccati equations.

    It reaches the smallest residuals, and is usually the fastest method unless the system is lightly damped. The
    weights must be positive semidefinite and of low rank. Pass it as the `method` of `solve`. See docs/methods.md.

    Parameters
    ----------
    max_rank : int, optional
        The highest rank that the result may have.

    Examples
    --------
    >>> system = hpclr.model("advection-diffusion:n=20")
    >>> control = hpclr.lqr(system, T=np.inf, method=hpclr.ADI(), residual=1e-11)
    >>> print(control.residual < 1e-11)
    True
    """

    max_rank: int | None = None
    name = "adi"

    def __post_init__(self) -> None:
        self._require_counts("max_rank")

    def start(self, task: Task) -> Run:
        return AdiRun(task, task.most_columns(4, MOST_COLUMNS), self.max_rank)
