"""Confirm an eigenvalue on the full matrices, by inverse iteration from both sides.

With a right vector x and a left one w, the value is λ = wᵀ A x / wᵀ E x. To first order its error is at most

    |w|ᵀ (|A x − λ E x| + rounding) / |wᵀ E x|,

which is taken row by row, so that the units of the states do not matter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, random_block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import EPS
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

ROUNDING = 50 * EPS  # the backward error of a converged eigenpair
CONVERGED = 1e5  # times that: the most at which first-order theory is trusted
BESIDE = 1e-6  # the relative distance of a pole from the eigenvalue that it is to single out
POLES, ITERATIONS = 3, 3  # each pole lies beside the last value, so that a rough guess converges too
WELL_CONDITIONED = 1e4


class Eigenvalue(NamedTuple):
    value: complex
    error: float
    is_sharp: bool  # it is well conditioned, and its error is that of rounding

    def __str__(self) -> str:
        real, imaginary = (part if abs(part) > self.error else 0.0 for part in (self.value.real, abs(self.value.imag)))
        if not self.is_sharp:
            real, imaginary = self.value.real, abs(self.value.imag)
        return f"{real:.6g} ± {imaginary:.6g}i" if imaginary else f"{real:.6g}"


def eigenvalue_near(pencil: Pencil, guess: complex) -> Eigenvalue | None:
    """Collective. None if the iteration does not converge, or the linear solver fails so near an eigenvalue."""
    pencils = [pencil] if pencil.self_adjoint else [pencil, Pencil(pencil.A.T, pencil.mass and pencil.mass.T)]
    solvers = [ShiftedSolver(each, slots=1, exact=False) for each in pencils]
    vectors = [random_block(pencil.layout, 1, seed=30).local.astype(complex)] * len(pencils)
    found = None
    for _ in range(POLES):
        pole = guess + (max(BESIDE * abs(guess), ROUNDING * pencil.radius) or 1.0)
        try:
            vectors = [_iterated(*each, pole) for each in zip(pencils, solvers, vectors, strict=True)]
        except ConvergenceError:
            break
        guess, found = _assessed(pencil, vectors[0], vectors[-1])
        if not np.isfinite(guess) or (found and found.is_sharp):
            break
    return found


def _block(pencil: Pencil, vector: np.ndarray) -> Block:
    return Block(pencil.layout, np.hstack([vector.real, vector.imag]))


def _complex(block: Block) -> np.ndarray:
    """From the real and imaginary parts of a vector, or from those of the solutions for both parts."""
    return block.local @ np.array([[1], [1j], [1j], [-1]])[: block.shape[1]]


def _iterated(pencil: Pencil, solver: ShiftedSolver, vector: np.ndarray, pole: complex) -> np.ndarray:
    for _ in range(ITERATIONS):
        [solution] = solver.solve([pole if pole.imag else pole.real], [pencil.times_mass(_block(pencil, vector))])
        vector = _complex(solution)
        vector = vector / _block(pencil, vector).norm()
    return vector


def _assessed(pencil: Pencil, x: np.ndarray, w: np.ndarray) -> tuple[complex, Eigenvalue | None]:
    """The quotient, and the eigenvalue if x has converged."""
    layout, team, A = pencil.layout, pencil.layout.team, pencil.A
    assert isinstance(A, SparseMatrix)

    def dot(left: np.ndarray, right: np.ndarray) -> np.complex128:
        product = np.sum(left * right)
        return np.complex128(complex(*team.sum([product.real, product.imag])))

    def magnitudes(matrix: SparseMatrix) -> np.ndarray:
        return (SparseMatrix(layout, abs(matrix.rows)) @ Block(layout, np.abs(x))).local

    Ax, Ex = _complex(A @ _block(pencil, x)), _complex(pencil.times_mass(_block(pencil, x)))
    overlap = dot(w, Ex)
    value = complex(dot(w, Ax) / overlap)
    residual = np.abs(Ax - value * Ex)
    rounding = ROUNDING * (magnitudes(A) + abs(value) * (magnitudes(pencil.mass.E) if pencil.mass else np.abs(x)))
    rounding += EPS**2 * pencil.radius * np.abs(Ex)  # a zero row has no rounding, but x never gets quite there
    shift, floor, condition = (
        float(dot(np.abs(w), part).real / abs(overlap)) for part in (residual, rounding, np.abs(Ex))
    )
    has_converged = Block(layout, residual).norm() <= CONVERGED * Block(layout, rounding).norm()
    found = Eigenvalue(value, shift + floor, shift <= floor and condition < WELL_CONDITIONED)
    return team.agree((value, found if has_converged else None))
