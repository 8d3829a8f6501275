"""A tall, thin, dense matrix, distributed by rows."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse

from hpclr.errors import InputError
from hpclr.linalg.foreign import PETScObject, WholeLike
from hpclr.linalg.mats import dense_rows
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import WORLD, Comm, Team


class Block:
    """A tall d × k matrix whose rows are distributed over the MPI ranks.

    The factors of a `LowRank` and the states of a simulation are blocks. `gather` turns a block into a NumPy array, and
    `from_local` makes a block from each rank's rows.

    You can add, subtract and scale blocks. ``U @ S`` multiplies a block by a small array. ``U.T @ W`` gives a small
    array, the same on all ranks. Do not change a block in place.

    Attributes
    ----------
    local : ndarray
        The rows that this rank holds.

    Examples
    --------
    >>> U = hpclr.LowRank([[3.0], [4.0]]).U
    >>> U.shape, U.norm()
    ((2, 1), 5.0)
    >>> print(U.with_local(U.local**2).gather())
    [[ 9.]
     [16.]]
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a block is a block

    def __init__(
        self, layout: Layout, local: np.ndarray, *, orthonormal: bool = False, whole: np.ndarray | None = None
    ) -> None:
        self.layout, self.local, self.orthonormal = layout, local, orthonormal
        self.whole = whole  # kept if every rank gave all rows, since what the block meets may live on other ranks

    @classmethod
    def from_local(cls, local: WholeLike, comm: Comm = None) -> Block:
        """Make a block from each rank's rows `local`, stacked in the order of the ranks of `comm`. Collective."""
        team = Team.of(comm)
        with team.together():
            rows = real_columns(local, "the block")
        if len(set(team.gather(rows.shape[1]))) > 1:
            raise InputError("the ranks' parts of a block have different numbers of columns")
        return cls(Layout.from_local_size(len(rows), team), rows)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (d, k) of the whole matrix."""
        return self.layout.size, self.local.shape[1]

    @property
    def rows(self) -> slice:
        """The slice of the whole matrix's rows that this rank holds."""
        return slice(self.layout.start, self.layout.stop)

    @property
    def T(self) -> Transposed:
        """The transpose, for a product ``U.T @ W`` or to pass as an output matrix C."""
        return Transposed(self)

    def with_local(self, local: np.ndarray) -> Block:
        """Return a block with the same distribution, in which this rank's rows are the array `local`."""
        return Block(self.layout, local)

    def gather(self) -> np.ndarray:
        """Return the whole matrix as a NumPy array on every rank. Collective."""
        team, size = self.layout.team, self.layout.size
        return np.array(move_rows(team, self.local, self.layout.ranges, np.tile([0, size], (team.size, 1))))

    def norm(self) -> float:
        """Return the Frobenius norm. Collective."""
        flat = self.local.ravel(order="K")
        return float(np.sqrt(self.layout.team.sum(flat @ flat)))

    def __matmul__(self, small: np.ndarray) -> Block:
        small = small.reshape(-1, 1) if small.ndim == 1 else small
        with profile.BLAS:
            # BLAS is twice as fast when the product keeps the tall factor's memory order.
            return self.with_local((small.T @ self.local.T).T if self.local.flags.f_contiguous else self.local @ small)

    def __add__(self, other: Block) -> Block:
        return self.with_local(self.local + other.local)

    def __sub__(self, other: Block) -> Block:
        return self.with_local(self.local - other.local)

    def __mul__(self, factor: complex | np.ndarray) -> Block:
        """Scale by a number, or column by column."""
        return self.with_local(self.local * factor)

    __rmul__ = __mul__

    def __neg__(self) -> Block:
        return self.with_local(-self.local)

    def __repr__(self) -> str:
        return f"Block({self.shape[0]} × {self.shape[1]})"


class Transposed:
    """A short, wide matrix such as C, held as the block `T`."""

    def __init__(self, block: Block) -> None:
        self.T = block

    @property
    def shape(self) -> tuple[int, int]:
        return self.T.shape[::-1]

    def gather(self) -> np.ndarray:
        """Collective."""
        return self.T.gather().T

    def __matmul__(self, other: Block) -> np.ndarray:
        """Collective."""
        with profile.BLAS:
            left, right = self.T.local, other.local
            return team_of(other).sum((right.T @ left).T if right.shape[1] < left.shape[1] else left.T @ right)


class Growing:
    """A block that gains columns without moving the ones it has."""

    def __init__(self, block: Block) -> None:
        self._store = np.empty((len(block.local), 0), order="F")
        self.block = block.with_local(self._store)
        self.append(block)

    def append(self, block: Block) -> None:
        old, new = width(self.block), width(self.block) + width(block)
        with profile.BLAS:
            if new > self._store.shape[1]:
                self._store = np.empty((len(block.local), 2 * new), order="F")  # pages count only once they are used
                self._store[:, :old] = self.block.local
            self._store[:, old:new] = block.local
        self.block = Block(block.layout, self._store[:, :new], orthonormal=block.orthonormal)


