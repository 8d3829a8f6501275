"""Samples of the error of the gain, with noise or varying coefficients, where the gain alone is wanted.

With the states z = M V ζ that `small/paths.py` samples, and Π the projector on the basis, there are two residuals:

    costates   (I − Π) (Â V Y ζ + Q z + Σ N̂ V Y Nᵀ ζ), and (I − Π) X₀ z at the end of the horizon
    states     (I − Π)ᵀ Âᵀ z, and (I − Π)ᵀ N̂ᵀ z dW

A residual r of the costates, with its norm in L² over time, gives an error of about √(2 σ) (σ − Â)⁻¹ r in the modes
that decay at the rate σ. One of the states gives states that the basis lacks, by (σ − Â)⁻ᵀ. Nothing is known of where
those lead, so they count as if the weights were everywhere as large as they are anywhere.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ENOUGH, NEGLIGIBLE, TINY
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, join, width
from hpclr.methods.projection.growth.probes import BAND
from hpclr.methods.projection.growth.solution_errors import SolutionErrors, leaving
from hpclr.methods.projection.history import MEMORY, Moment
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Finding
from hpclr.methods.projection.problem import Problem
from hpclr.methods.projection.wanted.gain import WantedGain
from hpclr.small.general import Series
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.paths import Leg, Paths
from hpclr.verification.resonance import LONGEST_LIFE

MOMENTS_PER_LEG = 3  # as many as a time step has. The closed loop is frozen on each leg of a path.
LEAST_LEGS = 16  # noise acts once on each
MIXTURES = 2  # random ones, that stand for many states
LIFETIMES = 3.0  # of the slowest mode, in a leg of a steady state
MOST_CYCLES, UNDAMPED = 40, 0.97  # of ADI through all poles; one that leaves this share has nothing more to remove


class _Sketch(NamedTuple):
    """Coordinates on which each snapshot acts, as snapshots × order × columns, with the columns pole by pole."""

    costates: np.ndarray  # for the problem's pencils
    weighted: np.ndarray  # for its weights
    states: np.ndarray  # for its transposed pencils
    rates: np.ndarray  # for each pole: of the errors that it stands for
    prices: np.ndarray  # and the error of the gain from a missing state of norm one that decays so
    price_of_resonance: float  # the same for a residual that resonates with an undamped mode


class GainErrors:
    """A `Sampler`. Collective, as are all methods."""

    def __init__(self, problem: Problem, wanted: WantedGain, space: KrylovSpace) -> None:
        self._problem, self._wanted, self._space, self._team = problem, wanted, space, problem.form.team
        self._searches = 0  # for resonance

    def errors(self, iterate: Iterate, poles: list[complex], count: int) -> Block:
        problem, basis, solver, count = self._problem, self._space.basis, self._space.solver, 2 * max(count // 4, 2)
        if not self._team.on_root(lambda: iterate.history.inputs.size):  # no steady state yet, and so no closed loop
            return SolutionErrors(problem, self._space).errors(iterate, poles, 2 * count)
        sketch = self._team.on_root(self._sketch, iterate, poles, count, *self._wanted.weight_norms)
        bands = [slice(first, first + count) for first in range(0, count * len(poles), count)]
        sources = [
            leaving(problem, basis, sketch.costates[..., band]) + self._weighted(sketch.weighted[..., band])
            for band in bands
        ]
        self._slowest = sketch.states[..., bands[int(np.argmin(sketch.rates))]] * sketch.price_of_resonance
        strays = solver.T.solve(poles, [self._straying(sketch.states[..., band]) for band in bands])
        states = [basis.outside(self._wanted.costates.as_directions(x)) for x in strays]
        prices = sketch.prices * self._persistence(states, poles, sketch.rates)
        costates = basis.outside(join(solver.solve(poles, sources)))
        return join([costates, *(x * price for x, price in zip(states, prices, strict=True))])

    def resonance(self, iterate: Iterate) -> Finding:
        """Real poles take a faint undamped mode for a fast one, but its part of the gain grows with its life.

        A step of ADI shrinks the modes that decay, and keeps those on the imaginary axis. So what many steps leave of
        the states' residual bounds the undamped modes outside the basis, and points at them.

        For a steady state, such a mode may live far longer than any in the basis. In an undamped structure that
        search never ends, so it runs twice at most.
        """
        wanted, basis, solver, metric = self._wanted, self._space.basis, self._space.solver.T, self._problem.metric
        if not self._space.pencil.height:
            return Finding(0.0)
        self._searches += 1
        life = LONGEST_LIFE if self._space.horizon == np.inf and self._searches <= 2 else 1.0
        mixture = np.random.default_rng(0).standard_normal((self._slowest.shape[-1], MIXTURES)) / np.sqrt(MIXTURES)
        x = new = basis.outside(wanted.costates.from_state(self._straying(self._slowest @ mixture * life)))
        size, poles = metric.scaled(new).norm(), self._team.agree([abs(pole) for pole in solver.poles])
        for _ in range(MOST_CYCLES):
            if size <= ENOUGH:
                break
            before, whole = Finding(size, new), metric.scaled(x).norm()
            for pole in poles:
                x = x - wanted.costates.as_directions(solver.solve([pole], [metric @ x])[0]) * (2 * pole)
            new = basis.outside(x)
            if not (size := metric.scaled(new).norm()) < UNDAMPED * before.error:
                return before
            # A mode that is partly in the basis must stay whole to go on ringing, but a growing one would hide it.
            x = x if metric.scaled(x).norm() <= whole else new
        return Finding(size, new)

    def _persistence(self, states: list[Block], poles: list[complex], rates: np.ndarray) -> np.ndarray:
        """For each pole, how long its `states` last, beside those that decay at its rate."""
        metric, rng = self._problem.metric, np.random.default_rng(0)
        probes = [x @ rng.standard_normal((width(x), MIXTURES)) for x in states]
        images = self._space.solver.solve(poles, [self._space.pencil.times_mass(x) for x in probes])
        pairs = zip(probes, images, strict=True)
        return np.minimum(rates * [metric.scaled(y).norm() / (metric.scaled(x).norm() or 1.0) for x, y in pairs], 1.0)

    def _weighted(self, coordinates: np.ndarray) -> Block:
        """E (I − Π) Σ Wⱼ M V `coordinates`[j], over the weights Wⱼ."""
        basis, parts = self._space.basis, dict(zip(self._wanted.weights, coordinates, strict=True))
        kept = self._space.pencil.times_mass(basis.V @ sum(basis.grams[name] @ part for name, part in parts.items()))
        return sum((self._wanted.weighted(name, basis.V @ part) for name, part in parts.items()), -kept)

    def _straying(self, coordinates: np.ndarray) -> Block:
        """(I − Π)ᵀ Σ (E⁻¹ Mⱼ)ᵀ M V `coordinates`[j], over the problem's pencils (Mⱼ, E)."""
        basis, pairs = self._space.basis, zip(self._problem.pencils, coordinates, strict=True)
        kept = basis.V @ sum(H.T @ part for H, part in zip(basis.projections, coordinates, strict=True))
        return sum(
            (self._wanted.costates.moved(pencil, basis.V @ part) for pencil, part in pairs), -(basis.metric @ kept)
        )

    def _scaled_inputs(self, iterate: Iterate) -> np.ndarray:
        """On rank 0 alone. The inputs and the observed states, scaled so that X times them may err by one."""
        history = iterate.history
        if iterate.breakdown:  # only the gain where it broke down sets a scale
            sizes = [frobenius(Y @ history.axes.T @ history.inputs) for _, Y, _ in history.moments[-1:]]
            return history.inputs / (self._problem.task.accuracy.nominal * sizes[0] + TINY if sizes else 1.0)
        measure = iterate.solved.measure
        if measure.resolution < TINY:  # the weights and Y are zero, so no state matters
            return 0 * history.inputs
        assert measure.norms.observed is not None
        observed, of_cost = measure.norms.observed.T, measure.allowed[-(len(measure.allowed) - 1) :].min()
        pairs = (history.inputs, measure.allowed_gain), (observed * frobenius(observed), of_cost)
        return np.hstack([part / max(allowed, measure.resolution * frobenius(part), TINY) for part, allowed in pairs])

    def _sketch(self, iterate: Iterate, poles: list[complex], count: int, source: float, terminal: float) -> _Sketch:
        """On rank 0 alone. `source` and `terminal` are the norms of Q and of the terminal value."""
        history, horizon, rates, U = iterate.history, self._space.horizon, np.real(poles), iterate.history.axes
        equation, inputs = history.equation.rotated(U), U.T @ self._scaled_inputs(iterate)
        moments = history.moments or [Moment(0.0, equation.Y0, (0.0, 1.0))]
        largest = max(float(np.linalg.norm(Y, 1)) for _, Y, _ in moments)
        paths = Paths(equation, inputs, rates / BAND, count)
        if horizon < np.inf:
            legs, life = _legs(moments, horizon), horizon
        else:
            loop = equation.just_before(0.0).closed_loop(moments[0].Y)
            decay = max(-np.linalg.eigvals(loop).real.max(), EPS * frobenius(loop))
            rates, largest = rates + decay, max(largest, source / decay)
            legs, life = _generations(Leg(0.0, moments[0].Y, LIFETIMES / decay, 1.0), paths, inputs, largest), 1 / decay
        roots = np.repeat(np.sqrt(2 * rates), count)
        counts = len(self._problem.pencils), len(self._wanted.source_names), len(self._problem.pencils)
        costates, weighted, states = (np.zeros((count, *paths.states.shape)) for count in counts)
        for leg in legs:
            (sample, lasting), (t, Y, _, _) = paths.follow(leg), leg
            scaled, noise = sample * roots, equation.just_before(t).noise
            images = [Y @ scaled, *(Y @ (N[0].T @ scaled) for N in noise)]
            costates += _spread([equation.H[0], *equation.noise], t, images)
            weighted += _spread(equation.Q, t, [scaled])
            states += _spread([equation.H[0], *equation.noise], t, [sample, *[lasting * roots] * len(noise)])
        if "X0" in self._wanted.weights:
            weighted = np.concatenate([weighted, [paths.states * np.repeat(rates, count)]])
        weight = np.maximum(max(source, rates.min() * largest), rates * terminal)
        of_resonance = (source * life + terminal) * np.sqrt(life)
        return _Sketch(U @ costates, U @ weighted, U @ states, rates, weight / np.sqrt(2 * rates), of_resonance)


