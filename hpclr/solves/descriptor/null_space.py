"""Sparse combinations of the rows of a matrix M that cancel, such as the sum over a floating part of a circuit.

The regular matrix [δ I, M; Mᵀ, −δ I] gives δ² (δ² + M Mᵀ)⁻¹, which projects random vectors on the left null space.
Rows that share no column cancel separately, so a few vectors show any number of such combinations at once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from hpclr.errors import InputError
from hpclr.linalg.block import Block, random_block
from hpclr.linalg.graph import pattern_on_root
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.parallel.layout import Layout
from hpclr.solves.descriptor.scaling import Units
from hpclr.solves.descriptor.series import CANCELLED
from hpclr.solves.shared import SharedSolver

NULL = 1e-12  # δ: well above rounding, and below the singular values of a matrix that counts as regular
PASSES = 4  # of the projection, after which a singular value of 30 δ leaves no trace
FIRST_PROBES, MOST_PROBES = 4, 1024  # random vectors: at least twice the null vectors of one connected part
PRESENT = 1e-3  # a singular value of the projected probes, whose entries are about 1, that shows a null vector


class Combinations(NamedTuple):
    """A change of the rows of a matrix that turns `number` of them, the pivots, into zero rows."""

    matrix: SparseMatrix  # regular: the identity, but for a null vector in each pivot's row
    is_pivot: np.ndarray
    number: int


def cancelling_rows(matrix: SparseMatrix, units: Units, among: np.ndarray | bool = True) -> Combinations:
    """Collective. The combinations of the rows `among` that cancel. Rows that are zero already are left alone.

    The `units` should be those of all rows. A column in which these few have only rounding errors must stay small.
    """
    layout, team, (rows, columns) = matrix.layout, matrix.layout.team, units
    is_used = (matrix.row_sums() > 0) & among
    projector = _projector(matrix.scaled(rows * is_used, columns))
    tie_breakers = 2 + random_block(layout, 1, seed=31).local / np.sqrt(3)  # rounding must not choose the pivots
    count, found = FIRST_PROBES, None
    while found is None:
        if count > MOST_PROBES:
            raise InputError(
                f"the structure of the singular E is not known: over {MOST_PROBES // 2} of its equations depend on "
                "each other in one connected part; combine them so that they are zero rows of E"
            )
        probes = projector(random_block(layout, count, seed=30) * is_used[:, None]).local
        own = np.flatnonzero(np.abs(probes).max(axis=1, initial=0) > CANCELLED)
        parts = team.gather((own + layout.start, probes[own] * tie_breakers[own], rows[own] / tie_breakers[own, 0]))
        support, values, scales = (np.concatenate(part) for part in zip(*parts, strict=True))
        pattern = pattern_on_root(matrix.scaled_rows(1.0 * np.isin(np.arange(layout.local_size), own)))
        found, count = team.on_root(_null_vectors, pattern, support, values, scales), 4 * count
    vectors = SparseMatrix(layout, found[layout.start : layout.stop])
    is_pivot = vectors.row_sums() > 0
    return Combinations(vectors + diagonal_matrix(layout, 1.0 * ~is_pivot), is_pivot, int(team.sum(is_pivot.sum())))


def _projector(M: SparseMatrix) -> Callable[[Block], Block]:
    """Collective, as is its result: the projection on the left null space of M.

    Unknown 2 i of the large matrix belongs to row i of M, and unknown 2 i + 1 to column i.
    """
    layout = Layout(M.layout.team, 2 * M.layout.offsets)
    large = diagonal_matrix(layout, np.tile([NULL, -NULL], M.layout.local_size))
    for parity, part in enumerate((M.rows.tocoo(), M.T.rows.tocoo())):
        places = 2 * part.row + parity, 2 * part.col.astype(np.int64) + 1 - parity
        large = large + SparseMatrix(layout, scipy.sparse.csr_matrix((part.data, places), shape=large.rows.shape))
    solver = SharedSolver(large, is_saddle=True, most_copies=1)
    if not solver.factorise(definite=False):
        raise InputError(
            "the chosen linear solver fails on the constraints of the singular E; try -hpclr_solver direct or "
            "distributed, without a -pc_type"
        )

    def project(block: Block) -> Block:
        both = np.zeros((layout.local_size, block.shape[1]))
        for _ in range(PASSES):
            both[::2] = NULL * block.local
            block = block.with_local(solver.solve(Block(layout, both)).local[::2])
        return block

    return project


def _null_vectors(
    pattern: scipy.sparse.csr_matrix, support: np.ndarray, probes: np.ndarray, units: np.ndarray
) -> scipy.sparse.csr_matrix | None:
    """A sparse basis of the span of the projected `probes`, given in the rows `support`. None if they are too few.

    Each vector is stored in the row of its pivot: the place where it is 1 and all other vectors are 0.
    """
    size = pattern.shape[0]
    graph = scipy.sparse.bmat([[None, pattern], [pattern.T, None]])
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][support]
    order = np.argsort(labels, kind="stable")
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ():
        _, sizes, span = np.linalg.svd(probes[part].T, full_matrices=False)
        span = span[sizes > PRESENT]
        if len(span) > probes.shape[1] // 2:  # with fewer to spare, a null vector could be faint by chance
            return None
        if len(span):
            pivots = scipy.linalg.qr(span, mode="r", pivoting=True)[1][: len(span)]
            vectors = np.linalg.solve(span[:, pivots], span)
            which, place = np.nonzero(np.abs(vectors) > CANCELLED)
            rows, columns = part[pivots[which]], part[place]
            entries.append((vectors[which, place] * units[columns] / units[rows], support[rows], support[columns]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_matrix((values, (rows, columns)), shape=(size, size))