class LinearMap(Protocol):
    """A matrix that is known by its product with a block, and by its transpose."""

    def __matmul__(self, block: Block, /) -> Block: ...
    @property
    def T(self) -> LinearMap: ...


FactorLike: TypeAlias = WholeLike | PETScObject | Block  # a tall matrix: B, x0, a factor of a `LowRank`


def team_of(block: Block) -> Team:
    return block.layout.team


def width(block: Block) -> int:
    return block.shape[1]


def zeros(layout: Layout, count: int = 0) -> Block:
    return Block(layout, np.zeros((layout.local_size, count)), orthonormal=count == 0)


def columns(block: Block, which: slice | np.ndarray) -> Block:
    return Block(block.layout, block.local[:, which], orthonormal=block.orthonormal)


def join(blocks: Sequence[Block], *, orthonormal: bool = False) -> Block:
    wholes = [block.whole for block in blocks if block.whole is not None]
    whole = np.hstack(wholes) if len(wholes) == len(blocks) else None
    return Block(blocks[0].layout, np.hstack([block.local for block in blocks]), orthonormal=orthonormal, whole=whole)


def rotate(block: Block, W: np.ndarray) -> Block:
    """`block @ W` for a W with orthonormal columns."""
    return Block(block.layout, (block @ W).local, orthonormal=block.orthonormal)


def column_norms(block: Block) -> np.ndarray:
    """Collective."""
    return np.sqrt(team_of(block).sum(np.einsum("ij,ij->j", block.local, block.local)))


def scramble(keys: np.ndarray) -> np.ndarray:
    """Hash 64-bit integers, with the constants of SplitMix64."""
    keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def random_block(layout: Layout, count: int, seed: int = 0) -> Block:
    """Uniform entries of mean 0 and variance 1 that do not depend on the number of ranks."""
    column_keys = scramble(np.arange(count, dtype=np.uint64) + np.uint64(seed << 24))
    bits = scramble(np.arange(layout.start, layout.stop, dtype=np.uint64)[:, None] + column_keys)
    return Block(layout, bits.view(np.int64) * (np.sqrt(3) / 2.0**63))


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Number) or (isinstance(value, np.ndarray | np.generic) and value.ndim == 0)


def real_array(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; hpclr solves real equations only")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but is a {type(value).__name__}")
    return array.astype(float, copy=False).view(float)  # loadmat names a byte order, which mpi4py does not take


def real_columns(value: object, name: str) -> np.ndarray:
    array = real_array(value, name)
    if array.ndim > 2:
        raise InputError(f"{name} has {array.ndim} dimensions, but must be a vector or a matrix")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def as_block(value: Any, name: str, layout: Layout | None = None, finite: bool = True) -> Block:
    """Convert a tall matrix in any supported form to a `Block`; with a `layout`, check it and distribute it so.

    A NumPy or SciPy matrix is the whole matrix, the same on every rank. Collective, except for one with no layout.
    """
    if isinstance(value, Block):
        block = value
    elif isinstance(value, PETSc.Vec):
        block = Block.from_local(value.getArray(readonly=True).copy(), value.getComm())
    elif isinstance(value, PETSc.Mat):
        block = Block.from_local(dense_rows(value, name), value.getComm())
    elif type(value).__name__ == "BV":
        return as_block(value.createMat(), name, layout)
    else:
        whole = real_columns(value, name)
        block = _own_rows(whole, Layout.even(len(whole), WORLD))
    if layout is None:
        return block
    if is_number(value) and layout.size > 1:
        raise InputError(f"{name} is a number, but needs {layout.size} rows; write out the vector or the matrix")
    if block.shape[0] != layout.size:
        hint = "; it seems to be transposed" if block.shape[1] == layout.size else ""
        raise InputError(f"{name} is {block.shape[0]} × {block.shape[1]}, but needs {layout.size} rows{hint}")
    if block.layout != layout:
        block = _redistribute(block, name, layout)
    if finite and layout.team.any(not np.isfinite(block.local).all()):
        raise InputError(f"{name} holds NaN or infinite values")
    return block


def _own_rows(whole: np.ndarray, layout: Layout) -> Block:
    return Block(layout, whole[layout.start : layout.stop].copy(), whole=whole)


def _redistribute(block: Block, name: str, layout: Layout) -> Block:
    if block.whole is not None:
        return _own_rows(block.whole, layout)
    if team_of(block) is not layout.team:
        raise InputError(f"{name} and A live on different communicators")
    return Block(layout, move_rows(layout.team, block.local, block.layout.ranges, layout.ranges))
