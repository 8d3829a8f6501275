"""A G that the user computes: a function of t and X, or its product with a block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpclr.equations.coefficients import as_general
from hpclr.equations.functions import require_function
from hpclr.equations.side import Side, as_source
from hpclr.equations.terms import Term
from hpclr.errors import InputError
from hpclr.linalg.block import Block, LinearMap, is_number, real_array, real_columns, width, zeros
from hpclr.linalg.deferred import Deferred, WholeMatrix, keeping_factors
from hpclr.linalg.lowrank import LowRank, distributed_like, truncate
from hpclr.parallel.layout import Layout
from hpclr.units.units import Scaling

Apply = Callable[[float, LowRank, Block], Block | ArrayLike]


@dataclass(frozen=True)
class Action:
    """A term of G that you give by its product with a block of columns.

    Use it in `Semilinear` or `Sylvester` if G(t, X) is too large to form and is not of low rank.

    Parameters
    ----------
    apply : callable
        ``apply(t, X, W)`` gets X as a `LowRank` and W as a `Block`. It returns G(t, X) W, as a `Block` or as an array
        of this rank's rows.
    transpose : callable, optional
        The same for G(t, X)ᵀ W. It is needed unless the equation is declared symmetric.

    Examples
    --------
    With G = −X, the solution is X(0) exp(−t).

    >>> G = hpclr.Action(lambda t, X, W: -(X @ W))
    >>> equation = hpclr.Semilinear(0, G, X0=1, symmetric=True)
    >>> round(hpclr.solve(equation, (0, 1), times=1)[-1].trace(), 4)
    0.3679
    """

    apply: Callable[[float, LowRank, Block], Block | ArrayLike]
    transpose: Callable[[float, LowRank, Block], Block | ArrayLike] | None = None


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
        with keeping_factors():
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

    depends_on_time, name = True, "G"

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
        # Users get orthonormal factors, and no more columns than the rank.
        [X] = Scaling(left.units, right.units).results([truncate(X)])
        if isinstance(self._G, Action):
            functions = self._G.apply, self._G.transpose or self._G.apply
            return as_source(_Bound(functions, t, X, (X.U.layout, X.V.layout)), left, right)
        with keeping_factors():
            result = self._G(t, X)
        return as_source(_as_map(result, left.layout, right.layout), left, right)

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X) @ W

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self._value(t, X).T @ W


def _as_map(value: object, rows: Layout, columns: Layout) -> LinearMap:
    """Collective. Check what G has returned. Factors may overflow: the step-size control then shortens the step."""
    shape = rows.size, columns.size
    if isinstance(value, Deferred):
        value = value.array if value.is_formed else LowRank(value.U, value.S, value.V)
    if isinstance(value, LowRank):
        return distributed_like(value, "G(t, X)", rows, columns, finite=False)
    if isinstance(value, np.ndarray) and value.shape == shape and np.isfinite(value := real_array(value, "G")).all():
        return WholeMatrix(value, rows, columns)
    return as_general(unambiguous(value, "G(t, X)", shape), "G(t, X)", rows, columns)
