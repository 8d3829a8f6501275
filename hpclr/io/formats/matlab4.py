"""MATLAB's version 4 files: a header of five integers, a name and the values, for each variable."""

from __future__ import annotations

import struct
from functools import partial

import numpy as np

from hpclr.io.formats.blob import Blob, damaged, read_exactly
from hpclr.io.formats.source import Catalog, MatrixSource, TripletSource, Variable, complex_values, other_variable
from hpclr.io.formats.stored import DenseSource, StoredVector

_VALUE_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TEXT, _SPARSE = 1, 2


def parse_header(head: bytes) -> tuple[str, int, int, int, bool, int] | None:
    """Value type, kind, rows, columns, whether complex, and the name's length; None if `head` is no header."""
    if len(head) < 20:
        return None
    for order, machine in (("<", 0), (">", 1000)):
        code, m, n, imaginary, name_length = struct.unpack(f"{order}5i", head[:20])
        precision, kind = divmod(code - machine, 10)
        if 0 <= precision < 6 and kind <= _SPARSE and min(m, n) >= 0 and imaginary in (0, 1) and 1 < name_length < 256:
            return order + _VALUE_TYPES[precision], kind, m, n, bool(imaginary), name_length
    return None


def catalog(blob: Blob) -> Catalog:
    variables: Catalog = {}
    offset, size = 0, blob.size
    with blob.open() as stream:
        while offset < size:
            stream.seek(offset)
            header = parse_header(stream.read(20))
            if header is None:
                raise damaged(blob.label, f"no MATLAB variable starts at byte {offset}")
            dtype, kind, m, n, imaginary, name_length = header
            name = read_exactly(stream, name_length, blob.label).partition(b"\0")[0].decode("latin-1")
            label = f"{blob.label}:{name}"
            values = StoredVector(blob, stream.tell(), dtype, m * n * (1 + imaginary))
            matrix = Variable(partial(_matrix, label, (m, n), values, kind == _SPARSE, imaginary))
            variables[name] = other_variable(label, "text") if kind == _TEXT else matrix
            offset = values.end
    return variables


def _matrix(label: str, shape: tuple[int, int], values: StoredVector, sparse: bool, imaginary: bool) -> MatrixSource:
    if imaginary or (sparse and shape[1] == 4):
        raise complex_values(label)
    if not sparse:
        return DenseSource(label, shape, values, by_columns=True)
    if shape[0] == 0 or shape[1] != 3:
        raise damaged(label, "the sparse matrix is not a table of three columns")
    table = values.whole().reshape(3, -1)
    size = table[:2, -1]  # the last triplet holds the size
    if not np.isfinite(size).all() or (size != np.floor(size)).any():
        raise damaged(label, "the sparse matrix has no valid size")
    return TripletSource(label, (int(size[0]), int(size[1])), table[:, :-1], base=1)
