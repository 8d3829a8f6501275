"""Dense and compressed sparse matrices that stay in a binary file, and are read a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from hpclr.io.formats.blob import Blob, damaged, read_exactly
from hpclr.io.formats.source import MatrixSource, SliceBuilder, Submatrix

CHUNK = 1 << 18  # values read at a time
LONG_LINE = 1 << 12  # from this length on, a seek for each row beats reading through

Read = Callable[[int, int], np.ndarray]


class Vector(Protocol):
    """Numbers in a file. `open` gives a function that reads those from `start` to `stop`."""

    size: int

    def open(self) -> AbstractContextManager[Read]: ...


def chunks(start: int, stop: int, step: int | None = None) -> Iterator[tuple[int, int]]:
    step = step or CHUNK
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


class StoredVector:
    """`size` numbers that lie one after another from byte `offset`."""

    def __init__(self, blob: Blob, offset: int, dtype: DTypeLike, size: int) -> None:
        self.blob, self.offset, self.dtype, self.size = blob, offset, np.dtype(dtype), size
        self.end = offset + size * self.dtype.itemsize
        if size < 0 or self.end > blob.size:
            raise damaged(blob.label, f"the header claims {size} values, which the file does not hold")

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self.blob.open() as stream:

            def read(start: int, stop: int) -> np.ndarray:
                width = self.dtype.itemsize
                stream.seek(self.offset + start * width)
                return np.frombuffer(read_exactly(stream, (stop - start) * width, self.blob.label), self.dtype)

            yield read

    def whole(self) -> np.ndarray:
        with self.open() as read:
            return read(0, self.size)


class DenseSource(MatrixSource):
    """Values stored line after line, where a line is a row or, with `by_columns`, a column."""

    def __init__(self, label: str, shape: tuple[int, ...], values: Vector, by_columns: bool) -> None:
        super().__init__(label, shape)
        if values.size != math.prod(shape):
            raise damaged(label, f"{values.size} values do not fill {self.shape[0]} x {self.shape[1]}")
        self._values, self._by_columns = values, by_columns

    def _read(self, rows: range, columns: range) -> Submatrix:
        block = np.empty((len(rows), len(columns)))
        if block.size == 0:
            return block
        target, lines, part = (block.T, columns, rows) if self._by_columns else (block, rows, columns)
        length = self.shape[0 if self._by_columns else 1]
        with self._values.open() as read:
            if length >= LONG_LINE:
                for k, line in enumerate(lines):
                    target[k] = read(line * length + part.start, line * length + part.stop)
                return block
            for first, last in chunks(lines.start, lines.stop, max(1, CHUNK // length)):
                values = read(first * length, last * length).reshape(-1, length)
                target[first - lines.start : last - lines.start] = values[:, part.start : part.stop]
        return block


class CompressedSource(MatrixSource):
    """Compressed sparse rows or, with `by_columns`, columns."""

    def __init__(
        self, label: str, shape: tuple[int, ...], pointers: Vector, indices: Vector, values: Vector, by_columns: bool
    ) -> None:
        self._capacity = min(indices.size, values.size)
        super().__init__(label, shape, self._capacity)
        if pointers.size != self.shape[by_columns] + 1:
            raise damaged(label, f"{pointers.size} index pointers do not fit {self.shape[0]} x {self.shape[1]}")
        self._pointers, self._indices, self._values, self._by_columns = pointers, indices, values, by_columns

    def _read(self, rows: range, columns: range) -> Submatrix:
        builder = SliceBuilder(self, rows, columns)
        if not rows or not columns:
            return builder.matrix()
        lines = columns if self._by_columns else rows
        with self._indices.open() as indices, self._values.open() as values:
            for first_line, pointers in self._pointer_chunks(lines):
                for start, stop in chunks(int(pointers[0]), int(pointers[-1])):
                    counts = np.diff(np.clip(pointers, start, stop))
                    line = np.repeat(np.arange(first_line, first_line + len(counts)), counts)
                    i, j = (indices(start, stop), line) if self._by_columns else (line, indices(start, stop))
                    builder.add(i, j, values(start, stop))
        return builder.matrix()

    def _pointer_chunks(self, lines: range) -> Iterator[tuple[int, np.ndarray]]:
        with self._pointers.open() as read:
            # The chunks' shared pointer is carried over: a step back would restart a compressed stream.
            stored = read(lines.start, lines.start + 1)
            for first, last in chunks(lines.start, lines.stop):
                stored = np.concatenate([stored[-1:], read(first + 1, last + 1)])
                pointers = stored.astype(np.int64)
                in_range = pointers.min() >= 0 and pointers.max() <= self._capacity and (first > 0 or pointers[0] == 0)
                if not in_range or (pointers != stored).any() or (np.diff(pointers) < 0).any():
                    raise damaged(self.label, "its index pointers do not rise from 0 to the number of entries")
                yield first, pointers
