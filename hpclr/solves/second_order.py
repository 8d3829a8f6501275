"""Recognise M p'' + D p' + K p in a first-order pencil, or in its transpose, and solve with σ² M + σ D + K.

The unknowns may come in any order. Half of them are positions q = J p, whose rows say only that q' = J v for the
velocities v. All matrices here keep the order d: M, D and K lie in the rows and columns of the velocities.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import PolynomialSolver, complex_product


@dataclass(frozen=True)
class SecondOrder:
    """The matrices of a second-order system, as the module describes them.

    `position_mass` is E's diagonal in this rank's position rows, and 0 in the others.
    """

    M: SparseMatrix
    D: SparseMatrix
    K: SparseMatrix
    J: SparseMatrix
    position_mass: np.ndarray
    is_dual: bool  # the pencil is the transposed one, as in a regulator's equation

    @classmethod
    def of(cls, pencil: Pencil) -> SecondOrder | None:
        """Collective. The second-order system in the pencil or in its transpose, or None if there is none."""
        A, mass, layout = pencil.A, pencil.mass, pencil.layout
        if not isinstance(A, SparseMatrix) or layout.size % 2 or (mass and not mass.definite):
            return None
        if 2 * layout.team.sum(np.count_nonzero(A.diagonal())) > layout.size or A.symmetric:
            return None
        E = mass.E if mass else diagonal_matrix(layout, 1.0)
        return _recognised(A, E, False) or _recognised(A.T, E, True)

    def padded(self, matrix: SparseMatrix) -> SparseMatrix:
        """`matrix` with ones on the diagonal of the positions, so that it can be factorised."""
        ones = diagonal_matrix(matrix.layout, 1.0 * (self.position_mass[:, 0] > 0))
        return SparseMatrix(matrix.layout, matrix.rows + ones.rows, matrix.smooth)

    def inverse_pairing(self) -> SparseMatrix:
        """Collective. The matrix that undoes J: it takes the positions q = J p to p."""
        rows = self.J.T.rows.copy()
        rows.data = 1 / rows.data
        return SparseMatrix(self.J.layout, rows)


def _recognised(A: SparseMatrix, E: SparseMatrix, is_dual: bool) -> SecondOrder | None:
    """Collective. A position has one entry in its row of E, and one off the diagonal in its row of A."""
    layout, team = A.layout, A.layout.team
    is_position = (_entries(A) == 1) & (A.diagonal() == 0) & (_entries(E) == 1)
    if 2 * team.sum(np.count_nonzero(is_position)) != layout.size:
        return None
    J = A.scaled_rows(is_position / E.diagonal())
    J.rows.eliminate_zeros()
    if team.any((_entries(J.T) != ~is_position).any()):
        return None
    forces, velocities = A.scaled_rows(-1.0 * ~is_position), diagonal_matrix(layout, 1.0 * ~is_position)
    D, K, M = forces.times(velocities), forces.times(J), E.times(velocities)
    K.smooth = A.smooth and A.smooth * ~is_position[:, None]
    return SecondOrder(M, D, K, J, (is_position * E.diagonal())[:, None], is_dual)


def _entries(matrix: SparseMatrix) -> np.ndarray:
    """The number of entries that are not zero in each of this rank's rows."""
    return np.diff((matrix.rows != 0).indptr)


class SecondOrderSolver(PolynomialSolver):
    """Collective, as are all methods. As `ShiftedSolver`, by eliminating the positions.

    That leaves σ² M + σ D + K, which has a Cholesky factor for a real pole if its terms are symmetric and definite.
    """

    def __init__(self, form: SecondOrder, slots: int, exact: bool) -> None:
        self._form, self._unpair = form, form.inverse_pairing()
        D, K = (form.D.T, form.K.T) if form.is_dual else (form.D, form.K)
        self._per_mass = np.divide(1, form.position_mass, where=form.position_mass > 0, out=0 * form.position_mass)
        super().__init__((form.padded(K), D, form.M), form.K.symmetric and form.D.symmetric, slots, exact)

    @property
    def _is_dual(self) -> bool:
        return self._form.is_dual != self._is_transposed

    def solve_complex(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        self._prepare(poles)
        shifts = [self.moved.get(pole, pole if pole.imag else pole.real) for pole in poles]
        forces = list(map(self._force, shifts, blocks))
        return list(map(self._state, shifts, blocks, super().solve_complex(poles, forces)))

    def _resistance(self, shift: complex, v: Block) -> Block:
        """(σ M + D) v, with Dᵀ for the transposed pencil."""
        form = self._form
        return complex_product(form.M, v) * shift + complex_product(form.D.T if self._is_dual else form.D, v)

    def _velocity_part(self, b: Block) -> Block:
        return b * (self._form.position_mass == 0)

    def _force(self, shift: complex, b: Block) -> Block:
        """The right side for σ² M + σ D + K, from the right side b for σ E − A."""
        if self._is_dual:
            return complex_product(self._form.J.T, b) + self._velocity_part(b) * shift
        return self._velocity_part(b) + self._resistance(shift, complex_product(self._unpair, b * self._per_mass))

    def _state(self, shift: complex, b: Block, p: Block) -> Block:
        """The solution with σ E − A, from the solution p with σ² M + σ D + K."""
        if self._is_dual:
            return p + complex_product(self._unpair.T, self._resistance(shift, p) - b) * self._per_mass
        return complex_product(self._form.J, p) + p * shift - complex_product(self._unpair, b * self._per_mass)
