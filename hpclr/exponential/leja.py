"""Newton interpolation of the exponential at Leja points, on a whole block at once.

Write τA = ρ Z + c I, so that the spectrum of Z lies around the Leja points ξⱼ of [−2, 2] or of i [−2, 2]. Then

    exp(τA) W ≈ Σ dⱼ wⱼ,  with w₀ = W and wⱼ₊₁ = (Z − ξⱼ I) wⱼ,

where dⱼ are the divided differences of exp(ρ z + c). Caliari, Kandolf, Ostermann and Rainer, The Leja method revisited:
backward error analysis for the matrix exponential, SIAM J. Sci. Comput. 38 (2016). Here the sum stops on an estimate of
its tail, not at a degree chosen beforehand.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.exponential.base import Action, Exponential, Substeps, longest_step
from hpclr.exponential.leja_points import MOST_POINTS, divided_differences, leja_points
from hpclr.linalg.block import Block
from hpclr.linalg.kernel import NOTHING, aligned
from hpclr.small.matrices import EPS, OVERFLOW
from hpclr.solves.pencil import Pencil

# Limits on one step. The spectrum's extent along the points sets the degree, which must stay below `MOST_POINTS`. Its
# extent across them makes the terms grow, and cancel.
MOST_REAL_LENGTH = 6000  # τ times the spectrum's width
MOST_REAL_BULGE = 8  # τ height² / width, which governs the terms' growth
MOST_IMAGINARY_CAPACITY = 60  # ρ
MOST_IMAGINARY_WIDTH = 12  # τ times the spectrum's width

RHO_GRID = 32  # values of ρ between two powers of 2: a slightly wider interval lets nearby steps share coefficients
SMALLEST_RHO = 1e-3  # keeps the points apart when A is nearly a multiple of I
CHECK_SPACING = 1e-3  # look at the norms again, at the latest, when the coefficients' tail has fallen by this


@dataclass(frozen=True)
class Leja(Exponential):
    """Applies the matrix exponential by polynomial interpolation at Leja points.

    It needs no factorisation of A, and little communication between ranks. Its cost grows with the stiffness of A. Pass
    it as the `exponential` of `Lie` or `Strang`, or use it alone through `action`.

    Parameters
    ----------
    tolerance : float
        The error of one application, relative to the result, in the Frobenius norm.

    Examples
    --------
    >>> flow = hpclr.Leja(1e-8).action(np.diag([-1.0, -2.0]))
    >>> print(flow(1.0, np.ones(2)).round(4))  # exp(−1) and exp(−2)
    [0.3679 0.1353]
    """

    name = "leja"

    def bind(self, pencil: Pencil) -> Action:
        interpolation = _Interpolation(pencil)
        return Substeps(interpolation.attempt, self.tolerance, interpolation.longest_step())


class _Recurrence:
    """The Newton vectors w and their weighted sum, by the fused kernel if there is an explicit matrix."""

    def __init__(self, pencil: Pencil, local: np.ndarray) -> None:
        self._pencil, self._rows = pencil, len(local)
        self._kernel = pencil.explicit.kernel if pencil.explicit else None
        self._current = self._kernel.work_array(local) if self._kernel else local.copy()
        self._other = aligned(*self._current.shape)
        self.total = aligned(*local.shape)
        self.total[:] = 0

    def advance(self, recipes: np.ndarray) -> None:
        """For each row (a, b, c, p, q): w₊ = a A w + b w + c w₋, and the sum gains p w + q w₊."""
        if self._kernel:
            self._kernel.terms(self._current, self._other, self.total, recipes)
        for scale, shift, carry, *weights in recipes:
            current, following = self._current, self._other
            if not self._kernel:
                product = (self._pencil @ Block(self._pencil.layout, current)).local
                following[:] = scale * product + shift * current + (carry * following if carry else 0)
                if any(weights):
                    self.total += weights[0] * current + weights[1] * following
            self._current, self._other = following, current

    def squares(self) -> list[float]:
        """This rank's share of the squared norms of the last two vectors and of the sum."""
        parts = (self._other[: self._rows].ravel(), self._current[: self._rows].ravel(), self.total.ravel())
        return [part @ part for part in parts]


