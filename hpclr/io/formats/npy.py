"""NumPy's .npy files. Only the header goes through NumPy, so nothing is ever unpickled."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob, damaged, reading
from hpclr.io.formats.source import Catalog, MatrixSource, Variable, require_real
from hpclr.io.formats.stored import DenseSource, StoredVector


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset: int


def catalog(blob: Blob) -> Catalog:
    return {"": Variable(lambda: matrix(blob))}


def read_header(blob: Blob) -> Header:
    # NumPy parses the header as a Python literal, which fails and warns in many ways.
    with blob.open() as stream, reading(blob.label, Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        major, _ = np.lib.format.read_magic(stream)
        if major > 1 and int.from_bytes(blob.head(12)[8:], "little") > 1 << 16:
            raise damaged(blob.label, "its header is absurdly long")
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read(stream)
        header = Header(shape, fortran_order, dtype, stream.tell())
    if min(header.shape, default=0) < 0:
        raise damaged(blob.label, "its header claims a negative size")
    return header


def read_values(blob: Blob) -> tuple[Header, StoredVector]:
    header = read_header(blob)
    if header.dtype.hasobject:
        raise InputError(
            f"{blob.label}: is a pickled Python object, which is never loaded; save a sparse matrix with "
            "scipy.sparse.save_npz, and a dense one as an array of floats"
        )
    require_real(blob.label, header.dtype)
    values = StoredVector(blob, header.offset, header.dtype, math.prod(header.shape))
    if values.end != blob.size:
        raise InputError(f"{blob.label}: has data after its array; save one array a file, or use numpy.savez")
    return header, values


def matrix(blob: Blob) -> MatrixSource:
    header, values = read_values(blob)
    return DenseSource(blob.label, header.shape, values, by_columns=header.fortran_order)
