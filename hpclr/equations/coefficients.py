"""Coefficients as users give them: constant or a function of time, as factors or as a matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block, LinearMap, is_number, random_block, real_array, team_of, width, zeros
from hpclr.linalg.lowrank import LowRank, distributed_like, eigen_by_size, truncate, zero
from hpclr.linalg.maps import Chain
from hpclr.linalg.operators import as_matrix, is_function_of_time
from hpclr.linalg.qr import find_range, outside, qr
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.layout import Layout
from hpclr.small.matrices import symmetric_part

T = TypeVar("T", covariant=True)

ROUND_OFF = 1e-6  # the relative asymmetry allowed, as a matrix may have been saved in single precision


class Coefficient(Generic[T]):
    """The function of time t ↦ `build`(*`inputs`), where any input may depend on t. Calling it is collective."""

    untransposed: Coefficient[LinearMap] | None = None  # if `build` transposes a matrix: that matrix, which costs less

    def __init__(self, build: Callable[..., T], *inputs: object) -> None:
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


def as_general(value: object, name: str, rows: Layout, columns: Layout) -> LinearMap:
    """Collective. Check and distribute a coefficient or an initial value. One that is not square is a `LowRank`."""
    if isinstance(value, LowRank):
        return distributed_like(value, name, rows, columns)
    if isinstance(value, Chain):
        return value
    if isinstance(value, list | tuple):
        value = real_array(value, name)
    if is_number(value) and real_array(value, name) == 0:
        return zero(rows, None if rows == columns else columns)
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if rows != columns and shape == (rows.size, columns.size):
        dense = real_array(value, name)
        factors = (dense, None, np.eye(shape[1])) if shape[1] < shape[0] else (np.eye(shape[0]), None, dense.T)
        return distributed_like(LowRank(*factors), name, rows, columns)
    if rows != columns:
        raise InputError(f"{name} must be a LowRank or an array, of shape {rows.size} × {columns.size}")
    if len(shape) in (1, 2) and shape[0] == rows.size and shape not in ((1,), (rows.size, rows.size)):
        raise InputError(
            f"{name} has shape {shape}, but must be square; for a factor Z pass hpclr.LowRank(Z), "
            "and for a diagonal q pass scipy.sparse.diags(q)"
        )
    return as_matrix(value, name, rows)


def as_symmetric(value: object, name: str, layout: Layout) -> LinearMap:
    """Collective. As `as_general`, for a symmetric matrix. A skew part within round-off is removed."""
    matrix = as_general(value, name, layout, layout)
    if isinstance(matrix, LowRank) and not matrix.symmetric:
        require_small_skew(name, matrix.distance(matrix.T), matrix.norm())
        both = matrix + matrix.T
        return truncate(LowRank(both.U, _symmetrised_core(matrix)))
    if isinstance(matrix, SparseMatrix) and matrix.T is not matrix:
        require_small_skew(name, SparseMatrix(layout, matrix.rows - matrix.T.rows).norm(), matrix.norm())
        return SparseMatrix(layout, (matrix.rows + matrix.T.rows) / 2)
    return matrix


def _symmetrised_core(X: LowRank) -> np.ndarray:
    """The S for which (X + Xᵀ) / 2 = U S Uᵀ, where U is the left factor of X + Xᵀ."""
    if X.V is X.U:
        return symmetric_part(X.S)
    return symmetric_part(np.block([[np.zeros((len(X.S),) * 2), X.S], [np.zeros((X.S.shape[1], sum(X.S.shape)))]]))


def require_small_skew(name: str, skew: float, size: float) -> None:
    if skew > ROUND_OFF * size:
        raise InputError(f"{name} must be symmetric, but differs from its transpose by {skew / size:.1e} of its norm")


def factors_of(matrix: LinearMap, layout: Layout, most: int, symmetric: bool) -> tuple[LowRank, float]:
    """Collective. A randomised approximation of rank `most` or less to a square matrix, and its relative error."""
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
    """Collective. A factor of X = U S Uᵀ whose columns are weighted by their importance: Z with Z Zᵀ = U |S| Uᵀ."""
    values, W = team_of(X.U).on_root(eigen_by_size, X.S)
    return X.U @ (W * np.sqrt(np.abs(values)))
