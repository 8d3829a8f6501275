"""Galerkin projection on a rational Krylov space, for Lyapunov and Riccati equations with constant coefficients.

With X = V Y Vᵀ and H = Vᵀ E⁻¹ A V, in the inner product of `Metric`, each round

    grows V by (σ E − A)⁻¹ times its residual, for a few poles σ      growth.py
    solves Y' = H Y + Y Hᵀ + Vᵀ Q V − Y (Vᵀ P V) Y exactly in time     small_solver.py
    judges Y by its change, and at last on the full matrices           judge.py

See Druskin and Simoncini, Systems & Control Letters 60 (2011), for the space, and Kirsten and Simoncini, SIAM Journal
on Scientific Computing 42 (2020), for its use over a whole horizon. With noise or varying coefficients, general/run.py
takes over.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpclr.errors import ConvergenceError, InputError
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Method, Run, Step, Task
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.fallback import Fallback
from hpclr.methods.projection.check import Defect
from hpclr.methods.projection.cost import Expenses
from hpclr.methods.projection.general.run import GeneralRun
from hpclr.methods.projection.growth import Growth
from hpclr.methods.projection.judge import SolutionJudge, Verdict
from hpclr.methods.projection.outputs import Result, WholeHorizonRun, finish
from hpclr.methods.projection.problem import (
    LEAST_FACTORED,
    NO_TRANSPOSE,
    Problem,
    general_obstacle,
    has_transpose,
    obstacle,
)
from hpclr.methods.projection.small_solver import SmallSolver
from hpclr.methods.projection.whole_space import WholeSpace, bytes_needed, fits
from hpclr.methods.sylvester import method as sylvester
from hpclr.parallel import profile
from hpclr.solves.shifted import solver_is_named

MOST_COLUMNS = 1500  # beyond this, one small equation takes minutes
FIRST_WARNING = 1 / 5  # of the cap: the size from which a basis that heads beyond it is announced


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
        return _KrylovRun(task, self.max_basis, self.max_rank, self._may_go_dense)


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


class _KrylovRun(WholeHorizonRun):
    def __init__(self, task: Task, max_basis: int | None, max_rank: int | None, may_go_dense: bool) -> None:
        super().__init__(task)
        size, self._max_rank, self._may_go_dense = task.form.shape[0], max_rank, may_go_dense
        most = _most_columns(task, max_basis)
        self._problem = Problem(task, max(most, min(size, LEAST_FACTORED)))
        self._growth, self._small = Growth(self._problem, most, task.span), SmallSolver(task)
        self._judge = SolutionJudge(task, self._problem, self._growth, self._small)
        self._expenses = Expenses(self._problem, task.span)
        self._has_warned = False

    def advance(self, index: int) -> Step:
        if self._may_go_dense and not solver_is_named() and self._dense_is_cheaper():
            return self._go_dense(f"at {self._growth.basis.size} columns the basis was heading for d, or for its cost")
        try:
            verdict = self._round()
        except ConvergenceError as error:
            if not self._may_go_dense:
                raise
            return self._go_dense(f"projection stopped ({error})")
        size = self._growth.basis.size
        if verdict.is_final:
            result = self._result(verdict)
            if result.failure and self._may_go_dense and not result.is_rank_capped:
                return self._go_dense("projection missed the tolerance", result)
            return self._conclude(result, size)
        self._warn_of_the_cap()
        return self._step(size, float(verdict.excess.max()) * self.task.rtol)

    def _round(self) -> Verdict:
        growth, judge = self._growth, self._judge
        growth.grow(judge.convergence.is_slow)
        leak = growth.leak()
        projected = self._problem.project(growth.basis, leak or 0.0)
        outcome = self._small.solve(projected, insist=growth.is_exhausted)
        self._expenses.add_round(growth.basis.size)
        verdict = judge.verdict(projected, outcome, is_invariant=leak is not None)
        if verdict.missing is not None:
            growth.add(verdict.missing)
        return verdict

    def _result(self, verdict: Verdict) -> Result:
        basis, team, modes = self._growth.basis, self.form.team, verdict.modes
        assert modes is not None
        details = {"basis": basis.size, "linear_solver": self._growth.solver.description} | modes.details
        del self._growth.solver  # frees the factorisations before the results take their room
        result = finish(self.task, basis.V, self._small, verdict.excess, verdict.cause, self._max_rank)
        with profile.checking():
            slope = LowRank(basis.V, team.on_root(lambda: self._small.solved.solution.final_slope))
            result.residual = Defect(self._problem, result.last_state, slope).relative_norm(self.task.span)
        result.rightmost_pole, result.details = modes.rightmost, details
        return result

    def _dense_is_cheaper(self) -> bool:
        forecast = self.form.team.agree(self._judge.convergence.forecast())
        return self._expenses.dense_is_cheaper(self._growth.solver.factorisations, forecast)

    def _go_dense(self, reason: str, rival: Result | None = None) -> Step:
        """The dense result, unless it fails and the `rival` is better."""
        self.news.append(f"going over to the dense route: {reason}")
        try:
            result = WholeSpace(self.task).solve(self._max_rank)
        except ConvergenceError:
            if rival is None:
                raise
            return self._conclude(rival, self._growth.basis.size)
        if rival and result.failure and rival.error < result.error:
            return self._conclude(rival, self._growth.basis.size)
        result.details |= {"method": Dense.name, "reason": reason}
        return self._conclude(result, self.form.shape[0])

    def _warn_of_the_cap(self) -> None:
        """A lightly damped system can converge all of a sudden, so the forecast is no reason to give up."""
        basis = self._growth.basis
        if self._has_warned or self._may_go_dense or basis.size < FIRST_WARNING * basis.most:
            return
        if self._judge.convergence.forecast() > basis.most:
            self._has_warned = True
            self.news.append(
                f"at its present rate the basis will not meet the tolerance within its cap of {basis.most} columns; "
                "a looser --rtol or a larger --max-basis may help"
            )

    def progress(self) -> float:
        return self._judge.convergence.progress(self.task.rtol)

    def state(self) -> dict[str, Any]:
        changes = self._judge.convergence.changes
        return self._growth.state() | {"Y": self.form.team.agree(self._small.Y), "changes": changes}

    def restore(self, state: dict[str, Any]) -> None:
        self._growth.restore(state, len(state["changes"]))
        self._small.Y, self._judge.convergence.changes = state["Y"], state["changes"]
