"""Coefficients as users give them: constant or a function of time, as factors or as a matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block, random_block, real_array, team_of, width, zeros
from hpclr.linalg.lowrank import LowRank, distributed_like, eigen_by_size, truncate
from hpclr.linalg.operators import as_matrix, is_function_of_time
from hpclr.linalg.qr import find_range, outside, qr
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.layout import Layout
from hpclr.small.matrices import frobenius, symmetric_part
from hpclr.solves.pencil import ritz_values

T = TypeVar("T")

ROUND_OFF = 1e-6  # of a matrix that was saved in single precision or with few digits


class Coefficient(Generic[T]):
    """`build` applied to `inputs`, any of which may be a function of time. Calling it is collective."""

    def __init__(self, build: Callable[..., T], *inputs: Any) -> None:
        self.constant: bool = all(
            value.constant if isinstance(value, Coefficient) else not is_function_of_time(value) for value in inputs
        )

        def at(t: float) -> T:
            return build(*(value(t) if is_function_of_time(value) else value for value in inputs))

        if self.constant:
            self._value = at(0.0)
        else:
            self._at = functools.lru_cache(maxsize=6)(at)  # a step returns to each of its nodes several times

    def __call__(self, t: float) -> T:
        return self._value if self.constant else self._at(float(t))


class Product:
    """A product of matrices, kept as its factors."""

    def __init__(self, *factors: Any) -> None:
        self._factors = factors

    def __matmul__(self, block: Block) -> Block:
        for factor in reversed(self._factors):
            block = factor @ block
        return block

    @property
    def T(self) -> Product:
        return Product(*(factor.T for factor in reversed(self._factors)))


def as_general(value: Any, name: str, rows: Layout, columns: Layout) -> Any:
    """Collective. A `LowRank`, or a matrix that has `@` and `T`."""
    if isinstance(value, LowRank):
        return distributed_like(value, name, rows, columns)
    if isinstance(value, Product):
        return value
    shape: Any = getattr(value, "shape", ())
    if rows != columns and shape == (rows.size, columns.size):
        dense = real_array(value, name)
        thin = (
            LowRank(dense, None, np.eye(shape[1])) if shape[1] < shape[0] else LowRank(np.eye(shape[0]), None, dense.T)
        )
        return distributed_like(thin, name, rows, columns)
    if rows != columns:
        raise InputError(f"{name} must be a LowRank or an array, of shape {rows.size} × {columns.size}")
    if len(shape) in (1, 2) and shape[0] == rows.size and shape != (rows.size, rows.size):
        raise InputError(f"{name} has shape {shape}, but must be square; for a factor Z pass hpclr.LowRank(Z)")
    return as_matrix(value, name, rows)


def as_symmetric(value: Any, name: str, layout: Layout) -> Any:
    """Collective. As `as_general`, for a matrix that is symmetric, if only to round-off."""
    matrix = as_general(value, name, layout, layout)
    if isinstance(matrix, LowRank) and not matrix.symmetric:
        _require_small_skew(name, matrix.distance(matrix.T), matrix.norm())
        both = matrix + matrix.T
        return truncate(LowRank(both.U, _symmetrised_core(matrix)))
    if isinstance(matrix, SparseMatrix) and matrix.T is not matrix:
        _require_small_skew(name, SparseMatrix(layout, matrix.rows - matrix.T.rows).norm(), matrix.norm())
        return SparseMatrix(layout, (matrix.rows + matrix.T.rows) / 2)
    return matrix


def _symmetrised_core(X: LowRank) -> np.ndarray:
    """Of (X + Xᵀ) / 2, for the left factor of X + Xᵀ."""
    if X.V is X.U:
        return symmetric_part(X.S)
    return symmetric_part(np.block([[np.zeros((len(X.S),) * 2), X.S], [np.zeros((X.S.shape[1], sum(X.S.shape)))]]))


def _require_small_skew(name: str, skew: float, size: float) -> None:
    if skew > ROUND_OFF * size:
        raise InputError(f"{name} must be symmetric, but differs from its transpose by {skew / size:.1e} of its norm")


def is_semidefinite(matrix: Any, layout: Layout) -> bool:
    """Collective. Exact for factors. For a matrix it looks at the diagonal and at a few Ritz values."""
    if isinstance(matrix, LowRank):
        if layout.team.on_root(lambda: np.linalg.eigvalsh(matrix.S).min(initial=0)) >= 0:
            return True
        values = np.diag(truncate(matrix).S)
    else:
        values = ritz_values(matrix.__matmul__, random_block(layout, 1, seed=6), 30, "a weight").real
        if isinstance(matrix, SparseMatrix):
            values = np.append(values, -layout.team.max(-matrix.diagonal().min(initial=0)))
    return bool(values.min(initial=0) >= -ROUND_OFF * np.abs(values).max(initial=0))


def as_semidefinite(value: Any, name: str, layout: Layout) -> Any:
    matrix = as_symmetric(value, name, layout)
    if not is_semidefinite(matrix, layout):
        raise InputError(f"{name} must be positive semidefinite, but has a negative eigenvalue")
    return matrix


def small_weight(value: Any, name: str, size: int, definite: bool) -> np.ndarray:
    """A checked size × size weight, from a number, a diagonal or a matrix."""
    weight = real_array(1.0 if value is None else value, name)
    if weight.size == 1 or (weight.size == size and size in weight.shape):
        weight = np.diag(np.broadcast_to(weight.ravel(), size))
    if weight.shape != (size, size):
        raise InputError(f"{name} is {' × '.join(map(str, weight.shape))}, but must be {size} × {size} or a number")
    if not np.isfinite(weight).all():
        raise InputError(f"{name} holds NaN or infinite values")
    _require_small_skew(name, frobenius(weight - weight.T), frobenius(weight))
    weight = symmetric_part(weight)
    # On a unit diagonal, the test does not depend on the units of the inputs and outputs.
    scale = np.sqrt(np.abs(np.diag(weight)))
    scale[scale == 0] = scale.max(initial=0) or 1
    smallest = np.linalg.eigvalsh(weight / np.outer(scale, scale)).min(initial=1)
    if smallest < (1e-13 if definite else -ROUND_OFF):
        raise InputError(f"{name} must be positive {'' if definite else 'semi'}definite, but is not")
    return weight


def factors_of(matrix: Any, layout: Layout, most: int, symmetric: bool) -> tuple[LowRank, float]:
    """Collective. A square matrix at rank `most` or less, and the share of its norm that this leaves out."""
    probe = random_block(layout, 8, seed=7)
    sample = matrix @ probe
    size = sample.norm()
    U = find_range(matrix.__matmul__, zeros(layout), probe, 1e-15 * size, most)
    if width(U) == most < layout.size:
        for _ in range(4):  # subspace iteration, since the rank cuts the spectrum
            U = qr(matrix @ (U if symmetric else qr(matrix.T @ U)[0]))[0]
    rest = outside(U, sample).norm() / size if size else 0.0
    X = LowRank(U, symmetric_part(U.T @ (matrix @ U))) if symmetric else LowRank(U, None, matrix.T @ U)
    return truncate(X), rest


def scaled_factor(X: LowRank) -> Block:
    """Collective. Z with Z Zᵀ = X if X is semidefinite; in any case its columns span X and show what matters."""
    values, W = team_of(X.U).on_root(eigen_by_size, X.S)
    return X.U @ (W * np.sqrt(np.abs(values)))
