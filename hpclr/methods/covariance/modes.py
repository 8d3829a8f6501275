"""The leading eigenpairs of X, for a Lyapunov equation whose Q and X₀ have any rank.

The small equation has all of Vᵀ Q V and Vᵀ X₀ V. The basis grows until the product of X with its leading modes stops
changing, which is the residual of those eigenpairs.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from hpclr.accuracy import ACCEPTED
from hpclr.equations.task import State, Task
from hpclr.errors import InputError
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import Map
from hpclr.krylov.space import LEAST_GROWTH, Demand
from hpclr.linalg.block import Block, join, random_block, zeros
from hpclr.linalg.covariance import semidefinite
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import qr
from hpclr.linalg.table import Variance
from hpclr.methods.base import Method, Output, Result, Run
from hpclr.methods.covariance.growth import follow_the_costates, follow_the_noise
from hpclr.methods.covariance.variance import Sampling, diagonals
from hpclr.methods.projection.checking import check_iterate
from hpclr.methods.projection.costates import Costates
from hpclr.methods.projection.iterate import Iterate, Schedule
from hpclr.methods.projection.loop import ProjectionRun
from hpclr.methods.projection.measure import Norms, gram_root
from hpclr.methods.projection.method import MOST_COLUMNS
from hpclr.methods.projection.models.exact import ExactModel
from hpclr.methods.projection.parts import Extent, Growth, Parts, Verdict, Wanted
from hpclr.methods.projection.problem import Problem, typical
from hpclr.methods.projection.wanted.outputs import sample_outputs
from hpclr.methods.transfer import sides
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import congruence
from hpclr.solves.metric import Metric


@dataclass(frozen=True, kw_only=True)
class ModeProjection(Method):
    """Users ask for it by `modes`."""

    modes: int
    variance_rtol: float
    max_basis: int | None = None
    name = "mode-projection"

    def __post_init__(self) -> None:
        self._require_counts("modes")

    def start(self, task: Task) -> Run:
        problem, schedule = Problem(task, Metric(typical(task).pencil)), Schedule(task, checks_early=False)
        modes = LeadingModes(problem, self)
        check = functools.partial(check_iterate, problem, modes.space, has_defect=False)
        parts = Parts(ExactModel(problem, modes, modes.space, schedule), modes, modes, check, [modes.space])
        return ProjectionRun(task, schedule, parts, keeps_factors=True)


def for_modes(modes: int, variance_rtol: float, given: object) -> ModeProjection:
    """The user's method may only cap the basis."""
    if not 0 < variance_rtol < 1:
        raise InputError(f"variance_rtol is {variance_rtol!r}, but must lie between 0 and 1")
    is_narrowed = getattr(given, "steps", None) or getattr(given, "max_rank", None)
    if getattr(given, "name", "projection") != "projection" or is_narrowed:
        raise InputError("the leading modes come from projection; leave out the method, the steps and the rank")
    return ModeProjection(modes=modes, variance_rtol=variance_rtol, max_basis=getattr(given, "max_basis", None))


class LeadingModes(Growth, Wanted):
    """A `Target` too. Collective, as are all methods."""

    def __init__(self, problem: Problem, method: ModeProjection) -> None:
        task, self._problem, self._method = problem.task, problem, method
        self._task, self._team, self._squares = task, task.form.team, task.form.left.units.columns**2
        self._matrices = {"Q": problem.sources[0].snapshots[0], "X0": task.form.X0}
        self._count = min(method.modes, task.form.dimension)
        self._watched = random_block(problem.layout, 2 * self._count, seed=44)  # costates, until modes are known
        self.space = problem.space(method.max_basis or task.most_columns(3, MOST_COLUMNS))
        self.space.serve(self.demand(), problem.pencils)
        if task.form.dimension <= sides.ALWAYS_WHOLE:
            self.space.fill()

    def demand(self) -> Demand:
        in_metric = Costates(self._task.form.left.mass, self._problem.metric).in_metric
        tracked: dict[str, Map] = {name: functools.partial(in_metric, M) for name, M in self._matrices.items()}
        start = join([matrix @ self._watched for matrix in self._matrices.values()])
        return Demand(start, start, tracked | {"user": lambda V: V * self._squares})

    def data(self, basis: AnyBasis) -> tuple[list[np.ndarray], np.ndarray]:
        Q, X0 = (self._team.on_root(semidefinite, basis.grams[name], name) for name in self._matrices)
        return [Q[None]], X0

    def norms(self, basis: AnyBasis, equation: GeneralRiccati) -> Norms:
        return Norms(basis.grams["user"], right=Norms(None, observed=basis.inner(self._watched).T))

    def _leading(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues in the user's units, and the coordinates of the modes."""
        R = gram_root(self.space.basis.grams["user"][: len(Y), : len(Y)])
        values, vectors = (part[..., : -self._count - 1 : -1] for part in np.linalg.eigh(congruence(R, Y)))
        return values, np.pad(np.linalg.solve(R, vectors), [(0, self.space.basis.size - len(Y)), (0, 0)])

    def grow(self, iterate: Iterate) -> Extent:
        space, before = self.space, self.space.basis.size

        def modes() -> np.ndarray | None:
            if iterate.Y is None:
                return None
            return np.hstack([self._leading(Y)[1] for Y in iterate.Y[-max(len(iterate.Y) - 1, 1) :]])

        if (found := self._team.on_root(modes)) is not None:
            self._watched = space.basis.V @ found * self._squares
        if not space.basis.is_whole:
            count = max(self._count, int(LEAST_GROWTH * before))
            space.next_poles(space.residual(), count, iterate.trend.is_slow)
            follow_the_costates(space, self._watched, count)
            nothing = zeros(self._problem.layout)
            follow_the_noise(space, space.basis, self._watched, [*self._matrices.values()], nothing, count)
        basis = space.basis
        return Extent.after_round(basis, basis.size >= basis.most, basis.size == before)

    def add(self, directions: Block) -> bool:
        return self.space.add(directions)

    def state(self) -> State:
        return self.space.state()

    def restore(self, state: State) -> None:
        self.space.restore(state)

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        task, samples, V = self._task, sample_outputs(self._task, iterate, ()), iterate.basis.V
        worst, outputs = float(verdict.errors.max()), []
        for k in range(len(task.times)):
            values, vectors = self._team.on_root(lambda k: self._leading(samples.output(k)), k)
            U, R = qr(V @ vectors)
            outputs.append(Output(LowRank(U, congruence(R, np.diag(values))), None, worst * task.rtol))
        if task.span < np.inf and not iterate.basis.is_whole and outputs[0].X and outputs[0].X.norm():
            outputs[0] = replace(outputs[0], error=np.nan)  # the basis has not followed the modes of X₀
        if iterate.basis.is_whole:
            variance = Variance(diagonals(task, iterate), worst * task.rtol)
        else:
            sampling = Sampling(task, self._matrices["Q"], task.times, self.space)
            variance = sampling.variance(V @ vectors * self._squares, self._method.variance_rtol)
        return Result(outputs, None if worst <= ACCEPTED else verdict.shortfall, variance=variance)
