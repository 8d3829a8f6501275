"""The low-rank value U S Vᵀ. No operation here forms the full matrix, except `toarray`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, overload

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from hpclr.errors import InputError
from hpclr.linalg.block import Block, FactorLike, as_block, join, real_array, team_of, width, zeros
from hpclr.linalg.foreign import PETScObject, WholeLike
from hpclr.linalg.qr import EPS, Factorised, kept_count, require_finite
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import require_memory
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Team
from hpclr.small.matrices import frobenius, symmetric_part

LARGE = 1000  # an array is large if it has more rows and more columns than this
# Within a user's G: the product of X and a matrix that is on its left or not, if that can stay in factors.
MATRIX_PRODUCT: ContextVar[Callable[[LowRank, object, bool], LowRank | None] | None] = ContextVar("G", default=None)


class LowRank:
    """A large matrix that is stored as the product U S Vᵀ, with tall factors U and V and a small core S.

    hpclr returns each X in this form, and accepts it for weights and initial values. ``LowRank(Z)`` is Z Zᵀ.

    You can add and subtract such matrices, multiply them with ``@``, and scale them with ``*`` and ``/``. The result is
    again a `LowRank`. A product with a NumPy or SciPy matrix gives an array, with a warning if that array is large.
    Inside a function G, such a product stays a `LowRank` unless the matrix is thin.

    Parameters
    ----------
    U : matrix
        The left factor, d × k. See docs/python.md#matrices.
    S : number, vector or matrix, optional
        The core, by default the identity. A vector is its diagonal.
    V : matrix, optional
        The right factor, by default U.

    Attributes
    ----------
    U, V : Block
        The factors, distributed by rows. ``X.U.gather()`` gives a NumPy array.
    S : ndarray
        The core, the same on all ranks.

    Examples
    --------
    >>> X = hpclr.LowRank([1.0, 2.0])
    >>> print(X.toarray())
    [[1. 2.]
     [2. 4.]]

    A sum keeps the columns of both terms until you compress it.

    >>> Y = X + hpclr.LowRank([2.0, 4.0])
    >>> Y.rank, Y.compress(1e-12).rank
    (2, 1)
    """

    __array_ufunc__ = None

    def __init__(self, U: FactorLike, S: WholeLike | None = None, V: FactorLike | None = None) -> None:
        self.U: Block = as_block(U, "the factor U")
        self.V: Block = self.U if V is None or V is U else as_block(V, "the factor V")
        S = np.ones(width(self.U)) if S is None else real_array(S, "S")
        self.S: np.ndarray = np.diag(S) if S.ndim == 1 else S * np.eye(width(self.U)) if S.ndim == 0 else S
        if self.S.shape != (width(self.U), width(self.V)):
            raise InputError(f"S has shape {self.S.shape}, but U has {width(self.U)} columns and V {width(self.V)}")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the full matrix."""
        return self.U.shape[0], self.V.shape[0]

    @property
    def rank(self) -> int:
        """The number of stored columns. The true rank may be lower."""
        return min(self.S.shape)

    @property
    def symmetric(self) -> bool:
        """True if the matrix is stored as U S Uᵀ with a symmetric S."""
        return self.V is self.U and np.array_equal(self.S, self.S.T)

    @property
    def T(self) -> LowRank:
        """The transpose."""
        return LowRank(self.V, self.S.T, self.U)

    def __add__(self, other: LowRank) -> LowRank:
        if not isinstance(other, LowRank):
            return NotImplemented
        return total(_alike(self, other))

    def __sub__(self, other: LowRank) -> LowRank:
        return self + -other

    def __neg__(self) -> LowRank:
        return self * -1.0

    def __mul__(self, factor: float) -> LowRank:
        if not np.isscalar(factor):
            return NotImplemented
        return LowRank(self.U, self.S * factor, self.V)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> LowRank:
        return self * (1 / divisor)

    @overload
    def __matmul__(self, other: LowRank) -> LowRank: ...
    @overload
    def __matmul__(self, other: Block) -> Block: ...
    @overload
    def __matmul__(self, other: WholeLike) -> np.ndarray: ...
    @overload
    def __matmul__(self, other: PETScObject) -> Any: ...
    def __matmul__(self, other: Any) -> Any:
        """Collective. The product, of the same kind as `other`: a `LowRank`, `Block`, PETSc `Vec` or NumPy array."""
        if (kept := self._in_factors(other, on_the_left=False)) is not None:
            return kept
        operand = other.U if isinstance(other, LowRank) else other
        X = _on_ranks_of(self, operand) if isinstance(operand, Block) else self
        if not (isinstance(operand, Block) and operand.layout == X.V.layout):
            operand = as_block(operand, "the right operand", X.V.layout)
        core = X.S @ (X.V.T @ operand)
        if isinstance(other, LowRank):
            return LowRank(X.U, core @ other.S, other.V)
        product = X.U @ core
        if isinstance(other, Block):
            return product
        if isinstance(other, PETSc.Vec):
            sizes = (len(product.local), self.shape[0])
            return PETSc.Vec().createWithArray(product.local[:, 0], size=sizes, comm=team_of(product).comm)
        return product.gather()[:, 0] if np.ndim(other) == 1 else product.gather()

    def __rmatmul__(self, other: ArrayLike) -> Any:
        kept = self._in_factors(other, on_the_left=True)
        return (self.T @ np.transpose(other)).T if kept is None else kept

    def _in_factors(self, other: object, on_the_left: bool) -> LowRank | None:
        """The product with a matrix as a `LowRank`, or None if it will be an array. Warns if that array is large."""
        if isinstance(other, Block | LowRank):
            return None
        if (product := MATRIX_PRODUCT.get()) and (kept := product(self, other, on_the_left)) is not None:
            return kept
        shape: tuple[int, ...] = getattr(other, "shape", ())
        if len(shape) == 2 and not on_the_left:
            announce_full_matrix(team_of(self.U), (self.shape[0], shape[1]))
        return None

    def hadamard(self, other: LowRank) -> LowRank:
        """Return the entrywise product with `other`. Its rank is the product of both ranks, so compress it."""
        X, Y = _alike(self, other)

        def pairs(left: Block, right: Block) -> Block:
            products = left.local[:, :, None] * right.local[:, None, :]
            return left.with_local(products.reshape(len(products), width(left) * width(right)))

        shared = X.V is X.U and Y.V is Y.U
        return LowRank(pairs(X.U, Y.U), np.kron(X.S, Y.S), None if shared else pairs(X.V, Y.V))

    def norm(self) -> float:
        """Return the Frobenius norm. Collective."""
        return team_of(self.U).agree(frobenius(_core(self)[1]))

    def distance(self, other: LowRank) -> float:
        """Return the Frobenius norm of the difference from `other`, accurately even if it is tiny. Collective."""
        return (self - other).norm()

    def singular_values(self) -> np.ndarray:
        """Return the singular values, in descending order. Collective."""
        return team_of(self.U).on_root(lambda core: np.linalg.svd(core, compute_uv=False), _core(self)[1])

    def compress(self, rtol: float = 4 * EPS, atol: float = 0.0, max_rank: int | None = None) -> LowRank:
        """Return an approximation of the lowest rank, with orthonormal factors and a diagonal S. Collective.

        Parameters
        ----------
        rtol, atol : float
            The error is at most rtol ‖X‖ + atol, in the Frobenius norm.
        max_rank : int, optional
            The highest rank to keep, even if the error is then larger.
        """
        return truncate(self, rtol, atol, max_rank)

    def diagonal(self, local: bool = False) -> np.ndarray:
        """Return the diagonal, such as the variances of a covariance.

        With `local`, each rank gets only the entries of its own rows. For the result of a solve, an `AccuracyWarning`
        lists any entries that are too small for the tolerance to resolve. Collective.
        """
        if self.shape[0] != self.shape[1]:
            raise InputError(f"a {self.shape[0]} × {self.shape[1]} matrix is not square: it has no diagonal or trace")
        V = self.V if self.V.layout == self.U.layout else as_block(self.V, "V", self.U.layout)
        entries = np.einsum("ij,ij->i", (self.U @ self.S).local, V.local)
        return entries if local else self.U.with_local(entries[:, None]).gather()[:, 0]

    def trace(self) -> float:
        """Return the sum of the diagonal entries. Collective."""
        if self.V is self.U and self.U.orthonormal:
            return float(np.trace(self.S))
        return team_of(self.U).sum(self.diagonal(local=True).sum())

    def toarray(self) -> np.ndarray:
        """Return the full matrix as a NumPy array on every rank. Use it for small matrices only. Collective."""
        return self.U.gather() @ self.S @ self.V.gather().T

    def __repr__(self) -> str:
        return f"LowRank({self.shape[0]} × {self.shape[1]}, rank {self.rank})"


