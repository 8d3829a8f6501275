"""Distributed blocks in a serial HDF5 file. Rank 0 writes them piece by piece, and each rank reads its own rows."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpclr.files import FORMAT_VERSION, atomic_write
from hpclr.linalg.block import Block, width
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.team import Team
from hpclr.small.curve import Curve

PIECE_ENTRIES = 2**20
PACKED: dict[str, Any] = {"shuffle": True, "compression": "gzip", "compression_opts": 1}  # every reader has these


def _piece_height(block: Block) -> int:
    return max(PIECE_ENTRIES // max(width(block), 1), 1)


class _PatientFile(io.FileIO):
    """Holds back a write error until the end: HDF5 can crash after one, and other ranks are still sending."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextlib.contextmanager
def _new_file(path: str, overwrite: bool) -> Iterator[Any]:
    import h5py

    with atomic_write(path, overwrite) as partial, _PatientFile(partial, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


class Writer:
    """All methods are collective. `file` is None except on rank 0."""

    def __init__(self, team: Team, file: Any) -> None:
        self._team, self._file = team, file
        self._written: dict[int, tuple[Block, str]] = {}

    def attributes(self, name: str, values: dict[str, Any]) -> None:
        if self._file is not None:
            self._file.require_group(name).attrs.update(
                {key: value for key, value in values.items() if value is not None}
            )

    def array(self, name: str, values: Any) -> None:
        if self._file is not None:
            self._file[name] = values

    def packed_array(self, name: str, values: np.ndarray) -> None:
        if self._file is not None:
            self._file.create_dataset(name, data=values, **(PACKED if values.size else {}))

    def packed_block(self, name: str, block: Block) -> None:
        """Each column is compressed by itself."""
        chunks = {"chunks": (min(_piece_height(block), block.shape[0]), 1)} | PACKED if width(block) else {}
        dataset = self._dataset(name, block.shape, **chunks)
        for rows, values in self._pieces(block):
            for column, entries in enumerate(np.ascontiguousarray(values.T)):
                dataset[rows, column] = entries

    def _pieces(self, block: Block) -> Iterator[tuple[slice, np.ndarray]]:
        """On rank 0 only, but all ranks must iterate."""
        layout, height = block.layout, _piece_height(block)
        for start in range(0, layout.size if width(block) else 0, height):
            want = np.zeros_like(layout.ranges)
            want[0] = start, min(start + height, layout.size)
            have = np.clip(layout.ranges, *want[0])
            own = block.local[slice(*np.maximum(have[self._team.rank] - layout.start, 0))]
            rows = move_rows(self._team, own, have, want)
            if self._file is not None:
                yield slice(*want[0]), rows

    def block(self, name: str, block: Block) -> None:
        """A block that is written again becomes a hard link."""
        if id(block) in self._written:
            if self._file is not None:
                self._file[name] = self._file[self._written[id(block)][1]]
            return
        self._written[id(block)] = block, name
        dataset = self._dataset(name, block.shape)
        for rows, values in self._pieces(block):
            dataset[rows] = values

    def stack(self, name: str, blocks: list[Block], transposed: bool) -> None:
        dataset = self._dataset(name, (len(blocks), *blocks[0].shape[:: -1 if transposed else 1]))
        for index, block in enumerate(blocks):
            for rows, values in self._pieces(block):
                if transposed:
                    dataset[index, :, rows] = values.T
                else:
                    dataset[index, rows] = values

    def curve(self, name: str, curve: Curve) -> None:
        self.array(f"{name}/t", curve.edges)
        self.packed_array(f"{name}/coefficients", curve.coefficients)

    def _dataset(self, name: str, shape: tuple[int, ...], **options: Any) -> Any:
        return None if self._file is None else self._file.create_dataset(name, shape, dtype=float, **options)

    def low_rank(self, name: str, X: LowRank) -> None:
        self.block(f"{name}/U", X.U)
        self.array(f"{name}/S", X.S)
        if not X.symmetric:
            self.block(f"{name}/V", X.V)


@contextlib.contextmanager
def writing(team: Team, path: str, kind: str, overwrite: bool) -> Iterator[Writer]:
    """Collective. The file appears, whole, when the block ends."""
    with profile.FILES, team.together(), contextlib.ExitStack() as stack:
        with team.together():
            file = stack.enter_context(_new_file(path, overwrite)) if team.rank == 0 else None
        writer = Writer(team, file)
        writer.attributes("/", {"format": f"hpclr {kind}", "format_version": FORMAT_VERSION})
        yield writer


class Reader:
    """Not collective. `layout_for(size, is_right)` says how the rows of a left or a right factor are distributed."""

    def __init__(self, layout_for: Callable[[int, bool], Layout]) -> None:
        self._layout_for = layout_for
        self._read: dict[Any, Block] = {}

    def block(self, dataset: Any, is_right: bool = False, orthonormal: bool = False) -> Block:
        if dataset.id not in self._read:
            layout = self._layout_for(dataset.shape[0], is_right)
            self._read[dataset.id] = Block(layout, dataset[layout.start : layout.stop], orthonormal=orthonormal)
        return self._read[dataset.id]

    def low_rank(self, group: Any) -> LowRank:
        """Stored states always have orthonormal factors."""
        U = self.block(group["U"], False, True)
        return LowRank(U, group["S"][()], self.block(group["V"], True, True) if "V" in group else None)


def read_curve(group: Any) -> Curve:
    """Within `open_stored`, which calls a file damaged on a KeyError."""
    curve = Curve(group["t"][()], group["coefficients"][()])
    rows = group["basis"].shape[1] if "basis" in group else 1
    is_whole = curve.coefficients.ndim == 4 and curve.coefficients.shape[::2] == (len(curve.edges) - 1, rows)
    if not (is_whole and (np.diff(curve.edges) > 0).all() and np.isfinite(curve.coefficients).all()):
        raise KeyError(f"the parts of {group.name[1:]} do not fit together")
    return curve


def plain(value: Any) -> Any:
    """An attribute as a Python value."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
