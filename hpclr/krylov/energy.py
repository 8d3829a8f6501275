"""The energy of a second-order system as the inner product of its basis.

With K̃ = K + s² M, it is pᵀ K̃ p + vᵀ M v, or for the transposed pencil yᵀ K̃⁻¹ y + vᵀ M v, where y is the momentum.
Damping only takes energy away, in every subspace too. So the projection is stable and nearly normal, where that in
any diagonal inner product has spurious growing modes. The small shift s gives rigid motions a length.
"""

from __future__ import annotations

import numpy as np

from hpclr.equations.definite import is_semidefinite
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, random_block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.definiteness import is_proved_definite
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil
from hpclr.solves.second_order import SecondOrder
from hpclr.solves.shifted import PolynomialSolver

LEAST_SHIFT = 1e-7  # of the highest frequency: its square just outweighs the rounding of K
MOST_SPREAD = 1e6  # of the frequencies; beyond this a steady state has rigid motions, which need a longer length
INVERSE_ITERATIONS = 3  # give the lowest frequency to within a small factor


class EnergyMetric(Metric):
    """Collective. `spread` is the ratio of the highest frequency to the lowest, by which products lose digits."""

    def __init__(self, form: SecondOrder, shift: float, solver: PolynomialSolver, spread: float) -> None:
        self._form, self._shift, self.spread, self.by_mass = form, shift, spread, False
        self._solver = solver if form.is_dual else None
        self._stiffness = SparseMatrix(form.K.layout, form.K.rows + shift**2 * form.M.rows)
        self._unpair = form.J.T if form.is_dual else form.inverse_pairing()
        self._scale = form.position_mass if form.is_dual else 1.0
        diagonal = form.padded(self._stiffness).diagonal()[:, None] ** (-1 if form.is_dual else 1)
        squares = SparseMatrix(form.K.layout, self._unpair.T.rows.power(2))
        of_positions = (squares @ Block(form.K.layout, diagonal)).local * self._scale**2
        self.weights = np.sqrt(of_positions + form.M.diagonal()[:, None])

    def __matmul__(self, block: Block) -> Block:
        p = self._unpair @ (block * self._scale)
        force = self._solver.solve([self._shift**2], [p])[0] if self._solver else self._stiffness @ p
        return (self._unpair.T @ force) * self._scale + self._form.M @ block

    def is_dissipative(self, horizon: float) -> bool:
        """Whether it is proved that no mode grows much within the horizon; for a steady state, that all decay."""
        D, M, layout = self._form.D, self._form.M, self._form.M.layout
        D = D.with_transpose(1 / 2, 1 / 2)
        if horizon < np.inf and is_semidefinite(D, layout):
            return True
        slack = 1 / horizon or -(LEAST_SHIFT**2) * _largest_ratio(D, M)
        return is_proved_definite(self._form.padded(SparseMatrix(layout, D.rows + slack * M.rows)))


def energy_metric(pencil: Pencil, horizon: float) -> EnergyMetric | None:
    """Collective. None unless the pencil is of second order, with a K̃ that is proved definite."""
    form = SecondOrder.of(pencil)
    if form is None or not form.K.symmetric or not (highest := np.sqrt(_largest_ratio(form.K, form.M))):
        return None
    try:
        metric = _if_definite(form, pencil.layout.team.agree(max(1 / horizon, LEAST_SHIFT * highest)), highest)
    except ConvergenceError:  # the linear solver has failed on K̃
        return None
    return metric if metric and (horizon < np.inf or pencil.layout.team.agree(metric.spread < MOST_SPREAD)) else None


def _if_definite(form: SecondOrder, shift: float, highest: float) -> EnergyMetric | None:
    K, layout = form.padded(form.K), form.K.layout
    solver = PolynomialSolver((K, form.M), symmetric=True, slots=1, exact=True)
    if not (solver.is_definite(shift**2) or is_semidefinite(form.K, layout)) or solver.moved:
        return None
    p = random_block(layout, 1, seed=18)
    for _ in range(INVERSE_ITERATIONS):
        before = p * (1 / np.sqrt((p.T @ (form.M @ p)).item()))
        [p] = solver.solve([shift**2], [form.M @ before])
    spread = highest * (p.T @ (form.M @ p)).item() ** 0.25
    return EnergyMetric(form, shift, solver, spread)


def _largest_ratio(matrix: SparseMatrix, M: SparseMatrix) -> float:
    """Roughly, the largest eigenvalue of the pair."""
    masses = M.diagonal()
    return M.layout.team.max((np.abs(matrix.diagonal())[masses > 0] / masses[masses > 0]).max(initial=0))
