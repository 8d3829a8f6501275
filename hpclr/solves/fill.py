"""How large a sparse factorisation would be."""

from __future__ import annotations

import numpy as np

from hpclr.linalg.block import Block, scramble
from hpclr.linalg.sparse import SparseMatrix


def estimated_fill(matrix: SparseMatrix) -> float:
    """Collective. Roughly how many entries a Cholesky factor has after nested dissection.

    Balls in the matrix's graph grow like radius^dimension, and the largest separator is a cut through the ball
    that covers it all. On 2-D and 3-D grids this is right within a factor of two.
    """
    layout, size, radius = matrix.layout, matrix.layout.size, 12
    sparse_part = 2.5 * size * np.log2(size + 1)
    if size < 20_000:
        return sparse_part
    graph = SparseMatrix(layout, matrix.rows != 0)
    centres = (scramble(np.arange(4, dtype=np.uint64)) % np.uint64(size)).astype(np.int64)
    reached = Block(layout, (np.arange(layout.start, layout.stop)[:, None] == centres).astype(float))
    volumes = []
    for _ in range(2):
        for _ in range(radius // 2):
            reached = graph @ reached
        volumes.append(max(layout.team.sum(np.count_nonzero(reached.local)) / len(centres), 1))
    dimension = max(np.log(volumes[1] / volumes[0]) / np.log((radius + 0.5) / (radius / 2 + 0.5)), 1)
    separator = dimension * size / (2 * radius * (size / volumes[1]) ** (1 / dimension))
    return float(sparse_part + min(3 * separator**2, size**2 / 2))