def announce_full_matrix(team: Team, shape: tuple[int, int]) -> None:
    """Collective. Warn before a large array is formed unasked, and refuse one that cannot fit."""
    if min(shape) > LARGE:
        what = "a full {:,} × {:,} array from a LowRank".format(*shape)
        require_memory(team, 8.0 * shape[0] * shape[1] * team.size, what)
        advice = "multiply its factors U and V instead, or in G use hpclr.Product or hpclr.Entrywise"
        warnings.warn(f"forming {what}; {advice}", RuntimeWarning, stacklevel=4)


def _on_ranks_of(X: LowRank, block: Block) -> LowRank:
    """X on the communicator of `block`, if X was made from whole arrays and so is not tied to another one."""
    if team_of(X.U) is team_of(block) or X.U.whole is None or X.V.whole is None:
        return X
    rows, columns = (block.layout if size == block.shape[0] else Layout.even(size, team_of(block)) for size in X.shape)
    return distributed_like(X, "the operand", rows, columns)


def _alike(X: LowRank, Y: LowRank) -> tuple[LowRank, LowRank]:
    """X and Y with the same row distribution, so that they can be added or multiplied entry by entry."""
    if X.shape != Y.shape:
        raise InputError(f"the shapes {X.shape} and {Y.shape} disagree")
    X = _on_ranks_of(X, Y.U)
    if X.U.layout == Y.U.layout and X.V.layout == Y.V.layout:
        return X, Y
    return X, distributed_like(Y, "the operand", X.U.layout, X.V.layout)


