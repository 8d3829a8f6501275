"""The basis on one side of X during one step, with its images and projections, which grow with it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.equations.side import Side
from hpclr.linalg.block import Block, width
from hpclr.parallel import profile
from hpclr.solves.pencil import Pencil

HEADROOM = 2  # times the columns in use; pages count only once they are written to


class _Columns:
    """A block that gains columns without moving the ones it has."""

    def __init__(self, block: Block) -> None:
        self._store = np.empty((len(block.local), 0), order="F")
        self.block = block.with_local(self._store)
        self.append(block)

    def append(self, block: Block) -> None:
        old, new = width(self.block), width(self.block) + width(block)
        with profile.BLAS:
            if new > self._store.shape[1]:
                self._store = np.empty((len(block.local), HEADROOM * new), order="F")
                self._store[:, :old] = self.block.local
            self._store[:, old:new] = block.local
        self.block = Block(block.layout, self._store[:, :new], orthonormal=block.orthonormal)


class Image:
    """Collective. M V as `block`, and Vᵀ M V as `projection`."""

    def __init__(self, matrix: Pencil, V: Block) -> None:
        self._matrix, self._columns = matrix, _Columns(matrix @ V)
        self.projection = V.T @ self.block

    @property
    def block(self) -> Block:
        return self._columns.block

    def extend(self, V: Block, directions: Block) -> None:
        """V ends with the new `directions`."""
        image, rows = self._matrix @ directions, directions.T @ self.block
        self.projection = np.hstack([np.vstack([self.projection, rows]), V.T @ image])
        self._columns.append(image)


class StepBasis:
    """An orthonormal V, and its images under E⁻¹ A and the constant `noise` matrices. All methods are collective."""

    def __init__(self, side: Side, times: np.ndarray, V: Block, noise: Sequence[Pencil]) -> None:
        self._columns = _Columns(V)
        self.stiff = [Image(side.pencil(t), V) for t in (times[:1] if side.constant else times)]  # at each node
        self.noise = [Image(N, V) for N in noise]

    @property
    def V(self) -> Block:
        return self._columns.block

    def extend(self, directions: Block) -> None:
        self._columns.append(directions)
        for image in (*self.stiff, *self.noise):
            image.extend(self.V, directions)
