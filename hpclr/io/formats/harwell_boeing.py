"""Harwell–Boeing and Rutherford–Boeing files: compressed columns, in the fields of Fortran formats.

`scipy.io.hb_read` takes neither a symmetric matrix nor a right-hand side, and ANSYS writes both.
"""

from __future__ import annotations

import itertools
import re
from functools import partial
from typing import IO

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob, damaged
from hpclr.io.formats.source import Catalog, MatrixSource, TripletSource, Variable, complex_values
from hpclr.io.formats.text import open_text, parse_table
from hpclr.io.formats.triangles import Mirrored

HEADER = re.compile(
    r"[^\n]*\n+(?P<lines>(?:[ \t]*\d{1,14}\b){4,5})[ \t]*\n+"
    r"[ \t]*(?P<type>[rcpiq][suhzr][ae])(?P<sizes>(?:[ \t]+\d{1,14}\b){3,4})[ \t]*\n+(?P<formats>[ \t]*\(.*)",
    re.IGNORECASE | re.ASCII,
)
_FIELD = re.compile(r"\([^()]*?(?:I|E|D|F|G|ES|EN)\s*(\d{1,3})[^()]*\)", re.IGNORECASE)
_WHOLE_END = re.compile(r"(\n|[eEdD][+-]\d\d+ *)\Z")
LINES_AT_ONCE = 1 << 15


def catalog(blob: Blob) -> Catalog:
    return {"": Variable(partial(_read, blob))}


def _read(blob: Blob) -> MatrixSource:
    label = blob.label
    with open_text(blob) as text:
        header = HEADER.match("".join(itertools.islice(text, 4)))
        if header is None:
            raise damaged(label, "its Harwell–Boeing header is not four lines")
        field, symmetry, assembly = list(header["type"].upper())
        if field == "C":
            raise complex_values(label)
        if field == "Q" or assembly == "E":
            cause = "holds no values" if field == "Q" else "holds element matrices"
            raise InputError(f"{label}: {cause} (type {header['type']}); export the assembled matrix, as RUA or RSA")
        _, *lines = map(int, header["lines"].split())
        rows, columns, entries = map(int, header["sizes"].split()[:3])
        widths = [int(width) for width in _FIELD.findall(header["formats"])]
        counts = [columns + 1, entries, entries][: 2 if field == "P" else 3]
        if len(widths) < len(counts) or not all(widths):
            raise InputError(f"{label}, line 4: {header['formats'].strip()[:60]!r} lacks a format such as (10I8)")
        if any(lines[3:]):
            text.readline()  # describes the right-hand sides, which follow the matrix
        pointers, i, *values = (_section(label, text, *sizes) for sizes in zip(lines, widths, counts, strict=False))
    lengths = np.diff(pointers)
    if pointers[0] != 1 or pointers[-1] != entries + 1 or not ((lengths >= 0) & (lengths == np.floor(lengths))).all():
        raise damaged(label, "its column pointers do not rise from 1 to the number of entries")
    j, entry = np.repeat(np.arange(1, columns + 1), lengths.astype(np.int64)), values[0] if values else np.ones(entries)
    if symmetry == "Z":
        if (i < j).any() and (i > j).any():
            raise InputError(f"{label}: is skew-symmetric by its type, but has entries in both triangles; write RUA")
        i, j, entry = np.r_[i, j], np.r_[j, i], np.r_[entry, -entry]
    source = TripletSource(label, (rows, columns), (i, j, entry), base=1)
    return Mirrored(source, mark="") if symmetry in "SH" else source


def _section(label: str, text: IO[str], line_count: int, width: int, count: int) -> np.ndarray:
    """`count` numbers from the next lines."""
    pieces = [np.empty(0)]
    for done in range(0, line_count, LINES_AT_ONCE):
        wanted = min(LINES_AT_ONCE, line_count - done)
        lines = list(itertools.islice(text, wanted))
        if len(lines) < wanted or not (_WHOLE_END.search(lines[-1]) or len(lines[-1].rstrip()) % width == 0):
            raise damaged(label, "it ends before the last entry")
        fields = [field for line in lines[:-1] for field in _fields(line.rstrip(), width)]
        # Fortran stops at the count, so a last line may go on with anything.
        room = count - sum(map(len, pieces)) - len(fields)
        fields += _fields(lines[-1].rstrip(), width)[: room if room > 0 and done + wanted == line_count else None]
        try:
            pieces.append(parse_table(label, "\n".join(fields), width=1)[:, 0])
        except InputError as fault:
            raise InputError(re.sub(r", line \d+", "", str(fault), count=1).partition(";")[0]) from None
    numbers = np.concatenate(pieces)
    if len(numbers) != count:
        raise damaged(label, f"a section has {len(numbers)} numbers where the header claims {count}")
    return numbers


def _fields(line: str, width: int) -> list[str]:
    """Fortran's fields may touch, while other writers, SciPy among them, keep to blanks and not to the width."""
    words = line.split()
    if max(map(len, words), default=0) <= width and not re.search(r"[eEdD] ", line):
        return words
    return [line[start : start + width].replace(" ", "") for start in range(0, len(line), width)]
