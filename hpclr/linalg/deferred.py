"""Products of a `LowRank` with large matrices, as they occur in a user's G. They stay in factors."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.mixins import NDArrayOperatorsMixin

from hpclr.errors import InputError
from hpclr.linalg.block import Block, is_number, real_array
from hpclr.linalg.lowrank import MATRIX_PRODUCT, LowRank, announce_full_matrix
from hpclr.linalg.operators import Operator, as_matrix, shape_of
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc

SCIPY_PRODUCTS = ("_mul_dispatch", "_matmul_dispatch", "__mul__")  # of a sparse matrix, in SciPy's various versions


class WholeMatrix:
    """A NumPy or SciPy matrix of any shape that every rank holds, as a map of blocks. Products are collective."""

    def __init__(self, matrix: Any, rows: Layout, columns: Layout) -> None:
        self._matrix, self._rows, self._columns = matrix, rows, columns

    @property
    def T(self) -> WholeMatrix:
        return WholeMatrix(self._matrix.T, self._columns, self._rows)

    def __matmul__(self, block: Block) -> Block:
        rows, matrix = self._rows, self._matrix
        if rows.team.size == 1:
            return Block(rows, matrix @ block.local)
        matrix = matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix
        return Block(rows, matrix[rows.start : rows.stop] @ block.gather())


def _times(matrix: Any, block: Block, transposed: bool) -> Block | None:
    """Collective. The product of `matrix`, or its transpose, with a factor. None if it is a vector or a thin block."""
    matrix = real_array(matrix, "a matrix in G") if isinstance(matrix, list | tuple) else matrix
    shape, layout = shape_of(matrix)[:: -1 if transposed else 1], block.layout
    if len(shape) != 2 or 2 * shape[0] <= shape[1]:
        return None
    if shape[1] != layout.size:
        raise InputError(
            f"G multiplies X with a matrix of shape {shape_of(matrix)}, but that side of X has {layout.size} entries"
        )
    if isinstance(matrix, PETSc.Mat | Operator) or hasattr(matrix, "matmat"):
        if shape[0] != shape[1]:
            return None
        operator = as_matrix(matrix, "a matrix in G", layout)
        return (operator.T if transposed else operator) @ block
    if not scipy.sparse.issparse(matrix):
        matrix = real_array(matrix, "a matrix in G")
    rows = layout if shape[0] == layout.size else Layout.even(shape[0], layout.team)
    return WholeMatrix(matrix.T if transposed else matrix, rows, layout) @ block


def _product(X: LowRank, matrix: object, on_the_left: bool) -> LowRank | None:
    if (factor := _times(matrix, X.U if on_the_left else X.V, transposed=not on_the_left)) is None:
        return None
    return Deferred(factor, X.S, X.V) if on_the_left else Deferred(X.U, X.S, factor)


@contextlib.contextmanager
def keeping_factors() -> Iterator[None]:
    """Within this context, `C @ X` and `X @ D` are `Deferred` and not arrays."""
    token = MATRIX_PRODUCT.set(_product)
    try:
        yield
    finally:
        MATRIX_PRODUCT.reset(token)


def _formed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_formed, value))
    return value.array if isinstance(value, Deferred) else value


def _factored_operator(name: str, accepts: Callable[[object], bool]) -> Callable[[Deferred, Any], Any]:
    """The operator of a `LowRank` for the operands that it `accepts`, and that of an array for the others."""

    def method(self: Deferred, other: Any) -> Any:
        if accepts(other) and not any(isinstance(each, Deferred) and each.is_formed for each in (self, other)):
            result = getattr(LowRank(self.U, self.S, self.V), name)(_plain(other))
            return Deferred(result.U, result.S, result.V) if isinstance(result, LowRank) else result
        other = other.toarray() if type(other) is LowRank else _formed(other)
        if (result := getattr(self.array, name)(other)) is NotImplemented:  # a sparse matrix has the reflected one
            return getattr(other, name.replace("__r", "__") if name[2] == "r" else f"__r{name[2:]}")(self.array)
        return result

    return method


def _plain(value: Any) -> Any:
    if isinstance(value, Deferred):
        return LowRank(value.U, value.S, value.V)
    return float(value) if is_number(value) else value


def _is_low_rank(value: object) -> bool:
    return isinstance(value, LowRank)


class Deferred(LowRank, NDArrayOperatorsMixin):  # type: ignore[misc]
    """A `LowRank` that turns into an array when it is used as one, because outside G these products are arrays."""

    __hash__ = None  # type: ignore[assignment]

    @functools.cached_property
    def array(self) -> np.ndarray:
        """Collective. Once it exists, it stands for the value: the user may have written to it."""
        announce_full_matrix(self.U.layout.team, self.shape)
        return super().toarray()

    @property
    def is_formed(self) -> bool:
        return "array" in vars(self)

    @property
    def T(self) -> Any:
        return self.array.T if self.is_formed else Deferred(self.V, self.S.T, self.U)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # A sparse matrix leaves a product to its operand only if that converts to a 0-d array of objects.
        caller = (frame := inspect.currentframe()) and frame.f_back
        if caller and caller.f_code.co_name in SCIPY_PRODUCTS and not self.is_formed:
            return np.empty((), dtype=object)
        return np.array(self.array, dtype) if copy else np.asarray(self.array, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        if method == "__call__" and inputs[-1] is self and not (options or self.is_formed):
            if ufunc is np.matmul:
                return self.__rmatmul__(inputs[0])
            if ufunc is np.multiply and is_number(inputs[0]):
                return self * inputs[0]
        return getattr(ufunc, method)(*_formed(inputs), **{key: _formed(value) for key, value in options.items()})

    def __array_function__(self, function: Callable[..., Any], types: Any, inputs: Any, options: Any) -> Any:
        if function in (np.shape, np.ndim):
            return self.shape if function is np.shape else 2
        return function(*_formed(inputs), **{key: _formed(value) for key, value in options.items()})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"a LowRank has no attribute {name!r}")
        return 2 if name == "ndim" else getattr(self.array, name)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        return self.array[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[index] = _formed(value)

    def __neg__(self) -> Any:
        return self * -1.0

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    __add__ = __radd__ = __iadd__ = _factored_operator("__add__", _is_low_rank)  # type: ignore[assignment]
    __sub__ = __isub__ = _factored_operator("__sub__", _is_low_rank)  # type: ignore[assignment]
    __mul__ = __rmul__ = __imul__ = _factored_operator("__mul__", is_number)  # type: ignore[assignment]
    __truediv__ = __itruediv__ = _factored_operator("__truediv__", is_number)  # type: ignore[assignment]
    __matmul__ = __imatmul__ = _factored_operator("__matmul__", lambda other: True)  # type: ignore[assignment]
    __rmatmul__ = _factored_operator("__rmatmul__", lambda other: True)  # type: ignore[assignment]
