"""The terms of G(t, X), with the mass matrix divided out. None forms a d × d array."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from hpclr.equations.coefficients import Coefficient
from hpclr.linalg.block import Block, LinearMap
from hpclr.linalg.lowrank import LowRank
from hpclr.solves.pencil import Pencil

T = TypeVar("T")
Small = Callable[[np.ndarray], np.ndarray]


def between(V: Block, matrix: LinearMap, W: Block) -> np.ndarray:
    """Collective. Vᵀ matrix W."""
    if isinstance(matrix, LowRank):
        return (V.T @ matrix.U) @ matrix.S @ (W.T @ matrix.V).T
    return V.T @ (matrix @ W)


class Term(ABC):
    """One summand of G(t, X). All methods are collective. The factors of X need not be orthonormal."""

    depends_on_time = False
    depends_on_state = True
    name = "the source term"  # for messages

    @abstractmethod
    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        """G(t, X) W."""

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        """G(t, X)ᵀ W. The default holds where the coefficients are symmetric."""
        return self.apply(t, X.T, W)

    def project(self, t: float, V: Block, W: Block) -> Small:
        """Y ↦ Vᵀ G(t, V Y Wᵀ) W, for orthonormal V and W."""
        return lambda Y: V.T @ self.apply(t, LowRank(V, Y, W), W)


class WithCoefficient(Term, Generic[T]):
    def __init__(self, coefficient: Coefficient[T]) -> None:
        self.coefficient = coefficient
        self.depends_on_time = not coefficient.constant


class Source(WithCoefficient[LinearMap]):
    """The term Q, which does not depend on X."""

    depends_on_state = False

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self.coefficient(t) @ W

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self.coefficient(t).T @ W

    def project(self, t: float, V: Block, W: Block) -> Small:
        Q = between(V, self.coefficient(t), W)
        return lambda Y: Q


class Quadratic(WithCoefficient[LinearMap]):
    """The term −X P X of a Riccati equation."""

    name = "the quadratic term"

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return X.U @ (-X.S @ between(X.V, self.coefficient(t), X.U) @ X.S @ (X.V.T @ W))

    def project(self, t: float, V: Block, W: Block) -> Small:
        P = between(W, self.coefficient(t), V)
        return lambda Y: -Y @ P @ Y


class Drift(WithCoefficient[LowRank]):
    """L X + X Lᵀ for an L of low rank, as a cross weight gives."""

    name = "the cross weight"

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        L = self.coefficient(t)
        return L @ (X @ W) + X @ (L.T @ W)

    def project(self, t: float, V: Block, W: Block) -> Small:
        left, right = (between(basis, self.coefficient(t), basis) for basis in (V, W))
        return lambda Y: left @ Y + Y @ right.T


class ProductTerm(Term):
    """The term C X Dᵀ. The `factors` hold C and D, each with the mass matrix of its side."""

    name = "the product"

    def __init__(self, C: Coefficient[Pencil], D: Coefficient[Pencil]) -> None:
        self.factors, self.depends_on_time = (C, D), not (C.constant and D.constant)

    def _images(self, t: float, V: Block, W: Block) -> tuple[Block, Block]:
        C, D = self.factors
        image = C(t) @ V
        return image, image if W is V and D is C else D(t) @ W

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        left, right = self._images(t, X.U, X.V)
        return left @ (X.S @ (right.T @ W))

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        left, right = self._images(t, X.U, X.V)
        return right @ (X.S.T @ (left.T @ W))

    def project(self, t: float, V: Block, W: Block) -> Small:
        left, right = (basis.T @ image for basis, image in zip((V, W), self._images(t, V, W), strict=True))
        return lambda Y: left @ Y @ right.T


class Noise(ProductTerm, WithCoefficient[Pencil]):
    """The term N X Nᵀ from multiplicative noise."""

    name = "the noise term"

    def __init__(self, N: Coefficient[Pencil]) -> None:
        super().__init__(N, N)
        self.coefficient = N
