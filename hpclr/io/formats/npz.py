"""NumPy's .npz archives: dense arrays, and sparse matrices kept as several arrays."""

from __future__ import annotations

import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import numpy as np
import scipy.sparse

from hpclr.errors import InputError
from hpclr.io.formats import npy, xlsx
from hpclr.io.formats.blob import Blob, PackedBlob, damaged, reading
from hpclr.io.formats.readings import offer, spelled
from hpclr.io.formats.source import MOST_INSPECTED, Catalog, Marks, MatrixSource, Odds, Reading, TripletSource, Variable
from hpclr.io.formats.stored import CompressedSource, StoredVector
from hpclr.io.formats.triangles import ROUNDING

_PIECE = re.compile(r"(?:(.+)[._/])?(data|indices|indptr|shape|format|rows?|cols?|coords|offsets|_is_array)")
_INDEX_PIECES = {"indices", "indptr", "row", "col", "coords", "offsets"}
_ZIP_ERRORS = (zipfile.BadZipFile, lzma.LZMAError, RuntimeError, ValueError, OverflowError)


def catalog(blob: Blob) -> Catalog:
    with reading(blob.label, *_ZIP_ERRORS):
        location = blob.random_access()
        with zipfile.ZipFile(location) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            workbook = xlsx.workbook_part(archive)
            for member in archive.infolist():
                archive.open(member).close()  # compares the two copies of its name, which no checksum covers
    if workbook:
        return xlsx.catalog(blob, workbook)
    if not members:
        raise InputError(
            f"{blob.label}: is a zip archive with no NumPy arrays; unpack it, or save a spreadsheet as .xlsx or CSV"
        )

    @contextmanager
    def open_member(name: str) -> Iterator[IO[bytes]]:
        with reading(blob.label, *_ZIP_ERRORS), zipfile.ZipFile(location) as archive, archive.open(name) as stream:
            yield stream

    arrays = {name[:-4]: PackedBlob(f"{blob.label}:{name[:-4]}", partial(open_member, name)) for name in members}
    groups: dict[str, dict[str, str]] = {}
    for name in arrays:
        if match := _PIECE.fullmatch(name):
            piece = {"rows": "row", "cols": "col"}.get(match[2], match[2])
            groups.setdefault(match[1] or "", {})[piece] = name
    variables: Catalog = {}
    for name, group in groups.items():
        if len(group) > 1 and _INDEX_PIECES & group.keys():
            label = f"{blob.label}:{name}" if name else blob.label
            pieces: dict[str, Blob] = {piece: arrays.pop(member) for piece, member in group.items()}
            opener, is_stated = partial(_sparse, label, pieces), "format" in pieces or "indptr" not in pieces
            variables[name] = Variable(opener, open_as=None if is_stated else opener)
    if twice := variables.keys() & arrays.keys():
        raise InputError(f"{blob.label}: holds {min(twice)} both as an array and as sparse pieces; keep one")
    return variables | {name: Variable(partial(npy.matrix, array)) for name, array in arrays.items()}


class _Pieces:
    """The arrays that make up one sparse matrix."""

    def __init__(self, label: str, blobs: dict[str, Blob]) -> None:
        self._label, self._blobs = label, blobs

    def _stored(self, name: str, dimensions: int) -> tuple[npy.Header, StoredVector]:
        if name not in self._blobs:
            raise InputError(f"{self._label}: the sparse matrix lacks its '{name}' array; save that too")
        header, values = npy.read_values(self._blobs[name])
        if len(header.shape) != dimensions:
            raise damaged(self._label, f"its '{name}' array has {len(header.shape)} dimensions, not {dimensions}")
        return header, values

    def vector(self, name: str) -> StoredVector:
        return self._stored(name, 1)[1]

    def array(self, name: str, dimensions: int = 1) -> np.ndarray:
        header, values = self._stored(name, dimensions)
        return values.whole().reshape(header.shape, order="F" if header.fortran_order else "C")

    def integers(self, name: str) -> np.ndarray:
        stored = self.array(name)
        if not (np.abs(stored.astype(float)) < 2**40).all() or (stored != stored.astype(np.int64)).any():
            raise damaged(self._label, f"its '{name}' array does not hold whole numbers of a possible size")
        return stored.astype(np.int64)

    def layout(self, shape: tuple[int, ...]) -> str:
        if blob := self._blobs.get("format"):
            if blob.size > 4096:
                raise damaged(self._label, "its 'format' array is not a short name")
            return blob.head(blob.size)[npy.read_header(blob).offset :].replace(b"\0", b"").decode("latin-1").lower()
        if "indptr" in self._blobs or "indices" in self._blobs:
            lines = self.vector("indptr").size - 1
            return "csc" if lines == shape[1] != shape[0] else "csr"
        return "dia" if "offsets" in self._blobs else "coo"


