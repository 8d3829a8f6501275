"""Solves for a symmetric model with states that only drive it or only read it: lags, integrators and Dirichlet rows.

σ E − A is then block triangular, and the block that takes work keeps its Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.linalg.block import Block
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver, complex_product


class OneWaySolver(ShiftedSolver):
    """Collective, as are all methods. As `ShiftedSolver`, for a pencil that has a `symmetric_core`."""

    def __init__(self, pencil: Pencil, slots: int, exact: bool) -> None:
        assert pencil.symmetric_core is not None
        core, self._couplings, self._is_outside = pencil.symmetric_core
        self._rates, self._masses = core.diagonal()[:, None], pencil.mass.diagonal if pencil.mass else 1.0
        super().__init__(Pencil(core, pencil.mass), slots, exact)

    def solve_complex(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        self._prepare(poles)
        N = self._couplings.T if self._is_transposed else self._couplings
        shifts = [self.moved.get(pole, pole if pole.imag else pole.real) for pole in poles]
        inverses = [
            self._is_outside / np.where(self._is_outside, shift * self._masses - self._rates, 1) for shift in shifts
        ]
        driven = [
            b + complex_product(N, b * inverse) * ~self._is_outside for b, inverse in zip(blocks, inverses, strict=True)
        ]
        found = super().solve_complex(poles, driven)
        return [x + complex_product(N, x) * inverse for x, inverse in zip(found, inverses, strict=True)]
