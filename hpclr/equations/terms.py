"""The terms of G(t, X), with the mass matrix divided out. None forms a d × d array."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpclr.equations.coefficients import Coefficient, as_general
from hpclr.equations.side import Side, without_mass
from hpclr.errors import InputError
from hpclr.linalg.block import Block, layout_of, real_columns, width, zeros
from hpclr.linalg.lowrank import LowRank, distributed_like, truncate

Small = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Action:
    """G(t, X) by its action: `apply(t, X, W)` returns G(t, X) W, and `transpose(t, X, W)` returns G(t, X)ᵀ W.

    X is a `LowRank` and W a `Block`. Return a `Block`, or an array of this rank's rows. A symmetric equation needs
    no `transpose`.
    """

    apply: Callable[[float, LowRank, Block], Any]
    transpose: Callable[[float, LowRank, Block], Any] | None = None


def between(V: Block, matrix: Any, W: Block) -> np.ndarray:
    """Collective. Vᵀ matrix W."""
    if isinstance(matrix, LowRank):
        return (V.T @ matrix.U) @ matrix.S @ (matrix.V.T @ W)
    return V.T @ (matrix @ W)


class Term(ABC):
    """All methods are collective. The factors of X need not be orthonormal."""

    depends_on_time = False
    depends_on_state = True

    @abstractmethod
    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        """G(t, X) W."""

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        """G(t, X)ᵀ W. The default holds where the coefficients are symmetric."""
        return self.apply(t, X.T, W)

    def project(self, t: float, V: Block, W: Block) -> Small:
        """Y ↦ Vᵀ G(t, V Y Wᵀ) W, for orthonormal V and W."""
        return lambda Y: V.T @ self.apply(t, LowRank(V, Y, W), W)


class _WithCoefficient(Term):
    def __init__(self, coefficient: Coefficient[Any]) -> None:
        self.coefficient = coefficient
        self.depends_on_time = not coefficient.constant


class Source(_WithCoefficient):
    """Q."""

    depends_on_state = False

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self.coefficient(t) @ W

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self.coefficient(t).T @ W

    def project(self, t: float, V: Block, W: Block) -> Small:
        Q = between(V, self.coefficient(t), W)
        return lambda Y: Q


class Quadratic(_WithCoefficient):
    """−X P X."""

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return X.U @ (-X.S @ between(X.V, self.coefficient(t), X.U) @ X.S @ (X.V.T @ W))

    def project(self, t: float, V: Block, W: Block) -> Small:
        P = between(W, self.coefficient(t), V)
        return lambda Y: -Y @ P @ Y


class Drift(_WithCoefficient):
    """L X + X Lᵀ for an L of low rank, as a cross weight gives."""

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        L = self.coefficient(t)
        return L @ (X @ W) + X @ (L.T @ W)

    def project(self, t: float, V: Block, W: Block) -> Small:
        left, right = (between(basis, self.coefficient(t), basis) for basis in (V, W))
        return lambda Y: left @ Y + Y @ right.T


class Noise(_WithCoefficient):
    """N X Nᵀ."""

    def _images(self, t: float, V: Block, W: Block) -> tuple[Block, Block]:
        image = self.coefficient(t) @ V
        return image, image if W is V else self.coefficient(t) @ W

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        left, right = self._images(t, X.U, X.V)
        return left @ (X.S @ (right.T @ W))

    def project(self, t: float, V: Block, W: Block) -> Small:
        left, right = (basis.T @ image for basis, image in zip((V, W), self._images(t, V, W), strict=True))
        return lambda Y: left @ Y @ right.T


class _Bound:
    """An `Action` at one (t, X), as a matrix."""

    def __init__(self, functions: tuple[Any, Any], t: float, X: LowRank) -> None:
        self._functions, self._t, self._X = functions, t, X
        self._rows = layout_of(X.U), layout_of(X.V)

    @property
    def T(self) -> _Bound:
        transposed = _Bound(self._functions[::-1], self._t, self._X)
        transposed._rows = self._rows[::-1]
        return transposed

    def __matmul__(self, W: Block) -> Block:
        layout = self._rows[0]
        if not width(W):
            return zeros(layout)
        result = self._functions[0](self._t, self._X, W)
        local = result.local if isinstance(result, Block) else real_columns(result, "the result of G's action").copy()
        if local.shape != (layout.local_size, width(W)):
            raise InputError(
                f"G's action returned shape {local.shape} on a rank that expects {layout.local_size, width(W)}"
            )
        return Block(layout, local)


class Custom(Term):
    """A user's G: an `Action`, or a function (t, X) that returns a `LowRank` or a matrix."""

    depends_on_time = True

    def __init__(self, G: Any, left: Side, right: Side, symmetric: bool) -> None:
        if isinstance(G, Action) and G.transpose is None and not symmetric:
            raise InputError("G's Action needs its transpose too, unless the equation is declared symmetric")
        self._G, self._sides, self._symmetric = G, (left, right), symmetric

    def _value(self, t: float, X: LowRank) -> Any:
        left, right = self._sides
        X = truncate(X)  # users get orthonormal factors, and no more columns than the rank
        if isinstance(self._G, Action):
            value: Any = _Bound((self._G.apply, self._G.transpose or self._G.apply), t, X)
        elif isinstance(value := self._G(t, X), LowRank):
            # Overflow here is a step that was too long, not bad input, so it passes to the step-size control.
            value = distributed_like(value, "G(t, X)", left.layout, right.layout, finite=False)
        else:
            value = as_general(value, "G(t, X)", left.layout, right.layout)
        return without_mass(value, left, right)

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X) @ W

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X).T @ W
