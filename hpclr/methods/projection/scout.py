"""Guard against modes that grow or that ring for long.

If the data barely excite one, it can stay invisible until a solution seems converged, and still dominate it at T.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hpclr.linalg.block import join, random_block, width
from hpclr.linalg.qr import EPS
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.projection.basis import Basis
from hpclr.methods.projection.poles import SLOTS, outer_poles
from hpclr.small.matrices import expm, frobenius
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

DEPTH = 25
LONGEST_LIFE = 1e5  # for a steady state: how much slower an unseen mode may decay than the slowest one in the basis
HARMLESS = 400.0  # growth up to this shows in the comparison of successive solutions


def may_grow(pencil: Pencil, horizon: float) -> bool:
    """Collective. False if Gershgorin's theorem rules out more than harmless growth."""
    return pencil.explicit is None or pencil.gershgorin.right > np.log(HARMLESS) / horizon + 8 * EPS * pencil.radius


def scout(
    pencil: Pencil, metric: Metric, solver: ShiftedSolver, poles: list[complex], horizon: float
) -> tuple[Basis, float]:
    """Collective. A small rational Krylov basis, and how much exp(t E⁻¹ A) grows on it up to the horizon."""
    basis = Basis(pencil, metric, min(DEPTH, pencil.layout.size), {})
    basis.extend(metric.scaled(random_block(pencil.layout, 1, seed=11), -1), drop=0.0)
    while basis.size < basis.most and width(right_side := basis.residual(1)[0]):
        if not basis.extend(join(solver.solve(poles, [right_side] * len(poles))), drop=1e-9):
            break
    return basis, pencil.layout.team.on_root(_growth, basis.H, horizon)


def growth_of(pencil: Pencil, horizon: float) -> float:
    """Collective. As `scout`, for a caller with no solver of its own. 1 if it is harmless or A is matrix-free."""
    if not isinstance(pencil.A, SparseMatrix) or not may_grow(pencil, horizon):
        return 1.0
    low, high = pencil.layout.team.agree(outer_poles(pencil.radius, horizon))
    poles = list(np.geomspace(low.real, high.real, SLOTS))
    growth = scout(pencil, Metric(pencil), ShiftedSolver(pencil, SLOTS, exact=False), poles, horizon)[1]
    return growth if growth > HARMLESS else 1.0


def rightmost(H: np.ndarray) -> float:
    """The largest real part of an eigenvalue, or a negative bound on it, plus the rounding error."""
    bound, rounding = np.linalg.eigvalsh((H + H.T) / 2).max(), EPS * frobenius(H)
    return float(bound if bound < -rounding else np.linalg.eigvals(H).real.max()) + rounding


def _growth(H: np.ndarray, horizon: float) -> float:
    if horizon == np.inf:
        return np.inf if rightmost(H) >= 0 else 1.0
    sizes = [np.abs(expm(share * horizon * H)).sum(axis=0).max() for share in (1 / 16, 1 / 4, 1)]
    return float(np.nan_to_num(sizes, nan=1e100, posinf=1e100).max())


def unseen_resonance(H: np.ndarray, coupling: np.ndarray, start: np.ndarray, horizon: float, height: float) -> float:
    """The most that an undamped mode outside the basis, of frequency ω ≤ `height`, could add to ‖Y‖ by the horizon.

    The data excite such a mode by no more than the residual of the projection's frequency response at iω.
    """
    triangle, Z = scipy.linalg.schur(H, output="complex")
    if horizon == np.inf:
        horizon = LONGEST_LIFE / max(np.abs(np.diag(triangle).real).min(), EPS * frobenius(H))
    inputs, outputs, identity = Z.conj().T @ start, coupling @ Z, np.eye(len(H))
    points = 1 / horizon + 1j * np.geomspace(min(1 / horizon, height), height, 40)
    residual = max(frobenius(outputs @ scipy.linalg.solve_triangular(s * identity - triangle, inputs)) for s in points)
    return residual**2 * horizon if residual > 1e-7 * frobenius(start) else 0.0
