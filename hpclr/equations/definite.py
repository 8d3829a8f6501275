"""Whether the data of an equation are semidefinite, in which case a negative part of X is an error and can be dropped.

An unstable mode magnifies even a tiny negative eigenvalue of a weight until it dominates X. So a matrix counts as
semidefinite only if that is proved, up to rounding. Treating it as indefinite is always safe.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hpclr.linalg.block import Block, LinearMap, column_norms
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Congruence, SparseSquare
from hpclr.linalg.qr import EPS, Factorised
from hpclr.linalg.sparse import SparseMatrix, identity_rows
from hpclr.parallel.layout import Layout
from hpclr.small.matrices import symmetric_part

ROUNDING = 16 * EPS  # the error of an entry, relative to the terms that were summed for it
MOST_ROWS = 1500  # up to this many nonzero rows, a dense Cholesky factor costs less than a time step
MOST_PRODUCTS = 300  # up to this order, the entries of a matrix-free operator are found from its products


class Signs:
    """Tracks whether all data are semidefinite: `definite` is True until `watch` cannot prove it for some matrix."""

    def __init__(self, layout: Layout, definite: bool = True) -> None:
        self._layout, self.definite = layout, definite

    def watch(self, matrix: LinearMap) -> LinearMap:
        """Collective. Update `definite` with a symmetric matrix, and return the matrix."""
        self.definite = self.definite and is_semidefinite(matrix, self._layout)
        return matrix


def is_semidefinite(matrix: LinearMap, layout: Layout) -> bool:
    """Collective. True if Gershgorin's theorem or a Cholesky factor proves it; False if not, or if too costly."""
    team = layout.team
    if isinstance(matrix, LowRank):
        return team.on_root(_has_cholesky, matrix.S) or _negative_part_cancels(matrix)
    if isinstance(matrix, Congruence):
        return is_semidefinite(matrix.factors[1], layout)
    if isinstance(matrix, SparseSquare):
        return bool(((2 + ROUNDING) * matrix.W.diagonal() >= abs(matrix.W).sum(axis=1).A1).all())  # Gershgorin
    if not isinstance(matrix, SparseMatrix):
        if layout.size > MOST_PRODUCTS:
            return False
        identity = Block(layout, identity_rows(layout.start, layout.stop, layout.size).toarray())
        return team.on_root(_has_cholesky, (matrix @ identity).gather())
    sums = matrix.row_sums()
    if not team.any((sums > (2 + ROUNDING) * matrix.diagonal()).any()):  # Gershgorin
        return True
    if team.sum(np.count_nonzero(sums)) > MOST_ROWS:
        return False
    own = np.flatnonzero(sums)
    support = np.concatenate(team.gather(own + layout.start))
    parts = team.gather(matrix.rows[own][:, support])
    return team.on_root(lambda: _has_cholesky(scipy.sparse.vstack(parts).toarray()))


def _has_cholesky(small: np.ndarray, sizes: np.ndarray | None = None) -> bool:
    """True if `small` is semidefinite up to rounding. `sizes` are the magnitudes summed into each diagonal entry."""
    sizes = np.abs(np.diag(small)) if sizes is None else sizes
    used = sizes > 0
    if small[~used].any():
        return False
    scale = np.sqrt(sizes[used])
    scaled = symmetric_part(small[np.ix_(used, used)]) / scale / scale[:, None]
    try:
        return bool(np.isfinite(np.linalg.cholesky(scaled + ROUNDING * len(scaled) * np.eye(len(scaled)))).all())
    except np.linalg.LinAlgError:
        return False


def _negative_part_cancels(X: LowRank) -> bool:
    """True if U S Uᵀ is semidefinite although S is not, which takes linearly dependent columns in U."""
    norms = column_norms(X.U)
    R = Factorised(X.U * (1 / np.where(norms > 0, norms, 1))).R

    def decide() -> bool:
        _, values, W = np.linalg.svd(R, full_matrices=False)
        W, S = W[values > ROUNDING * len(norms)], X.S * np.outer(norms, norms)
        if len(W) == len(S):
            return False
        # A rotation would drown a small negative weight of a column that nothing can cancel.
        alone = np.sum(W**2, axis=0) > 1 - ROUNDING * len(norms)
        return _has_cholesky(S[np.ix_(alone, alone)]) and _has_cholesky(
            W @ S @ W.T, np.diag(abs(W) @ abs(S) @ abs(W.T))
        )

    return X.U.layout.team.on_root(decide)
