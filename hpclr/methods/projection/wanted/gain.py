"""The gain K = R⁻¹ Bᵀ X E alone is wanted, for a state weight or a terminal value of any rank.

X is then not of low rank, but K needs it only on the states that B can reach. So the basis starts from B, the small
equation has all of Vᵀ Q V, and only the error of Y Vᵀ B counts. V Y Vᵀ is no approximation of X, and is not returned.

X acts on the states z = Eᵀ x. With M for the metric, V stands for the states in the span of M V.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from hpclr.accuracy import ACCEPTED, TINY
from hpclr.equations.frozen import is_constant
from hpclr.equations.side import with_mass
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import Map
from hpclr.krylov.space import Demand
from hpclr.linalg.block import Block, join, random_block, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Output, Result
from hpclr.methods.projection.iterate import MOST_CHECKED, Iterate, Schedule
from hpclr.methods.projection.measure import Norms
from hpclr.methods.projection.parts import Verdict
from hpclr.methods.projection.problem import Problem
from hpclr.methods.projection.wanted.continuous import Continuous
from hpclr.methods.projection.wanted.inputs import Inputs
from hpclr.methods.projection.wanted.outputs import gains_of, sample_outputs
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import EPS, frobenius, symmetric_part
from hpclr.solves.pencil import Pencil


def gain_schedule(problem: Problem) -> Schedule:
    """X is not accurate as a whole, so the gain is also watched at the jumps, and wherever B has a snapshot."""
    breaks, times = problem.breaks, [t - problem.task.start for t in problem.quadratic.times]
    assert problem.form.feedback is not None
    others = breaks[:: len(breaks) // MOST_CHECKED + 1] + ([] if problem.form.feedback.weights.constant else times)
    return Schedule(problem.task, others)


class WantedGain:
    """A `Wanted` and a `Target`. Collective, as are all methods.

    The costs zᵀ X z from the columns of `observed` are held to the tolerance too.
    """

    def __init__(self, problem: Problem, schedule: Schedule, observed: Block | None) -> None:
        self._problem, self._task, self._metric = problem, problem.task, problem.metric
        self._side, self._inputs = problem.form.left, Inputs(problem.task, schedule, problem.metric)
        self.observed = observed or zeros(problem.layout)

    def demand(self) -> Demand:
        problem, X0, [source] = self._problem, self._problem.form.X0, self._problem.sources
        self.source_names = [f"Q{index}" for index in range(len(source.snapshots))]
        terminal = {} if isinstance(X0, LowRank) and not X0.rank else {"X0": X0}
        self.weights = dict(zip(self.source_names, source.snapshots, strict=True)) | terminal
        self.B = join([P.U for P in problem.quadratic.snapshots])
        vars(self).pop("weight_norms", None)
        tracked: dict[str, Map] = {name: functools.partial(self._in_metric, name) for name in self.weights}
        if self._metric.weights is not None and not self._side.mass:
            tracked["norm"] = lambda V: V
        # With these in the basis, the gain is exact at the end of the horizon, and so is its slope.
        at_the_end = X0 @ self.B if terminal else zeros(problem.layout)
        start = join([self.from_state(join([self.B, self.observed])), at_the_end, *problem.crosses])
        return Demand(start, start, tracked | self._inputs.tracked, at_the_end, self.weights, self.observed)

    def data(self, basis: AnyBasis) -> tuple[list[np.ndarray], np.ndarray]:
        Q = np.array([symmetric_part(basis.grams[name]) for name in self.source_names])
        return [Q], symmetric_part(basis.grams.get("X0", 0 * basis.H))

    def norms(self, basis: AnyBasis, equation: GeneralRiccati) -> Norms:
        bound = 0.0
        if not is_constant(self._task.form):  # time steps and defects need a scale, even while the gain is zero
            lasting = self._task.span if self._task.span < np.inf else 1 / (frobenius(basis.H) or np.inf)
            bound = max(self.weight_norms[0] * lasting, self.weight_norms[1], TINY)
        gain, observed, gram = (
            self._inputs.norm(basis, equation),
            basis.inner(self.observed).T,
            basis.grams.get("user's gain"),
        )
        views = () if gram is None else (Norms(None, gain.with_gram(gram), observed),)
        return Norms(None, gain, observed, views, X_bound=bound)

    def residual(self, iterate: Iterate) -> float:
        """There is no X, so this is the relative error of the gain that the defect shows."""
        return max(iterate.shown * self._tolerance(iterate), EPS)

    def preview(self, iterate: Iterate) -> Callable[[], LowRank | None]:
        return lambda: None

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        task, V, breaks, worst = self._task, iterate.basis.V, self._problem.breaks, float(verdict.errors.max())
        error = worst * self._tolerance(iterate)
        outputs = [Output(None, gain, error) for gain in gains_of(task, V, sample_outputs(task, iterate, breaks))]
        shortfall = None if worst <= ACCEPTED else verdict.shortfall
        residual = max(self.residual(iterate), error if shortfall else 0.0)  # a run that fails may have no defect yet
        return Result(outputs, shortfall, Continuous(task, V, iterate, breaks), residual)

    def _tolerance(self, iterate: Iterate) -> float:
        """Relative to the gain."""
        return self._task.rtol or self._task.form.team.on_root(
            lambda: min(iterate.solved.measure.allowed_gain / (iterate.solved.measure.gain_size or np.inf), 1.0)
        )

    @functools.cached_property
    def weight_norms(self) -> tuple[float, float]:
        """Of Q at its largest, and of the terminal value, in the metric. A few steps of the power method give them."""

        def norm(name: str) -> float:
            x = random_block(self._problem.layout, 2, seed=23)
            for _ in range(4):
                x = self._metric.scaled(self._in_metric(name, self._metric.scaled(x * (1 / (x.norm() or 1.0)), -1)), -1)
            return x.norm()

        return max(map(norm, self.source_names)), norm("X0") if "X0" in self.weights else 0.0

    def from_state(self, z: Block) -> Block:
        """M⁻¹ z."""
        mass = self._side.mass
        return mass.solve_once(z) if mass and self._metric.by_mass else self._metric.scaled(z, -2)

    def as_directions(self, x: Block) -> Block:
        """M⁻¹ Eᵀ x: the directions that stand for the system's states x."""
        mass = self._side.mass
        return x if self._metric.by_mass else self.from_state(mass.E.T @ x if mass else x)

    def moved(self, pencil: Pencil, block: Block) -> Block:
        """(E⁻¹ A)ᵀ M block, for the A of `pencil`."""
        return pencil.A.T @ block if self._metric.by_mass else pencil.transposed_times(self._metric @ block)

    def weighted(self, name: str, block: Block) -> Block:
        """E weight M block. Where the weight is E⁻¹ Q E⁻ᵀ and M is E, no solve with E is needed."""
        weight = self.weights[name]
        if self._metric.by_mass:
            return with_mass(weight, self._side.mass) @ block
        return self._side.times_mass(weight @ (self._metric @ block))

    def _in_metric(self, name: str, block: Block) -> Block:
        """M weight M block."""
        if self._metric.by_mass:
            return self.weighted(name, block)
        return self._metric @ (self.weights[name] @ (self._metric @ block))
