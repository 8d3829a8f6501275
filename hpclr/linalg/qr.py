"""Orthogonalisation of blocks: tall-skinny QR, and the extension of an orthonormal basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from hpclr.errors import NotFinite
from hpclr.linalg.block import Block, join, random_block, team_of, width, zeros
from hpclr.parallel import profile
from hpclr.small.matrices import EPS

CACHED_ENTRIES = 60_000  # a panel of this size is factorised within a core's own cache

Expand = Callable[[np.ndarray], np.ndarray]


def _householder(rows: np.ndarray) -> tuple[np.ndarray, Expand]:
    """Householder QR on one rank. Returns R, and the function C ↦ Q C."""
    count = min(rows.shape)
    if count == 0:
        return np.zeros((0, rows.shape[1])), lambda C: np.zeros((len(rows), C.shape[1]))
    reflectors, T, _ = lapack.dgeqrt(min(count, 32), np.array(rows, order="F"), overwrite_a=True)

    def expand(C: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(reflectors), C.shape[1]), order="F")
        padded[:count] = C
        return lapack.dgemqrt(reflectors[:, :count], T, padded, overwrite_c=True)[0]

    return np.triu(reflectors[:count]), expand


def _local_qr(rows: np.ndarray) -> tuple[np.ndarray, Expand]:
    """As `_householder`, but in row panels that fit in the cache."""
    height = max(CACHED_ENTRIES // max(rows.shape[1], 1), 16 * rows.shape[1])
    if len(rows) < 2 * height:
        return _householder(rows)
    starts = range(0, len(rows), height)
    panels = [_householder(rows[start : start + height]) for start in starts]
    R, expand_top = _local_qr(np.vstack([triangle for triangle, _ in panels]))

    def expand(C: np.ndarray) -> np.ndarray:
        parts = np.split(expand_top(C), np.cumsum([len(triangle) for triangle, _ in panels]))
        result = np.empty((len(rows), C.shape[1]))
        for start, (_, expand_panel), part in zip(starts, panels, parts, strict=False):
            result[start : start + height] = expand_panel(part)
        return result

    return R, expand


class Factorised:
    """Collective. TSQR of a block over a binary tree of ranks: `R` is min(d, k) × k, and `times(C)` is Q C.

    Ranks without rows, zero or repeated columns and k > d are all fine.
    """

    def __init__(self, block: Block) -> None:
        self._block, team = block, team_of(block)
        self._children: list[tuple[int, int, Expand]] = []
        self._parent: int | None = None
        if block.orthonormal:
            self.R = np.eye(width(block))
            return
        with profile.QR:
            R, self._expand = _local_qr(block.local)
            stride = 1
            while stride < team.size and self._parent is None:
                if team.rank & stride:
                    self._parent = team.rank - stride
                    team.comm.send(R, self._parent)
                elif team.rank + stride < team.size:
                    own_rows = len(R)
                    R, expand = _householder(np.vstack([R, team.comm.recv(source=team.rank + stride)]))
                    self._children.append((team.rank + stride, own_rows, expand))
                stride *= 2
        self.R = team.agree(R)

    def times(self, C: np.ndarray) -> Block:
        """Collective. C has orthonormal columns, and so has the result."""
        layout = self._block.layout
        if self._block.orthonormal or C.shape[1] == 0:
            local = (self._block @ C).local if C.shape[1] else zeros(layout).local
            return Block(layout, local, orthonormal=True)
        with profile.QR:
            if self._parent is not None:
                C = layout.team.comm.recv(source=self._parent)
            for child, own_rows, expand in reversed(self._children):
                C, theirs = np.split(expand(C), [own_rows])
                layout.team.comm.send(theirs, child)
            return Block(layout, self._expand(C), orthonormal=True)


def qr(block: Block) -> tuple[Block, np.ndarray]:
    """Collective. Q with min(d, k) orthonormal columns, and R."""
    factorised = Factorised(block)
    return factorised.times(np.eye(len(factorised.R))), factorised.R


def graded_qr(block: Block) -> tuple[Block, np.ndarray]:
    """Collective. With sorted rows and pivoted columns, Householder's QR errs in each row relative to that row."""
    layout, team = block.layout, block.layout.team
    if width(block) == layout.size:
        whole, identity = block.gather(), np.eye(layout.local_size, layout.size, layout.start)
        is_diagonal = np.count_nonzero(whole) <= len(whole)
        return Block(layout, identity, orthonormal=True), scipy.sparse.csr_matrix(whole) if is_diagonal else whole

    if found := _by_cholesky(block):
        return found

    def factors(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not tall.size:
            return np.zeros((len(tall), 0)), np.zeros((0, tall.shape[1]))
        order = np.argsort(-np.abs(tall).max(axis=1), kind="stable")
        Q, R, pivots = scipy.linalg.qr(tall[order], True, mode="economic", pivoting=True, check_finite=False)
        return Q[np.argsort(order)], R[:, np.argsort(pivots)]

    Q, R = factors(block.local)
    if team.size > 1:
        parts = team.gather(R)
        stacked, R = team.on_root(factors, np.vstack(parts))
        Q = Q @ np.split(stacked, np.cumsum(list(map(len, parts)))[:-1])[team.rank]
    return Block(layout, Q, orthonormal=True), R


def _by_cholesky(block: Block) -> tuple[Block, np.ndarray] | None:
    """Collective. Cholesky QR, twice and with pivoting. It treats each row alone, but needs a moderate condition."""

    def pivots(gram: np.ndarray) -> np.ndarray | None:
        _, order, rank, _ = lapack.dpstrf(gram, tol=1e4 * EPS * gram.diagonal().max())
        return order - 1 if rank == len(gram) else None

    def root(gram: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        R, back = np.linalg.cholesky(gram[np.ix_(order, order)]).T, np.argsort(order)
        return R[:, back], scipy.linalg.solve_triangular(R, np.eye(len(R)))[back]

    team, gram = team_of(block), block.T @ block
    if not width(block) or (order := team.on_root(pivots, gram)) is None:
        return None
    first, inverse = team.on_root(root, gram, order)
    Q = block @ inverse
    second, inverse = team.on_root(root, Q.T @ Q, np.arange(width(Q)))
    return Block(block.layout, (Q @ inverse).local, orthonormal=True), second @ first


def require_finite(small: np.ndarray) -> np.ndarray:
    if not np.abs(small).max(initial=0) < 1e150:  # beyond this, norms overflow
        raise NotFinite("an intermediate result is above 1e150 or not finite: X blew up, or a step is unstable")
    return small


def kept_count(sizes: np.ndarray, tolerance: float) -> int:
    """The rank at which to truncate descending singular values, so that the rest has a 2-norm within `tolerance`."""
    return int(np.sum(np.hypot.accumulate(np.abs(sizes[::-1])) > tolerance))


def dominant_range(block: Block, atol: float = 0.0, rtol: float = 0.0) -> tuple[Block, np.ndarray]:
    """Collective. The left singular vectors and the singular values of a block, truncated to the given tolerances."""
    factorised = Factorised(block)

    def decompose() -> tuple[np.ndarray, np.ndarray]:
        W, sizes, _ = np.linalg.svd(require_finite(factorised.R), full_matrices=False)
        count = kept_count(sizes, max(atol, rtol * sizes.max(initial=0)))
        return W[:, :count], sizes[:count]

    W, sizes = team_of(block).on_root(decompose)
    return factorised.times(W), sizes


def outside(V: Block, block: Block) -> Block:
    """Collective. (I − V Vᵀ) block, for an orthonormal V."""
    return block - V @ (V.T @ block) if width(V) else block


def new_directions(V: Block, block: Block, atol: float = 0.0) -> Block:
    """Collective. Orthonormal columns, the most important first, that extend V to span `block` within `atol`."""
    candidates, _ = dominant_range(outside(V, block), max(atol, 20 * EPS * block.norm()))
    if not width(V) or not width(candidates):
        return candidates
    # Normalising a small remainder magnifies what is left of V in it, so project once more.
    candidates = outside(V, candidates)
    return Block(V.layout, (candidates @ team_of(V).on_root(_tidy, candidates.T @ candidates)).local, orthonormal=True)


def _tidy(gram: np.ndarray) -> np.ndarray:
    """The factor that orthonormalises columns with this Gram matrix, up to the first that is mostly rounding error."""
    sound = np.abs(np.tril(gram) - np.eye(len(gram))).sum(axis=1) < 0.5
    count = len(gram) if sound.all() else int(np.argmin(sound))
    return np.eye(len(gram), count) @ np.linalg.inv(np.linalg.cholesky(gram[:count, :count])).T


def find_range(action: Callable[[Block], Block], V: Block, probe: Block, atol: float, most: int) -> Block:
    """Collective. Randomised range finder: up to `most` columns that extend V to the range of the matrix `action`.

    `probe` only gives the layout of the blocks that `action` accepts. The range is found to about `atol` in norm.
    """
    count = 8
    while True:
        sample = action(random_block(probe.layout, count, seed=1)) * count**-0.5
        found = new_directions(V, sample, atol)
        if width(found) + 4 <= count or count >= most + 8:
            return Block(V.layout, found.local[:, :most], orthonormal=True)
        count = min(2 * count, most + 8)


def extended(V: Block, directions: Block) -> Block:
    return join([V, directions], orthonormal=True) if width(directions) else V
