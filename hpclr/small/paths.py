"""Random samples of the states that the inputs reach in the closed loop of a `GeneralRiccati`.

A basis for the gain must hold these states. From the inputs at any time, they run back to the equation's start by
dζ = Fᵀ ζ dτ + Σ Nᵀ ζ dW, with the closed loop F. The way is cut into intervals, called legs, on which F is frozen. The
sample S of one leg has the covariance ∫ ζ ζᵀ dτ. It comes from doubling,

    S ← S + exp(τ Fᵀ) S J    for random orthogonal J,

which resolves all rates and frequencies. Unlike a Gramian, it keeps the digits of faint directions. What the noise
spreads on one leg, Nᵀ S, sets out at the start of the next.

The columns form groups, called bands. Each band is damped at its own extra rate, and so samples its own time scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import OVERFLOW, flushed, inverse
from hpclr.small.steps import halvings

LARGEST_STATE = OVERFLOW**0.5  # its product with a Y that has not overflowed is still finite
FIRST_STEP = 2.0  # τ ‖F‖ up to which the midpoint rule damps all that decays


class Leg(NamedTuple):
    """An interval of time on which the closed loop is frozen."""

    t: float  # at which the coefficients are frozen
    Y: np.ndarray
    length: float
    share: float  # of the inputs, that sets out at its start


class Paths:
    """One band of `count` columns, an even number, for each of the damping `rates`. The slowest is not damped."""

    def __init__(self, equation: GeneralRiccati, inputs: np.ndarray, rates: np.ndarray, count: int) -> None:
        self._equation, self._inputs, self._count, self._bands = equation, inputs, count, len(rates)
        self._rng, slowest = np.random.default_rng(len(inputs)), int(np.argmin(rates))
        self._lasting = slice(slowest * count, (slowest + 1) * count)
        self._rates = np.repeat(rates, count)
        self._rates[self._lasting] = 0
        self.states = np.zeros((len(inputs), len(self._rates)))  # after the last leg, with what noise has spread
        self._frozen: tuple[Leg, list[np.ndarray]] | None = None

    def follow(self, leg: Leg) -> tuple[np.ndarray, np.ndarray]:
        """Cross a leg. Returns its sample, and the undamped band's repeated for all; other legs' are uncorrelated."""
        now = self._equation.just_before(leg.t)
        if self._frozen is None or self._frozen[0].Y is not leg.Y or self._frozen[0].length != leg.length:
            self._frozen = leg, _flows(now.closed_loop(leg.Y).T, leg.length)
        flows = self._frozen[1]
        step = leg.length / 2 ** (len(flows) - 1)
        fresh = self._rng.standard_normal((self._inputs.shape[1], len(self._rates))) * leg.share / np.sqrt(self._count)
        states = self.states + self._inputs @ fresh
        sample = (states + self._moved(flows[0], step, states)) * (np.sqrt(step) / 2)
        for doublings, flow in enumerate(flows[:-1]):
            sample += self._shuffled(self._moved(flow, step * 2**doublings, sample))
        lasting = np.tile(sample[:, self._lasting], self._bands)
        self.states = self._moved(flows[-1], leg.length, states)
        for N in now.noise:
            self.states += self._shuffled(N[0].T @ lasting)
        return self._shuffled(sample), self._shuffled(lasting)

    def _moved(self, flow: np.ndarray, length: float, states: np.ndarray) -> np.ndarray:
        return _bounded(flow @ states * flushed(np.exp(-length * self._rates)))

    def _shuffled(self, states: np.ndarray) -> np.ndarray:
        """Each band S times a random orthogonal J. J is skew, so that the cross terms of S + S J cancel."""
        first, second = self._rng.permutation(self._count).reshape(2, -1)
        partners, signs = np.empty(self._count, int), np.ones(self._count)
        partners[first], partners[second], signs[first] = second, first, -1
        return (states.reshape(len(states), self._bands, self._count)[:, :, partners] * signs).reshape(states.shape)


def _flows(loop: np.ndarray, length: float) -> list[np.ndarray]:
    """About exp(τ `loop`), for τ that double up to the `length`."""
    doublings = halvings(length * float(np.linalg.norm(loop, 1)) / FIRST_STEP)
    identity = np.eye(len(loop))
    flows = [_bounded(2 * inverse(identity - length / 2 ** (doublings + 1) * loop) - identity)]
    for _ in range(doublings):
        flows.append(flushed(_bounded(flows[-1] @ flows[-1])))
    return flows


def _bounded(values: np.ndarray) -> np.ndarray:
    if values.min() > -LARGEST_STATE and values.max() < LARGEST_STATE:
        return values
    return np.clip(np.nan_to_num(values), -LARGEST_STATE, LARGEST_STATE)