def _point_count(rho: float, imaginary: bool) -> int:
    """An odd number of points after which the coefficients are below rounding.

    They decay like Bessel functions: as exp(−j² / 4ρ) on real points, and only beyond j = 2ρ on imaginary ones.
    """
    count = 2.6 * rho + 14 * rho ** (1 / 3) + 24 if imaginary else 14 * np.sqrt(rho) + 28
    return min(2 * int(count / 2) + 1, MOST_POINTS)


class _Interpolation:
    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._box = pencil, pencil.box
        self._table = (0.0, NOTHING, NOTHING)
        self._width = self._box.right - self._box.left
        self._imaginary = 2 * self._box.height > self._width
        self._capacity = self._box.height / 2 if self._imaginary else self._width / 4

    def longest_step(self) -> float:
        height, width = self._box.height, self._width
        if self._imaginary:
            along, across = self._capacity / MOST_IMAGINARY_CAPACITY, width / MOST_IMAGINARY_WIDTH
        else:
            along, across = width / MOST_REAL_LENGTH, height**2 / MOST_REAL_BULGE / (width or 1)
        return longest_step(along, across, self._box.right / np.log(OVERFLOW))

    def attempt(self, tau: float, block: Block, tolerance: float) -> Block | None:
        imaginary, team = self._imaginary, self._pencil.layout.team
        rho = 2 ** (np.ceil(RHO_GRID * np.log2(max(tau * self._capacity, SMALLEST_RHO))) / RHO_GRID)
        count = _point_count(rho, imaginary)
        if self._table[0] != rho:  # from one rank, because the coefficients decide when to stop
            points = team.on_root(leja_points, count, imaginary)
            self._table = rho, points, team.on_root(divided_differences, rho, count, imaginary)
        _, points, coefficients = self._table
        # τA = ρ Z + centre, where Z has its spectrum around the points.
        centre = tau * (self._box.left + self._box.right) / 2 if imaginary else tau * self._box.right - 2 * rho
        growth = np.exp(centre if imaginary else tau * self._box.right)
        tails = np.append(np.cumsum(np.abs(coefficients[::-1]))[::-1], [0, 0])

        recipes = np.zeros((count - 1, 5))  # row j gives vector j + 1
        recipes[:, 0], recipes[:, 1] = tau / rho, -centre / rho - (0 if imaginary else points[:-1])
        if imaginary:  # a conjugate pair ±iη multiplies by Z² + η², in two real steps
            recipes[::2, 2] = points[:-1:2] ** 2
        recipes[::2, 3:] = coefficients[:-1].reshape(-1, 2)  # updating the sum every other term saves a pass over it

        vectors, done = _Recurrence(self._pencil, block.local), 0
        check_below, largest_term, largest_vector = 1.0, 0.0, 0.0
        for j in range(0, count - 1, 2):
            if tails[j + 2] > check_below and j + 3 < count:
                continue
            vectors.advance(recipes[done : j + 1])
            done = j + 1
            previous, last, size = np.sqrt(team.sum(vectors.squares()))
            if not np.isfinite(previous + last + size):
                return None
            # The vectors' norms swing from term to term, so the largest so far stands for those to come.
            largest_vector = max(largest_vector, previous, last)
            largest_term = max(largest_term, largest_vector * np.abs(coefficients[j : j + 2]).max())
            error = largest_vector * max(tails[j + 2], np.abs(coefficients[-2:]).max())
            if error <= tolerance * size or error <= EPS * largest_term:
                if EPS * largest_term > max(tolerance, ROUNDING) * size:
                    return None  # the terms have cancelled, and left too few digits
                vectors.total *= growth
                return block.with_local(vectors.total)
            check_below = tails[j + 2] * max(tolerance * size / error, CHECK_SPACING)
        return None
