"""How large a sparse factorisation would be, estimated from a few small parts of the matrix's graph.

A ball is the set of unknowns within some number of edges of one. The model of the fill is that of nested dissection
(George, SIAM Journal on Numerical Analysis 10, 1973).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.linalg.block import scramble
from hpclr.linalg.sparse import SparseMatrix

RADIUS = 12  # of the larger ball: enough to show the dimension
LARGEST_SHARE = 0.1  # of the graph; a larger ball has mostly stopped at the boundary
LARGEST_BALL = 50_000  # unknowns, which every rank lists
CENTRES = 4  # averaged, because a ball at the boundary is smaller
SPARSE_FILL = 0.5  # entries outside the largest separators, in units of log₂ d times the matrix's entries
DENSE_FILL = 3  # entries of those separators, in units of the square of the largest


class Fill(NamedTuple):
    """The entries of a Cholesky factor after nested dissection."""

    total: float
    dense: float  # those of the largest separators, whose elimination takes most of the arithmetic


def estimated_fill(matrix: SparseMatrix) -> Fill:
    """Collective. The size of a Cholesky factor. On 2-D and 3-D meshes it is right within a factor of two.

    Balls in the matrix's graph grow like radius^dimension, and the largest separator is a cut through the ball
    that covers it all.
    """
    layout, size = matrix.layout, matrix.layout.size
    centres = (scramble(np.arange(CENTRES, dtype=np.uint64)) % np.uint64(size)).astype(np.int64)
    rows, balls = matrix.rows, [np.array([centre]) for centre in centres]
    rims, volumes = balls, [1.0]
    while len(volumes) < 3 or (len(volumes) <= RADIUS and volumes[-1] < min(LARGEST_SHARE * size, LARGEST_BALL)):
        own = [np.unique(rows[rim[(layout.start <= rim) & (rim < layout.stop)] - layout.start].indices) for rim in rims]
        found = zip(*layout.team.gather(own), strict=True)
        rims = [np.setdiff1d(np.concatenate(parts), ball) for parts, ball in zip(found, balls, strict=True)]
        balls = [np.concatenate(pair) for pair in zip(balls, rims, strict=True)]
        volumes.append(sum(map(len, balls)) / CENTRES)
    far, near = len(volumes) - 1, (len(volumes) - 1) // 2
    dimension = max(np.log(volumes[far] / volumes[near]) / np.log((far + 0.5) / (near + 0.5)), 1)
    separator = dimension * size / (2 * far * (size / volumes[far]) ** (1 / dimension))
    dense = float(min(DENSE_FILL * separator**2, size**2 / 2))
    return Fill(SPARSE_FILL * matrix.entries * float(np.log2(size + 1)) + dense, dense)
