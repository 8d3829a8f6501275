"""The graph of a sparse matrix: which states can influence which, and which equations are too many."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix, move_sparse_rows


def reachable(matrices: list[SparseMatrix], seeds: np.ndarray) -> np.ndarray:
    """Collective. Which of this rank's states the `seeds` influence. An entry (i, j) lets state j act on state i."""
    layout = matrices[0].layout
    if not layout.team.any(not seeds.all()):
        return seeds
    graph = SparseMatrix(layout, sum(abs(matrix.rows) for matrix in matrices) != 0)
    local = graph.rows[:, layout.start : layout.stop].T
    while True:  # search within each rank, then cross to the next
        seeds = _reached(local, seeds)
        beyond = ((graph @ Block(layout, seeds[:, None].astype(float))).local[:, 0] > 0) & ~seeds
        if not layout.team.any(beyond.any()):
            return seeds
        seeds = seeds | beyond


def _reached(graph: scipy.sparse.spmatrix, seeds: np.ndarray) -> np.ndarray:
    if not seeds.any():
        return seeds
    return np.isfinite(scipy.sparse.csgraph.dijkstra(graph, indices=np.flatnonzero(seeds), min_only=True))


def pattern_on_root(matrix: SparseMatrix) -> scipy.sparse.csr_matrix:
    """Collective. The sparsity pattern as a matrix of ones, with all rows on rank 0 and none on the other ranks."""
    want = np.zeros_like(matrix.layout.ranges)
    want[0, 1] = matrix.layout.size
    return move_sparse_rows(matrix.layout, (matrix.rows != 0).astype(float), want)


def matched_rows(matrix: scipy.sparse.spmatrix) -> np.ndarray:
    """A maximum matching of a square matrix that is on one rank: the row matched to each column, or −1.

    It is computed as a maximum flow, because SciPy's matching routine can take minutes on a shuffled mesh.
    """
    size, entries = matrix.shape[0], (matrix != 0).tocoo()
    numbers, source, sink = np.arange(size), 2 * size, 2 * size + 1
    starts = np.concatenate([np.full(size, source), entries.row, size + numbers])
    stops = np.concatenate([numbers, size + entries.col, np.full(size, sink)])
    network = scipy.sparse.csr_matrix((np.ones(len(starts), np.int32), (starts, stops)), shape=(sink + 1, sink + 1))
    rows, columns = (scipy.sparse.csgraph.maximum_flow(network, source, sink).flow[:size, size:source] > 0).nonzero()
    owners = np.full(size, -1)
    owners[columns] = rows
    return owners


def overdetermined(matrix: SparseMatrix) -> np.ndarray:
    """Collective. Which of this rank's rows lie in the overdetermined block of the Dulmage–Mendelsohn decomposition.

    Together those rows have entries in fewer columns than there are rows, so the matrix is structurally singular.
    Rank 0 searches the graph.
    """
    pattern, layout = pattern_on_root(matrix), matrix.layout

    def search() -> np.ndarray:
        owners = matched_rows(pattern)
        is_free = np.ones(layout.size, dtype=bool)
        is_free[owners[owners >= 0]] = False
        # Each column that the search meets has an owner, or the matching would not be the largest.
        leads = pattern.data, np.maximum(owners, 0)[pattern.indices], pattern.indptr
        return _reached(scipy.sparse.csr_matrix(leads, shape=pattern.shape), is_free)

    return layout.team.on_root(search)[layout.start : layout.stop]
