"""K-PIK, the extended Krylov method for Ã X + X Ãᵀ + C = 0, where Ã = h E⁻¹ A − I / 2.

For C = B Bᵀ, an orthonormal V spans B, Ã⁻¹ B, Ã B, Ã⁻² B, …, and X = V Y Vᵀ solves the Galerkin equation

    H Y + Y Hᵀ + Vᵀ C V = 0,  where H = Vᵀ Ã V.

Simoncini, A new iterative method for solving large-scale Lyapunov matrix equations, SIAM J. Sci. Comput. 29 (2007).
"""

from __future__ import annotations

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, columns, join, random_block, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import extended, new_directions, outside
from hpclr.linalg.sparse import SparseMatrix, identity_rows
from hpclr.methods.stepping.scheme import PROBES
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.matrices import frobenius
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

MOST_ITERATIONS = 100  # only ends a solve that stagnates
NEGATIVE = 1e-6  # a negative eigenvalue above this share of Y is no rounding
DEFLATION = 1e-15  # a new direction below this share of Ã V is rounding
SINGULAR = 1e12  # ‖Y‖ / ‖C‖ beyond which two eigenvalues of Ã add up to zero, to working precision


def small_lyapunov(H: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, bool]:
    """Y with H Y + Y Hᵀ + C = 0, for a C that starts with the diagonal `sources`; and whether H is stable."""
    solver = LyapunovSolver(H)
    return solver.solve(np.diag(np.pad(sources, (0, len(H) - len(sources))))), solver.abscissa < 0


def _reverses_sign(H: np.ndarray, sources: np.ndarray) -> bool:
    """Whether an unstable mode of H matters: then a semidefinite C gives an indefinite Y."""
    values = np.linalg.eigvalsh(small_lyapunov(H, np.abs(sources))[0])
    return bool(values[0] < -NEGATIVE * np.abs(values).max())


class KPIK:
    """Collective, as are all methods. The solver for one step size `h`, whose matrix is factorised once."""

    def __init__(self, pencil: Pencil, h: float, tol: float, most: int) -> None:
        self._pencil, self._h, self._tol, self._most = pencil, h, tol, most
        self._team, self._solver = pencil.layout.team, ShiftedSolver(pencil, 1)
        self._norm = self._frobenius_norm()

    def _times(self, block: Block) -> Block:
        return self._h * (self._pencil @ block) - 0.5 * block

    def _inverse_times(self, block: Block) -> Block:
        """Ã⁻¹ `block`, up to a factor, which the span ignores."""
        if not width(block):
            return block
        return self._solver.solve([0.5 / self._h], [self._pencil.times_mass(block)])[0]

    def _frobenius_norm(self) -> float:
        """‖Ã‖_F. Random probes estimate it where E⁻¹ A is dense."""
        layout, explicit = self._pencil.layout, self._pencil.explicit
        if explicit is None:
            return self._times(random_block(layout, PROBES, seed=11)).norm() / PROBES**0.5
        identity = identity_rows(layout.start, layout.stop, layout.size)
        return SparseMatrix(layout, self._h * explicit.rows - identity / 2).norm()

    def solve(self, C: LowRank) -> LowRank:
        """X = V Y Vᵀ, uncompressed. C has an orthonormal factor and a diagonal S, of either sign."""
        if C.rank == 0:
            return C
        sources, team = np.diag(C.S), self._team
        V, H, remainder = columns(C.U, slice(0)), np.zeros((0, 0)), columns(C.U, slice(0))
        forward = backward = C.U
        ratio = np.inf
        for _ in range(MOST_ITERATIONS):
            backward = new_directions(extended(V, forward), self._inverse_times(backward))
            added = extended(forward, backward)
            if not width(added) or width(V) + width(added) > self._most:
                break
            # Ã V = V H + remainder holds throughout, so deflation and inexact solves cannot falsify the residual.
            V, image, below = extended(V, added), self._times(added), added.T @ remainder
            beside = V.T @ image
            H = np.hstack([np.vstack([H, below]), beside])
            fresh = outside(V, image - V @ beside)
            remainder = join([remainder - added @ below, fresh])
            Y, stable = team.on_root(small_lyapunov, H, sources)
            ratio = self._backward_error(remainder, Y, sources)
            if ratio <= self._tol:
                singular = team.agree(frobenius(Y) > SINGULAR * frobenius(sources))
                if singular or (not stable and team.on_root(_reverses_sign, H, sources)):
                    raise ConvergenceError(
                        f"a backward Euler step of {self._h:g} is too long for the growing modes of A; take more steps"
                    )
                return LowRank(V, Y)
            forward = new_directions(V, columns(fresh, slice(width(forward))), DEFLATION * image.norm())
        raise ConvergenceError(
            f"K-PIK did not converge: with {width(V)} columns its scaled residual is {ratio:.1e}, above "
            f"tol = {self._tol:g}; raise tol or take more steps"
        )

    def _backward_error(self, remainder: Block, Y: np.ndarray, sources: np.ndarray) -> float:
        """‖residual‖₂ / (2 ‖Ã‖_F ‖Y‖_F + ‖B‖_F²) for C = B Bᵀ. The residual has the 2-norm of `remainder` Y."""
        if not np.isfinite(Y).all():  # a projected equation can be singular where the whole one is not
            return np.inf
        scaled = remainder @ (Y / (2 * self._norm * frobenius(Y) + np.abs(sources).sum()))
        return self._team.on_root(lambda gram: float(np.sqrt(abs(np.linalg.eigvalsh(gram)[-1]))), scaled.T @ scaled)
