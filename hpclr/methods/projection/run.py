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

from typing import Any

from hpclr.equations.task import Task
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Step
from hpclr.methods.fallback import FirstRun
from hpclr.methods.projection.accuracy import BasisAccuracy
from hpclr.methods.projection.check import Defect
from hpclr.methods.projection.cost import Expenses
from hpclr.methods.projection.growth import Growth
from hpclr.methods.projection.judge import SolutionJudge, Verdict
from hpclr.methods.projection.outputs import Result, WholeHorizonRun, finish
from hpclr.methods.projection.problem import LEAST_FACTORED, Problem
from hpclr.methods.projection.small_solver import SmallSolver
from hpclr.parallel import profile
from hpclr.small.riccati import Breakdown
from hpclr.solves.shifted import solver_is_named

FIRST_WARNING = 1 / 5  # of the cap: the size from which a basis that heads beyond it is announced


class KrylovRun(WholeHorizonRun, FirstRun):
    """With `has_reserve`, the dense route stands ready."""

    def __init__(self, task: Task, most: int, max_rank: int | None, has_reserve: bool) -> None:
        super().__init__(task)
        self._max_rank, self._has_reserve = max_rank, has_reserve
        self._problem = Problem(task, max(most, min(task.form.shape[0], LEAST_FACTORED)))
        self._small = SmallSolver(task)
        self._growth = Growth(self._problem, most, task.span, self._small.closed)
        self._judge = SolutionJudge(task, self._problem, self._growth, self._small)
        self._expenses, self._accuracy = Expenses(self._problem, task.span), BasisAccuracy(task, self._problem)
        self._has_warned = False

    def advance(self, index: int) -> Step:
        verdict, size = self._round(), self._growth.basis.size
        if verdict.is_final:
            result = self._result(verdict)
            self.is_beyond_help = result.is_rank_capped
            return self._conclude(result, size)
        self._warn_of_the_cap()
        return self._step(size, float(verdict.excess.max()) * self.task.rtol)

    def _round(self) -> Verdict:
        growth, judge = self._growth, self._judge
        # A gain may hang on directions that hardly count in X, so its last rounds must take them all.
        may_narrow = judge.convergence.is_far or not self.form.feedback
        accuracy = self._accuracy.of_solves(judge.convergence.changes)
        growth.grow(judge.convergence.is_slow, self._forecast(), may_narrow, accuracy)
        leak = growth.leak()
        projected = self._problem.project(growth.basis, leak or 0.0)
        outcome = self._small.solve(projected, insist=growth.is_exhausted)
        if not isinstance(outcome, Breakdown):
            self._accuracy.learn(self._small)
        self._expenses.add_round(growth.basis.size)
        verdict = judge.verdict(projected, outcome, is_invariant=leak is not None)
        if verdict.missing is not None:
            growth.add(verdict.missing)
        return self._accuracy.with_rounding(verdict)

    def _forecast(self) -> float:
        return self.form.team.agree(self._judge.convergence.forecast())

    def reason_to_leave(self) -> str:
        if solver_is_named() or not self._expenses.dense_is_cheaper(
            self._growth.solver.factorisations, self._forecast()
        ):
            return ""
        return f"at {self._growth.basis.size} columns the basis was heading for d, or for its cost"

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

    def _warn_of_the_cap(self) -> None:
        """A lightly damped system can converge all of a sudden, so the forecast is no reason to give up."""
        basis = self._growth.basis
        is_uncapped = basis.most == self._problem.pencil.dimension
        if self._has_warned or self._has_reserve or is_uncapped or basis.size < FIRST_WARNING * basis.most:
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
