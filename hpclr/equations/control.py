"""The weights of a quadratic cost, checked, and the feedback that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from hpclr.equations.coefficients import Coefficient, as_symmetric, require_small_skew
from hpclr.equations.side import Side
from hpclr.errors import InputError
from hpclr.linalg.block import Block, LinearMap, Transposed, as_block, is_number, real_array, width, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Congruence, Difference, SparseSquare
from hpclr.linalg.mats import dense_rows, sparse_rows
from hpclr.linalg.operators import Operator, as_matrix, shape_of
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix, move_sparse_rows
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc
from hpclr.small.matrices import frobenius, symmetric_part
from hpclr.units.units import Scaling

MOST_DENSE_COLUMNS = 100  # a sparse factor with more stays sparse, unless a basis for X must hold its columns
WIDEST_BASIS = 1500
SINGULAR = 1e-13  # R counts as singular if, once equilibrated, it has an eigenvalue smaller than this


@dataclass(frozen=True)
class Weights:
    """At one time: the cost is xᵀ Q x + 2 xᵀ S u + uᵀ R u, and the input enters as B u."""

    B: Block
    Q: LinearMap
    R: np.ndarray
    R_inverse: np.ndarray
    S: Block | None
    direct: Block | None = None  # Z, if E is singular: the state is x + Z u, and the weights are for x
    derivatives: int = 0  # of u, on which that state also depends where the cost does not see it

    def in_units(self, scaling: Scaling) -> Weights:
        if scaling.is_plain:
            return self
        units = scaling.left
        return replace(self, B=self.B * units.columns, Q=scaling.source(self.Q), S=self.S and self.S * units.rows)


@dataclass(frozen=True)
class Feedback:
    """Computes the gain from X. For a regulator, `side` holds Aᵀ and Eᵀ, and the time s runs backwards: s = −t."""

    side: Side
    weights: Coefficient[Weights]
    gain_only: bool = False  # X is not wanted

    def with_weights(self, weights: Coefficient[Weights]) -> Feedback:
        """A copy with the weights that hold for the free states of a descriptor system."""
        return replace(self, weights=weights)

    def gain(self, s: float, X: LowRank) -> Block:
        """Collective. Kᵀ = (Eᵀ X B + S) R⁻¹."""
        return self.gain_from(s, X @ self.weights(s).B)

    def gain_from(self, s: float, XB: Block) -> Block:
        weights, product = self.weights(s), self.side.times_mass(XB)
        return (product if weights.S is None else product + weights.S) @ weights.R_inverse


def checked_weights(layout: Layout, B: object, Q: LinearMap, R: object, S: object) -> Weights:
    """Collective. Check B, R and the cross weight S, and invert R. Q must be checked already, and d × d."""
    B = tall_factor(B, "B", layout)
    R = layout.team.on_root(small_weight, R, "R", width(B))
    if S is not None:
        S = zeros(layout, width(B)) if is_number(S) and S == 0 else as_block(S, "the cross weight", layout)
        if width(S) != width(B):
            raise InputError(
                f"the cross weight has {width(S)} columns, but B has {width(B)}; it needs one for each input"
            )
    return Weights(B, Q, R, layout.team.on_root(inverse_weight, R, "R"), S)


def reduced_weight(weights: Weights) -> LowRank | Difference:
    """Q − S R⁻¹ Sᵀ: the state weight once the cross weight S is eliminated."""
    assert weights.S is not None
    part = LowRank(weights.S, weights.R_inverse)
    return weights.Q - part if isinstance(weights.Q, LowRank) else Difference(weights.Q, part)


def weighted_square(
    factor: object,
    weight: object,
    names: str,
    layout: Layout,
    transposed: bool,
    inverse: bool = False,
    gain_only: bool = False,
) -> LinearMap:
    """Collective. The d × d matrix F W Fᵀ, such as Cᵀ Q C or B Q Bᵀ. `names` holds the letters of F and W.

    F is `factor` or its transpose, and the identity for None. W is `weight` or its inverse.
    """
    if factor is None:
        return _large_weight(weight, names, layout, inverse)
    is_sparse = scipy.sparse.issparse(factor) or isinstance(factor, SparseMatrix | PETSc.Mat)
    size, count = shape_of(factor)[:: -1 if transposed else 1] if is_sparse else (0, 0)
    if size == count == layout.size > MOST_DENSE_COLUMNS:
        square, middle = as_matrix(factor, names[0], layout), _large_weight(weight, names, layout, inverse)
        return Congruence(square.T, middle, square) if transposed else Congruence(square, middle, square.T)
    if size == layout.size and count > (MOST_DENSE_COLUMNS if gain_only else WIDEST_BASIS) and not inverse:
        rows = _sparse_factor(factor, names[0], layout, transposed)
        return SparseSquare(layout, rows, _sparse_weight(weight, names[1], count))
    F = tall_factor(factor, names[0], layout, transposed)
    W = layout.team.on_root(small_weight, weight, names[1], width(F))
    return LowRank(F, layout.team.on_root(inverse_weight, W, names[1]) if inverse else W)


def _sparse_factor(factor: Any, name: str, layout: Layout, transposed: bool) -> scipy.sparse.csr_matrix:
    """This rank's rows of the factor, or of its transpose."""
    if isinstance(factor, PETSc.Mat):
        own = sparse_rows(factor)
        if transposed:
            rows = scipy.sparse.vstack(layout.team.gather(own), "csc")[:, layout.start : layout.stop].T
        else:
            rows = move_sparse_rows(Layout.from_local_size(own.shape[0], layout.team), own, layout.ranges)
    else:
        rows = scipy.sparse.csr_matrix(factor.T if transposed else factor)[layout.start : layout.stop]
    if layout.team.any(not np.isfinite(real_array(rows.data, name)).all()):
        raise InputError(f"{name} holds NaN or infinite values")
    return scipy.sparse.csr_matrix(rows, dtype=float)


