"""Put a projection run together: a model for the equation, what is wanted, a way to grow, and the check."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from hpclr.equations.frozen import is_constant
from hpclr.equations.task import State, Task
from hpclr.errors import ConvergenceError
from hpclr.krylov.any_space import AnySpace
from hpclr.krylov.space import KrylovSpace
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import Block, width
from hpclr.methods.projection.checking import check_iterate
from hpclr.methods.projection.growth.defect import DefectGrowth
from hpclr.methods.projection.growth.gain import GainGrowth
from hpclr.methods.projection.growth.gain_errors import GainErrors
from hpclr.methods.projection.growth.krylov import KrylovGrowth
from hpclr.methods.projection.growth.solution_errors import SolutionErrors
from hpclr.methods.projection.growth.structure import StructureGrowth
from hpclr.methods.projection.growth.two_sided import TwoSidedDefectGrowth
from hpclr.methods.projection.iterate import Schedule
from hpclr.methods.projection.loop import ProjectionRun
from hpclr.methods.projection.models.exact import ExactModel
from hpclr.methods.projection.models.mean_square import MeanSquareModel
from hpclr.methods.projection.models.stepped import SteppedModel
from hpclr.methods.projection.models.two_sided import TwoSidedModel
from hpclr.methods.projection.parts import Growth, Model, Parts
from hpclr.methods.projection.problem import Problem, Target, typical
from hpclr.methods.projection.sylvester import sylvester_parts
from hpclr.methods.projection.two_sided import TwoSidedProblem
from hpclr.methods.projection.wanted.continuous import Continuous
from hpclr.methods.projection.wanted.gain import WantedGain, gain_schedule
from hpclr.methods.projection.wanted.solution import WantedX, metric_for_X
from hpclr.methods.projection.wanted.two_sided import WantedTwoSided
from hpclr.solves.metric import Metric


def _model(problem: Problem, target: Target, space: AnySpace, schedule: Schedule) -> Model:
    if isinstance(space, StructureSpace) or is_constant(problem.form):
        return ExactModel(problem, target, space, schedule)
    if problem.task.span == np.inf:
        return MeanSquareModel(problem, target, space)
    return SteppedModel(problem, target, space, schedule)


def _structure_space(task: Task, most: int) -> StructureSpace | None:
    if not is_constant(task.form):
        return None
    return StructureSpace.of(typical(task).pencil, most, task.span, min(task.accuracy.nominal, task.residual or 1))


def run_for_X(
    task: Task, most: int, max_rank: int | None = None, is_whole: bool = False, given: KrylovSpace | None = None
) -> ProjectionRun:
    """Collective. With `is_whole` the basis is the whole space. A `given` space outlives the run."""
    ritz = None if given or is_whole else _structure_space(task, most)
    problem = Problem(task, known.basis.metric if (known := given or ritz) else metric_for_X(task, most))
    schedule, space = Schedule(task), known or problem.space(most)
    wanted = WantedX(problem, schedule, most, max_rank)
    demand = wanted.demand()
    growth: Growth
    if isinstance(space, StructureSpace):
        growth = StructureGrowth(problem, space, demand)
    else:
        space.serve(demand, problem.pencils)
        if is_whole:
            space.fill()
        growth = KrylovGrowth(task, space)
        if not is_constant(task.form):
            growth = DefectGrowth(problem, space, SolutionErrors(problem, space), demand.start, may_prune=not given)
    check = functools.partial(check_iterate, problem, space, has_defect=is_constant(task.form))
    parts = Parts(_model(problem, wanted, space, schedule), wanted, growth, check, [] if is_whole else [space])
    return ProjectionRun(task, schedule, parts, keeps_factors=given is not None)


def run_for_gain(task: Task, most: int, observed: Block | None = None, earlier: State | None = None) -> ProjectionRun:
    """Collective. The costs from the `observed` states are wanted too. `earlier` is a growth's state to start from."""
    # A time stepper would have to find all of X, so it is no reason to give up early.
    task = replace(task, reserves=tuple(name for name in task.reserves if name != "collocation"))
    ritz = _structure_space(task, most)
    problem = Problem(task, ritz.basis.metric if ritz else Metric(typical(task).pencil))
    schedule, space = gain_schedule(problem), ritz or problem.space(most)
    wanted = WantedGain(problem, schedule, observed)
    demand = wanted.demand()
    growth: Growth
    if isinstance(space, StructureSpace):
        growth = StructureGrowth(problem, space, demand)
    else:
        growth = (
            GainGrowth(task, wanted, space)
            if is_constant(task.form)
            else DefectGrowth(problem, space, GainErrors(problem, wanted, space), demand.start, may_prune=False)
        )
        if earlier:
            growth.restore(earlier)
        space.serve(demand, problem.pencils)
    check = functools.partial(check_iterate, problem, space, has_defect=False)
    run = ProjectionRun(task, schedule, Parts(_model(problem, wanted, space, schedule), wanted, growth, check, [space]))
    run.cost = Cost(task, most, growth)
    return run


def run_two_sided(task: Task, most: int, max_rank: int | None) -> ProjectionRun:
    """Collective. For any equation but Lyapunov's and Riccati's. Each side has up to `most` columns."""
    if task.span == np.inf and not task.form.products:
        return ProjectionRun(task, Schedule(task), sylvester_parts(task, most, max_rank))
    problem = TwoSidedProblem(task, most)
    model, wanted = TwoSidedModel(problem), WantedTwoSided(task, problem.spaces, problem.source, max_rank)
    growth = TwoSidedDefectGrowth(problem, model.slowest_rate)
    return ProjectionRun(task, Schedule(task), Parts(model, wanted, growth, model.check, problem.spaces))


class Cost:
    """zᵀ X(t) z from a run for the gain alone, whose basis grows further for each new z. Calling it is collective."""

    def __init__(self, task: Task, most: int, growth: Growth) -> None:
        self._task, self._most, self._growth = replace(task, reserves=(), residual=None), most, growth
        self._last: tuple[Block, Continuous] | None = None

    def __call__(self, z: Block, t: float) -> float:
        if not (size := z.norm()):
            return 0.0
        if self._last is None or (self._last[0] - z).norm():
            state = self._growth.state()
            run = run_for_gain(self._task, self._most + width(state["V"]), z * (1 / size), state)
            while run.output(0) is None:
                run.advance(0)
            if run.failure:
                raise ConvergenceError(f"the cost from this state did not reach the tolerance: {run.failure}")
            assert isinstance(run.continuous, Continuous)
            self._last = z, run.continuous
        return self._last[1].quadratic_form(t, z)
