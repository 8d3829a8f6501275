"""Which states can influence which."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix


def reachable(matrices: list[SparseMatrix], seeds: np.ndarray) -> np.ndarray:
    """Collective. For this rank's rows, whether a path leads there from a seed. An entry (i, j) leads from j to i."""
    layout = matrices[0].layout
    if not layout.team.any(not seeds.all()):
        return seeds
    graph = SparseMatrix(layout, sum(abs(matrix.rows) for matrix in matrices) != 0)
    local = graph.rows[:, layout.start : layout.stop].T
    while True:  # search within each rank, then cross to the next
        if seeds.any():
            distances = scipy.sparse.csgraph.dijkstra(local, indices=np.flatnonzero(seeds), min_only=True)
            seeds = np.isfinite(distances)
        beyond = ((graph @ Block(layout, seeds[:, None].astype(float))).local[:, 0] > 0) & ~seeds
        if not layout.team.any(beyond.any()):
            return seeds
        seeds = seeds | beyond
