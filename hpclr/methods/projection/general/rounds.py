"""The rounds of projection with noise or varying coefficients, whether X is wanted or the gain alone."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block
from hpclr.methods.base import Step
from hpclr.methods.fallback import FirstRun
from hpclr.methods.projection.breakdowns import SETTLED_ROUNDS
from hpclr.methods.projection.general.enrichment import Enrichment, Finding
from hpclr.methods.projection.general.expansion import SHARE
from hpclr.methods.projection.general.guards import Guards
from hpclr.methods.projection.general.judge import GeneralJudge
from hpclr.methods.projection.general.noisy_steady import NoisySteadySolver
from hpclr.methods.projection.general.problem import GeneralProblem
from hpclr.methods.projection.general.solver import GeneralSolver
from hpclr.methods.projection.judge import Verdict
from hpclr.methods.projection.outputs import ACCEPTED, WholeHorizonRun
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import OVERFLOW
from hpclr.small.riccati import Breakdown, Failure

MOST_STEPS = 20_000  # in a round; more would take minutes
SPARE = SHARE / ACCEPTED  # a fit of the coefficients also serves a gain that is smaller by this factor


class Rounds(WholeHorizonRun, FirstRun):
    _is_whole = False  # the basis is the whole space from the start
    _has_rival = False  # a time stepper stands ready

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._set_up(1.0)

    @abstractmethod
    def _parts(self, smallness: float) -> tuple[GeneralProblem, Enrichment, GeneralSolver, Guards]:
        """For a gain that is so small beside ‖X‖ ‖B‖."""

    def _set_up(self, smallness: float) -> None:
        self._problem, self._growth, self._small, self._guards = self._parts(smallness)
        self._judge = GeneralJudge(self._growth, self._small, self._guards, self.task.span == np.inf)
        self._fitted_for = smallness

    def build_on(self, state: dict[str, Any]) -> None:
        """Start from the basis of a run for other data."""
        self._growth.restore(state | {"exhausted": False}, rounds=2)
        self._growth.add(self._problem.start)

    def advance(self, index: int) -> Step:
        growth, small, judge = self._growth, self._small, self._judge
        if not growth.basis.size:
            growth.begin(self._is_whole, self.task.rtol)
        judge.begin_round()
        equation = self._problem.equation(growth.basis)
        outcome = small.solve_in(growth.basis, equation, judge.looseness, seed=len(judge.defects.changes))
        finding = growth.examine(equation, small.history, judge.defects.is_slow)
        if isinstance(outcome, Breakdown):
            self._after_breakdown(outcome, equation, finding)
            return self._step(growth.basis.size, 1.0)
        verdict = judge.verdict(equation, outcome, finding)
        if verdict.missing is not None:
            return self._go_on(verdict.missing, finding.excess * self.task.rtol)
        if self.form.depends_on_time and (smallness := small.smallness()) < SPARE * self._fitted_for:
            growth.release()
            self._set_up(smallness)
            self.build_on(growth.state())
            return self._step(growth.basis.size, 1.0)
        return self._finish(verdict)

    def _go_on(self, missing: Block, error: float) -> Step:
        self._growth.take(missing)
        return self._step(self._growth.basis.size, error)

    @abstractmethod
    def _finish(self, verdict: Verdict) -> Step:
        """The last step."""

    def _after_breakdown(self, breakdown: Breakdown, equation: GeneralRiccati, finding: Finding) -> None:
        """Grow the basis, or raise if that will not help. Many breakdowns are flaws of a basis that is too small."""
        growth, basis = self._growth, self._growth.basis
        self._judge.note_breakdown(finding)
        count, is_final = self._judge.breakdowns, growth.is_exhausted or basis.size == basis.most
        if isinstance(self._small, NoisySteadySolver):
            self._small.explain(self._problem, basis, equation, finding.excess, is_final)
        elif is_final or (count >= SETTLED_ROUNDS and (finding.excess <= 1 or self._has_rival)):
            raise self._ending(breakdown)
        growth.take(finding.directions)
        if growth.is_exhausted:
            growth.grow(is_slow=count > SETTLED_ROUNDS)

    def _ending(self, breakdown: Breakdown) -> ConvergenceError:
        t = self.task.physical(breakdown.elapsed)
        if breakdown.kind == Failure.OVERFLOWS:
            return ConvergenceError(f"the computed solution blew up: it passes {OVERFLOW:.0e} by t = {t:.3g}")
        return ConvergenceError(
            f"the step size collapsed near t = {t:.3g}: the solution escapes to infinity there, as it may where a "
            "weight is indefinite, or is too sensitive to rounding"
        )

    def progress(self) -> float:
        return self._judge.defects.progress(self.task.rtol)

    def state(self) -> dict[str, Any]:
        return self._growth.state() | self._small.state() | self._judge.state()

    def restore(self, state: dict[str, Any]) -> None:
        if "V" not in state:  # a time stepper had taken over
            return
        self._growth.restore(state, len(state["defects"]) + 1)
        self._small.restore(state)
        self._judge.restore(state)
