"""MATLAB's version 5, 6 and 7 files: nested, tagged elements, each variable perhaps compressed.

`scipy.io.loadmat` would put a whole variable on every rank, and can crash on a damaged one.
"""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from hpclr.io.formats.blob import CHUNK_BYTES, Blob, PackedBlob, damaged, read_exactly
from hpclr.io.formats.source import ArraySource, Catalog, MatrixSource, Variable, complex_values, other_variable
from hpclr.io.formats.stored import CompressedSource, DenseSource, StoredVector

HEADER_BYTES = 128
_VALUE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _NUMERIC, _OPAQUE = 2, 5, range(6, 16), 17
_OTHER_CLASSES = {1: "cell array", _STRUCT: "struct array", 4: "text", 16: "function"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_LONGEST_DESCRIPTION = 1 << 22  # bytes of sizes or field names


class _Inflater(io.RawIOBase):
    """A zlib stream that takes `length` bytes of `stream`. It seeks forward only."""

    def __init__(self, stream: IO[bytes], length: int) -> None:
        self._stream, self._left, self._position = stream, length, 0
        self._zlib = zlib.decompressobj()

    def read(self, size: int = -1) -> bytes:
        pieces = []
        while size > 0 and not self._zlib.eof:
            packed = self._zlib.unconsumed_tail
            if not packed:
                packed = self._stream.read(min(self._left, 1 << 16))
                self._left -= len(packed)
            pieces.append(self._zlib.decompress(packed, size))
            if not packed and not pieces[-1] and not self._zlib.eof:
                raise EOFError("a compressed variable ends too early")
            size -= len(pieces[-1])
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset < self._position:
            raise io.UnsupportedOperation("cannot seek back")
        while self._position < offset and self.read(min(offset - self._position, CHUNK_BYTES)):
            pass
        return self._position


@contextmanager
def _inflate(blob: Blob, offset: int, length: int) -> Iterator[_Inflater]:
    with blob.open() as stream:
        stream.seek(offset)
        yield _Inflater(stream, length)


@dataclass(frozen=True)
class _Element:
    type: int
    start: int
    length: int
    next: int  # after the padding


class _Cursor:
    """Steps through the elements between two offsets."""

    def __init__(self, label: str, stream: IO[bytes], order: str, offset: int, end: int) -> None:
        self.label, self.stream, self.order, self.offset, self.end = label, stream, order, offset, end

    def _word(self) -> int:
        return int(struct.unpack(f"{self.order}I", read_exactly(self.stream, 4, self.label))[0])

    def element(self) -> _Element:
        self.stream.seek(self.offset)
        tag = self._word()
        if tag >> 16:  # up to four bytes of data share the tag's eight
            element = _Element(tag & 0xFFFF, self.offset + 4, tag >> 16, self.offset + 8)
        else:
            length = self._word()
            padding = 0 if tag == _COMPRESSED else -length % 8
            element = _Element(tag, self.offset + 8, length, self.offset + 8 + length + padding)
        if element.start + element.length > min(self.end, element.next):
            raise damaged(self.label, f"an element claims {element.length} bytes, more than are there")
        self.offset = element.next
        return element

    def content(self) -> bytes:
        element = self.element()
        if element.length > _LONGEST_DESCRIPTION:
            raise damaged(self.label, "a variable's description is absurdly long")
        return read_exactly(self.stream, element.length, self.label)

    def integers(self, least: int) -> tuple[int, ...]:
        content = self.content()
        if len(content) % 4 or len(content) < 4 * least:
            raise damaged(self.label, "a variable's description is incomplete")
        return struct.unpack(f"{self.order}{len(content) // 4}i", content)

    def numbers(self, blob: Blob) -> StoredVector:
        element = self.element()
        if element.type not in _VALUE_TYPES:
            raise damaged(self.label, f"its values have the unknown type {element.type}")
        dtype = np.dtype(self.order + _VALUE_TYPES[element.type])
        return StoredVector(blob, element.start, dtype, element.length // dtype.itemsize)


class _Array:
    """The description of one variable or field, and where its content lies."""

    def __init__(self, blob: Blob, outer: _Cursor, element: _Element) -> None:
        if element.type != _ARRAY:
            raise damaged(outer.label, f"an element of type {element.type} stands where a variable should")
        self._blob, self._order, self._end = blob, outer.order, element.start + element.length
        cursor = _Cursor(outer.label, outer.stream, outer.order, element.start, self._end)
        self._blank = element.length == 0  # how a struct holds []
        self._flags = _NUMERIC[0] if self._blank else cursor.integers(2)[0]
        self._class = self._flags & 0xFF
        self._shape = (0, 0) if self._blank or self._class == _OPAQUE else cursor.integers(2)
        self.name = "" if self._blank else _name(cursor.content())
        self._start = cursor.offset

    def variable(self, label: str) -> Variable:
        if self._class == _SPARSE or self._class in _NUMERIC:
            return Variable(partial(self._matrix, label))
        if self._class == _STRUCT and self._shape == (1, 1):
            return other_variable(label, "struct", partial(self._fields, label))
        return other_variable(label, _OTHER_CLASSES.get(self._class, "object"))

    @contextmanager
    def _content(self, label: str) -> Iterator[_Cursor]:
        end = min(self._end, self._blob.size)
        with self._blob.open() as stream:
            yield _Cursor(label, stream, self._order, self._start, end)

    def _fields(self, label: str) -> Catalog:
        with self._content(label) as cursor:
            width, packed = cursor.integers(1)[0], cursor.content()
            if packed and (width <= 0 or len(packed) % width):
                raise damaged(label, "its field names are incomplete")
            names = [_name(packed[k : k + width]) for k in range(0, len(packed), max(width, 1))]
            return {name: _Array(self._blob, cursor, cursor.element()).variable(f"{label}.{name}") for name in names}

    def _matrix(self, label: str) -> MatrixSource:
        if self._flags & _COMPLEX_FLAG:
            raise complex_values(label)
        if self._blank:
            return ArraySource(label, np.empty((0, 0)))
        with self._content(label) as cursor:
            if self._class != _SPARSE:
                return DenseSource(label, self._shape, cursor.numbers(self._blob), by_columns=True)
            indices, pointers, values = (cursor.numbers(self._blob) for _ in range(3))
        if self._flags & _LOGICAL_FLAG and values.dtype.itemsize == 8 and pointers.size:
            # MATLAB tags the bytes of a logical sparse matrix as doubles.
            with pointers.open() as read:
                entries = read(pointers.size - 1, pointers.size)[0]
            if values.size < entries:
                values = StoredVector(self._blob, values.offset, "u1", min(self._end - values.offset, indices.size))
        return CompressedSource(label, self._shape, pointers, indices, values, by_columns=True)


def _name(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode("latin-1")


def catalog(blob: Blob) -> Catalog:
    order = "<" if blob.head(HEADER_BYTES).endswith(b"IM") else ">"
    arrays, size = [], blob.size
    with blob.open() as stream:
        cursor = _Cursor(blob.label, stream, order, HEADER_BYTES, size)
        while cursor.offset < size:
            element = cursor.element()
            if element.type != _COMPRESSED:
                arrays.append(_Array(blob, cursor, element))
                continue
            packed = PackedBlob(blob.label, partial(_inflate, blob, element.start, element.length))
            with packed.open() as inflated:
                inner = _Cursor(blob.label, inflated, order, 0, 1 << 33)
                arrays.append(_Array(packed, inner, inner.element()))
    # The nameless variable is MATLAB's private store for objects.
    return {array.name: array.variable(f"{blob.label}:{array.name}") for array in arrays if array.name}
