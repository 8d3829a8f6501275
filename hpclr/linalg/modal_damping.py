"""The A of a structure whose modes all have one damping ratio ζ. Its damping matrix, 2 ζ M (M⁻¹ K)^(1/2), is full."""

from __future__ import annotations

import functools

import numpy as np
import scipy.linalg

from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.operators import Operator
from hpclr.linalg.sparse import SparseMatrix

MOST_MODES = 2000  # up to this order the damping matrix can be formed


class ModalDamping(Operator):
    """Collective. The `assembled` rest of A, less the damping. Projection needs only that rest and the `ratio`.

    `halves` are M and K. Products, which other methods need, take all modes.
    """

    def __init__(self, assembled: SparseMatrix, ratio: float, halves: tuple[SparseMatrix, SparseMatrix]) -> None:
        layout = assembled.layout
        super().__init__(self._times, layout.size, local_size=layout.local_size, comm=layout.team.comm)
        self.assembled, self.ratio, self._halves = assembled, ratio, halves

    @property
    def has_transpose(self) -> bool:
        return True

    @functools.cached_property
    def T(self) -> ModalDamping:
        return ModalDamping(self.assembled.T, self.ratio, self._halves)

    @functools.cached_property
    def damping(self) -> np.ndarray:
        """The whole matrix, on every rank."""
        if self.layout.size > 2 * MOST_MODES:
            raise InputError(
                f"with a damping ratio and over {MOST_MODES} degrees of freedom, only the method projection applies, "
                "and only with constant coefficients; for anything else, give Rayleigh damping"
            )
        M, K = (Block(matrix.layout, matrix.rows.toarray()).gather() for matrix in self._halves)

        def formed() -> np.ndarray:
            squares, modes = scipy.linalg.eigh(K, M)
            return 2 * self.ratio * (M @ modes * np.sqrt(np.maximum(squares, 0))) @ (M @ modes).T

        return self.layout.team.on_root(formed)

    def _times(self, local: np.ndarray) -> np.ndarray:
        x, n = Block(self.layout, local), self.layout.size // 2
        forces = np.pad(self.damping @ x.gather()[n:], [(n, 0), (0, 0)])
        return (self.assembled @ x).local - forces[x.rows]

    def checksum(self) -> str:
        return f"{self.assembled.checksum()} {self.ratio}"
