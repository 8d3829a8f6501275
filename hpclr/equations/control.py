"""The linear-quadratic regulator, as a Riccati equation that runs forward in the time s = −t."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Coefficient, Product, as_semidefinite, is_semidefinite, small_weight
from hpclr.equations.kinds import Equation, as_list, noise_terms, require_semidefinite_start, source_term
from hpclr.equations.side import Side
from hpclr.equations.terms import Drift, Quadratic
from hpclr.errors import InputError
from hpclr.linalg.block import Block, Transposed, as_block, real_array, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import Operator, as_matrix, is_function_of_time
from hpclr.linalg.sparse import SparseMatrix, identity_rows
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc
from hpclr.small.matrices import symmetric_part

MOST_DENSE_COLUMNS = 100  # a square, sparse factor with more stays sparse


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, SparseMatrix):
        return (value.layout.size,) * 2
    return value.getSize() if isinstance(value, PETSc.Mat) else getattr(value, "shape", ())


def weighted_square(
    factor: Any, weight: Any, names: str, layout: Layout, transposed: bool, inverse: bool = False
) -> Any:
    """Collective. F W Fᵀ, with F `factor` or its transpose (None: the identity), W `weight` or its inverse."""
    size = layout.size
    is_sparse = scipy.sparse.issparse(factor) or isinstance(factor, PETSc.Mat | SparseMatrix)
    if factor is not None and not (is_sparse and _shape(factor) == (size, size) and size > MOST_DENSE_COLUMNS):
        F = tall_factor(factor, names[0], layout, transposed)
        W = layout.team.on_root(small_weight, weight, names[1], width(F), inverse)
        return LowRank(F, layout.team.on_root(_inverse, W) if inverse else W)
    if isinstance(weight, LowRank | PETSc.Mat | SparseMatrix | Operator) or _shape(weight) == (size, size):
        if inverse:
            raise InputError(f"with a square {names[0]}, the weight {names[1]} must be a number")
        middle = as_semidefinite(weight, names[1], layout)
    else:
        number = small_weight(weight, names[1], 1, inverse).item()
        middle = SparseMatrix(
            layout, identity_rows(layout.start, layout.stop, size) * (1 / number if inverse else number)
        )
    if factor is None:
        return middle
    square = as_matrix(factor, names[0], layout)
    return Product(square.T, middle, square) if transposed else Product(square, middle, square.T)


def _inverse(R: np.ndarray) -> np.ndarray:
    return symmetric_part(np.linalg.inv(R))


def tall_factor(value: Any, name: str, layout: Layout, transposed: bool = False) -> Block:
    """Collective. `value` or its transpose, with d rows. A vector is always taken as the tall one."""
    if value is None:
        raise InputError(f"the matrix {name} is missing")
    if isinstance(value, SparseMatrix):
        return Block(layout, (value.T if transposed else value).rows.toarray())
    if transposed and not isinstance(value, PETSc.Vec):
        value = value if isinstance(value, PETSc.Mat | Block | Transposed) else real_array(value, name)
        shape = _shape(value)
        if len(shape) == 2 and shape[1] != layout.size:
            hint = "; it seems to be transposed" if shape[0] == layout.size else ""
            raise InputError(f"{name} is {shape[0]} × {shape[1]}, but needs {layout.size} columns{hint}")
        value = value.transpose(PETSc.Mat()) if isinstance(value, PETSc.Mat) else value.T
    return as_block(value, name, layout)


@dataclass(frozen=True)
class Weights:
    """At one time: the cost is xᵀ Q x + 2 xᵀ S u + uᵀ R u, and the input enters as B u."""

    B: Block
    Q: Any
    R: np.ndarray
    R_inverse: np.ndarray
    S: Block | None


@dataclass(frozen=True)
class Feedback:
    """`side` holds Aᵀ and Eᵀ. Times are the equation's own, s = −t."""

    side: Side
    weights: Coefficient[Weights]

    def gain(self, s: float, X: LowRank) -> Block:
        """Collective. Kᵀ = (Eᵀ X B + S) R⁻¹."""
        return self.gain_from(s, X @ self.weights(s).B)

    def gain_from(self, s: float, XB: Block) -> Block:
        weights, product = self.weights(s), self.side.times_mass(XB)
        return (product if weights.S is None else product + weights.S) @ weights.R_inverse


def _reversed(value: Any) -> Any:
    return (lambda s: value(0.0 - s)) if is_function_of_time(value) else value


class Regulator(Equation):
    """−Eᵀ X' E = Aᵀ X E + Eᵀ X A + Cᵀ Q C − (Eᵀ X B + S) R⁻¹ (Eᵀ X B + S)ᵀ + Σ Nᵀ X N, back from X(T)."""

    def __init__(self, A: Any, weights: tuple[Any, ...], E: Any, terminal: Any, noise: Any, comm: Any) -> None:
        super().__init__(_reversed(A), E, terminal, comm)
        self._weights = [_reversed(value) for value in weights]  # B, C, Q, R, S
        self._noise = [_reversed(N) for N in as_list(noise)]

    def _form(self, t0: float) -> Form:
        side = Side(self._A, self._E, self._comm, t0, transposed=True)
        layout = side.layout
        B, C, Q, R, S = self._weights
        state_weight = Coefficient(lambda C, Q: weighted_square(C, Q, "CQ", layout, transposed=True), C, Q)
        weights = Coefficient(lambda *values: _checked_weights(layout, *values), B, state_weight, R, S)
        source = state_weight if S is None else Coefficient(lambda w: _reduced_weight(w, layout), weights)
        terms = [
            *noise_terms(self._noise, side, transposed=True),
            source_term(source, lambda Q: Q, side, side),
            Quadratic(Coefficient(lambda w: LowRank(w.B, w.R_inverse), weights)),
        ]
        if S is not None:
            terms.append(Drift(Coefficient(lambda w: LowRank(side.solve_mass(w.S), -w.R_inverse, w.B), weights)))
        form = Form("lqr", side, side, terms, self._X0, symmetric=True)
        form.feedback = Feedback(side, weights)
        return require_semidefinite_start(form)


def _checked_weights(layout: Layout, B: Any, Q: Any, R: Any, S: Any) -> Weights:
    B = tall_factor(B, "B", layout)
    R = layout.team.on_root(small_weight, R, "R", width(B), True)
    if S is not None:
        S = as_block(S, "the cross weight", layout)
        if width(S) != width(B):
            raise InputError(f"the cross weight has {width(S)} columns, but B has {width(B)}")
    return Weights(B, Q, R, layout.team.on_root(_inverse, R), S)


class _Difference(Product):
    """Of two symmetric matrices."""

    def __matmul__(self, block: Block) -> Block:
        return self._factors[0] @ block - self._factors[1] @ block

    @property
    def T(self) -> Product:
        return self


def _reduced_weight(weights: Weights, layout: Layout) -> Any:
    """Q − S R⁻¹ Sᵀ."""
    part = LowRank(weights.S, weights.R_inverse)
    is_factored = isinstance(weights.Q, LowRank)
    # The slack lets a cost that is a perfect square, where the difference is rounding error, pass the test.
    slack, reduced = (weights.Q - p if is_factored else _Difference(weights.Q, p) for p in (part * (1 - 1e-7), part))
    if not is_semidefinite(slack, layout):
        raise InputError("the cross weight S is too large: Cᵀ Q C − S R⁻¹ Sᵀ must be positive semidefinite")
    return reduced
