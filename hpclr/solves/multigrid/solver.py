"""Solves with Σ σᵏ Mₖ for several poles at once: GMRES on the block as one long vector, preconditioned by a V-cycle.

All columns share each pass over a matrix and each message, and a new pole needs no set-up but on the coarsest level.
PETSc's solvers take one column and one matrix at a time, and no complex σ.

GMRES keeps its preconditioned vectors, as in Saad, SIAM Journal on Scientific Computing 14 (1993).
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg.blas import dgemv

from hpclr.linalg.block import Block, column_norms
from hpclr.linalg.sweep import Shifts
from hpclr.parallel import profile
from hpclr.parallel.layout import move_rows
from hpclr.parallel.team import Team
from hpclr.small.matrices import EPS
from hpclr.solves.accuracy import ROUGH_RTOL
from hpclr.solves.ksp import MOST_ITERATIONS
from hpclr.solves.multigrid.hierarchy import Hierarchy

RESTART = 20  # steps of GMRES, each of which keeps two blocks
AT_ONCE = 8  # real columns that are solved for together; a wider block is little faster for each
LEAST_PROGRESS = 0.5  # a restart that leaves more of the residual has stalled
ROUNDING = 20 * EPS  # the error of a row's product with x, relative to its diagonal term


class MultigridSolver:
    """Collective, as are all methods. `cycles` counts one for each real column, and at least four for a block."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, self._layout, self.cycles = hierarchy, hierarchy.matrix.layout, 0
        self._inverse = functools.lru_cache(AT_ONCE)(hierarchy.coarsest_inverse)  # a block has no more poles

    def solve(self, poles: np.ndarray, right_sides: np.ndarray, accuracy: float) -> np.ndarray | None:
        """Each column with its pole, to this relative residual or as far as rounding allows. None on a failure.

        The poles are complex if the right sides are.
        """
        solutions, scales, count = [], self._hierarchy.scales[:, None], AT_ONCE * 8 // right_sides.itemsize
        with profile.SOLVE, np.errstate(all="ignore"):
            for first in range(0, len(poles), count):
                self._poles = poles[first : first + count]
                self._shifts = Shifts.of(self._poles)
                b = np.multiply(right_sides[:, first : first + count], scales, order="C")
                norms = column_norms(Block(self._layout, np.abs(b)))
                b /= np.where(norms, norms, 1)
                if (x := self._restarted(b, accuracy)) is None:
                    return None
                x *= norms
                solutions.append(np.multiply(x, scales, out=x))
        return solutions[0] if len(solutions) == 1 else np.hstack([right_sides[:, :0], *solutions])

    def _restarted(self, b: np.ndarray, accuracy: float) -> np.ndarray | None:
        """Restarted GMRES. Near rounding errors its recurrence understates the residual, which is then recomputed."""
        matrix = self._hierarchy.matrix
        residual, size = b, self._norm(b)
        # Artificial diffusion may reach other ghosts than the matrix does.
        x = np.zeros((max(matrix.height, self._hierarchy.levels[0].smoother.height), b.shape[1]), b.dtype)
        for _ in range(MOST_ITERATIONS // RESTART):
            if size <= accuracy or (self._improve(x, residual, accuracy) <= accuracy and accuracy > ROUGH_RTOL):
                return x[: len(b)]
            residual, before = matrix.residual(b, x, np.empty_like(b), self._shifts), size
            size = self._norm(residual)
            if size <= accuracy or size <= self._rounding(x[: len(b)]) < np.inf:
                return x[: len(b)]
            if not size < LEAST_PROGRESS * before:
                break
        return None

    def _rounding(self, x: np.ndarray) -> float:
        """The norm of the rounding errors in the residual of x, below which that cannot fall."""
        return ROUNDING * self._norm(x * self._hierarchy.matrix.diagonal(np.abs(self._poles)))

    def _norm(self, values: np.ndarray) -> float:
        return Block(self._layout, values.view(float)).norm()

    def _improve(self, x: np.ndarray, residual: np.ndarray, goal: float) -> float:
        """Add to x what one restart finds. Returns the norm of the residual that this should leave."""
        hierarchy, team, size = self._hierarchy, self._layout.team, self._norm(residual)
        # Pages count only once they are used.
        directions, vectors = np.empty((RESTART, *x.shape), x.dtype), np.empty((RESTART + 1, *residual.shape), x.dtype)
        flat, spare = vectors.reshape(RESTART + 1, -1).view(float), hierarchy.levels[0].spare_array(residual)
        H, first = np.eye(RESTART + 1, RESTART), size * np.eye(RESTART + 1)[0]
        np.multiply(residual, 1 / size, out=vectors[0])
        for steps in range(1, RESTART + 1):
            # What the cycle leaves of a vector is far from that vector, so that one pass orthogonalises it.
            z = self._cycle(0, vectors[steps - 1], directions[steps - 1], spare)
            hierarchy.matrix.residual(vectors[steps - 1], z, vectors[steps], self._shifts)
            H[:steps, steps - 1] -= _take_out(team, flat[:steps], flat[steps])
            H[steps, steps - 1] = -(length := self._norm(vectors[steps]))
            weights, left = team.agree(_least_squares(H[: steps + 1, :steps], first[: steps + 1]))
            if not (left > goal and length):
                break
            flat[steps] *= 1 / length
        self.cycles += steps * max(len(self._shifts.real), AT_ONCE // 2)
        x += (weights @ directions[:steps].reshape(steps, -1).view(float)).view(x.dtype).reshape(x.shape)
        return left

    def _cycle(self, depth: int, b: np.ndarray, x: np.ndarray, spare: np.ndarray) -> np.ndarray:
        """One V-cycle for b from the level `depth` down, into the work array x."""
        levels, shifts = self._hierarchy.levels, self._shifts
        smoother, interpolation, restriction = levels[depth]
        if depth == len(levels) - 1 and self._hierarchy.has_dense_level:
            layout = smoother.layout
            whole = move_rows(layout.team, b, layout.ranges, np.outer(np.diff(layout.offsets) > 0, [0, layout.size]))
            for pole in dict.fromkeys(self._poles.tolist()) if len(b) else ():
                x[: len(b), self._poles == pole] = self._inverse(pole) @ whole[:, self._poles == pole]
            return x
        smoother.forward(b, x, shifts)
        if restriction and interpolation:
            smoother.residual_after_forward(x, spare, shifts)
            coarse_b, coarse = restriction.times(spare), levels[depth + 1]
            coarse_x = self._cycle(depth + 1, coarse_b, coarse.smoother.work_array(b), coarse.spare_array(b))
            interpolation.add_product(x, coarse_x[: len(coarse_b)])
        smoother.backward(b, x, spare, shifts)
        return x


def _take_out(team: Team, known: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Collective. Remove from `vector`, in place, its parts along the orthonormal rows of `known`, and return those."""
    overlaps = team.sum(known @ vector)
    if vector.size:
        dgemv(-1.0, known.T, overlaps, 1.0, vector, overwrite_y=True)
    return overlaps


def _least_squares(H: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
    """The y that minimises ‖H y − b‖, and that norm. NaN if H is not finite."""
    if not np.isfinite(H).all():
        return np.full(H.shape[1], np.nan), np.nan
    weights = np.linalg.lstsq(H, b, rcond=None)[0]
    return weights, float(np.linalg.norm(H @ weights - b))