def _sparse(label: str, blobs: dict[str, Blob], marks: Marks = frozenset()) -> MatrixSource:
    pieces = _Pieces(label, blobs)
    shape = tuple(pieces.integers("shape").tolist())
    if len(shape) != 2:
        raise InputError(f"{label}: is a sparse array of {len(shape)} dimensions; reshape it to a matrix")
    layout = pieces.layout(shape)
    if layout in ("csr", "csc"):
        pointers, indices, values = (pieces.vector(name) for name in ("indptr", "indices", "data"))
        with pointers.open() as read:
            if not pointers.size or not read(pointers.size - 1, pointers.size)[0] == indices.size == values.size:
                raise damaged(label, "its 'indptr', 'indices' and 'data' disagree on the number of entries")
        if marks not in (set(), {"csr"}, {"csc"}):
            raise InputError(f"{label}: is a sparse matrix, to which only @csr or @csc applies, not {spelled(marks)}")
        compressed = partial(CompressedSource, shape=shape, pointers=pointers, indices=indices, values=values)
        source = compressed(label + spelled(marks), by_columns="csc" in (marks or {layout}))
        if marks or "format" in blobs or shape[0] != shape[1] or _is_known_symmetric(source, values.size):
            return source
        transpose = Reading(compressed(f"{label}@csc", by_columns=True), frozenset({"csc"}), Odds.FAIR)
        return offer([Reading(source, frozenset({"csr"}), Odds.STRONG), transpose])
    if layout == "coo":
        indices_by_axis = pieces.array("coords", 2) if "coords" in blobs else [pieces.array("row"), pieces.array("col")]
        if len(indices_by_axis) != 2:
            raise damaged(label, "its 'coords' array does not have two rows")
        return TripletSource(label, shape, (*indices_by_axis, pieces.array("data")))
    if layout == "dia":
        return _diagonals(label, shape, pieces.integers("offsets"), pieces.array("data", 2))
    if layout == "bsr":
        return _blocks(label, shape, pieces.integers("indptr"), pieces.integers("indices"), pieces.array("data", 3))
    raise InputError(f"{label}: unknown sparse format {layout[:20]!r}; save it as CSR with scipy.sparse.save_npz")


def _is_known_symmetric(source: MatrixSource, entries: int) -> bool:
    """True if the matrix is small enough to check, and symmetric, so that CSR and CSC give the same."""
    if max(entries, source.shape[0]) > MOST_INSPECTED:
        return False
    try:
        matrix: scipy.sparse.csr_matrix = source.rows(0, source.shape[0])
    except InputError:  # it is raised again when the matrix is read
        return False
    return not (abs(matrix - matrix.T) > ROUNDING * abs(matrix)).nnz


def _diagonals(label: str, shape: tuple[int, ...], offsets: np.ndarray, data: np.ndarray) -> MatrixSource:
    if len(offsets) != len(data):
        raise damaged(label, "its 'offsets' and 'data' disagree on the number of diagonals")
    diagonal, j = np.nonzero(data)
    i = j - offsets[diagonal]
    inside = (i >= 0) & (i < shape[0]) & (j < shape[1])
    return TripletSource(label, shape, (i[inside], j[inside], data[diagonal, j][inside]))


def _blocks(
    label: str, shape: tuple[int, ...], pointers: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> MatrixSource:
    count, height, width = data.shape
    lengths = np.diff(pointers)
    fits = len(lengths) * height == shape[0] and pointers[:1].tolist() == [0] and pointers[-1] == count == len(indices)
    if not fits or (lengths < 0).any():
        raise damaged(label, "its 'indptr', 'indices' and 'data' disagree on the blocks")
    block, i, j = np.nonzero(data)
    block_rows = np.repeat(np.arange(len(lengths)), lengths)
    return TripletSource(label, shape, (block_rows[block] * height + i, indices[block] * width + j, data[block, i, j]))
