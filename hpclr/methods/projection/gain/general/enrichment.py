"""Grow the basis on two sides, along the errors of the gain that the residuals on the closed loop's states show.

With the states z = M V ζ that `small/paths.py` samples, and Π the projector on the basis, the residuals are

    costates   (I − Π) (Â V Y ζ + Q z + Σ N̂ V Y Nᵀ ζ), and (I − Π) X₀ z at the end of the horizon
    states     (I − Π)ᵀ Âᵀ z, and (I − Π)ᵀ N̂ᵀ z dW

A residual r of the costates, with its norm in L² over time, gives an error of about √(2 σ) (σ − Â)⁻¹ r in the modes
that decay at the rate σ. One of the states gives states that the basis lacks, by (σ − Â)⁻ᵀ. Nothing is known of where
those lead, so they are priced as if the weights were everywhere as large as they are anywhere.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpclr.krylov.poles import SLOTS
from hpclr.linalg.block import Block, join, width, zeros
from hpclr.methods.projection.gain.general.problem import GeneralGainProblem
from hpclr.methods.projection.gain.probes import BAND
from hpclr.methods.projection.gain.ringing import undamped
from hpclr.methods.projection.general.enrichment import NEGLIGIBLE, Enrichment, Finding
from hpclr.methods.projection.general.history import History, Moment
from hpclr.methods.projection.general.solver import MEMORY
from hpclr.small.general import GeneralRiccati, Series
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.paths import Leg, Paths
from hpclr.solves.iterative import direction_solver
from hpclr.solves.pencil import Pencil

MOMENTS_PER_LEG = 3  # as many as a time step has
LEAST_LEGS = 16  # noise acts once on each
PROBES = 2  # random mixtures of many states
LIFETIMES = 3.0  # of the slowest mode, in a leg of a steady state


class _Sketch(NamedTuple):
    """Coordinates on which each snapshot acts, as snapshots × order × columns, with the columns pole by pole."""

    costates: np.ndarray  # for the problem's pencils
    weighted: np.ndarray  # for its weights
    states: np.ndarray  # for its transposed pencils
    rates: np.ndarray  # for each pole: of the errors that it stands for
    prices: np.ndarray  # and of a missing state that decays so
    price_of_ringing: float  # of a residual that resonates with an undamped mode


class GainEnrichment(Enrichment):
    """Collective, as are all methods."""

    _problem: GeneralGainProblem

    def __init__(self, problem: GeneralGainProblem, most: int, horizon: float) -> None:
        super().__init__(problem, most, horizon)
        A, mass = problem.pencil.A, problem.pencil.mass
        is_symmetric = A.symmetric and (mass is None or mass.E.symmetric)
        self._state_solver = self.solver if is_symmetric else direction_solver(Pencil(A.T, mass and mass.T), SLOTS)

    def release(self) -> None:
        super().release()
        del self._state_solver

    def _errors(self, equation: GeneralRiccati, history: History, poles: list[complex], count: int) -> Block:
        if not self._team.agree(history.inputs.size):  # there is no steady state yet, and so no closed loop
            return super()._errors(equation, history, poles, count)
        basis, problem, count = self.basis, self._problem, 2 * max(count // 4, 2)
        sketch = self._team.on_root(self._sketch, equation, history, poles, count)
        bands = [slice(first, first + count) for first in range(0, count * len(poles), count)]
        sources = [self._leaving(sketch.costates[..., band]) + self._pull(sketch.weighted[..., band]) for band in bands]
        self._last = sketch.states[..., bands[int(np.argmin(sketch.rates))]] * sketch.price_of_ringing
        strays = self._state_solver.solve(poles, [self._straying(sketch.states[..., band]) for band in bands])
        states = [basis.outside(problem.as_directions(x)) for x in strays]
        prices = sketch.prices * self._persistence(states, poles, sketch.rates)
        costates = basis.outside(join(self.solver.solve(poles, sources)))
        return join([costates, *(x * price for x, price in zip(states, prices, strict=True))])

    def ringing(self, life: float) -> Finding:
        """By the last examination. The modes may ring `life` times as long as the horizon, or as the slowest one."""
        if self.basis.is_whole or not self._problem.pencil.height:
            return Finding(0.0, zeros(self._problem.layout))
        mixture = np.random.default_rng(0).standard_normal((self._last.shape[-1], PROBES)) * (life / np.sqrt(PROBES))
        return undamped(self._problem, self.basis, self._state_solver, self._straying(self._last @ mixture))

    def _persistence(self, states: list[Block], poles: list[complex], rates: np.ndarray) -> np.ndarray:
        """For each pole, how long its `states` last, beside those that decay at its rate."""
        metric, rng = self.basis.metric, np.random.default_rng(0)
        probes = [x @ rng.standard_normal((width(x), PROBES)) for x in states]
        images = self.solver.solve(poles, [self._problem.pencil.times_mass(x) for x in probes])
        shares = [
            metric.scaled(y).norm() / (metric.scaled(x).norm() or 1.0) for x, y in zip(probes, images, strict=True)
        ]
        return np.minimum(rates * shares, 1.0)

    def _pull(self, coordinates: np.ndarray) -> Block:
        """E (I − Π) Σ Wⱼ M V `coordinates`[j], over the problem's weights."""
        basis, problem = self.basis, self._problem
        parts = dict(zip(problem.weights, coordinates, strict=True))
        kept = problem.pencil.times_mass(basis.V @ sum(basis.grams[name] @ part for name, part in parts.items()))
        return sum((problem.weighted(name, basis.V @ part) for name, part in parts.items()), -kept)

    def _straying(self, coordinates: np.ndarray) -> Block:
        """(I − Π)ᵀ Σ (E⁻¹ Mⱼ)ᵀ M V `coordinates`[j], over the problem's pencils (Mⱼ, E)."""
        basis, problem = self.basis, self._problem
        kept = problem.metric @ (
            basis.V @ sum(H.T @ part for H, part in zip(basis.projections, coordinates, strict=True))
        )
        pairs = zip(problem.pencils, coordinates, strict=True)
        return sum((problem.moved(pencil, basis.V @ part) for pencil, part in pairs), -kept)

    def _sketch(self, posed: GeneralRiccati, history: History, poles: list[complex], count: int) -> _Sketch:
        problem, U, rates = self._problem, history.axes, np.real(poles)
        equation, inputs = posed.rotated(U), U.T @ history.inputs
        moments = history.moments or [Moment(0.0, equation.Y0, (0.0, 1.0))]
        largest = max(float(np.linalg.norm(Y, 1)) for _, Y, _ in moments)
        paths = Paths(equation, inputs, rates / BAND, count)
        if self._horizon < np.inf:
            legs, life = _legs(moments, self._horizon), self._horizon
        else:
            loop = equation.just_before(0.0).closed_loop(moments[0].Y)
            decay = max(-np.linalg.eigvals(loop).real.max(), EPS * frobenius(loop))
            rates, largest = rates + decay, max(largest, problem.largest_source / decay)
            legs, life = _generations(Leg(0.0, moments[0].Y, LIFETIMES / decay, 1.0), paths, inputs, largest), 1 / decay
        roots = np.repeat(np.sqrt(2 * rates), count)
        counts = len(problem.pencils), len(problem.source_names), len(problem.pencils)
        costates, weighted, states = (np.zeros((count, *paths.states.shape)) for count in counts)
        for leg in legs:
            (sample, lasting), (t, Y, _, _) = paths.follow(leg), leg
            scaled, noise = sample * roots, equation.just_before(t).noise
            images = [Y @ scaled, *(Y @ (N[0].T @ scaled) for N in noise)]
            costates += _spread([equation.H[0], *equation.noise], t, images)
            weighted += _spread(equation.Q, t, [scaled])
            states += _spread([equation.H[0], *equation.noise], t, [sample, *[lasting * roots] * len(noise)])
        if "X0" in problem.weights:
            weighted = np.concatenate([weighted, [paths.states * np.repeat(rates, count)]])
        weight = np.maximum(max(problem.largest_source, rates.min() * largest), rates * problem.terminal_norm)
        of_ringing = (problem.largest_source * life + problem.terminal_norm) * np.sqrt(life)
        return _Sketch(U @ costates, U @ weighted, U @ states, rates, weight / np.sqrt(2 * rates), of_ringing)