def _sparse_weight(weight: Any, name: str, size: int) -> scipy.sparse.csr_matrix:
    """As `small_weight`, for a size at which only a sparse matrix fits."""
    if not scipy.sparse.issparse(weight):
        weight = real_array(1.0 if weight is None else weight, name)
        if weight.size == 1 or (weight.size == size and size in weight.shape):
            weight = scipy.sparse.diags(np.broadcast_to(weight.ravel(), size))
    if weight.shape != (size, size):
        raise _wrong_size(name, weight.shape, size)
    W = scipy.sparse.csr_matrix(weight)
    if not np.isfinite(real_array(W.data, name)).all():
        raise InputError(f"{name} holds NaN or infinite values")
    require_small_skew(name, frobenius((W - W.T).data), frobenius(W.data))
    return (W + W.T) / 2


def tall_factor(value: object, name: str, layout: Layout, transposed: bool = False) -> Block:
    """`value` or its transpose, with d rows. A vector is always taken as the tall one."""
    if value is None:
        raise InputError(f"the matrix {name} is missing")
    if isinstance(value, SparseMatrix):
        return Block(layout, (value.T if transposed else value).rows.toarray())
    if transposed and not isinstance(value, PETSc.Vec):
        value = value if isinstance(value, PETSc.Mat | Block | Transposed) else real_array(value, name)
        shape = shape_of(value)
        if not shape and layout.size > 1:
            raise InputError(
                f"{name} is a number, but needs {layout.size} columns, one for each state; for y = x leave it out"
            )
        if len(shape) == 2 and shape[1] != layout.size:
            hint = "; it seems to be transposed" if shape[0] == layout.size else ""
            raise InputError(f"{name} is {shape[0]} × {shape[1]}, but needs {layout.size} columns{hint}")
        if isinstance(value, PETSc.Mat):
            value = Block.from_local(dense_rows(value, name, True), value.getComm())
        else:
            value = value.T
    return as_block(value, name, layout)


def _wrong_size(name: str, shape: tuple[int, ...], size: int) -> InputError:
    found = f"has {shape[0]} entries" if len(shape) == 1 else f"is {' × '.join(map(str, shape))}"
    return InputError(f"{name} {found}, but must be {size} × {size}, a diagonal of that length or a number")


def _large_weight(weight: Any, names: str, layout: Layout, inverse: bool) -> LinearMap:
    """A checked d × d weight or its inverse. A number or a diagonal stays sparse."""
    name, size, weight = names[1], layout.size, 1.0 if weight is None else weight
    if isinstance(weight, list | tuple) or not shape_of(weight):
        weight = real_array(weight, name)
    shape = shape_of(weight)
    if isinstance(weight, LowRank | PETSc.Mat | SparseMatrix | Operator) or shape == (size, size):
        if inverse:
            raise InputError(f"with a square {names[0]}, the weight {name} must be a number or a diagonal")
        return as_symmetric(weight, name, layout)
    if shape in ((), (1,), (1, 1)):
        entries = np.repeat(small_weight(weight, name, 1), layout.local_size)
    elif shape in ((size,), (size, 1), (1, size)):
        entries = as_block(weight.T if shape[0] == 1 else weight, name, layout).local[:, 0]
    else:
        raise _wrong_size(name, shape, size)
    if inverse and layout.team.any(not entries.all()):
        raise InputError(f"{name} is singular, but its inverse is needed")
    return diagonal_matrix(layout, 1 / entries if inverse else entries)


def small_weight(value: object, name: str, size: int) -> np.ndarray:
    """A checked, symmetric size × size weight, from a number, a diagonal or a matrix."""
    weight = real_array(1.0 if value is None else value, name)
    if weight.size == 1 or (weight.size == size and size in weight.shape):
        weight = np.diag(np.broadcast_to(weight.ravel(), size))
    if weight.shape != (size, size):
        raise _wrong_size(name, weight.shape, size)
    if not np.isfinite(weight).all():
        raise InputError(f"{name} holds NaN or infinite values")
    require_small_skew(name, frobenius(weight - weight.T), frobenius(weight))
    return symmetric_part(weight)


def inverse_weight(weight: np.ndarray, name: str) -> np.ndarray:
    if np.abs(np.linalg.eigvalsh(_equilibrated(weight))).min(initial=1) < SINGULAR:
        raise InputError(f"{name} is singular, but its inverse is needed")
    return symmetric_part(np.linalg.inv(weight))


def _equilibrated(weight: np.ndarray) -> np.ndarray:
    """The weight, scaled symmetrically until each row's largest entry is near 1, so that units do not matter."""
    sizes = np.abs(np.diag(weight))  # for a definite weight, this first scaling is also the last
    while True:
        scale = np.sqrt(np.where(sizes > 0, sizes, 1))
        weight = weight / np.outer(scale, scale)
        sizes = np.abs(weight).max(axis=1, initial=0)
        if not ((sizes > 2) | ((sizes > 0) & (sizes < 0.5))).any():
            return weight
