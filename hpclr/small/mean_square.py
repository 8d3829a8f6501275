"""The mean-square stabilising solution of H Y + Y Hᵀ + Q − Y P Y + Π(Y) = 0, where Π(Y) = Σ N Y Nᵀ.

With F = H − Y P and 𝓛 Z = F Z + Z Fᵀ, a Y is stabilising if some Z ≻ 0 has 𝓛 Z + Π(Z) ≺ 0. From there, Newton's
method

    𝓛 Δ + Π(Δ) = −residual(Y),    Y ← Y + Δ

stays stabilising. GMRES solves for Δ, with 𝓛 as its preconditioner. The first Y comes from repeating Y ← Φ(c Y), where
Φ(Y) solves the equation without noise for the source I + Π(Y), and c > 1. If instead Φ(Y) ⪰ ρ Y for a ρ > 1, at a size
where feedback costs nothing, then noise returns more than any feedback can remove, and there is no solution.

Noise that acts much like α I is first moved into H, where it needs no iteration: N − α I and H + α N − α² I / 2 give
the same equation.

See Damm, Rational Matrix Equations in Stochastic Control (2004), for the stability test and for Newton's method.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.small.gmres import gmres
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.matrices import EPS, OVERFLOW, frobenius, is_semidefinite, symmetric_part
from hpclr.small.riccati import Breakdown, SmallRiccati
from hpclr.small.steady import IDLE_STEPS, LEVELS_OF_CARE, NEAR, NEWTON_STEPS, SteadySolution, solve_steady

BOOST = 10.0  # c above
HUGE = 1e14  # feedback costs nothing once Y is this many times the size at which the weakest input outweighs H
SEARCH_STEPS, POWER_STEPS = 80, 400  # of Y ← Φ(c Y), with feedback and without, where they are much cheaper
CLEAR_MARGIN = 1e-5  # the least ρ − 1 that counts as evidence
SLACK = 1e-4  # as a share of ρ − 1: how far Φ(Y) may be from ρ Y, relative to Y
PROOF_ACCURACY = 0.1  # of GMRES for Z, in the spectral norm: anything below 1 keeps 𝓛 Z + Π(Z) negative
WORTH_CENTRING = 0.5  # α I is moved into H if that leaves less than this share of the noise
INNER_ACCURACY = 1e-4  # of GMRES in a step of Newton's method


class Unstable(NamedTuple):
    """No stabilising solution was found. If known, `factor` is ρ, and `Y` the matrix with Φ(Y) ≈ ρ Y."""

    Y: np.ndarray | None = None
    factor: float = np.nan
    is_evident: bool = False  # ρ is clearly above 1, so there is no solution
    is_vain: bool = False  # the search ran its course, and found neither a solution nor evidence


class _Loop:
    """𝓛 + Π for one closed loop."""

    def __init__(self, F: np.ndarray, noise: list[np.ndarray]) -> None:
        self._F, self._noise, self.solver = F, noise, LyapunovSolver(F)

    def solve(self, C: np.ndarray, accuracy: float) -> np.ndarray | None:
        """Z with 𝓛 Z + Π(Z) + C = 0."""
        W = gmres(lambda W: W - _noise_term(self._noise, self.solver.solve(W)), C, accuracy)
        return None if W is None else self.solver.solve(W)

    def is_stable(self) -> bool:
        size = len(self._F)
        if not self.solver.abscissa < 0 or (Z := self.solve(np.eye(size), PROOF_ACCURACY / np.sqrt(size))) is None:
            return False
        decay = -symmetric_part(2 * self._F @ Z) - _noise_term(self._noise, Z)
        return all(np.isfinite(M).all() and scipy.linalg.lapack.dpotrf(M)[1] == 0 for M in (Z, decay))


def _noise_term(noise: list[np.ndarray], Y: np.ndarray) -> np.ndarray:
    return symmetric_part(sum((N @ Y @ N.T for N in noise), np.zeros_like(Y)))


def solve_mean_square(
    posed: SmallRiccati, noise: list[np.ndarray], accuracy: float, guess: np.ndarray | None = None
) -> SteadySolution | Unstable:
    """Y, refined until the relative correction is below `accuracy`, or what is known of why there is none."""
    units = posed.balanced_units()
    equation, scales = posed.in_units(units), np.outer(units, units)
    noise = [N / units[:, None] * units for N in noise]
    guess = None if guess is None else guess / scales
    search = _Search(equation, noise)
    centred = None if equation.is_linear else search.centred(guess)
    # The verdict is about the noise as it was given, so that is searched in the end.
    for attempt in (centred, search) if centred else (search,):
        if found := attempt.solution(guess, accuracy):
            Y, correction, loop = found
            return SteadySolution(posed, units, (Y * scales)[None], correction * scales, loop.solver)
        if attempt.has_stabilised:
            return Unstable(is_vain=True)
    return search.verdict if search.verdict.Y is None else search.verdict._replace(Y=search.verdict.Y * scales)


def _newton(
    equation: SmallRiccati, noise: list[np.ndarray], Y: np.ndarray, loop: _Loop, accuracy: float
) -> tuple[np.ndarray, np.ndarray, _Loop] | None:
    least, idle = np.inf, 0
    for _ in range(NEWTON_STEPS):
        correction = loop.solve(equation.accurate_slope(Y) + _noise_term(noise, Y), INNER_ACCURACY)
        if correction is None or not np.abs(Y := Y + correction).max() < OVERFLOW:
            return None
        size = frobenius(correction)
        least, idle = min(least, size), 0 if size < least or size > NEAR * frobenius(Y) else idle + 1
        loop = loop if equation.is_linear else _Loop(equation.closed_loop(Y), noise)
        if size <= max(accuracy, EPS) * frobenius(Y) or idle >= IDLE_STEPS:
            return (Y, correction, loop) if equation.is_linear or loop.is_stable() else None
    return None


class _Search:
    """Looks for a stabilising Y from which to start Newton's method. If there is none, `verdict` says why."""

    def __init__(self, equation: SmallRiccati, noise: list[np.ndarray]) -> None:
        self._equation, self._noise, self.verdict = equation, noise, Unstable()
        self.has_stabilised = False  # yet Newton's method failed, as it then would from any other start

    @functools.cached_property
    def _without_noise(self) -> np.ndarray | None:
        return self._noise_free(self._equation.Q, LEVELS_OF_CARE)

    def centred(self, guess: np.ndarray | None) -> _Search | None:
        """The search with multiples of I moved from the noise into H. None unless that leaves much less noise."""
        Y = self._without_noise if guess is None else guess
        if Y is None or not (np.trace(Y) > 0 and is_semidefinite(self._equation.S)):
            return None
        identity, means = np.eye(len(Y)), [np.sum(N * Y) / np.trace(Y) for N in self._noise]
        noise = [N - mean * identity for N, mean in zip(self._noise, means, strict=True)]
        if not np.trace(_noise_term(noise, Y)) < WORTH_CENTRING * np.trace(_noise_term(self._noise, Y)):
            return None
        drift = sum(mean * (N - mean / 2 * identity) for N, mean in zip(self._noise, means, strict=True))
        return _Search(replace(self._equation, H=self._equation.H + drift), noise)

    def solution(self, guess: np.ndarray | None, accuracy: float) -> tuple[np.ndarray, np.ndarray, _Loop] | None:
        """Y, its last correction and its closed loop."""
        equation, noise = self._equation, self._noise
        for Y in self._starts(guess):
            if (loop := _Loop(equation.closed_loop(Y), noise)).is_stable():
                found = _newton(equation, noise, Y, loop, accuracy)
                if found or is_semidefinite(equation.S):
                    self.has_stabilised = True
                    return found
        return None

    def _starts(self, guess: np.ndarray | None) -> Iterator[np.ndarray]:
        equation = self._equation
        if equation.is_linear:
            yield np.zeros_like(equation.H)
            self._without_feedback()
            return
        if guess is not None:
            yield guess
        if (Y := self._without_noise) is not None:
            yield Y
        if is_semidefinite(equation.S):
            yield from self._with_ever_cheaper_feedback()
            self.verdict = self.verdict._replace(
                is_vain=self.verdict.is_vain or (Y is not None and self.verdict.Y is None)
            )
            return
        for _ in range(SEARCH_STEPS):  # a larger source would only help the opponent
            if Y is None or (Y := self._noise_free(equation.Q + _noise_term(self._noise, Y))) is None:
                return
            yield Y

    def _noise_free(self, source: np.ndarray, levels: int = 1) -> np.ndarray | None:
        for care in range(levels):
            found = solve_steady(replace(self._equation, Q=source), CLEAR_MARGIN * SLACK, care)
            if not isinstance(found, Breakdown):
                return found.Y[0]
        return None

    def _without_feedback(self) -> None:
        solver = LyapunovSolver(self._equation.H)
        if not solver.abscissa < 0:
            return
        Y = solver.solve(np.eye(len(self._equation.H)))
        for _ in range(POWER_STEPS):
            Y = self._power_step(Y / frobenius(Y), solver.solve(_noise_term(self._noise, Y / frobenius(Y))))
            if self.verdict.is_evident or not np.isfinite(Y).all():
                return

    def _with_ever_cheaper_feedback(self) -> Iterator[np.ndarray]:
        equation = self._equation
        strengths = np.abs(np.linalg.eigvalsh(equation.P))[::-1][: np.linalg.matrix_rank(equation.S)]
        rate = equation.rate + sum(frobenius(N) ** 2 for N in self._noise) or 1.0
        largest = HUGE * rate / max(strengths[-1], EPS * strengths[0])
        source = rate**2 / strengths[0] * np.eye(len(equation.H)) / len(equation.H)
        Y, idle = np.zeros_like(source), 0
        for _ in range(SEARCH_STEPS):
            if (image := self._noise_free(source + _noise_term(self._noise, Y))) is None:
                return
            if not self.verdict.factor > 1:  # else noise still outgrows this feedback
                yield image
            Y = self._power_step(Y, image) if frobenius(Y) > largest / 2 else BOOST * image
            idle += self.verdict.factor < 1  # a solution exists, but rounding hides that these gains stabilise
            if self.verdict.is_evident or idle > IDLE_STEPS:
                return
            Y = Y * min(largest / frobenius(Y), BOOST)

    def _power_step(self, Y: np.ndarray, image: np.ndarray) -> np.ndarray:
        """One step of the power method for ρ, where `image` is Φ(Y). It updates the verdict and returns the next Y.

        Some of the last Y stays in it, since noise can pass a state round in a cycle.
        """
        size = frobenius(Y)
        factor = frobenius(image) / size
        if not np.isfinite(factor):
            return image
        least = np.linalg.eigvalsh((image - Y) / size)[0]
        is_settled = frobenius(image / size - factor * Y / size) <= SLACK * (factor - 1)
        is_evident = factor > 1 + CLEAR_MARGIN and is_settled and -least <= SLACK**2 * (factor - 1)
        self.verdict = Unstable(Y / size, factor, is_evident, not is_evident)
        return image + min(factor, 1.0) / 2 * Y
