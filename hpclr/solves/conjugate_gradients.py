"""CG for all columns of a block at once, preconditioned by symmetric Gauss–Seidel.

Hestenes and Stiefel, Journal of Research of the National Bureau of Standards 49 (1952).
"""

from __future__ import annotations

import numpy as np

from hpclr.linalg.block import Block, random_block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel import profile
from hpclr.solves.accuracy import NEGLIGIBLE
from hpclr.solves.smoother import Smoother

MOST_ITERATIONS = 600  # a mass matrix needs a dozen or two, and a Laplacian on a cube about its points a side
MOST_ENERGY_GROWTH = 1e6  # of rᵀ D⁻¹ r; only a nearly singular matrix lets it grow more


def random_right_side(M: SparseMatrix) -> Block:
    """A right side on which CG converges only if M is definite.

    It has a part in every eigenvector, and CG cannot shrink the parts whose eigenvalues are not positive.
    """
    return random_block(M.layout, 1, seed=3) * np.sqrt(M.diagonal()[:, None])


def conjugate_gradients(
    M: SparseMatrix, smoother: Smoother, block: Block, most: int = MOST_ITERATIONS, rtol: float = NEGLIGIBLE
) -> Block | None:
    """Collective. M⁻¹ `block`, or None if M is indefinite, nearly singular or needs over `most` iterations.

    With the preconditioner D, both √(rᵀ D⁻¹ r) and ‖D⁻¹ r‖ must fall by the factor `rtol`. The first alone would not
    do: a few huge rows, as of a penalty, can hold all of it.
    """

    def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return M.layout.team.sum(np.einsum("ij,ij->j", left, right))

    with profile.SOLVE:
        residual, solution = np.array(block.local, order="C"), np.zeros(block.local.shape)
        scaled = smoother.symmetric_sweep(residual)
        direction = scaled.copy()
        first_energy = energy = dots(residual, scaled)
        row_goal = rtol**2 * dots(scaled, scaled)
        for _ in range(most):
            active = energy > rtol**2 * first_energy
            if not active.any():
                active = dots(scaled, scaled) > row_goal
            if not active.any():
                return block.with_local(solution)
            image = M.kernel.multiply(direction)
            curvature = dots(direction, image)
            if (
                not (curvature[active] > 0).all()
                or not (energy[active] < MOST_ENERGY_GROWTH * first_energy[active]).all()
            ):
                return None
            length = np.divide(energy, curvature, out=np.zeros_like(energy), where=active)
            solution += length * direction
            image *= length
            residual -= image
            scaled = smoother.symmetric_sweep(residual)
            previous, energy = energy, dots(residual, scaled)
            direction *= np.divide(energy, previous, out=np.zeros_like(energy), where=active)
            direction += scaled
    return None
