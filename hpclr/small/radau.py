"""One step of Radau IIA collocation for a `GeneralRiccati` Y' = F(t, Y).

The polynomial u with u(t) = Y meets the equation at s nodes, the last of which is t + h. Its values Y + Zᵢ there solve

    (D Z)ᵢ / h = F(tᵢ, Y + Zᵢ),    by the iteration    Z ← Z + (D / h − 𝓛)⁻¹ (F − D Z / h).

D differentiates the polynomial, and 𝓛 is the Lyapunov operator of the closed loop, frozen in mid-step. In the
eigenvectors of D that is one shifted Lyapunov equation for each pair of nodes. The error is estimated by
(γ / h − 𝓛)⁻¹ (F(t, Y) − u'(t)), where γ is D's real eigenvalue. The method is L-stable and of order 2 s − 1.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hpclr.small.frozen import FrozenLyapunov
from hpclr.small.general import GeneralRiccati, mix
from hpclr.small.matrices import OVERFLOW, frobenius, symmetric_part

MOST_ITERATIONS = 14  # a shorter step is cheaper than more
FREE = 2  # iterations before their rate is judged: in badly scaled states the corrections grow at first
# A mode that grows much over the span may be too small to show in a correction, and yet dominate Y in the end.
MUCH_GROWTH = 10.0  # its rate times the span
THOROUGH = 4  # the least number of iterations if there is such a mode
NOISE_CAUTION = 3.0  # noise on it, which the iteration takes explicitly, counts as so much faster growth
CONVERGED = 0.004  # of the tolerance: the estimate overstates the method's error, but not that of the iteration
STAGNANT = 0.3  # of the tolerance: corrections that stay below this and do not shrink are rounding errors
STALE = 0.2  # the change of the closed loop, times h, at which it is frozen anew
STALE_STRETCH = 3.0  # or the factor by which h has grown, if the skew part was left out for being slight


class Tableau:
    """The coefficients of Radau IIA with an odd number of `stages`, and the eigensystem of its matrix D."""

    def __init__(self, stages: int) -> None:
        self.stages = stages
        self.nodes = (1 + np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)) / 2
        self.nodes[-1] = 1.0
        powers = np.arange(1, stages + 1)
        self._monomials = np.linalg.inv(self.nodes[:, None] ** powers)
        self.D = powers * self.nodes[:, None] ** (powers - 1) @ self._monomials
        self.first_slope = self._monomials[:1]
        values, vectors = np.linalg.eig(self.D)
        upper = values.imag >= 0
        self.shifts, self.into = values[upper], np.linalg.inv(vectors)[upper]
        self.back = vectors[:, upper] * np.where(self.shifts.imag > 0, 2, 1)
        self.gamma = float(values[values.imag == 0].real[0])
        # A step of y' = z y errs by this times z^(2 s).
        self.error_constant = 1 / (math.comb(2 * stages - 1, stages) * math.factorial(2 * stages))

    def weights(self, shares: np.ndarray) -> np.ndarray:
        """A row for each of these shares of a step, which takes the increments at the nodes to that there."""
        return shares[:, None] ** np.arange(1, self.stages + 1) @ self._monomials

    def continued(self, Z: np.ndarray, ratio: float) -> np.ndarray:
        """The increments that the polynomial of a step predicts for the next, which is `ratio` times as long."""
        powers = (1 + ratio * self.nodes[:, None]) ** np.arange(1, self.stages + 1)
        return mix((powers - 1) @ self._monomials, Z)


tableau = functools.cache(Tableau)


class Attempt(NamedTuple):
    """Y at the end of a step, the increments Z at its nodes, and the estimated error of Y."""

    Y: np.ndarray
    Z: np.ndarray
    error: np.ndarray


class Radau:
    def __init__(self, equation: GeneralRiccati, stages: int, span: float) -> None:
        self._equation, self.tableau, self._span = equation, tableau(stages), span
        self._frozen: FrozenLyapunov | None = None
        self._noise_gram, self._rate = 0 * equation.Y0, 0.0

    def freeze(self, t: float, h: float, Y: np.ndarray) -> float:
        """Prepare a step. Returns about the rate at which the fastest mode of Y grows, or its noise acts."""
        middle, old, shift = self._equation.just_before(t + h / 2), self._frozen, self.tableau.gamma / h
        H, noise_gram = middle.closed_loop(Y), sum((N[0].T @ N[0] for N in middle.noise), 0 * Y)
        if (
            old is None
            or h * (frobenius(H - old.H) + frobenius(noise_gram - self._noise_gram)) > STALE
            or (old.is_rough and old.shift > STALE_STRETCH * shift)
        ):
            self._frozen, self._noise_gram = FrozenLyapunov(H, shift), noise_gram
            self._rate = 2 * self._frozen.abscissa
            if middle.noise:
                rates, directions = np.linalg.eigh(H + H.T + noise_gram)  # of the trace
                lag = 2 * (self._frozen.log_norm - self._frozen.abscissa)  # of the modes behind the norm
                growing = directions[:, (rates - lag) * self._span > MUCH_GROWTH]
                own = np.sum(growing * (noise_gram @ growing), axis=0).max(initial=0)
                self._rate = max(rates[-1] - lag, NOISE_CAUTION * own)
        return self._rate

    def step(
        self,
        t: float,
        h: float,
        Y: np.ndarray,
        guess: np.ndarray | None,
        in_tolerances: Callable[[np.ndarray, np.ndarray], float],
    ) -> Attempt | None:
        """The step from t to t + h, or None if the iteration fails. `in_tolerances(error, Y)` measures an error."""
        assert self._frozen is not None
        rule, inside = self.tableau, t + h / 2
        instants = self._equation.at(t + h * rule.nodes, inside)
        solve = self._frozen.solver(rule.shifts / h, rule.into, rule.back)
        Z = np.zeros((rule.stages, *Y.shape)) if guess is None else guess
        last, least = np.inf, THOROUGH if self._rate * self._span > MUCH_GROWTH else 1
        for done in range(1, MOST_ITERATIONS + 1):
            residual = instants.slopes(Y + Z)
            residual -= mix(rule.D / h, Z)
            correction = solve(residual)
            Z += correction
            end = Y + Z[-1]
            if not np.abs(end).max() < OVERFLOW**2:
                return None
            # The last node alone could be right by chance.
            size = max(
                in_tolerances(correction[-1], end),
                in_tolerances(correction[rule.stages // 2], np.maximum(abs(Y), abs(end))),
            )
            rate, last = size / last, size or np.inf
            remainder = size * min(rate / (1 - rate), 1) if 0 < rate < 1 else size
            has_converged = remainder <= CONVERGED or (rate >= 1 and size <= STAGNANT)
            if has_converged and done >= least:
                break
            if not (has_converged or done <= FREE or size * min(rate, 1) ** (MOST_ITERATIONS - done) <= CONVERGED):
                return None
        else:
            return None
        defect = self._equation.at(np.array([t]), inside).slopes(Y[None]) - mix(rule.first_slope / h, Z)
        one = np.ones((1, 1))
        error = self._frozen.solver(np.array([rule.gamma / h]), one, one)(defect)[0]
        return Attempt(symmetric_part(end), (Z + Z.swapaxes(1, 2)) / 2, error)
