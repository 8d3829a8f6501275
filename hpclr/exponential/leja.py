"""Newton interpolation of the exponential at Leja points, on a whole block at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.exponential.base import Action, Exponential, Substeps
from hpclr.exponential.leja_points import MOST_POINTS, divided_differences, leja_points
from hpclr.linalg.block import Block
from hpclr.linalg.kernel import NOTHING, aligned
from hpclr.linalg.qr import EPS
from hpclr.solves.pencil import Pencil


@dataclass(frozen=True)
class Leja(Exponential):
    """Polynomial interpolation, at real points for diffusion and at conjugate imaginary points for advection.

    A term is one pass of the compiled kernel and one halo exchange. Only the last few terms need a reduction.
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


class _Interpolation:
    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._box = pencil, pencil.box
        self._table = (0.0, NOTHING, NOTHING)
        self._width = self._box.right - self._box.left
        self._imaginary = 2 * self._box.height > self._width
        self._capacity = self._box.height / 2 if self._imaginary else self._width / 4

    def longest_step(self) -> float:
        """The degree stays in the table, and the spectrum's short side cannot blow the terms up."""
        height, width = self._box.height, self._width
        rates = (self._capacity / 60, width / 12) if self._imaginary else (width / 6000, height**2 / 8 / (width or 1))
        return 1 / max(*rates, self._box.right / 50, 1e-300)

    def attempt(self, tau: float, block: Block, tolerance: float) -> Block | None:
        imaginary, team = self._imaginary, self._pencil.layout.team
        # A slightly wider interval lets nearby step sizes share their coefficients.
        rho = 2 ** (np.ceil(32 * np.log2(max(tau * self._capacity, 1e-3))) / 32)
        count = 2.6 * rho + 14 * rho ** (1 / 3) + 24 if imaginary else 14 * np.sqrt(rho) + 28
        count = min(2 * int(count / 2) + 1, MOST_POINTS)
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
                if EPS * largest_term > max(tolerance, 1e-13) * size:
                    return None  # cancellation
                vectors.total *= growth
                return block.with_local(vectors.total)
            check_below = tails[j + 2] * max(tolerance * size / error, 1e-3)
        return None