def _core(X: LowRank) -> tuple[Factorised, np.ndarray, Factorised]:
    left = Factorised(X.U)
    right = left if X.V is X.U else Factorised(X.V)
    return left, left.R @ X.S @ right.R.T, right


def zero(rows: Layout, columns: Layout | None = None) -> LowRank:
    return LowRank(zeros(rows), None, None if columns is None else zeros(columns))


def total(terms: Sequence[LowRank]) -> LowRank:
    """The sum, uncompressed."""
    first = terms[0]
    if all(term.U is first.U and term.V is first.V for term in terms):
        return LowRank(first.U, sum(term.S for term in terms), first.V)
    V = None if all(term.V is term.U for term in terms) else join([term.V for term in terms])
    return LowRank(join([term.U for term in terms]), scipy.linalg.block_diag(*(term.S for term in terms)), V)


def distributed_like(X: LowRank, name: str, rows: Layout, columns: Layout, finite: bool = True) -> LowRank:
    """Collective. X on the given layouts, checked for its shape and, with `finite`, for NaN."""
    if finite and not np.isfinite(X.S).all():
        raise InputError(f"{name} holds NaN or infinite values")
    U = as_block(X.U, f"the factor of {name}", rows, finite)
    shared = X.V is X.U and rows == columns
    return LowRank(U, X.S, None if shared else as_block(X.V, f"the right factor of {name}", columns, finite))


def eigen_by_size(core: np.ndarray, definite: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues by descending size, and eigenvectors. With `definite`, negative eigenvalues become zero."""
    values, vectors = np.linalg.eigh(symmetric_part(require_finite(core)))
    if definite:
        values = np.maximum(values, 0)
    order = np.argsort(-np.abs(values))
    return values[order], vectors[:, order]


def truncate(
    X: LowRank, rtol: float = 4 * EPS, atol: float = 0.0, max_rank: int | None = None, definite: bool = False
) -> LowRank:
    """Collective. As `LowRank.compress`; `definite` also drops the negative part of a symmetric X."""
    left, core, right = _core(X)

    def decompose() -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        Z = None
        if X.V is X.U and frobenius(X.S - X.S.T) <= 64 * EPS * frobenius(X.S):
            values, W = eigen_by_size(core, definite)
        else:
            W, values, Z = np.linalg.svd(require_finite(core), full_matrices=False)
        count = kept_count(values, rtol * frobenius(values) + atol)
        count = count if max_rank is None else min(count, max_rank)
        return W[:, :count], values[:count], None if Z is None else Z[:count].T

    W, values, Z = team_of(X.U).on_root(decompose)
    return LowRank(left.times(W), values, None if Z is None else right.times(Z))
