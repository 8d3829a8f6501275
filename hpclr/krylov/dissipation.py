"""Proofs that an open loop does not grow, which cost less than a search for its modes."""

from __future__ import annotations

import numpy as np

from hpclr.krylov.modes import HARMLESS, may_grow
from hpclr.krylov.structure.energy import EnergyMetric
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.small.matrices import EPS
from hpclr.solves.definiteness import is_proved_definite
from hpclr.solves.iterative import DirectionSolver
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

CLEAR = 1e3 * EPS  # of the spectral radius: the least decay that rounding cannot feign


def is_dissipative(pencil: Pencil, metric: Metric, solver: DirectionSolver, horizon: float) -> bool:
    """Collective. True if the open loop is proved not to grow.

    The proof is Gershgorin's theorem, a structure's energy, or the definiteness of σ E − (A + Aᵀ) / 2.
    """
    A, mass = pencil.A, pencil.mass
    if isinstance(metric, EnergyMetric):
        return metric.is_passive
    if not may_grow(pencil, horizon):
        return True
    if not isinstance(solver, ShiftedSolver) or (mass and not mass.definite):
        return False
    assert isinstance(A, SparseMatrix)
    harmless = np.log(HARMLESS) / horizon
    held = solver.poles if pencil.self_adjoint and not solver.is_iterative else []
    if held and not held[0].imag and held[0].real <= harmless:
        return solver.is_definite(held[0].real)
    E = mass.E if mass else diagonal_matrix(A.layout, 1.0)
    shift = A.layout.team.agree(harmless or -CLEAR * pencil.radius)
    return is_proved_definite(SparseMatrix(A.layout, shift * E.rows - A.with_transpose(1 / 2, 1 / 2).rows))
