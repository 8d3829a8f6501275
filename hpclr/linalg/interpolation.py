"""Recover a tall column from a few of its entries, given a space that holds it.

With a basis Φ of that space and as many rows I, the column f is Φ Φ[I]⁻¹ f[I]. The rows are the pivots of Gaussian
elimination on Φ. This is the discrete empirical interpolation of Chaturantabut and Sorensen, SIAM Journal on
Scientific Computing 32 (2010). Across ranks, the pivots are chosen among each rank's own.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from hpclr.linalg.block import Block, Growing, columns, width, zeros
from hpclr.linalg.qr import dominant_range
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout


def rows_of(block: Block, indices: np.ndarray) -> np.ndarray:
    """Collective. These rows of the block, on all ranks."""
    layout, rows = block.layout, np.zeros((len(indices), width(block)))
    is_own = (layout.start <= indices) & (indices < layout.stop)
    rows[is_own] = block.local[indices[is_own] - layout.start]
    return layout.team.sum(rows)


def _pivots(rows: np.ndarray) -> np.ndarray:
    """The rows that elimination with partial pivoting takes."""
    if not rows.size:
        return np.zeros(0, dtype=int)
    with profile.QR:
        swaps = lapack.dgetrf(rows)[1]
    order = np.arange(len(rows))
    for row, other in enumerate(swaps):
        order[row], order[other] = order[other], order[row]
    return order[: len(swaps)]


class Interpolation:
    """The `basis` Φ, the `points` I and the `inverse` of Φ[I]. All methods are collective."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._columns = layout, Growing(zeros(layout))
        self.points, self.inverse = np.zeros(0, dtype=int), np.zeros((0, 0))
        self._at_points = np.zeros((0, 0))
        self._leverage = np.zeros(layout.local_size)  # the squared norm of each row of Φ

    @property
    def basis(self) -> Block:
        return self._columns.block

    @property
    def is_whole(self) -> bool:
        return len(self.points) == self.layout.size

    def error(self, block: Block) -> Block:
        """What interpolation leaves of each column."""
        return block - self.basis @ (self.inverse @ rows_of(block, self.points)) if len(self.points) else block

    def add(self, block: Block, atol: float, most: int) -> int:
        """Add points, up to `most` in all, until `block` is met within `atol`. Returns how many."""
        if len(self.points) >= most or not width(block):
            return 0
        new = columns(dominant_range(self.error(block), atol)[0], slice(most - len(self.points)))
        if width(new):
            own = _pivots(new.local)
            candidates = self.layout.team.gather((own + self.layout.start, new.local[own]))
            indices, rows = map(np.concatenate, zip(*candidates, strict=True))
            self.append(new, indices[self.layout.team.on_root(_pivots, rows)])
        return width(new)

    def append(self, block: Block, points: np.ndarray) -> None:
        """Add columns, and a point for each."""
        old, below = len(self.points), rows_of(self.basis, points)
        self._columns.append(block)
        self.points, self._leverage = np.append(self.points, points), self._leverage + (block.local**2).sum(axis=1)
        self._at_points = np.hstack([np.vstack([self._at_points, below]), rows_of(block, self.points)])
        if len(self.points) > old:
            self.inverse = self.layout.team.on_root(np.linalg.inv, self._at_points)

    def sample(self, count: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Random rows of this rank, and weights with which they stand for all rows in a norm.

        About `count` rows are spread evenly, so no longer stretch is left out. As many again as there are points lie
        where Φ is large, because a narrow front or source is where interpolation fails first.
        """
        layout = self.layout
        chances = np.minimum(count / layout.size + self._leverage, 1.0)
        before = sum(layout.team.gather(chances.sum())[: layout.team.rank]) + np.random.default_rng(seed).random()
        own = np.flatnonzero(np.diff(np.floor(np.cumsum(np.append(before, chances)))))
        return own, chances[own] ** -0.5
