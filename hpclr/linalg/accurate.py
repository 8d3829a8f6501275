"""Sparse products with some seven more digits, for a stiffness matrix whose terms cancel on smooth vectors.

As in `small/accurate.py`, the leading bits of both factors multiply without rounding.
"""

from __future__ import annotations

import numpy as np

from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix


class AccurateProduct:
    """Collective. `self @ block` is `matrix @ block`. Its unknowns are to be about as large as the `units`."""

    def __init__(self, matrix: SparseMatrix, units: np.ndarray) -> None:
        self.layout, self.symmetric, self._units = matrix.layout, matrix.symmetric, _power_of_two(units)
        scaled = matrix.scaled(np.ones(len(units)), self._units[:, 0])
        head, counts = scaled.rows.copy(), np.diff(scaled.rows.indptr)
        self._bits = (52 - int(np.ceil(np.log2(max(self.layout.team.max(counts.max(initial=0)), 2))))) // 2
        head.data = self._leading(head.data, np.repeat(scaled.row_sums(), counts))
        self._head, self._tail = (SparseMatrix(self.layout, rows) for rows in (head, scaled.rows - head))

    def _leading(self, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        grid = _power_of_two(bounds) * 2.0**-self._bits
        return np.rint(values / grid) * grid

    def __matmul__(self, block: Block) -> Block:
        x = block * (1 / self._units)
        head = x.with_local(self._leading(x.local, self.layout.team.max(np.abs(x.local).max(axis=0, initial=0))))
        return self._head @ head + (self._head @ (x - head) + self._tail @ x)


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(values)[1])
