"""A tall, thin, dense matrix, distributed by rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hpclr.errors import InputError
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import WORLD, Team


class Block:
    """A d × k matrix of which this rank holds the rows `rows`, as the NumPy array `local`.

    `U @ S` multiplies by a small array and `U.T @ W` gives one, the same on all ranks. Treat blocks as immutable.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a block is a block

    def __init__(self, layout: Layout, local: np.ndarray, *, orthonormal: bool = False) -> None:
        self._layout, self.local, self._orthonormal = layout, local, orthonormal
        self._whole: np.ndarray | None = None

    @classmethod
    def from_local(cls, local: Any, comm: Any = None) -> Block:
        """Collective. Join each rank's rows, in rank order."""
        team = Team.of(comm)
        with team.together():
            rows = real_columns(local, "the block")
        if len(set(team.gather(rows.shape[1]))) > 1:
            raise InputError("the ranks' parts of a block have different numbers of columns")
        return cls(Layout.from_local_size(len(rows), team), rows)

    @property
    def shape(self) -> tuple[int, int]:
        return self._layout.size, self.local.shape[1]

    @property
    def rows(self) -> slice:
        return slice(self._layout.start, self._layout.stop)

    @property
    def T(self) -> Transposed:
        return Transposed(self)

    def with_local(self, local: np.ndarray) -> Block:
        """A block that is distributed like this one and holds `local`."""
        return Block(self._layout, local)

    def gather(self) -> np.ndarray:
        """Collective. The whole matrix, on every rank."""
        layout = self._layout
        return np.array(
            move_rows(layout.team, self.local, layout.ranges, np.tile([0, layout.size], (layout.team.size, 1)))
        )

    def norm(self) -> float:
        """Collective. The Frobenius norm."""
        flat = self.local.ravel(order="K")
        return float(np.sqrt(self._layout.team.sum(flat @ flat)))

    def __matmul__(self, small: np.ndarray) -> Block:
        small = small.reshape(-1, 1) if small.ndim == 1 else small
        with profile.BLAS:
            # BLAS is twice as fast when the product keeps the tall factor's memory order.
            return self.with_local((small.T @ self.local.T).T if self.local.flags.f_contiguous else self.local @ small)

    def __add__(self, other: Block) -> Block:
        return self.with_local(self.local + other.local)

    def __sub__(self, other: Block) -> Block:
        return self.with_local(self.local - other.local)

    def __mul__(self, factor: float | np.ndarray) -> Block:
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


def layout_of(block: Block) -> Layout:
    return block._layout


def team_of(block: Block) -> Team:
    return block._layout.team


def width(block: Block) -> int:
    return block.local.shape[1]


def zeros(layout: Layout, count: int = 0) -> Block:
    return Block(layout, np.zeros((layout.local_size, count)), orthonormal=count == 0)


def columns(block: Block, which: slice | np.ndarray) -> Block:
    return Block(block._layout, block.local[:, which], orthonormal=block._orthonormal)


def join(blocks: Sequence[Block], *, orthonormal: bool = False) -> Block:
    return Block(blocks[0]._layout, np.hstack([block.local for block in blocks]), orthonormal=orthonormal)


def rotate(block: Block, W: np.ndarray) -> Block:
    """`block @ W` for a W with orthonormal columns."""
    return Block(block._layout, (block @ W).local, orthonormal=block._orthonormal)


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


def real_array(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; hpclr solves real equations only")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but is a {type(value).__name__}")
    return array.astype(float, copy=False)


def real_columns(value: Any, name: str) -> np.ndarray:
    array = real_array(value, name)
    if array.ndim > 2:
        raise InputError(f"{name} has {array.ndim} dimensions, but must be a vector or a matrix")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def as_block(value: Any, name: str, layout: Layout | None = None, finite: bool = True) -> Block:
    """Collective unless `value` is an array and no layout is given. Take a tall matrix in any supported form.

    A NumPy or SciPy matrix is the whole matrix, the same on every rank.
    """
    if isinstance(value, Block):
        block = value
    elif isinstance(value, PETSc.Vec):
        block = Block.from_local(value.getArray(readonly=True).copy(), value.getComm())
    elif isinstance(value, PETSc.Mat):
        block = Block.from_local(_dense_rows(value), value.getComm())
    elif type(value).__name__ == "BV":
        return as_block(value.createMat(), name, layout)
    else:
        block = _own_rows(real_columns(value, name), None)
    if layout is None:
        return block
    if block.shape[0] != layout.size:
        hint = "; it seems to be transposed" if block.shape[1] == layout.size else ""
        raise InputError(f"{name} is {block.shape[0]} × {block.shape[1]}, but needs {layout.size} rows{hint}")
    if block._layout != layout:
        block = _redistribute(block, name, layout)
    if finite and layout.team.any(not np.isfinite(block.local).all()):
        raise InputError(f"{name} holds NaN or infinite values")
    return block


def _dense_rows(mat: Any) -> np.ndarray:
    start, stop = mat.getOwnershipRange()
    rows, every_column = (np.arange(*span, dtype=PETSc.IntType) for span in ((start, stop), (0, mat.getSize()[1])))
    return mat.getValues(rows, every_column).reshape(len(rows), len(every_column))


def _own_rows(whole: np.ndarray, layout: Layout | None) -> Block:
    layout = layout or Layout.even(len(whole), WORLD)
    block = Block(layout, whole[layout.start : layout.stop].copy())
    block._whole = whole  # the matrices that it meets later may live on other ranks
    return block


def _redistribute(block: Block, name: str, layout: Layout) -> Block:
    if block._whole is not None:
        return _own_rows(block._whole, layout)
    if team_of(block) is not layout.team:
        raise InputError(f"{name} and A live on different communicators")
    return Block(layout, move_rows(layout.team, block.local, block._layout.ranges, layout.ranges))
