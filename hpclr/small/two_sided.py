"""The small equation Y' = Σ C(t) Y D(t)ᵀ + Q + Σ g(t, Y) for a rectangular Y, and its steady state.

Two of the products are H Y and Y Kᵀ. Linear systems with the whole sum are solved by iteration. The preconditioner is
a Sylvester operator that is near to that sum, and is inverted in its eigenvectors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpclr.small.anderson import Anderson
from hpclr.small.general import Series, mix, transposed
from hpclr.small.matrices import EPS, OVERFLOW, diagonalise, frobenius, symmetric_part

WORST_CONDITION = 1e6  # of eigenvectors, which magnify rounding on both sides and must leave a few digits
MOST_ITERATIONS, STEADY_MEMORY = 1000, 50

Stack = Callable[[np.ndarray], np.ndarray]  # maps matrices, one for each of several times, to as many


class Preconditioner:
    """Solves σ Z − H Z − Z Kᵀ = R. A matrix without good eigenvectors is replaced by its symmetric part."""

    def __init__(self, H: np.ndarray, K: np.ndarray) -> None:
        found = [
            diagonalise(M, WORST_CONDITION) or diagonalise(symmetric_part(M), np.inf)
            for M in (H, K)[: 2 - np.array_equal(H, K)]
        ]
        assert found[0] is not None and found[-1] is not None
        (values, self._left, self._left_inverse), (others, right, right_inverse) = found[0], found[-1]
        self.rates, self._right, self._right_inverse = values[:, None] + others, right.T, right_inverse.T

        self._is_zero = not H.any(), not K.any()  # such a side's eigenvectors are those of the identity

    def _between(self, left: np.ndarray, stack: np.ndarray, right: np.ndarray) -> np.ndarray:
        stack = stack if self._is_zero[0] else left @ stack
        return stack if self._is_zero[1] else stack @ right

    def solver(self, shifts: np.ndarray, into: np.ndarray, back: np.ndarray) -> Stack:
        """R ↦ the real part of `back` times the solutions for the `shifts` and for the combinations `into` of R."""
        divisors = shifts[:, None, None] - self.rates
        inverses = 1 / np.where(divisors == 0, EPS * np.abs(divisors).max() or 1.0, divisors)

        def solve(R: np.ndarray) -> np.ndarray:
            modal = mix(back, mix(into, self._between(self._left_inverse, R, self._right_inverse)) * inverses)
            if not np.iscomplexobj(self.rates):
                modal = np.ascontiguousarray(modal.real)
            return np.ascontiguousarray(self._between(self._left, modal, self._right).real)

        return solve

    def single(self, shift: float) -> Stack:
        return self.solver(np.array([shift]), np.ones((1, 1)), np.ones((1, 1)))


@dataclass(frozen=True)
class TwoSided:
    """Times count from the start. `stiff(t)` gives the two matrices of the preconditioner."""

    H: Series
    K: Series
    products: Sequence[tuple[Series, Series]]
    Q: np.ndarray
    functions: Sequence[Callable[[float, np.ndarray], np.ndarray]]
    Y0: np.ndarray
    stiff: Callable[[float], tuple[np.ndarray, np.ndarray]]
    symmetric: bool

    def slopes(self, times: np.ndarray, inside: float) -> Stack:
        """Y ↦ Y' at these times, with the coefficients of the piece that holds `inside`."""
        H, K = self.H.at(times, inside), transposed(self.K.at(times, inside))
        products = [(C.at(times, inside), transposed(D.at(times, inside))) for C, D in self.products]
        has_H, has_K = H.any(), K.any()

        def slopes(Y: np.ndarray) -> np.ndarray:
            total = H @ Y + self.Q if has_H else np.tile(self.Q, (len(Y), 1, 1))
            if has_K:
                total += Y @ K
            for C, D in products:
                total += C @ Y @ D
            for function in self.functions:
                for t, state, slope in zip(times, Y, total, strict=True):
                    slope += function(t, state)
            # The skew part is rounding error, which the equation need not damp.
            return (total + transposed(total)) / 2 if self.symmetric else total

        return slopes


def steady_state(equation: TwoSided, guess: np.ndarray, accuracy: float) -> tuple[np.ndarray, float]:
    """Y with Y' = 0, and its relative error. That exceeds `accuracy` if the iteration has stalled."""
    slopes, preconditioner = equation.slopes(np.zeros(1), 0.0), Preconditioner(*equation.stiff(0.0))
    # The preconditioner may be singular or unstable where the equation is not, as if the decay is in the products.
    rates = np.sort(preconditioner.rates.real, axis=None)
    probe = np.random.default_rng(0).standard_normal(guess[None].shape)
    typical = frobenius(slopes(probe) - equation.Q) / frobenius(probe)
    decaying = -rates[rates < -np.sqrt(EPS) * typical]
    is_stable = rates[-1] < -100 * EPS * typical
    solve = preconditioner.single(0.0 if is_stable else rates[-1] + decaying.min(initial=typical))
    Y, anderson, sizes = guess[None], Anderson(guess.size, STEADY_MEMORY), list[float]()
    best, least, gain = Y, np.inf, 1.0
    before: tuple[np.ndarray, np.ndarray] | None = None
    for _ in range(MOST_ITERATIONS):
        correction = solve(slopes(Y))
        if before and (change := frobenius(correction - before[1])) > 100 * EPS * frobenius(Y):
            gain = max(gain, frobenius(Y - before[0]) / change)  # how much larger an error can be than its correction
        sizes.append(frobenius(correction) / (frobenius(Y + correction) or 1.0))
        if sizes[-1] < least:
            best, least = Y, sizes[-1]
        has_stalled = len(sizes) > STEADY_MEMORY and least > min(sizes[:-STEADY_MEMORY]) / 2
        if (gain * least <= accuracy and len(sizes) > 2) or not least or has_stalled or not frobenius(Y) < OVERFLOW:
            break
        before, Y = (Y, correction), anderson.next(Y, correction)
    return best[0], gain * least
