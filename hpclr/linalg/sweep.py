"""Triangular solves and residuals for all columns of a block, and several shifts, in one pass over a sparse matrix.

A pass for eight columns takes little longer than one for a single column, and the libraries make one per column.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from hpclr.linalg import _sweep

NOTHING = np.empty(0)


class Shifts(NamedTuple):
    """The shift σ of each column of a block, split into real and imaginary parts for the C kernel."""

    real: np.ndarray = NOTHING
    imaginary: np.ndarray = NOTHING

    @classmethod
    def of(cls, shifts: np.ndarray) -> Shifts:
        """Pass complex shifts if and only if the block is complex."""
        if shifts.dtype.kind == "c":
            return cls(np.repeat(shifts.real, 2), np.repeat(shifts.imag, 2))
        return cls(np.array(shifts, float))


NO_SHIFTS = Shifts()


class Sweep:
    """The matrix polynomial M = Σ σᵏ Mₖ on one rank, in CSR form. `values` has a column for each of up to three Mₖ.

    Blocks are row-major. So are `own` and `pivots`, which are diagonal polynomials with a column for each power of σ.
    """

    def __init__(self, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> None:
        self.shape = len(starts) - 1, width
        pattern = starts.astype(np.int64, copy=False), columns.astype(np.int32, copy=False)
        self._matrix = *pattern, values, values.shape[1]

    @classmethod
    def of(cls, rows: csr_matrix) -> Sweep:
        """From one CSR matrix. A complex one is stored as M₀ + σ M₁, to be used with σ = i."""
        return cls(rows.indptr, rows.indices, rows.data[:, None].view(float), rows.shape[1])

    def residual(
        self, b: np.ndarray, x: np.ndarray, out: np.ndarray, shifts: Shifts = NO_SHIFTS, own: np.ndarray = NOTHING
    ) -> np.ndarray:
        """`out` ← b − (M + `own`) x. b may be `out`, or `NOTHING`."""
        _sweep.sweep(*self._matrix, self.shape[1], _width(x), *shifts, own, NOTHING, b, x, out, False)
        return out

    def substitute(
        self,
        b: np.ndarray,
        x: np.ndarray,
        pivots: np.ndarray,
        shifts: Shifts = NO_SHIFTS,
        own: np.ndarray = NOTHING,
        *,
        backward: bool,
    ) -> np.ndarray:
        """Row by row, x ← (b − (M + `own`) x) / `pivots`. That solves with a triangle whose diagonal is `pivots`."""
        _sweep.sweep(*self._matrix, self.shape[1], _width(x), *shifts, own, pivots, b, x, x, backward)
        return x


def _width(block: np.ndarray) -> int:
    return block.shape[1] * block.itemsize // 8