def _spread(series: list[Series], t: float, parts: list[np.ndarray]) -> np.ndarray:
    """Each part times the weight of each snapshot of its series."""
    return np.concatenate([np.multiply.outer(one.weights.at(t), part) for one, part in zip(series, parts, strict=True)])


def _legs(moments: list[Moment], span: float) -> Iterator[Leg]:
    """From the last moment back. The inputs of a leg count by its length, beside the time since the start."""
    rng, ends = np.random.default_rng(len(moments[0].Y)), [0.0, *(moment.t for moment in moments)]
    for first in range(0, len(moments), MOMENTS_PER_LEG)[::-1]:
        group = moments[first : first + MOMENTS_PER_LEG]
        start, stop = ends[first], group[-1].t
        pieces = int(np.ceil(LEAST_LEGS * (stop - start) / span))
        for _ in range(pieces):
            (t, Y, _), length = group[rng.integers(len(group))], (stop - start) / pieces
            yield Leg(t, Y, length, np.sqrt(length / min(stop, MEMORY * span)))


def _generations(leg: Leg, paths: Paths, inputs: np.ndarray, largest: float) -> Iterator[Leg]:
    """Of a steady state: the same leg again, while what noise returns could matter to an X of the norm `largest`."""
    yield leg
    for _ in range(len(inputs)):
        if frobenius(paths.states) ** 2 * largest <= NEGLIGIBLE * frobenius(inputs):
            return
        yield leg._replace(share=0.0)
