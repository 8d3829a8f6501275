"""Confirm an eigenvalue on the full matrices.

With a right eigenvector x and a left one w, the error of an approximate eigenvalue λ is, to first order, at most

    |w|ᵀ (|A x − λ E x| + rounding) / |wᴴ E x|.

This is taken row by row, so that the units of the states do not matter. A complex vector is a block of two columns:
its real and its imaginary part.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, random_block
from hpclr.linalg.operators import Matrix
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import EPS
from hpclr.solves.iterative import DirectionSolver, direction_solver
from hpclr.solves.pencil import Pencil

ROUNDING = 200 * EPS  # the backward error of a converged eigenpair
CONVERGED = 1e5  # times that: the most at which first-order theory is trusted
BESIDE = 1e-6  # the relative distance of a pole from the eigenvalue that it is to single out
CLEARLY = 10.0  # the factor by which a real part must exceed its possible error
WELL_CONDITIONED = 1e4
ITERATIONS = 3  # of inverse iteration with one pole; and the number of poles, each beside the last value


class Eigenpair:
    """An approximate `value` with its vector x, given A x and E x. Collective, as are all methods.

    `error` is the relative residual, and `floor` the part of it that rounding alone can cause.
    """

    def __init__(self, pencil: Pencil, x: Block, Ax: Block, Ex: Block, value: complex, slack: float = 0.0) -> None:
        self.pencil, self.x, self.Ex, self.value = pencil, x, Ex, value
        self._residual = moduli(Ax - Ex @ np.array([[value.real, value.imag], [-value.imag, value.real]]))
        terms = _magnitudes(pencil.A, x) + abs(value) * (_magnitudes(pencil.mass.E, x) if pencil.mass else moduli(x))
        self._rounding = ROUNDING * terms + slack * moduli(Ex)
        self.error, self.floor = (x.with_local(rows).norm() / Ex.norm() for rows in (self._residual, self._rounding))
        self.has_converged = self.error <= CONVERGED * self.floor

    def is_exact(self) -> bool:
        """Whether it is an eigenpair of a matrix that differs from A by rounding in each entry."""
        return not self.pencil.layout.team.any((self._residual > self._rounding).any())

    def sensitivity(self, w: Block) -> np.ndarray:
        """The errors of the value from the residual and from rounding, and its condition. `w` is the left vector."""
        rows = np.hstack([self._residual, self._rounding, moduli(self.Ex)])
        return self.pencil.layout.team.sum(moduli(w).T @ rows)[0] / np.abs(inner(w, self.Ex))


class Eigenvalue(NamedTuple):
    value: complex
    error: float
    is_sharp: bool  # it is well conditioned, and its error is that of rounding

    def __str__(self) -> str:
        return written(beyond(self.value, self.error if self.is_sharp else 0.0))


def eigenvalue_near(pencil: Pencil, guess: complex) -> Eigenvalue | None:
    """Collective. The eigenvalue near `guess`, by inverse iteration from both sides. None if that does not converge."""
    solver, found = direction_solver(pencil, slots=1), None
    x = w = random_block(pencil.layout, 1, seed=30) @ np.eye(1, 2)
    conjugate = np.diag([1.0, -1.0])
    for _ in range(ITERATIONS):
        pole = guess + (max(BESIDE * abs(guess), ROUNDING * pencil.radius) or 1.0)
        right = inverse_iteration(pencil, solver, x, pole)
        left = right if pencil.self_adjoint else inverse_iteration(pencil.T, solver.T, w, pole)
        if right is None or left is None:
            break
        x, w, Ax, Ex = right, left, pencil.A @ right, pencil.times_mass(right)
        guess = complex(np.divide(inner(w @ conjugate, Ax), inner(w @ conjugate, Ex)))
        # A zero row has no rounding errors, but x never gets quite there.
        pair = Eigenpair(pencil, x, Ax, Ex, guess, slack=EPS**2 * pencil.radius)
        shift, floor, condition = pair.sensitivity(w @ conjugate)
        found = Eigenvalue(guess, shift + floor, shift <= floor and condition < WELL_CONDITIONED)
        guess, found = pencil.layout.team.agree((guess, found if pair.has_converged else None))
        if not np.isfinite(guess) or (found and found.is_sharp):
            break
    return found


def inverse_iteration(pencil: Pencil, solver: DirectionSolver, x: Block, pole: complex) -> Block | None:
    """Collective. Improve the eigenvector x by solves at `pole`. None if the solver fails so near an eigenvalue."""
    try:
        for _ in range(ITERATIONS):
            [both] = solver.solve([pole if pole.imag else pole.real], [pencil.times_mass(x)])
            x = both @ np.array([[1, 0], [0, 1], [0, 1], [-1, 0]]) if pole.imag else both
            x = x * (1 / x.norm())
    except ConvergenceError:
        return None
    return x


def as_columns(vector: np.ndarray) -> np.ndarray:
    return np.column_stack([vector.real, vector.imag])


def moduli(vector: Block) -> np.ndarray:
    return np.hypot(*vector.local.T)[:, None]


def inner(left: Block, right: Block) -> complex:
    """Collective. leftᴴ right."""
    products = left.T @ right
    return complex(np.trace(products), products[0, 1] - products[1, 0])


def beyond(value: complex, error: float) -> complex:
    """The value, mirrored into the upper half-plane, with any part that is within the `error` set to zero."""
    return complex(*(part if abs(part) > error else 0.0 for part in (value.real, abs(value.imag))))


def written(value: complex) -> str:
    return f"{value.real:.6g} ± {value.imag:.6g}i" if value.imag else f"{value.real:.6g}"


def _magnitudes(matrix: Matrix, vector: Block) -> np.ndarray:
    """Collective. This rank's rows of |matrix| |vector|, the scale of the rounding errors in their product."""
    sizes = vector.with_local(moduli(vector))
    if isinstance(matrix, SparseMatrix):
        return (abs(matrix) @ sizes).local
    samples = matrix @ (random_block(matrix.layout, 4, seed=16) * sizes.local)
    return np.linalg.norm(samples.local, axis=1, keepdims=True)
