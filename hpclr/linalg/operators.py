"""Square matrices in every form that a user may hand over, matrix-free ones among them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Generic, TypeAlias, TypeGuard, TypeVar

import numpy as np
import scipy.sparse

from hpclr.errors import InputError
from hpclr.linalg.block import Block, as_block, is_number, real_array
from hpclr.linalg.foreign import PETScObject, SciPyOperator, WholeLike
from hpclr.linalg.mats import product_with, require_assembled, sparse_rows, stores_entries
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix, move_sparse_rows
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc, require_real_petsc
from hpclr.parallel.team import Comm, Team

Function = TypeVar("Function", bound=Callable[..., np.ndarray])


class _MatrixFree(Generic[Function]):
    def __init__(
        self,
        function: Function,
        size: int,
        *,
        transpose: Function | None = None,
        symmetric: bool = False,
        local_size: int | None = None,
        comm: Comm = None,
    ) -> None:
        team = Team.of(comm)
        self.layout = Layout.even(size, team) if local_size is None else Layout.from_local_size(local_size, team)
        if self.layout.size != size:
            raise InputError(f"the local sizes add up to {self.layout.size}, not to the size {size}")
        self._function, self._transpose, self.symmetric = function, transpose, symmetric

    @property
    def has_transpose(self) -> bool:
        return self.symmetric or self._transpose is not None

    def _transposed_function(self) -> Function:
        if self.symmetric:
            return self._function
        if self._transpose is None:
            raise InputError(
                f"this equation needs the transpose of a matrix-free {type(self).__name__}: pass transpose="
            )
        return self._transpose

    def _call(self, function: Callable[[np.ndarray], np.ndarray], block: Block, what: str = "result") -> Block:
        if block.local.shape[1] == 0:
            return block
        name = f"the {type(self).__name__}'s {what}"
        with profile.PRODUCT:
            result = real_array(function(block.local.copy()), name)
        if result.shape != block.local.shape:
            raise InputError(f"{name} has shape {result.shape}, but its argument had {block.local.shape}")
        return block.with_local(result.copy())  # the function may reuse its buffer


class Operator(_MatrixFree[Callable[[np.ndarray], np.ndarray]]):
    """A square matrix that you give by its product with a block of columns, without its entries.

    Pass it as A, if the matrix is too costly to assemble or exists only inside another program.

    Parameters
    ----------
    function : callable
        ``function(W)`` gets this rank's rows of a d × k array W, and returns the same rows of A W. All ranks call it
        together, so it may communicate.
    size : int
        The number of rows, d.
    transpose : callable, optional
        The same for Aᵀ W. `lqr` and `Projection` need it, unless A is symmetric.
    symmetric : bool
        Your promise that Aᵀ = A.
    shifted_solve : callable, optional
        ``shifted_solve(sigma, W, transposed)`` returns this rank's rows of (σ E − A)⁻¹ W, for a real σ > 0. If
        `transposed` is true, it solves with the transpose. It makes `Projection` much faster, even if it is only as
        accurate as a preconditioner.
    local_size : int, optional
        The number of rows on this rank. By default the rows are split evenly, as PETSc splits them.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Examples
    --------
    With A = −I, X decays like exp(−2 t).

    >>> A = hpclr.Operator(lambda W: -W, 3, symmetric=True)
    >>> equation = hpclr.Lyapunov(A, X0=hpclr.LowRank([1, 0, 0]))
    >>> round(hpclr.solve(equation, (0, 0.5), times=1)[-1].trace(), 4)
    0.3679
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        size: int,
        *,
        transpose: Callable[[np.ndarray], np.ndarray] | None = None,
        symmetric: bool = False,
        shifted_solve: Callable[[float, np.ndarray, bool], np.ndarray] | None = None,
        local_size: int | None = None,
        comm: Comm = None,
    ) -> None:
        super().__init__(function, size, transpose=transpose, symmetric=symmetric, local_size=local_size, comm=comm)
        self._solve, self.has_solve = shifted_solve, shifted_solve is not None

    @functools.cached_property
    def T(self) -> Operator:
        solve, layout = self._solve, self.layout
        if self.symmetric and solve is None:
            return self
        return Operator(
            self._transposed_function(),
            layout.size,
            transpose=self._function,
            symmetric=self.symmetric,
            shifted_solve=solve and (lambda sigma, W, transposed: solve(sigma, W, not transposed)),
            local_size=layout.local_size,
            comm=layout.team.comm,
        )

    def __matmul__(self, block: Block) -> Block:
        return self._call(self._function, block) if isinstance(block, Block) else NotImplemented

    def shifted_solve(self, sigma: float, block: Block) -> Block:
        solve = self._solve
        assert solve is not None
        return self._call(lambda W: solve(sigma, W, False), block, "shifted solve")


class Propagator(_MatrixFree[Callable[[float, np.ndarray], np.ndarray]]):
    """A square matrix A that you give by its flow exp(τ A), such as an existing solver for x' = A x.

    Pass it as A. Only `Lie` and `Strang` can use a propagator, and the default is then `Strang`.

    Parameters
    ----------
    function : callable
        ``function(tau, W)`` gets this rank's rows of a d × k array W, and returns the same rows of exp(τ A) W. With a
        mass matrix, it must apply exp(τ E⁻¹ A).
    size, transpose, symmetric, local_size, comm
        As for `Operator`. The function `transpose` takes (tau, W) too.

    Examples
    --------
    With A = −I, X decays like exp(−2 t).

    >>> A = hpclr.Propagator(lambda tau, W: np.exp(-tau) * W, 3)
    >>> equation = hpclr.Lyapunov(A, X0=hpclr.LowRank([1, 0, 0]))
    >>> round(hpclr.solve(equation, (0, 0.5), times=1)[-1].trace(), 4)
    0.3679
    """

    @functools.cached_property
    def T(self) -> Propagator:
        if self.symmetric:
            return self
        layout, function = self.layout, self._transposed_function()
        return Propagator(
            function, layout.size, transpose=self._function, local_size=layout.local_size, comm=layout.team.comm
        )

    def __call__(self, tau: float, block: Block) -> Block:
        return self._call(lambda W: self._function(tau, W), block)


