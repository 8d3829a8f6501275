"""A Lyapunov equation with a symmetric H = Z Λ Zᵀ, in closed form. With sᵢⱼ = λᵢ + λⱼ and Ŷ = Zᵀ Y Z,

Ŷᵢⱼ(t) = exp(sᵢⱼ t) Ŷᵢⱼ(0) + (exp(sᵢⱼ t) − 1) Q̂ᵢⱼ / sᵢⱼ.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import scipy.special

from hpclr.small.matrices import EPS, congruence, is_symmetric, semidefinite_root, symmetric_part
from hpclr.small.riccati import Rounding, SmallRiccati, SmallSolution
from hpclr.small.thin_flow import LEAST_ORDER

MOST_GROWTH = 3.0  # λ T of the fastest growing mode; beyond this, its errors could swamp the other modes
EARLIEST = 1e-3  # of the horizon: before this, Y(t) may be too small to be computed as Y(T) plus a difference


class ModalSolution(SmallSolution):
    may_improve = True

    def __init__(self, equation: SmallRiccati, times: np.ndarray, rates: np.ndarray, Z: np.ndarray) -> None:
        self._equation, self._times, self._rates, self._Z = equation, times, rates, Z
        self._sums = rates[:, None] + rates
        self._Q, self._Y0 = (_rotated(M, Z) for M in (equation.Q, equation.Y0))
        self._horizon = times.max()
        self._last_modal = self._modal(self._horizon, 0)
        self._last = congruence(Z, self._last_modal)
        self.Y = np.empty((len(times), *Z.shape))
        for index, t in enumerate(times):
            self.Y[index] = self._state(t)

    def _modal(self, t: float, first: int) -> np.ndarray:
        """Ŷ(t), from the mode `first` on."""
        part, changes = (slice(first, None),) * 2, np.expm1(t * self._rates[first:])
        changes = changes[:, None] * (1 + changes) + changes  # exp(sᵢⱼ t) − 1, without an exponential for each entry
        integrals = changes / self._sums[part]
        slow = slice(np.searchsorted(t * self._rates[first:], -2 * MOST_GROWTH), None)  # where sᵢⱼ may cancel
        integrals[slow, slow] = t * scipy.special.exprel(t * self._sums[part][slow, slow])
        if not self._equation.Y0.any():
            return integrals * self._Q[part]
        decays = np.exp(t * self._rates[first:])
        return integrals * self._Q[part] + np.outer(decays, decays) * self._Y0[part]

    def at(self, elapsed: float) -> np.ndarray:
        known = np.flatnonzero(self._times == elapsed)
        return self.Y[known[0]] if len(known) else self._state(elapsed)

    def _state(self, elapsed: float) -> np.ndarray:
        if not elapsed:
            return self._equation.Y0
        if elapsed < EARLIEST * self._horizon:
            return congruence(self._Z, self._modal(elapsed, 0))
        first = self._first_alive(elapsed)
        change = self._modal(elapsed, first) - self._last_modal[first:, first:]
        return self._last + congruence(self._Z[:, first:], change) if change.any() else self._last

    def _first_alive(self, t: float) -> int:
        """The first mode that still matters at the time t: entries of Ŷ with an earlier one have settled."""
        slowest = self._rates[-1]
        return int(np.searchsorted(self._rates, min(-slowest, 2 * slowest) + np.log(EPS) / t))

    @functools.cached_property
    def final_slope(self) -> np.ndarray:
        alive = slice(self._first_alive(self._horizon), None)
        sums, Z = self._sums[alive, alive], self._Z[:, alive]
        slope = np.exp(self._horizon * sums) * (self._Q[alive, alive] + sums * self._Y0[alive, alive])
        return congruence(Z, slope)

    def advance(self, Y: np.ndarray, start: float, stop: float) -> np.ndarray:
        return self.at(stop)

    def error_bounds(self, rounding: Rounding) -> list[np.ndarray]:
        if rounding.sample:
            return []
        relative = rounding.total * (1 + np.abs(self._rates).max() * self._horizon) * np.exp(2 * self._growth)
        sizes = np.abs(self.Y).max(axis=(1, 2)) + np.abs(self._equation.Y0).max()
        return [np.multiply.outer(relative * sizes, np.random.default_rng(0).choice([-1.0, 1.0], self._sums.shape))]

    @property
    def _growth(self) -> float:
        return max(self._rates[-1], 0) * self._horizon

    def errors(self, rounding: Rounding) -> Iterator[np.ndarray]:
        rounding = rounding._replace(norm=max(rounding.norm, EPS), factors=max(rounding.factors, EPS))  # of Z
        for seed in range(3):
            other = self._equation.perturbed(rounding, seed)
            yield ModalSolution(other, self._times, *np.linalg.eigh(symmetric_part(other.H))).Y - self.Y


def _rotated(M: np.ndarray, Z: np.ndarray) -> np.ndarray:
    if (F := semidefinite_root(M)) is None:
        return Z.T @ M @ Z
    F = Z.T @ F
    return F @ F.T


def solve_modal(equation: SmallRiccati, times: np.ndarray) -> ModalSolution | None:
    """Y at the `times`. None unless the equation is linear, symmetric, large enough and of little growth."""
    if len(equation.H) < LEAST_ORDER or not equation.is_linear or not is_symmetric(equation.H):
        return None
    rates, Z = np.linalg.eigh(symmetric_part(equation.H))
    return ModalSolution(equation, times, rates, Z) if rates[-1] * times.max() < MOST_GROWTH else None
