"""A − E L for an L of low rank: products with it, and shifted solves by Woodbury's formula.

See Hager, Updating the inverse of a matrix, SIAM Review 31 (1989).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.linalg.block import Block, join, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import Matrix
from hpclr.solves.iterative import DirectionSolver, real_form, shifted_product
from hpclr.solves.pencil import Pencil

ROUGHLY = 0.5  # the relative residual up to which a solution is of use


class _Updated:
    """A − `update` as a matrix, known by its products."""

    symmetric = False

    def __init__(self, A: Matrix, update: LowRank) -> None:
        self._A, self._update, self.layout = A, update, A.layout

    def __matmul__(self, block: Block) -> Block:
        return self._A @ block - self._update @ block

    @property
    def T(self) -> _Updated:
        return _Updated(self._A.T, self._update.T)


class ClosedLoop:
    """Collective, as are all methods. `pencil` is (A − E L, E), and `solver` is that of the open loop."""

    def __init__(self, open_loop: Pencil, L: LowRank, solver: DirectionSolver) -> None:
        self._solver, self._team, self.rank = solver, open_loop.layout.team, width(L.V)
        self._left, self._right = open_loop.times_mass(L.U @ L.S), L.V
        update = LowRank(self._left, None, self._right)
        self.pencil = Pencil(_Updated(open_loop.A, update), open_loop.mass) if self.rank else open_loop  # type: ignore[arg-type]
        self._responses: dict[complex, Block] = {}  # of the open loop to E L

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """As `ShiftedSolver.solve`, with σ E − A + E L."""
        solutions = self._solver.solve(poles, blocks)
        if not self.rank:
            return solutions
        if new := [pole for pole in poles if pole not in self._responses]:
            self._responses |= zip(new, self._solver.solve(new, [self._left] * len(new)), strict=True)
        self._responses = {pole: Z for pole, Z in self._responses.items() if pole in self._solver.poles}
        return [self._corrected(pole, x) for pole, x in zip(poles, solutions, strict=True)]

    def solves(self, pole: complex, block: Block, x: Block) -> bool:
        """Whether x is roughly the solution. Woodbury's formula fails where the open loop is nearly singular."""
        b = join([block, 0 * block]) if pole.imag else block
        return (shifted_product(self.pencil, pole, x) - b).norm() <= ROUGHLY * b.norm()

    def _corrected(self, pole: complex, x: Block) -> Block:
        """The closed loop's solution, from the open loop's."""
        Z = self._responses[pole]
        small = self._right.T @ join([Z, x])
        return x - Z @ self._team.on_root(_weights, small[:, : width(Z)], small[:, width(Z) :], bool(pole.imag))


def _weights(loop: np.ndarray, right_side: np.ndarray, is_complex: bool) -> np.ndarray:
    """(I + loop)⁻¹ right_side. Complex matrices come as their real and imaginary parts, side by side."""
    if is_complex:
        loop, right_side = (real + 1j * imaginary for real, imaginary in (np.hsplit(M, 2) for M in (loop, right_side)))
    c = np.linalg.lstsq(np.eye(len(loop)) + loop, right_side, rcond=1e-30)[0]
    return real_form(c) if is_complex else c
