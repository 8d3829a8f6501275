"""The text format that Octave's `save` writes by default."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob, damaged
from hpclr.io.formats.source import (
    DEEPEST_STRUCT,
    LARGEST_DIMENSION,
    ArraySource,
    Catalog,
    MatrixSource,
    TripletSource,
    Variable,
    complex_values,
    other_variable,
)
from hpclr.io.formats.text import open_text, parse_table, refuse_cut_number

_START = re.compile(r"^[ \t]*[#%][ \t]*name:[ \t]*(\S+)\s*[#%][ \t]*type:(.*)$", re.MULTILINE | re.IGNORECASE)
_COMMENT = re.compile(r"^[ \t]*[#%].*", re.MULTILINE)
_NUMERIC = re.compile(r"(?!.*(string|cell|struct)).*(matrix|scalar|bool|range)")


class _Record:
    """A `name` and `type` line, and the text up to the next such pair."""

    def __init__(self, path: str, start: re.Match[str], body: str, line: int) -> None:
        self.path, self.name, self.body, self.line = path, start[1], body, line
        self.type = " ".join(start[2].lower().split()).removeprefix("global ")

    def setting(self, key: str, pattern: str = r"[ \t]*([0-9]{1,18})[ \t]*$") -> str | None:
        match = re.search(rf"^[ \t]*[#%][ \t]*{key}:{pattern}", self.body, re.MULTILINE | re.IGNORECASE)
        return match[1] if match else None

    def count(self, key: str) -> int:
        value = self.setting(key)
        if value is None:
            raise damaged(self.path, f"variable {self.name[:63]!r} has no valid '# {key}:' line")
        return int(value)

    def shape(self) -> tuple[int, ...]:
        sizes = self.setting("ndims", r"[ \t]*\d+\s*?\n\s*((?:[0-9]{1,18}\b[ \t]*){2,32})$")
        return tuple(map(int, sizes.split())) if sizes else (self.count("rows"), self.count("columns"))

    def child_count(self) -> int:
        """How many of the next records are nested in this one; the format does not indent them."""
        if self.type == "cell":
            return math.prod(self.shape())
        if self.type in ("scalar struct", "struct", "class"):
            return self.count("length")
        return int(self.setting("length") or 0) if self.type == "function handle" else 0

    def table(self, label: str, count: int, width: int, skip_sizes: bool = False) -> np.ndarray:
        text = _COMMENT.sub("", self.body).replace("NA", "NaN")
        if skip_sizes:
            text = re.sub(r"\S.*", "", text, count=1)
        table = parse_table(label, text, self.line, width or None)
        if table.size != count * width:
            raise damaged(label, f"it has {table.size} numbers where its header claims {count * width}")
        return table


def catalog(blob: Blob) -> Catalog:
    with open_text(blob) as stream:
        text = stream.read()
    refuse_cut_number(blob.label, text)
    if text.rpartition("\n")[2].lstrip().startswith("#") and not re.search(r"columns: 0\s*$", text[-40:]):
        raise damaged(blob.label, "it stops inside a variable's heading")
    records = _records(blob.label, text)
    return {record.name: _variable(record, records, f"{blob.label}:{record.name}", 0) for record in records}


def _records(path: str, text: str) -> Iterator[_Record]:
    starts = list(_START.finditer(text))
    ends = [start.start() for start in starts[1:]] + [len(text)]
    line, counted = 1, 0
    for start, end in zip(starts, ends, strict=False):
        line, counted = line + text.count("\n", counted, start.end()), start.end()
        record = _Record(path, start, text[start.end() : end], line)
        # A variable whose heading is broken would otherwise vanish among the comments.
        if "string" not in record.type and record.setting("(?:name|type)", "(.*)") is not None:
            raise damaged(path, f"the variable after {record.name[:63]!r} lacks its name or type")
        yield record


def _variable(record: _Record, following: Iterator[_Record], label: str, depth: int) -> Variable:
    if depth > 4 * DEEPEST_STRUCT:
        raise InputError(f"{record.path}: its variables are nested too deeply; save the matrices by themselves")
    children: Catalog = {}
    for _ in range(record.child_count()):
        child = next(following, None)
        if child is None:
            raise damaged(label, "some of its fields are missing")
        children[child.name] = _variable(child, following, f"{label}.{child.name}", depth + 1)
    if record.type == "scalar struct":
        return other_variable(label, "struct", lambda: children)
    if _NUMERIC.fullmatch(record.type[:60]) or "complex" in record.type:
        return Variable(partial(_matrix, record, label))
    return other_variable(label, {"class": "object", "struct": "struct array"}.get(record.type, record.type[:40]))


def _matrix(record: _Record, label: str) -> MatrixSource:
    kind = record.type
    if "complex" in kind:
        raise complex_values(label)
    if kind.endswith("range") or kind == "permutation matrix":
        raise InputError(f"{label}: Octave's type {kind!r} is not read; save full({record.name}), or use save -v7")
    if not kind.endswith("matrix"):
        return ArraySource(label, record.table(label, 1, 1))
    shape = record.shape()
    if kind.startswith("sparse"):
        return TripletSource(label, shape, record.table(label, record.count("nnz"), 3).T, base=1)
    if "diagonal" in kind:
        values = record.table(label, min(shape), 1)[:, 0]
        return TripletSource(label, shape, (np.arange(len(values)), np.arange(len(values)), values))
    if len(shape) > 2 or max(shape) > LARGEST_DIMENSION:
        raise InputError(f"{label}: its size {shape} is not that of a matrix; save a matrix or a vector")
    if record.setting("ndims") is not None:
        return ArraySource(label, record.table(label, math.prod(shape), 1, skip_sizes=True).reshape(shape, order="F"))
    return ArraySource(label, record.table(label, shape[0], shape[1]).reshape(shape))
