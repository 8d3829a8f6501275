"""The gain K = R⁻¹ Bᵀ X E alone is wanted, for a state weight or a terminal value of any rank.

X is then not of low rank, but K needs it only on the states that B can reach. So the basis starts from B, the small
equation has all of Vᵀ Q V, and only the error of Y Vᵀ B counts. V Y Vᵀ is no approximation of X, and is not returned.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from hpclr.accuracy import ACCEPTED, TINY
from hpclr.equations.frozen import is_constant
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import Map
from hpclr.krylov.space import Demand
from hpclr.linalg.block import Block, join, random_block, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Output, Result
from hpclr.methods.projection.costates import Costates
from hpclr.methods.projection.iterate import MOST_CHECKED, Iterate, Schedule
from hpclr.methods.projection.measure import Norms
from hpclr.methods.projection.parts import Verdict
from hpclr.methods.projection.problem import Problem
from hpclr.methods.projection.wanted.continuous import Continuous
from hpclr.methods.projection.wanted.inputs import Inputs
from hpclr.methods.projection.wanted.outputs import gains_of, sample_outputs
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import EPS, frobenius, symmetric_part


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
        self.observed, self.costates = observed or zeros(problem.layout), Costates(self._side.mass, self._metric)

    def demand(self) -> Demand:
        problem, X0, [source] = self._problem, self._problem.form.X0, self._problem.sources
        self.source_names = [f"Q{index}" for index in range(len(source.snapshots))]
        terminal = {} if isinstance(X0, LowRank) and not X0.rank else {"X0": X0}
        self.weights = dict(zip(self.source_names, source.snapshots, strict=True)) | terminal
        self.B = join([P.U for P in problem.quadratic.snapshots])
        vars(self).pop("weight_norms", None)
        tracked: dict[str, Map] = {
            name: functools.partial(self.costates.in_metric, weight) for name, weight in self.weights.items()
        }
        if self._metric.weights is not None and not self._side.mass:
            tracked["norm"] = lambda V: V
        # With these in the basis, the gain is exact at the end of the horizon, and so is its slope.
        at_the_end = X0 @ self.B if terminal else zeros(problem.layout)
        start = join([self.costates.from_state(join([self.B, self.observed])), at_the_end, *problem.crosses])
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
        """The error that the gain may have, relative to its norm."""
        return self._task.rtol or self._task.form.team.on_root(
            lambda: min(iterate.solved.measure.allowed_gain / (iterate.solved.measure.gain_size or np.inf), 1.0)
        )

    @functools.cached_property
    def weight_norms(self) -> tuple[float, float]:
        """Estimate the largest norm of Q and the norm of the terminal value, in the metric, by the power method."""

        def norm(name: str) -> float:
            x, scaled = random_block(self._problem.layout, 2, seed=23), self._metric.scaled
            for _ in range(4):
                x = scaled(self.costates.in_metric(self.weights[name], scaled(x * (1 / (x.norm() or 1.0)), -1)), -1)
            return x.norm()

        return max(map(norm, self.source_names)), norm("X0") if "X0" in self.weights else 0.0

    def weighted(self, name: str, block: Block) -> Block:
        return self.costates.weighted(self.weights[name], block)
