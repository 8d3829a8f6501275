"""The levels of Σ σᵏ Mₖ. They do not depend on σ: each term has its own coarse versions Pᵀ Mₖ P.

Where convection outweighs diffusion, as it does on coarse levels in any wind, Gauss–Seidel diverges. So M₀ is given
artificial diffusion there, along the edges of its skew part. This changes the preconditioner, and not the equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hpclr.linalg.block import Block, width
from hpclr.linalg.halo import Halo
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.linalg.sweep import NOTHING, Sweep
from hpclr.parallel.layout import Layout
from hpclr.solves.multigrid.interpolation import COARSEST, interpolations, smooth_vector
from hpclr.solves.smoother import Smoother


class Transfer:
    """Collective, as are all methods. An interpolation or a restriction, with its rows and columns scaled."""

    def __init__(self, halo: Halo, of_rows: np.ndarray, of_columns: np.ndarray) -> None:
        rows = halo.local
        values = -rows.data * np.repeat(of_rows, np.diff(rows.indptr)) * halo.extended(of_columns)[rows.indices]
        self._halo, self._negative = halo, Sweep(rows.indptr, rows.indices, values[:, None], rows.shape[1])
        self.width = rows.shape[1]  # of a work array

    def times(self, work: np.ndarray) -> np.ndarray:
        self._halo.fill(work)
        return self._negative.residual(NOTHING, work, np.empty((self._negative.shape[0], work.shape[1]), work.dtype))

    def add_product(self, total: np.ndarray, local: np.ndarray) -> None:
        self._negative.residual(total, self._halo.extended(local), total)


class Level(NamedTuple):
    """The matrix of one level, and its transfers from and to the next coarser one, if there is any."""

    smoother: Smoother
    interpolation: Transfer | None = None  # from the next level
    restriction: Transfer | None = None

    def spare_array(self, like: np.ndarray) -> np.ndarray:
        height = self.restriction.width if self.restriction else self.smoother.layout.local_size
        return np.empty((height, like.shape[1]), like.dtype)


class Hierarchy:
    """Collective. The levels for Σ σᵏ Mₖ, where M₀ = `sign` `terms`[0] has a positive diagonal.

    `upwinding` is 1 for as much diffusion as stability can ask for. `matrix` is the finest level without any. That
    level has its rows and columns times `scales`, so that all rows count alike in a residual.
    """

    def __init__(self, terms: Sequence[SparseMatrix], sign: int, upwinding: float, prefix: str) -> None:
        self.levels: list[Level] = []
        self.has_dense_level = self.is_upwinded = False
        self.scales = scales = np.abs(terms[0].diagonal()) ** -0.5
        symmetric = terms[0].with_transpose(sign / 2, sign / 2)
        smooth = terms[0].smooth or smooth_vector(symmetric)
        steps = interpolations(symmetric, smooth, prefix)
        del symmetric
        self.matrix = Smoother(terms, sign, scales)
        # With several smooth vectors, as in elasticity, no one of them tells what diffusion is.
        flat = smooth.local[:, 0] if width(smooth) == 1 else None
        for P, coarse_size in [*steps, (None, 0)]:
            layout, self.has_dense_level = terms[0].layout, terms[0].layout.size <= COARSEST
            added = None if flat is None or self.has_dense_level else _diffusion(terms[0], flat, sign * upwinding)
            if added:
                terms, self.is_upwinded = [terms[0] + added, *terms[1:]], True
            smoother = Smoother(terms, sign, scales) if added or self.levels else self.matrix
            coarse = Layout.from_local_size(coarse_size, layout.team)
            if self.has_dense_level or not coarse.size:
                self.levels.append(Level(smoother))
                break
            interpolation, ones = Halo(coarse, P), np.ones(coarse_size)
            restriction = Halo(layout, interpolation.transposed(layout))
            transfers = Transfer(interpolation, 1 / scales, ones), Transfer(restriction, ones, 1 / scales)
            self.levels.append(Level(smoother, *transfers))
            terms, scales = [SparseMatrix(coarse, restriction.times(M.halo.times(P))) for M in terms], ones
            terms[0] = _without_empty_rows(terms[0], sign)
            flat = None if flat is None else restriction.local @ restriction.extended(flat)
        if self.has_dense_level:
            self._coarsest = np.array([Block(layout, M.scaled(scales, scales).rows.toarray()).gather() for M in terms])
            self._coarsest[0] *= sign

    def coarsest_inverse(self, pole: complex) -> np.ndarray:
        """This rank's rows of the inverse of the coarsest matrix at this pole, or NaN. Not collective."""
        layout, matrix = self.levels[-1].smoother.layout, np.polynomial.polynomial.polyval(pole, self._coarsest)
        own = np.eye(layout.size, layout.local_size, -layout.start)
        try:
            return np.linalg.solve(matrix.T, own).T
        except np.linalg.LinAlgError:
            return own.T * np.nan


def _diffusion(matrix: SparseMatrix, flat: np.ndarray, upwinding: float) -> SparseMatrix | None:
    """Collective. Artificial diffusion for the rows whose skew part outweighs their diagonal; None if there are none.

    It is symmetric, and annihilates the smooth vector `flat` as true diffusion does.
    """
    if matrix.T is matrix:
        return None
    layout, odd = matrix.layout, matrix.with_transpose(1 / 2, -1 / 2).rows
    np.abs(odd.data, out=odd.data)
    halo = Halo(layout, odd)
    flat = halo.extended(np.where(flat, flat, 1.0))
    sizes, own = np.abs(flat), slice(layout.local_size)
    wind, friction = halo.local @ sizes, np.abs(matrix.diagonal()) * sizes[own]
    shares = upwinding * np.divide(wind - friction, wind, out=np.zeros_like(wind), where=wind > friction)
    if not layout.team.any(shares.any()):
        return None
    edges, lines = halo.local, np.repeat(np.arange(layout.local_size), np.diff(halo.local.indptr))
    weights = edges.data * (shares[lines] + halo.extended(shares)[edges.indices]) / 2
    diagonal = np.bincount(lines, weights * sizes[edges.indices], layout.local_size) / sizes[own]
    weights *= -np.sign(flat[lines] * flat[edges.indices])
    couplings = scipy.sparse.csr_matrix((weights, odd.indices, odd.indptr), odd.shape)
    return SparseMatrix(layout, couplings) + diagonal_matrix(layout, diagonal)


def _without_empty_rows(matrix: SparseMatrix, sign: int) -> SparseMatrix:
    """With a unit diagonal in its zero rows. An aggregate with fewer members than smooth vectors leaves such rows."""
    is_empty = matrix.diagonal() == 0
    return matrix + diagonal_matrix(matrix.layout, float(sign) * is_empty) if is_empty.any() else matrix
