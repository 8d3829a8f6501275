"""A covariance of full rank, as a part of low rank that is known exactly and a rest from which samples are drawn."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hpclr.accuracy import ROUNDING
from hpclr.errors import InputError
from hpclr.linalg.block import Block, LinearMap, join, random_block, width, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Chain, Diagonal
from hpclr.linalg.qr import dominant_range
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import EPS, symmetric_part

LEADING = 32  # directions of the covariance itself that the exact part holds, where samples would be noisiest
MOST_PRODUCTS = 100  # for the square root of the rest


def semidefinite(covariance: np.ndarray, name: str) -> np.ndarray:
    """Its symmetric part, or an `InputError`."""
    values = np.linalg.eigvalsh(symmetric_part(covariance))
    _require_positive(values, values.max(initial=0), name)
    return symmetric_part(covariance)


def _require_positive(values: np.ndarray, largest: float, name: str) -> None:
    if values.min(initial=0) < -(EPS**0.5) * largest:
        raise InputError(f"{name} has a negative eigenvalue, but a covariance must be positive semidefinite")


class SplitCovariance:
    """Collective, as are all methods. The matrix is `exact` `exact`ᵀ plus a rest, whose product with `seen` is zero.

    This is Nyström's approximation, whose rest is semidefinite.
    """

    def __init__(self, matrix: LinearMap, seen: Block, name: str) -> None:
        self._layout, self._name = seen.layout, name
        self._outer, self._core = _unwrapped(matrix)
        probe = random_block(self._layout, LEADING, seed=43)
        leading = matrix.U if isinstance(matrix, LowRank) else matrix @ (matrix @ probe)
        if not width(leading):
            self.exact, self.has_rest = zeros(self._layout), False
            return
        test = join([dominant_range(self._outer.T @ block, rtol=ROUNDING)[0] for block in (seen, leading)])
        test = dominant_range(test, rtol=ROUNDING)[0]
        image = self._core @ test
        self._largest, whitening = self._layout.team.on_root(self._whitening, test.T @ image)
        self._factor, self._test = image @ whitening, test @ whitening
        self.exact = self._outer @ self._factor
        probe = random_block(self._layout, 2, seed=46)
        self.has_rest = self._layout.team.agree(self._rest(probe).norm() > ROUNDING * self._largest * probe.norm())

    def _whitening(self, gram: np.ndarray) -> tuple[float, np.ndarray]:
        values, vectors = np.linalg.eigh(semidefinite(gram, self._name))
        is_kept = values > ROUNDING * values.max(initial=0)
        return float(values.max(initial=0)), (vectors[:, is_kept] / np.sqrt(values[is_kept]))[:, ::-1]

    def _rest(self, block: Block) -> Block:
        return self._core @ block - self._factor @ (self._factor.T @ block)

    def samples(self, count: int, seed: int, rtol: float) -> tuple[Block, float]:
        """Columns whose covariance is the rest, and their relative error.

        The square root comes from Lanczos's method, which takes the whole block for one vector.
        """
        if not self.has_rest:
            return zeros(self._layout), 0.0
        team, white = self._layout.team, random_block(self._layout, count, seed)
        scale, diagonal, beside = (self._layout.size * count) ** 0.5, list[float](), list[float]()
        blocks, roots = [white.with_local(np.sign(white.local) / scale)], [np.zeros(0)]
        for step in range(1, MOST_PRODUCTS + 1):
            image = self._rest(blocks[-1])
            diagonal.append(float(team.sum(np.vdot(blocks[-1].local, image.local))))
            image = image - blocks[-1] * diagonal[-1] - (blocks[-2] * beside[-1] if beside else 0 * image)
            roots.append(team.on_root(self._root, diagonal, beside))
            beside.append(image.norm())
            # The error falls only like a power of the steps, so the last change would understate it.
            change = roots[step] - np.pad(roots[step // 2], (0, step - step // 2))
            error = float(np.linalg.norm(change) / (np.linalg.norm(roots[step]) or 1.0))
            if (error := team.agree(error if beside[-1] > ROUNDING * self._largest else 0.0)) <= rtol:
                break
            blocks.append(image * (1 / beside[-1]))
        terms = (block * (scale * weight) for block, weight in zip(blocks, roots[-1], strict=False))
        found = sum(terms, zeros(self._layout, count))
        # The root errs most where the rest is zero, and that is where a sensor leaves the least variance.
        return self._outer @ (found - self._factor @ (self._test.T @ found)), error

    def _root(self, diagonal: list[float], beside: list[float]) -> np.ndarray:
        """The first column of the square root of a tridiagonal matrix."""
        values, vectors = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside))
        _require_positive(values, self._largest, self._name)
        return vectors @ (np.sqrt(np.maximum(values, 0)) * vectors[0])


def _unwrapped(matrix: LinearMap) -> tuple[Chain, LinearMap]:
    """F and M with F M Fᵀ = `matrix`. M is free of mass matrices and of units, so that its root converges fast."""
    outer: list[LinearMap] = []
    while isinstance(matrix, Chain) and len(matrix.factors) % 2:
        outer += matrix.factors[: len(matrix.factors) // 2]
        matrix = matrix.factors[len(matrix.factors) // 2]
    if isinstance(matrix, SparseMatrix):
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        sizes[sizes == 0] = matrix.layout.team.max(sizes.max(initial=0)) or 1.0
        outer, matrix = [*outer, Diagonal(sizes[:, None])], matrix.scaled(1 / sizes, 1 / sizes)
    return Chain(*outer), matrix
