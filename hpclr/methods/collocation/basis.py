"""The basis on one side of X during one step, with its images and projections, which grow with it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.equations.side import Side
from hpclr.linalg.block import Block, Growing
from hpclr.solves.pencil import Pencil


class Image:
    """Collective. M V as `block`, and Vᵀ M V as `projection`."""

    def __init__(self, matrix: Pencil, V: Block) -> None:
        self._matrix, self._columns = matrix, Growing(matrix @ V)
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
    """An orthonormal V, and its images under E⁻¹ A and the products' constant `factors`. Collective."""

    def __init__(self, side: Side, times: np.ndarray, V: Block, factors: Sequence[Pencil]) -> None:
        self._columns = Growing(V)
        self.stiff = [Image(side.pencil(t), V) for t in (times[:1] if side.constant else times)]  # at each node
        self.factors = {factor: Image(factor, V) for factor in dict.fromkeys(factors)}

    @property
    def V(self) -> Block:
        return self._columns.block

    def projection(self, factor: Pencil) -> np.ndarray:
        return self.factors[factor].projection if factor in self.factors else self.V.T @ (factor @ self.V)

    def extend(self, directions: Block) -> None:
        self._columns.append(directions)
        for image in (*self.stiff, *self.factors.values()):
            image.extend(self.V, directions)
