"""The terms of G(t, X), with the mass matrix divided out. None forms a d × d array."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hpclr.equations.coefficients import Coefficient, as_general
from hpclr.equations.functions import require_function
from hpclr.equations.side import Side, without_mass
from hpclr.errors import InputError
from hpclr.linalg.block import Block, LinearMap, is_number, real_columns, width, zeros
from hpclr.linalg.lowrank import LowRank, distributed_like, truncate
from hpclr.parallel.layout import Layout
from hpclr.solves.pencil import Pencil

T = TypeVar("T")
Small = Callable[[np.ndarray], np.ndarray]
Apply = Callable[[float, LowRank, Block], Block | ArrayLike]


@dataclass(frozen=True)
class Action:
    """G(t, X) by its product with a block, for a G that has no low rank.

    Parameters
    ----------
    apply : callable
        `apply(t, X, W)` gets a `LowRank` X and a `Block` W. It returns G(t, X) W, as a `Block` or as an array of this
        rank's rows.
    transpose : callable, optional
        The same for G(t, X)ᵀ W. A symmetric equation does not need it.

    Examples
    --------
    >>> G = hpclr.Action(lambda t, X, W: -(X @ W))
    >>> equation = hpclr.Semilinear(0, G, X0=1, symmetric=True)
    >>> round(hpclr.solve(equation, (0, 1), times=1)[-1].trace(), 4)
    0.3679
    """

    apply: Callable[[float, LowRank, Block], Block | ArrayLike]
    transpose: Callable[[float, LowRank, Block], Block | ArrayLike] | None = None


def between(V: Block, matrix: LinearMap, W: Block) -> np.ndarray:
    """Collective. Vᵀ matrix W."""
    if isinstance(matrix, LowRank):
        return (V.T @ matrix.U) @ matrix.S @ (matrix.V.T @ W)
    return V.T @ (matrix @ W)


class Term(ABC):
    """One summand of G(t, X). All methods are collective. The factors of X need not be orthonormal."""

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

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return X.U @ (-X.S @ between(X.V, self.coefficient(t), X.U) @ X.S @ (X.V.T @ W))

    def project(self, t: float, V: Block, W: Block) -> Small:
        P = between(W, self.coefficient(t), V)
        return lambda Y: -Y @ P @ Y


class Drift(WithCoefficient[LowRank]):
    """L X + X Lᵀ for an L of low rank, as a cross weight gives."""

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        L = self.coefficient(t)
        return L @ (X @ W) + X @ (L.T @ W)

    def project(self, t: float, V: Block, W: Block) -> Small:
        left, right = (between(basis, self.coefficient(t), basis) for basis in (V, W))
        return lambda Y: left @ Y + Y @ right.T


class Noise(WithCoefficient[Pencil]):
    """The term N X Nᵀ from multiplicative noise."""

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

    def __init__(self, functions: tuple[Apply, Apply], t: float, X: LowRank, rows: tuple[Layout, Layout]) -> None:
        self._functions, self._t, self._X, self._rows = functions, t, X, rows

    @property
    def T(self) -> _Bound:
        return _Bound(self._functions[::-1], self._t, self._X, self._rows[::-1])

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


def unambiguous(value: object, name: str, shape: tuple[int, int]) -> object:
    """Refuse None, and a nonzero number, as a part of G: it could mean a multiple of I, or that value everywhere."""
    if value is None:
        raise InputError(f"{name} is None, but must be a LowRank or a matrix; is a `return` missing?")
    if is_number(value) and value != 0 and shape != (1, 1):
        raise InputError(
            f"{name} is a number, which could be added to the diagonal or to every entry; pass a LowRank or a matrix"
        )
    return value


class Custom(Term):
    """A user's G: an `Action`, or a function (t, X) that returns a `LowRank` or a matrix."""

    depends_on_time = True

    def __init__(self, G: Action | Callable[..., object], left: Side, right: Side, symmetric: bool) -> None:
        if isinstance(G, Action) and G.transpose is None and not symmetric:
            raise InputError("G's Action needs its transpose too, unless the equation is declared symmetric")
        if isinstance(G, Action):
            for function in filter(None, (G.apply, G.transpose)):
                require_function(function, "G's Action", ("t", "X", "W"))
        else:
            require_function(G, "G", ("t", "X"))
        self._G, self._sides, self._symmetric = G, (left, right), symmetric

    def _value(self, t: float, X: LowRank) -> LinearMap:
        left, right = self._sides
        X = truncate(X)  # users get orthonormal factors, and no more columns than the rank
        if isinstance(self._G, Action):
            functions = self._G.apply, self._G.transpose or self._G.apply
            value: LinearMap = _Bound(functions, t, X, (X.U.layout, X.V.layout))
        elif isinstance(result := self._G(t, X), LowRank):
            # Overflow here is a step that was too long, not bad input, so it passes to the step-size control.
            value = distributed_like(result, "G(t, X)", left.layout, right.layout, finite=False)
        else:
            value = as_general(unambiguous(result, "G(t, X)", X.shape), "G(t, X)", left.layout, right.layout)
        return without_mass(value, left, right)

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X) @ W

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X).T @ W