Matrix = SparseMatrix | Operator
MatrixLike: TypeAlias = WholeLike | PETScObject | SciPyOperator | Operator  # a square matrix, as a user may give it


def is_function_of_time(value: object) -> TypeGuard[Callable[..., object]]:
    return callable(value) and not isinstance(value, _MatrixFree | PETSc.Mat) and not hasattr(value, "matmat")


def team_of_matrix(value: object, comm: Comm) -> Team:
    """The ranks that a matrix lives on; those of `comm` if it is not distributed."""
    if isinstance(value, PETSc.Mat):
        return Team.of(value.getComm())
    return value.layout.team if isinstance(value, SparseMatrix | _MatrixFree) else Team.of(comm)


def as_matrix(value: object, name: str, layout: Layout | None = None, comm: Comm = None) -> Matrix:
    """Collective. Check a square matrix and distribute it: by `layout` if given, else as it is already, or evenly.

    A number is that multiple of the identity, and 1 × 1 if no layout gives the size.
    """
    require_real_petsc()
    if isinstance(value, PETSc.Mat):
        matrix = _from_petsc(value, name)
    elif isinstance(value, SparseMatrix | Operator):
        matrix = value
    elif hasattr(value, "matmat"):
        matrix = _from_linear_operator(value, name, layout.team if layout else Team.of(comm))
    elif is_number(value) and layout is not None:
        matrix = diagonal_matrix(layout, real_array(value, name))
    else:
        matrix = _from_whole(value, name, layout, comm)
    if layout is not None and matrix.layout != layout:
        _require_size(name, matrix.layout.size, layout)
        if not isinstance(matrix, SparseMatrix) or matrix.layout.team is not layout.team:
            raise InputError(f"{name} is not distributed like A: give both the same communicator and local sizes")
        smooth = matrix.smooth and as_block(matrix.smooth, f"the near null space of {name}", layout)
        matrix = SparseMatrix(layout, move_sparse_rows(matrix.layout, matrix.rows, layout.ranges), smooth)
    if isinstance(matrix, SparseMatrix) and matrix.layout.team.any(not np.isfinite(matrix.rows.data).all()):
        raise InputError(f"{name} holds NaN or infinite values")
    return matrix


def shape_of(value: object) -> tuple[int, ...]:
    """The shape of a matrix or a vector in any supported form; () for what has none."""
    if isinstance(value, SparseMatrix | Operator):
        return (value.layout.size,) * 2
    if isinstance(value, PETSc.Vec):
        return (value.getSize(),)
    return value.getSize() if isinstance(value, PETSc.Mat) else getattr(value, "shape", ())


def require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"{name} is {' × '.join(map(str, shape)) or 'a number'}, but must be square and not empty")


def _require_size(name: str, size: int, layout: Layout) -> None:
    if size != layout.size:
        raise InputError(f"{name} is {size} × {size}, but A is {layout.size} × {layout.size}")


def _from_whole(value: object, name: str, layout: Layout | None, comm: Comm) -> SparseMatrix:
    if scipy.sparse.issparse(value):
        whole = scipy.sparse.csr_matrix(value)
        real_array(whole.data, name)
    else:
        whole = real_array(value, name)
        whole = whole.reshape(1, 1) if whole.shape in ((), (1,)) else whole
    require_square(name, whole.shape)
    layout = layout or Layout.even(whole.shape[0], Team.of(comm))
    _require_size(name, whole.shape[0], layout)
    return SparseMatrix(layout, whole[layout.start : layout.stop].astype(float))


def _from_linear_operator(value: scipy.sparse.linalg.LinearOperator, name: str, team: Team) -> Operator:
    require_square(name, value.shape)
    if team.size > 1:
        raise InputError(f"{name} is a SciPy LinearOperator, which is serial; on several ranks use hpclr.Operator")
    return Operator(value.matmat, value.shape[0], transpose=value.rmatmat, comm=team.comm)


def _near_null_space(mat: PETSc.Mat, layout: Layout) -> Block | None:
    if not (space := mat.getNearNullSpace()):
        return None
    vectors = [vector.array_r for vector in space.getVecs()] + [np.ones(layout.local_size)] * space.hasConstant()
    return Block(layout, np.column_stack(vectors)) if vectors else None


def _from_petsc(mat: PETSc.Mat, name: str) -> Matrix:
    require_assembled(mat, name)
    require_square(name, mat.getSize())
    layout = Layout.from_local_size(mat.getLocalSize()[0], Team.of(mat.getComm()))
    if stores_entries(mat):
        return SparseMatrix(layout, sparse_rows(mat), _near_null_space(mat, layout))
    if layout.team.any(mat.getLocalSize()[1] != layout.local_size):
        raise InputError(f"the rows and the columns of {name} are distributed differently")

    def by_columns(transposed: bool) -> Callable[[np.ndarray], np.ndarray]:
        product = product_with(mat, transposed)
        return lambda local: np.column_stack([product(column) for column in local.T])

    return Operator(
        by_columns(False),
        layout.size,
        transpose=by_columns(True),
        symmetric=all(mat.isSymmetricKnown()),
        local_size=layout.local_size,
        comm=layout.team.comm,
    )
