"""PETSc's binary format: big-endian objects, one after another, with 32- or 64-bit integers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob, damaged
from hpclr.io.formats.source import Catalog, MatrixSource, Submatrix, Variable
from hpclr.io.formats.stored import CompressedSource, DenseSource, Read, StoredVector, chunks
from hpclr.io.formats.triangles import Unmarked

MAT, VEC, INDEX_SET = 1211216, 1211214, 1211218
DENSE = -1  # in place of the number of entries


def integer_type(head: bytes) -> np.dtype | None:
    """The file's integer type, if `head` starts a PETSc object."""
    for width in (4, 8):
        if len(head) >= width and int.from_bytes(head[:width], "big") in (MAT, VEC, INDEX_SET):
            return np.dtype(f">i{width}")
    return None


class _RowPointers:
    """The running sum of the stored row lengths. It must be read in ascending order."""

    def __init__(self, lengths: StoredVector) -> None:
        self._lengths, self.size = lengths, lengths.size + 1

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self._lengths.open() as lengths:
            row = total = 0

            def read(start: int, stop: int) -> np.ndarray:
                nonlocal row, total
                total += sum(int(lengths(*chunk).sum(dtype=np.int64)) for chunk in chunks(row, start))
                pointers = total + np.cumsum(np.r_[0, lengths(start, stop - 1)], dtype=np.int64)
                row, total = stop - 1, int(pointers[-1])
                return pointers

            yield read


def catalog(blob: Blob) -> Catalog:
    """A file of several objects names them 1, 2, and so on."""
    integer = integer_type(blob.head(8))
    offset = 0
    objects: list[Callable[[str], MatrixSource]] = []
    while offset < blob.size:
        class_id, m = StoredVector(blob, offset, integer, 2).whole().tolist()
        header = StoredVector(blob, offset, integer, 4 if class_id == MAT else 2)
        if class_id == INDEX_SET:
            offset = StoredVector(blob, header.end, integer, m).end
            continue
        n, entries = header.whole().tolist()[2:] if class_id == MAT else (1, DENSE)
        if entries == DENSE:
            values = _values(blob, header.end, m * n)
            shape = (m, n) if class_id == MAT else (m,)
            objects.append(partial(DenseSource, shape=shape, values=values, by_columns=False))
        else:
            lengths = StoredVector(blob, header.end, integer, m)
            indices = StoredVector(blob, lengths.end, integer, entries)
            values = _values(blob, indices.end, entries)
            objects.append(partial(_sparse, shape=(m, n), lengths=lengths, indices=indices, values=values))
        offset = values.end
    if len(objects) == 1:
        return {"": Variable(partial(objects[0], blob.label))}
    return {str(k): Variable(partial(source, f"{blob.label}:{k}")) for k, source in enumerate(objects, 1)}


def _values(blob: Blob, offset: int, count: int) -> StoredVector:
    """The `count` values from `offset`. The header omits the scalar type, so it is inferred from where they end."""

    def ends_an_object(width: int) -> bool:
        end = offset + count * width
        if not offset <= end < blob.size:
            return end == blob.size
        with blob.open() as stream:
            stream.seek(end)
            return integer_type(stream.read(8)) is not None

    if ends_an_object(8):
        return StoredVector(blob, offset, ">f8", count)
    if ends_an_object(16):
        raise InputError(f"{blob.label}: has complex (or quadruple) values; save it from a real, double PETSc build")
    if ends_an_object(4):
        raise InputError(f"{blob.label}: is cut off or in single precision; save it from a real, double PETSc build")
    raise damaged(blob.label, f"its length does not fit the {count} values that the header claims")


def _sparse(
    label: str, shape: tuple[int, int], lengths: StoredVector, indices: StoredVector, values: StoredVector
) -> MatrixSource:
    total = 0
    with lengths.open() as read:
        for chunk in chunks(0, lengths.size):
            counts = read(*chunk)
            if counts.min() < 0 or counts.max() > values.size:
                raise damaged(label, "a row's length is impossible")
            total += int(counts.sum(dtype=np.int64))
    if total != values.size:
        raise damaged(label, f"its rows hold {total} entries, but the header claims {values.size}")
    source = CompressedSource(label, shape, _RowPointers(lengths), indices, values, by_columns=False)
    return Unmarked(source) if shape[0] == shape[1] else source


def write(path: str, matrix: Submatrix) -> None:
    """Write a csr_matrix as a sparse Mat, a 2-D array as a dense Mat, and a 1-D array as a Vec."""
    if not isinstance(matrix, np.ndarray):
        integers, values = [[MAT, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices], matrix.data
    else:
        integers = [[VEC, len(matrix)] if matrix.ndim == 1 else [MAT, *matrix.shape, DENSE]]
        values = matrix.reshape(-1)
    integer = ">i4" if max(integers[0]) < 2**31 else ">i8"
    with open(path, "wb") as stream:
        for numbers, dtype in [*((part, integer) for part in integers), (values, ">f8")]:
            for start, stop in chunks(0, len(numbers)):
                stream.write(np.asarray(numbers[start:stop], dtype).tobytes())
