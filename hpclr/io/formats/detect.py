"""Picks a file's reader from its first bytes. Each reader is imported only when it is needed."""

from __future__ import annotations

import importlib
import re
from functools import partial

from hpclr.errors import InputError
from hpclr.io.formats import harwell_boeing, matlab4, petsc
from hpclr.io.formats.blob import Blob, PackedBlob, reading
from hpclr.io.formats.source import Catalog
from hpclr.io.formats.text import encoding_of

_HEAD_BYTES = 1 << 16
_UNSUPPORTED = {
    (b"\x89HDF",): "is HDF5, but not MATLAB's; save the matrix as .npz or .mat, or run `hpclr export` on a result",
    (b"Octave-1-",): "is in Octave's binary format; save it with save -v7",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x1f\x8b"): "is compressed, and not just once by gzip; unpack it",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, which is never loaded; save it as .npz",
    (b"\xd0\xcf\x11\xe0",): "is an old or an encrypted Office file, such as .xls; save it as .xlsx or CSV",
    (b"7z\xbc\xaf", b"Rar!"): "is an archive; unpack it, and name the folder",
    (b"version https://git-lfs",): "is a Git LFS pointer; fetch the data with git lfs pull",
}


def read_catalog(path: str) -> Catalog:
    """The variables in a file, whatever its format."""
    blob = Blob(path)
    if blob.head(2) == b"\x1f\x8b":
        import gzip

        blob = PackedBlob(path, partial(gzip.open, path))
    with reading(path):
        return importlib.import_module(f"{__package__}.{_format(path, blob.head(_HEAD_BYTES))}").catalog(blob)


def _format(path: str, head: bytes) -> str:
    if not head:
        raise InputError(f"{path}: is empty; save or copy the matrix again")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head[257:262] == b"ustar":
        raise InputError(f"{path}: is a tar archive; unpack it, and name the folder")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if petsc.integer_type(head) is not None:
        return "petsc"
    if matlab4.parse_header(head):
        return "matlab4"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "matlab5"
    if head[124:128] in (b"\x00\x02IM", b"\x02\x00MI") or head.startswith(b"MATLAB 7.3"):
        return "matlab73"
    for starts, message in _UNSUPPORTED.items():
        if head.startswith(starts):
            raise InputError(f"{path}: {message}")
    text = head.decode(encoding_of(head), errors="replace").replace("\r", "\n")
    if re.search(r"(?im)^[ \t]*%(%[ \t]*matrix ?market|[ \t]*matrix ?market\s+\w+\s+(coordinate|array))", text):
        return "matrix_market"
    if re.search(r"(?im)^[ \t]*[#%][ \t]*name:.*\s+[#%][ \t]*type:", text):
        return "octave"
    if harwell_boeing.HEADER.match(text):
        return "harwell_boeing"
    if "\0" in text[:1024] or head.startswith(b"MATLAB"):
        raise InputError(
            f"{path}: is damaged or in an unknown format; "
            "save it as MATLAB, Matrix Market, Harwell–Boeing, PETSc binary, NumPy, .xlsx or text"
        )
    return "delimited"
