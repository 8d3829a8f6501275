"""A long vector for each of many times, held as a few shapes and their courses in time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.accuracy import TINY
from hpclr.linalg.block import Block, join, width
from hpclr.linalg.qr import Factorised


class Table(NamedTuple):
    """A vector for each time, which is `shapes` times a row of `weights`."""

    shapes: Block
    weights: np.ndarray

    def at(self, indices: int | np.ndarray) -> Block:
        """As columns. It needs no messages."""
        return self.shapes @ self.weights[indices].T

    def plus(self, other: Table, rtol: float, factor: float = 1.0) -> Table:
        """Collective. With `factor` times the other, and no more shapes than the tolerance needs."""
        shapes, weights = join([self.shapes, other.shapes]), np.hstack([self.weights, factor * other.weights])
        if not width(shapes):
            return self
        R = Factorised(shapes).R
        courses, mixtures = shapes.layout.team.on_root(lambda: few_courses(weights @ R.T, rtol))
        return Table(shapes @ (weights.T @ mixtures), courses)


def few_courses(rows: np.ndarray, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """C and M, both narrow, such that C Mᵀ `rows` has each row to a relative error of `rtol`."""
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    inverse = np.divide(1, norms, out=0 * norms, where=norms > TINY)
    courses, sizes, _ = np.linalg.svd(rows * inverse, full_matrices=False)
    return courses[:, sizes > rtol] * norms, courses[:, sizes > rtol] * inverse


class Variance(NamedTuple):
    table: Table  # in the user's units
    error: float  # the largest relative error of a row, as a standard deviation
