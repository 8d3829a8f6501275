"""The exponential action from a Krylov space of (σ E − A)⁻¹ E."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.errors import InputError
from hpclr.exponential.base import Action, Exponential, Substeps
from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import expm
from hpclr.solves.pencil import Arnoldi, Pencil
from hpclr.solves.shifted import ShiftedSolver

MOST_STEPS = 48


@dataclass(frozen=True)
class ShiftInvert(Exponential):
    """Shift-and-invert Krylov. For diffusion its cost does not grow with τ‖A‖, and it never solves with E."""

    name = "shift-invert"

    def bind(self, pencil: Pencil) -> Action:
        if not isinstance(pencil.A, SparseMatrix):
            raise InputError("shift-and-invert needs the entries of A; use Leja or MFN for a matrix-free A")
        solver, team = ShiftedSolver(pencil, slots=2), pencil.layout.team

        def attempt(tau: float, block: Block, tolerance: float) -> Block | None:
            pole = 4.0 ** np.round(np.log(12 / tau) / np.log(4))  # nearby step sizes share a factorisation
            arnoldi = Arnoldi(lambda W: solver.solve([pole], [pencil.times_mass(W)])[0], block, MOST_STEPS)
            coefficients, settled = np.zeros(0), 0
            while arnoldi.steps < MOST_STEPS:
                arnoldi.step()
                previous = np.append(coefficients, 0)
                coefficients = team.on_root(_first_column, arnoldi.H, solver.moved.get(pole, pole).real, tau)
                change, size = team.agree((np.linalg.norm(coefficients - previous), np.linalg.norm(coefficients)))
                settled = settled + 1 if change < max(tolerance, 1e-13) * size < np.inf else 0
                if settled == 2 or arnoldi.exhausted:
                    return arnoldi.combine(coefficients) if np.isfinite(size) else None
            return None

        height = 0.0 if pencil.self_adjoint else pencil.box.height
        return Substeps(attempt, self.tolerance, 1e3 / max(height, 1e-300))


def _first_column(H: np.ndarray, pole: float, tau: float) -> np.ndarray:
    """Of exp(τ (σ − H⁻¹)), which stands for exp(τ E⁻¹ A)."""
    try:
        return expm(tau * (pole * np.eye(len(H)) - np.linalg.inv(H)))[:, 0]
    except (np.linalg.LinAlgError, ValueError):
        return np.full(len(H), np.nan)
