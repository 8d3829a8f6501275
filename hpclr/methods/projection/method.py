"""Projection, for X or for the gain alone, and the dense route, as methods."""

from __future__ import annotations

from dataclasses import dataclass

from hpclr.equations.frozen import is_constant
from hpclr.equations.task import Task
from hpclr.methods.base import Method, Run
from hpclr.methods.projection.assembly import run_for_gain, run_for_X, run_two_sided
from hpclr.methods.projection.dense import DenseRun

MOST_COLUMNS = 1500  # beyond this, one small equation takes minutes


@dataclass(frozen=True, kw_only=True)
class Projection(Method):
    """Rational Krylov projection, the usual method for large problems.

    It builds one basis for the whole span, and solves a small equation in that basis. It solves Lyapunov and Riccati
    equations, also with noise or with coefficients that vary in time. It also solves equations whose G consists of
    `Product`, `Entrywise` and constant terms. Pass it as the `method` of `solve`. See docs/methods.md.

    Parameters
    ----------
    max_basis : int, optional
        The most columns that the basis may have. The default is 1500, or fewer if memory is short.
    max_rank : int, optional
        The highest rank that the result may have.

    Examples
    --------
    Fewer than 60 columns hold this covariance of 400 states.

    >>> system = hpclr.model("heat:n=20,sources=1")
    >>> equation = hpclr.Lyapunov(system.A, hpclr.LowRank(system.B))
    >>> solution = hpclr.solve(equation, (0, 0.1), method=hpclr.Projection())
    >>> solution.settings["basis"] < 60
    True
    """

    max_basis: int | None = None
    max_rank: int | None = None
    name = "projection"

    def __post_init__(self) -> None:
        self._require_counts("max_basis", "max_rank")

    def start(self, task: Task) -> Run:
        if task.form.is_riccati:
            return run_for_X(task, self.max_basis or task.most_columns(2, MOST_COLUMNS), self.max_rank)
        copies = 4 + 8 * len(task.form.entrywise)
        return run_two_sided(task, self.max_basis or task.most_columns(copies, MOST_COLUMNS), self.max_rank)


@dataclass(frozen=True, kw_only=True)
class GainProjection(Method):
    """Projection for the gain alone. Users ask for it by `gain_only`."""

    max_basis: int | None = None
    name = "gain-projection"

    def start(self, task: Task) -> Run:
        return run_for_gain(task, self.max_basis or task.most_columns(3, MOST_COLUMNS))


@dataclass(frozen=True, kw_only=True)
class Dense(Method):
    """The method for small Lyapunov and Riccati equations, which works with the full matrices.

    Q, P and the initial value may have any rank. The work grows like d³, and one process does it all. So the method
    suits up to a few thousand states, or a few hundred with noise or varying coefficients. Pass it as the `method` of
    `solve`. See docs/methods.md.

    Parameters
    ----------
    max_rank : int, optional
        The highest rank that the result may have.

    Examples
    --------
    With unit weights, a double integrator has the steady gain [1, √3].

    >>> control = hpclr.lqr([[0, 1], [0, 0]], [[0], [1]], T=np.inf, method=hpclr.Dense())
    >>> print(control.gain().round(4))
    [[1.     1.7321]]
    """

    max_rank: int | None = None
    name = "dense"

    def __post_init__(self) -> None:
        self._require_counts("max_rank")

    def start(self, task: Task) -> Run:
        if is_constant(task.form):
            return DenseRun(task, self.max_rank)
        return run_for_X(task, task.form.shape[0], self.max_rank, is_whole=True)