def _spread(series: list[Series], t: float, parts: list[np.ndarray]) -> np.ndarray:
    """Each part times the weight of each snapshot of its series."""
    return np.concatenate([np.multiply.outer(one.weights.at(t), part) for one, part in zip(series, parts, strict=True)])


def _legs(moments: list[Moment], span: float) -> Iterator[Leg]:
    """Cut the span into legs, the last first. A leg's inputs are weighted by its share of the time since the start."""
    rng, ends = np.random.default_rng(len(moments[0].Y)), [0.0, *(moment.t for moment in moments)]
    for first in range(0, len(moments), MOMENTS_PER_LEG)[::-1]:
        group = moments[first : first + MOMENTS_PER_LEG]
        start, stop = ends[first], group[-1].t
        pieces = int(np.ceil(LEAST_LEGS * (stop - start) / span))
        for _ in range(pieces):
            (t, Y, _), length = group[rng.integers(len(group))], (stop - start) / pieces
            yield Leg(t, Y, length, np.sqrt(length / min(stop, MEMORY * span)))


def _generations(leg: Leg, paths: Paths, inputs: np.ndarray, largest: float) -> Iterator[Leg]:
    """For a steady state, repeat the leg while what noise feeds back matters to an X of the norm `largest`."""
    yield leg
    for _ in range(len(inputs)):
        if frobenius(paths.states) ** 2 * largest <= NEGLIGIBLE * frobenius(inputs):
            return
        yield leg._replace(share=0.0)
