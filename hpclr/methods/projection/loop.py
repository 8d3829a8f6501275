"""The one loop of Galerkin projection. With X = V Y Vᵀ, each round

    grows the basis V                                  growth/
    solves the small equation for Y, at all times      models/
    judges the error of what is wanted                 stopping.py, wanted/

See Kirsten and Simoncini, SIAM Journal on Scientific Computing 42 (2020), for the use of one basis over a whole
horizon. parts.py says what each part must do, and assembly.py puts them together.
"""

from __future__ import annotations

from dataclasses import replace

from hpclr.equations.task import State, Task
from hpclr.methods.base import Step, WholeHorizonRun
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.iterate import Iterate, Schedule
from hpclr.methods.projection.parts import Parts, Verdict
from hpclr.methods.projection.stopping import StoppingRule
from hpclr.verification.report import Because


class ProjectionRun(WholeHorizonRun):
    """With `keeps_factors`, the factorisations outlive the run, for a caller who will use the space again."""

    def __init__(self, task: Task, schedule: Schedule, parts: Parts, keeps_factors: bool = False) -> None:
        super().__init__(task)
        self.parts, self._keeps_factors = parts, keeps_factors
        self._iterate, self._rule = Iterate(task, schedule), StoppingRule(task, parts)
        self._has_warned = False

    def advance(self, index: int) -> Step:
        (model, wanted, growth, *_), iterate = self.parts, self._iterate
        extent = growth.grow(iterate)
        self.form.team.dense_order = extent.size
        model.solve(iterate, extent)
        defect = growth.estimate(iterate)
        iterate.record(extent.size, defect)
        if iterate.breakdown:
            model.explain(iterate, iterate.breakdown, extent)
            return self._step(extent.size, 1.0)
        verdict = self._rule.judge(iterate, extent, defect)
        if verdict.report:
            return self._finish(verdict, extent.size)
        self._warn_of_the_cap(extent.size)
        error = float(verdict.errors.max() if defect is None else defect) * self.task.accuracy.nominal
        return replace(self._step(extent.size, error), _X=wanted.preview(iterate))

    def _finish(self, verdict: Verdict, size: int) -> Step:
        assert verdict.report is not None
        details: dict[str, object] = {"linear_solver": "LAPACK"}
        if spaces := self.parts.spaces:
            solver = next(filter(None, (space.solver.description for space in spaces)), "")
            details = {"basis": size, "linear_solver": solver, **verdict.report.details}
        for space in () if self._keeps_factors else spaces:
            space.release()  # before the results take their room
        result = self.parts.wanted.result(self._iterate, verdict)
        return self._conclude(replace(result, report=verdict.report, details=details), size)

    def _warn_of_the_cap(self, size: int) -> None:
        """Warn once if the basis is forecast to outgrow its cap.

        The run goes on, because a lightly damped system can converge all of a sudden.
        """
        has_option = self.form.name not in ("transfer", "assimilate")
        for basis in [] if self._has_warned or self.task.reserves else [space.basis for space in self.parts.spaces]:
            if basis.most < min(5 * size, basis.dimension, self._iterate.trend.forecast()) and not self._has_warned:
                self._has_warned = True
                self.news.append(
                    f"at its present rate the basis will not meet the tolerance within its cap of {basis.most} "
                    f"columns; a looser --rtol{' or a larger --max-basis' * has_option} may help"
                )

    def reason_to_leave(self) -> Because | None:
        return self.parts.model.reason_to_leave(self._iterate)

    def progress(self) -> float:
        return self.task.accuracy.progress(min(self._iterate.trend.errors, default=float("inf")))

    def restore_trend(self, trend: Convergence) -> None:
        """Take over the history of errors from another run, which has grown the same basis."""
        self._iterate.restore({"changes": trend.errors, "sizes": list(trend.sizes)})

    def state(self) -> State:
        return self.parts.growth.state() | self.parts.model.state() | self._iterate.state() | self._rule.state()

    def restore(self, state: State) -> None:
        for part in (self.parts.growth, self.parts.model, self._iterate, self._rule):
            part.restore(state)
