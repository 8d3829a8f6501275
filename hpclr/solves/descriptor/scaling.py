"""Units for the rows and columns of a sparse matrix that do not depend on those in which it was given.

Sinkhorn's iteration scales the sums of the moduli to 1 in all rows and columns. Its limit is unique, whereas many
scalings make the largest entries 1, and most of those hide the mass block of a saddle point. See Sinkhorn and Knopp,
Pacific Journal of Mathematics 21 (1967).
"""

from __future__ import annotations

import numpy as np

from hpclr.linalg.block import Block, zeros
from hpclr.linalg.sparse import SparseMatrix

MOST_SWEEPS = 100  # each at least doubles a block that is too small, if constraints are fewer than half the states
FEW_SWEEPS, GEOMETRIC_SWEEPS = 4, 30  # Sinkhorn's and the geometric ones, for a matrix that in effect is not square
EVEN = 1.1  # the iteration stops when no row's scale changes by more than this factor
LARGEST_FACTOR = 1e120  # without a perfect matching the factors grow for ever

Units = tuple[np.ndarray, np.ndarray]


def equilibrate(matrix: SparseMatrix, is_square: bool = True) -> Units:
    """Collective. Powers of two for this rank's rows and columns. They are the same for a symmetric matrix.

    A matrix with zero rows or columns, which in effect is not square, has no such limit: its scaling would drift.
    Geometric means undo its units instead, and a few of Sinkhorn's sweeps undo what tiny entries do to those means.
    """
    layout, moduli, transposed = matrix.layout, abs(matrix), abs(matrix.T)

    def inverse_sums(M: SparseMatrix, factors: np.ndarray) -> np.ndarray:
        sums = (M @ Block(layout, factors[:, None])).local[:, 0]
        return 1 / np.clip(np.where(sums > 0, sums, 1.0), 1 / LARGEST_FACTOR, LARGEST_FACTOR)

    rows = columns = np.ones(layout.local_size) if is_square else _geometric_columns(moduli, transposed)
    for _ in range(MOST_SWEEPS if is_square else FEW_SWEEPS):
        before, rows = rows, inverse_sums(moduli, columns)
        columns = inverse_sums(transposed, rows)
        if layout.team.max(np.abs(np.log(rows / before)).max(initial=0)) < np.log(EVEN):
            break
    if matrix.symmetric:
        rows = columns = np.sqrt(rows * columns)
    return _power_of_two(rows), _power_of_two(columns)


def _geometric_columns(moduli: SparseMatrix, transposed: SparseMatrix) -> np.ndarray:
    """Collective. Column factors that bring the geometric mean of each row's and each column's entries near 1.

    Curtis and Reid, Journal of the Institute of Mathematics and its Applications 10 (1972).
    """

    def averager(M: SparseMatrix) -> tuple[SparseMatrix, np.ndarray]:
        logarithms = M.rows.copy()
        logarithms.eliminate_zeros()
        logarithms.data = np.log(logarithms.data)
        shares = 1 / np.maximum(np.diff(logarithms.indptr), 1)
        return SparseMatrix(M.layout, M.rows != 0).scaled_rows(shares), shares[:, None] * np.asarray(logarithms.sum(1))

    sides, exponents = (averager(moduli), averager(transposed)), zeros(moduli.layout, 1)
    for _ in range(GEOMETRIC_SWEEPS):
        for mean, own in sides:
            exponents = exponents.with_local(-own - (mean @ exponents).local)
    return np.exp(exponents.local[:, 0])


def _power_of_two(values: np.ndarray) -> np.ndarray:
    """About the nearest one. The threshold is off centre, so that rounding errors do not decide for round data."""
    return np.exp2(np.floor(np.log2(values) + 0.47))
