"""The gain K = R⁻¹ Bᵀ X E for a state weight or terminal value of any rank.

X is then not of low rank, but K needs X only on the states that B can reach. So one Galerkin basis V is grown, as in
`projection/method.py`, until Y Vᵀ B stops changing, where Y solves the projected equation with all of Vᵀ Q V:

    states   the rational Krylov space of (σ E − A)⁻ᵀ and B
    gain     (σ E − A)⁻¹ (A V Y + Q V − E V (H Y + Vᵀ Q V)) ζ

for probes ζ of the closed loop's response. V Y Vᵀ is no approximation of X, and is not returned.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpclr.equations.task import Task
from hpclr.linalg.block import Block
from hpclr.methods.base import Step
from hpclr.methods.projection.check import Check
from hpclr.methods.projection.cost import Expenses
from hpclr.methods.projection.gain.growth import GainGrowth
from hpclr.methods.projection.gain.probes import Probes, draw_probes
from hpclr.methods.projection.gain.problem import GainProblem
from hpclr.methods.projection.gain.result import Cost, GainOnlyRun
from hpclr.methods.projection.judge import Judge, Verdict
from hpclr.methods.projection.outputs import Result
from hpclr.methods.projection.small_solver import SmallSolver
from hpclr.small.riccati import Breakdown, Rounding, SmallRiccati

CHECK_PROBES = 2  # for each pole; together they give the norm of a residual to within a quarter


class _GainJudge(Judge):
    enough = 2.0  # the estimate is that of the basis before the last, some three times the present error
    _space: GainGrowth
    defect = 0.0  # the relative error of the gain that the residuals show

    def _estimate(self, changes: np.ndarray) -> np.ndarray:
        return self.convergence.estimate(changes, is_regular=False)

    def _measured_rounding(self, assumed: Rounding) -> Rounding:
        return assumed

    def _shown_by_defect(self, check: Check) -> float:
        small, poles = self._small, self._space.poles

        def drawn() -> tuple[Probes, float]:
            (equation, _, _), solution, measure = small.solved
            return draw_probes(equation, solution.Y, small.schedule.times, poles, CHECK_PROBES), measure.allowed_gain

        probes, allowed = self._team.on_root(drawn)
        excess = self._space.gain_error(probes) / allowed
        self.defect = excess * self._task.rtol
        return 0.0 if self._space.basis.is_whole else excess


class GainRun(GainOnlyRun):
    def __init__(self, task: Task, most: int, observed: Block | None = None) -> None:
        super().__init__(task)
        self._team, self._most = task.form.team, most
        self._problem = GainProblem(task.form, observed)
        self._growth, self._small = GainGrowth(task, self._problem, most), SmallSolver(task)
        self._judge = _GainJudge(task, self._problem, self._growth, self._small)
        self._equation: SmallRiccati | None = None  # of the last round, unless the basis has changed since
        self._has_solution = False
        self._expenses = Expenses(self._problem, task.span)

    def advance(self, index: int) -> Step:
        growth = self._growth
        growth.grow(self._probes if self._equation else None)
        size, projected = growth.basis.size, self._problem.project(growth.basis)
        outcome = self._small.solve(projected, insist=growth.is_exhausted)
        self._expenses.add_round(size)
        self._equation, self._has_solution = projected.equation, not isinstance(outcome, Breakdown)
        is_invariant = growth.basis.is_whole or (growth.is_exhausted and size < growth.basis.most)
        verdict = self._judge.verdict(projected, outcome, is_invariant)
        if verdict.is_final:
            return self._conclude(self._result(verdict), size)
        if verdict.missing is not None:
            growth.add(verdict.missing)
            self._equation = None
        return self._step(size, float(verdict.excess.max()) * self.task.rtol)

    def reason_to_leave(self) -> str:
        """For the dense route."""
        size, forecast = self._growth.basis.size, self._team.agree(self._judge.convergence.forecast())
        is_cheaper = size > 0 and self._expenses.dense_is_cheaper(0, forecast)
        return f"at {size} columns the basis was heading for d, or for its cost" if is_cheaper else ""

    def _probes(self, poles: list[complex], count: int) -> Probes:
        def draw() -> Probes:
            assert self._equation is not None
            times = self._small.schedule.times
            Y = self._small.Y if self._has_solution else None
            return draw_probes(
                self._equation, np.zeros((len(times), *self._equation.H.shape)) if Y is None else Y, times, poles, count
            )

        return self._team.on_root(draw)

    def _result(self, verdict: Verdict) -> Result:
        growth = self._growth
        self.cost = Cost(GainRun, self.task, self._most, growth.state())
        equation = self._small.solved.projected.equation if self._team.rank == 0 else None
        description = growth.solver.description
        growth.release()
        return self._gains(growth.basis.V, self._small, verdict, self._judge.defect, description, equation=equation)

    def progress(self) -> float:
        return self._judge.convergence.progress(self.task.rtol)

    def state(self) -> dict[str, Any]:
        return self._growth.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._growth.restore(state)
