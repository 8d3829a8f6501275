"""σ E − A of a structure: eliminating the positions leaves σ² M + σ D + K, bordered by the added states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.linalg.block import Block, columns, join, width
from hpclr.linalg.structure import Pieces, Structure
from hpclr.solves.shifted import PolynomialSolver, as_complex, as_real, complex_product, is_complex


class SecondOrderSolver(PolynomialSolver):
    """Collective, as are all methods. As `ShiftedSolver`. Symmetric K and D have Cholesky factors."""

    def __init__(self, structure: Structure, slots: int, exact: bool) -> None:
        self._structure = structure
        K, D = (structure.K.T, structure.D.T) if structure.is_dual else (structure.K, structure.D)
        super().__init__((K, D, structure.M), K.symmetric and D.symmetric, slots, exact)

    def displacements(self, poles: Sequence[complex], forces: Sequence[Block]) -> list[Block]:
        """Solves with σ² M + σ D + K alone."""
        return super().solve_complex(poles, forces)

    def solve_complex(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        self._prepare(poles)
        structure = self._structure.T if self._is_transposed else self._structure
        shifts = [self.moved.get(pole, pole if pole.imag else pole.real) for pole in poles]
        steps = [_Elimination(structure, shift, block) for shift, block in zip(shifts, blocks, strict=True)]
        found = self.displacements(poles, [join([step.force, step.inward]) for step in steps])
        return [step.state(solution) for step, solution in zip(steps, found, strict=True)]


class _Elimination:
    """Collective. P u − `inward` z = `force`, and Z z − outwardᵀ u = g. Here u is p, or in the dual pencil v."""

    def __init__(self, structure: Structure, shift: complex, block: Block) -> None:
        self._structure, self._shift = structure, shift
        b = structure.split(as_real(block), are_rows=True)
        if is_complex(block):
            b = Pieces(as_complex(b.positions), as_complex(b.velocities), np.ascontiguousarray(b.added).view(complex))
        self._b, sensed, Z = b, structure.G_p + structure.G_v * shift, shift * structure.E_z - structure.A_z
        if structure.is_dual:
            self.force, self._g = b.positions + b.velocities * shift, b.added
            self.inward, self._outward, self._Z = sensed, structure.F, Z.T
        else:
            self.force = b.velocities + self._resistance(b.positions)
            self._g = b.added - _inner(structure.G_v, b.positions)
            self.inward, self._outward, self._Z = structure.F, sensed, Z

    def _resistance(self, v: Block) -> Block:
        """(σ M + D) v, with Dᵀ in the dual pencil."""
        M, D = self._structure.M, self._structure.D
        return complex_product(M, v) * self._shift + complex_product(D.T if self._structure.is_dual else D, v)

    def state(self, solution: Block) -> Block:
        """From the solutions with P for `force` and `inward`."""
        structure, b, count = self._structure, self._b, width(self.force)
        u, z = columns(solution, slice(count)), self._g.astype(solution.local.dtype)
        if structure.added:
            responses = columns(solution, slice(count, None))
            schur, g = self._Z - _inner(self._outward, responses), self._g + _inner(self._outward, u)
            z = structure.team.on_root(lambda: np.linalg.lstsq(schur, g, rcond=1e-30)[0])
            u = u + responses @ z
        if structure.is_dual:
            p, v = self._resistance(u) - b.velocities - structure.G_v @ z, u
        else:
            p, v = u, u * self._shift - b.positions
        x = structure.join(Pieces(as_real(p), as_real(v), np.ascontiguousarray(z).view(float)))
        return as_complex(x) if is_complex(u) else x


def _inner(left: Block, right: Block) -> np.ndarray:
    """leftᵀ right, without conjugation. Messages are real."""
    local = left.local.T @ right.local
    if not np.iscomplexobj(local):
        return left.layout.team.sum(local)
    real, imaginary = left.layout.team.sum(np.array([local.real, local.imag]))
    return real + 1j * imaginary
