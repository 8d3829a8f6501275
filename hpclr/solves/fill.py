"""How large a sparse factorisation would be."""

from __future__ import annotations

import numpy as np

from hpclr.linalg.block import Block, scramble
from hpclr.linalg.sparse import SparseMatrix

RADIUS = 12  # of the larger ball: enough to show the dimension, for as many products
CENTRES = 4  # averaged, because a ball at the boundary is smaller
SMALL = 20_000  # unknowns; in a smaller graph the balls reach the boundary, and the fill is of no concern
SPARSE_FILL = 2.5  # entries outside the largest separators, in units of d log₂ d
DENSE_FILL = 3  # entries of those separators, in units of the square of the largest


def estimated_fill(matrix: SparseMatrix) -> float:
    """Collective. Roughly how many entries a Cholesky factor has after nested dissection.

    Balls in the matrix's graph grow like radius^dimension, and the largest separator is a cut through the ball
    that covers it all. On 2-D and 3-D grids this is right within a factor of two.
    """
    layout, size = matrix.layout, matrix.layout.size
    sparse_part = SPARSE_FILL * size * np.log2(size + 1)
    if size < SMALL:
        return sparse_part
    graph = SparseMatrix(layout, matrix.rows != 0)
    centres = (scramble(np.arange(CENTRES, dtype=np.uint64)) % np.uint64(size)).astype(np.int64)
    reached = Block(layout, (np.arange(layout.start, layout.stop)[:, None] == centres).astype(float))
    volumes = []
    for _ in range(2):
        for _ in range(RADIUS // 2):
            reached = graph @ reached
        volumes.append(max(layout.team.sum(np.count_nonzero(reached.local)) / len(centres), 1))
    dimension = max(np.log(volumes[1] / volumes[0]) / np.log((RADIUS + 0.5) / (RADIUS / 2 + 0.5)), 1)
    separator = dimension * size / (2 * RADIUS * (size / volumes[1]) ** (1 / dimension))
    return float(sparse_part + min(DENSE_FILL * separator**2, size**2 / 2))
