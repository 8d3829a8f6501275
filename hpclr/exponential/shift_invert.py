"""The exponential action from a Krylov space of (σ E − A)⁻¹ E.

Arnoldi's process for that matrix, with the block W as one long vector, gives V and H. Then

    exp(τ E⁻¹ A) W ≈ ‖W‖ V exp(τ (σ I − H⁻¹)) e₁.

If E is singular, the process runs on the unknowns that it sees, and the result is put back on the constraints. What
drifts off them meanwhile is held at rest: otherwise it would give H the eigenvalue 0.

Van den Eshof and Hochbruck, Preconditioning Lanczos approximations to the matrix exponential, SIAM J. Sci. Comput. 27
(2006).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.errors import InputError
from hpclr.exponential.base import Action, Exponential, Substeps, longest_step
from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import expm
from hpclr.solves.pencil import Arnoldi, Pencil
from hpclr.solves.shifted import ShiftedSolver

MOST_STEPS = 48  # diffusion needs about 20; beyond twice that, a shorter step is cheaper
POLE_TIMES_STEP = 12  # σ τ, near the best for ten digits
POLE_RATIO = 4.0  # poles are rounded to its powers, so that nearby step sizes share a factorisation
SETTLED_STEPS = 2  # one small change can be an accident
MOST_PHASE = 1e3  # τ Im λ at the first attempt; it is halved from there as needed


@dataclass(frozen=True)
class ShiftInvert(Exponential):
    """Applies the matrix exponential by a shift-and-invert Krylov method, which suits very stiff problems.

    For diffusion, the number of iterations does not grow with the stiffness. The method factorises σ E − A, so A must
    be assembled. Pass it as the `exponential` of `Lie` or `Strang`, or use it alone through `action`.

    Parameters
    ----------
    tolerance : float
        The error of one application, relative to the result, in the Frobenius norm.

    Examples
    --------
    >>> flow = hpclr.ShiftInvert(1e-8).action(np.diag([-1.0, -2.0]))
    >>> print(flow(1.0, np.ones(2)).round(4))  # exp(−1) and exp(−2)
    [0.3679 0.1353]
    """

    name = "shift-invert"

    def bind(self, pencil: Pencil) -> Action:
        if not isinstance(pencil.A, SparseMatrix):
            raise InputError("shift-and-invert needs the entries of A; use Leja or MFN for a matrix-free A")
        solver, team = ShiftedSolver(pencil, slots=2), pencil.layout.team
        may_drift = pencil.singular and pencil.dimension < team.sum(pencil.singular.is_dynamic.sum())

        def attempt(tau: float, block: Block, tolerance: float) -> Block | None:
            pole = POLE_RATIO ** np.round(np.log(POLE_TIMES_STEP / tau) / np.log(POLE_RATIO))

            def inverted(W: Block) -> Block:
                kept = pencil.admissible(W) if may_drift else W
                [image] = solver.solve([pole], [pencil.times_mass(kept)])
                return pencil.dynamic_part(image + (W - kept) * (1 / pole) if may_drift else image)

            arnoldi = Arnoldi(inverted, pencil.dynamic_part(block), MOST_STEPS)
            coefficients, settled = np.zeros(0), 0
            while arnoldi.steps < MOST_STEPS:
                arnoldi.step()
                previous = np.append(coefficients, 0)
                coefficients = team.on_root(_first_column, arnoldi.H, solver.moved.get(pole, pole).real, tau)
                change, size = team.agree((np.linalg.norm(coefficients - previous), np.linalg.norm(coefficients)))
                settled = settled + 1 if change < max(tolerance, ROUNDING) * size < np.inf else 0
                if settled == SETTLED_STEPS or arnoldi.exhausted:
                    return pencil.admissible(arnoldi.combine(coefficients)) if np.isfinite(size) else None
            return None

        height = 0.0 if pencil.self_adjoint else pencil.box.height
        return Substeps(attempt, self.tolerance, longest_step(height / MOST_PHASE))


def _first_column(H: np.ndarray, pole: float, tau: float) -> np.ndarray:
    """The first column of exp(τ (σ − H⁻¹)), which stands for exp(τ E⁻¹ A)."""
    try:
        return expm(tau * (pole * np.eye(len(H)) - np.linalg.inv(H)))[:, 0]
    except (np.linalg.LinAlgError, ValueError):
        return np.full(len(H), np.nan)
