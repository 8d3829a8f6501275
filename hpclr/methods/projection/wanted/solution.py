"""X itself is wanted, and with it the gain if there is one. The basis starts from low-rank factors of Q and X₀."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpclr.accuracy import ACCEPTED
from hpclr.equations.coefficients import scaled_factor
from hpclr.equations.frozen import LOW_RANK, data_in_factors, source_in_factors
from hpclr.equations.task import Task
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import Map
from hpclr.krylov.space import Demand
from hpclr.krylov.structure.basis import StructureBasis
from hpclr.linalg.block import Block, columns, join
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.methods.base import Result
from hpclr.methods.projection.iterate import Iterate, Schedule
from hpclr.methods.projection.measure import Norms
from hpclr.methods.projection.parts import Verdict
from hpclr.methods.projection.problem import Problem, typical
from hpclr.methods.projection.wanted.inputs import Inputs
from hpclr.methods.projection.wanted.outputs import result_with_X
from hpclr.parallel import profile
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import symmetric_part
from hpclr.solves.metric import Metric
from hpclr.verification.defect import sampled_residual, steady_residual
from hpclr.verification.report import Because, Cause


def metric_for_X(task: Task, most: int) -> Metric:
    """Collective. An inner product that balances A, Q and P together."""
    frozen = typical(task)
    source = _source(task, _initial_value(task, most), [source_in_factors(task, frozen.t, most)])
    return Metric(frozen.pencil, source, scaled_factor(task.form.factors(frozen.P, LOW_RANK)[0]))


def _initial_value(task: Task, most: int) -> LowRank:
    return data_in_factors(task, task.form.X0, "the terminal value" if task.is_regulator else "the initial value", most)


def _source(task: Task, X0: LowRank, sources: list[LowRank]) -> Block:
    """One factor for all sources. The initial value counts as a source that is spread over the span."""
    return join([*map(scaled_factor, sources), scaled_factor(X0) * task.span**-0.5])


class WantedX:
    """A `Wanted` and a `Target`. The data may have a rank of up to `most`. Collective, as are all methods."""

    def __init__(self, problem: Problem, schedule: Schedule, most: int, max_rank: int | None) -> None:
        self._problem, self._task, self._most, self._max_rank = problem, problem.task, most, max_rank
        self._inputs = Inputs(problem.task, schedule, problem.metric) if problem.form.feedback else None
        self._X0 = _initial_value(self._task, most)

    def demand(self) -> Demand:
        task, problem, tracked = self._task, self._problem, dict[str, Map]()
        self._sources = [
            [data_in_factors(task, Q, "Q", self._most) for Q in part.snapshots] for part in problem.sources
        ]
        if problem.metric.weights is not None:
            tracked["norm"] = lambda V: V
        if not (units := problem.form.left.units).is_plain:
            tracked["user"] = lambda V: V * units.columns**2
        if problem.form.left.singular:
            tracked["dynamic"] = problem.pencils[0].dynamic_part
        sources = [Q for part in self._sources for Q in part]
        start = join([*(Q.U for Q in sources), self._X0.U, *problem.crosses])
        tracked |= self._inputs.tracked if self._inputs else {}
        return Demand(start, _source(task, self._X0, sources), tracked, self._X0.U)

    def data(self, basis: AnyBasis) -> tuple[list[np.ndarray], np.ndarray]:
        def projected(X: LowRank) -> np.ndarray:
            F = basis.coordinates(X.U)
            return symmetric_part(F @ X.S @ F.T)

        return [np.array([projected(Q) for Q in part]) for part in self._sources], projected(self._X0)

    def norms(self, basis: AnyBasis, equation: GeneralRiccati) -> Norms:
        grams, gain = basis.grams, self._inputs.norm(basis, equation) if self._inputs else None
        # The unknowns that a singular E does not see must not hide the others.
        views = [Norms(grams["dynamic"])] if "dynamic" in grams else []
        views += [Norms(grams["user"], gain and gain.with_gram(grams["user's gain"]))] if "user" in grams else []
        return Norms(grams.get("norm"), gain, views=tuple(views))

    def residual(self, iterate: Iterate) -> float:
        X = LowRank(iterate.basis.V, self._task.form.team.on_root(lambda: iterate.final))
        return sampled_residual(self._problem.final, X, zero(X.U.layout), self._task)

    def preview(self, iterate: Iterate) -> Callable[[], LowRank | None]:
        assert iterate.equation is not None
        form, V, size = self._task.form, iterate.basis.V, len(iterate.equation.H)  # a check may have added columns
        Y = iterate.final if form.team.rank == 0 else None
        return lambda: form.tidy(LowRank(columns(V, slice(size)), form.team.agree(Y)))

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        task, frozen, V = self._task, self._problem.final, iterate.basis.V
        least = task.accuracy.rounding_in_gain(iterate.gain_ratio, V.shape[0]) if self._inputs else 0.0
        shortfall = Because(Cause.ROUNDING) if verdict.errors.max() <= ACCEPTED < least else verdict.shortfall
        verdict = verdict._replace(errors=np.maximum(verdict.errors, least), shortfall=shortfall)
        result = result_with_X(task, V, iterate, verdict, self._max_rank, self._problem.breaks, iterate.basis.emphasis)
        X = result.outputs[-1].X
        assert X is not None
        if isinstance(frozen.pencil.A, ModalDamping):  # it has no products
            return result
        with profile.checking():
            if task.span == np.inf and (task.residual or not isinstance(iterate.basis, StructureBasis)):
                return replace(
                    result, residual=steady_residual(frozen, X, source_in_factors(task, 0.0, self._most), task)
                )
            slope = LowRank(V, task.form.team.on_root(lambda: iterate.solved.solution.final_slope))
            return replace(result, residual=sampled_residual(frozen, X, slope, task))
