"""The energy of a structure as the inner product of its basis.

With K̃ = K + s D + s² M, it is pᵀ K̃ p + vᵀ M v, or in the dual pencil pᵀ K̃⁻¹ p + vᵀ M v. Damping only takes energy away,
in every subspace too. So the projection is stable, where that in any diagonal inner product has spurious growing modes.

The small shift s gives rigid motions a length. It also keeps the rounding of K̃ w below the tolerance for a smooth w,
where that of K w on a fine mesh is not.
"""

from __future__ import annotations

import copy
import functools

import numpy as np

from hpclr.accuracy import SOLVE_SHARE
from hpclr.equations.definite import is_semidefinite
from hpclr.linalg.block import Block, zeros
from hpclr.linalg.sparse import SparseMatrix
from hpclr.linalg.structure import Pieces, Structure
from hpclr.small.matrices import EPS
from hpclr.solves.backends import PREFIX
from hpclr.solves.choice import Choice
from hpclr.solves.definiteness import is_proved_definite
from hpclr.solves.metric import Metric
from hpclr.solves.second_order import SecondOrderSolver

SHIFTS = 30.0 ** np.arange(4)  # factors on s, tried in turn where K is indefinite


class Energy:
    """Collective. The `shift` s, the `stiffness` K̃, and a `solver` for the symmetric part of σ² M + σ D + K."""

    def __init__(self, structure: Structure, horizon: float, slots: int) -> None:
        symmetric = copy.copy(structure)
        symmetric.D = structure.D if structure.D.symmetric else structure.D.with_transpose(1 / 2, 1 / 2)
        self.structure, self.damping, self.horizon = structure, symmetric.D, horizon
        counts = range(slots, 0, -1)
        self.slots = next((count for count in counts if Choice(structure.K, count, PREFIX).factorisation), slots)
        self.solver = SecondOrderSolver(symmetric, self.slots, exact=True)

    @classmethod
    def of(cls, structure: Structure, horizon: float, rtol: float, slots: int) -> Energy | None:
        """The energy of a structure. None unless K is symmetric, and K̃ is definite for some small s."""
        if not structure.K.symmetric:
            return None
        of_mesh, highest = structure.squared_frequencies
        square = of_mesh * min(EPS / (SOLVE_SHARE * rtol), EPS**0.25) or highest * EPS
        least = structure.team.agree(max(np.sqrt(square), 1 / horizon) or 1.0)
        energy = cls(structure, horizon, slots)
        return energy if any(energy._take(least * factor) for factor in SHIFTS) else None

    def _take(self, shift: float) -> bool:
        K, M, solver = self.structure.K, self.structure.M, self.solver
        self.shift, self.stiffness = (
            shift,
            SparseMatrix(K.layout, K.rows + shift * self.damping.rows + shift**2 * M.rows),
        )
        if self.structure.team.any((self.stiffness.diagonal() <= 0).any()):
            return False
        is_proved = solver.is_definite(shift) or solver.is_iterative or is_proved_definite(self.stiffness)
        return (is_proved or is_semidefinite(self.stiffness, K.layout)) and shift not in solver.moved

    def displacement(self, force: Block) -> Block:
        """K̃⁻¹ `force`."""
        return self.solver.displacements([self.shift], [force])[0] if force.shape[1] else zeros(force.layout)

    def is_passive(self, horizon: float) -> bool:
        """Whether it is proved that D and the added states let no mode grow; for a steady state, that D damps all."""
        structure, D = self.structure, self.damping
        if _has_loop(structure):
            return False
        if (factors := structure.rayleigh) and min(factors) >= 0:
            return horizon < np.inf or max(*factors, structure.damping_ratio) > 0
        if horizon < np.inf and is_semidefinite(D, D.layout):
            return True
        return is_proved_definite(SparseMatrix(D.layout, D.rows + structure.M.rows / horizon))


def _has_loop(structure: Structure) -> bool:
    """Collective. Whether an added state that senses the structure also drives it, if only through others."""
    drives, *senses = (np.diag(M.T @ M) > 0 for M in (structure.F, structure.G_p, structure.G_v))
    reached, links = senses[0] | senses[1], (structure.A_z != 0) | (structure.E_z != 0)
    for _ in range(structure.added):
        reached = reached | links[:, reached].any(axis=1)
    return bool((reached & drives).any())


class EnergyMetric(Metric):
    """Collective. The energy inner product, for a basis that holds the modes with no positive stiffness.

    `is_complete` says that the basis holds all such modes.
    """

    by_mass = False

    def __init__(self, energy: Energy, is_complete: bool) -> None:
        self._energy, self._is_complete, structure = energy, is_complete, energy.structure
        M, stiffness = (Block(matrix.layout, matrix.diagonal()[:, None]) for matrix in (structure.M, energy.stiffness))
        of_positions = stiffness.with_local(stiffness.local ** (-1 if structure.is_dual else 1))
        pieces = Pieces(of_positions * np.abs(structure.position_scale(False)), M, np.ones((structure.added, 1)))
        self.weights = self.scales = np.sqrt(np.abs(structure.T.join(pieces, are_rows=True).local))

    @functools.cached_property
    def is_passive(self) -> bool:
        """Whether it is proved that no mode outside the basis grows; for a steady state, that they all decay."""
        return self._is_complete and self._energy.is_passive(self._energy.horizon)

    def __matmul__(self, block: Block) -> Block:
        energy, structure = self._energy, self._energy.structure
        p, v, z = structure.split(block)
        force = energy.displacement(p) if structure.is_dual else energy.stiffness @ p
        return structure.T.join(Pieces(force, structure.M @ v, z), are_rows=True)
