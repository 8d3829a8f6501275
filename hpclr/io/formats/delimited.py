"""Small dense matrices as text, one row a line."""

from __future__ import annotations

import re

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob
from hpclr.io.formats.source import ArraySource, Catalog, MatrixSource, Variable
from hpclr.io.formats.text import open_text, parse_table, refuse_cut_number

# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"%.*|#(?!N/A|NV\b|[A-Z/0]+[!?]).*|^\s*\"?sep=.\"?\s*$")
_QUOTED = re.compile(r"^([\"'])(.*)\1$")
_GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def catalog(blob: Blob) -> Catalog:
    return {"": Variable(lambda: _read(blob))}


def _read(blob: Blob) -> MatrixSource:
    label = blob.label
    with open_text(blob) as stream:
        text = stream.read()
    refuse_cut_number(label, text)
    if percentage := re.search(r"\d%", re.sub(r"(?m)(^|\s)[%#].*", "", text)):
        raise InputError(f"{label}: has a percentage ({percentage[0]!r}); write it as a plain number")
    padded = [_COMMENT.sub("", line) for line in text.split("\n")]
    lines = [line.rstrip(" \t,;|\x1a") for line in padded]
    delimiter = _delimiter("\n".join(lines)) or ("\t" if _has_empty_cells(padded) else None)
    rows = [_cells(label, number, line, delimiter) for number, line in enumerate(lines, 1)]
    body = "\n".join(" ".join(row) for row in rows)
    if delimiter == ",":
        _refuse_split_decimals(label, lines)
    if "," in body:
        body = _with_decimal_points(label, body, delimiter)
    table = parse_table(label, body)
    if table.size == 0:
        raise InputError(f"{label}: holds no numbers; check the path, or save the matrix again")
    return ArraySource(label, table[:, 0] if table.shape[1] == 1 else table)


def _delimiter(text: str) -> str | None:
    """None stands for blanks."""
    for mark in ";|":
        if mark in text:
            return mark
    if re.search(r"[^\s,] *\t+ *[^\s,]", text):
        return "\t" if "," in text else None
    return "," if "," in text else None


def _has_empty_cells(lines: list[str]) -> bool:
    """Whether tabs mark a grid with holes in it, rather than align the numbers."""
    rows = [line.split("\t") for line in lines if line.strip()]
    patterns = {tuple(len(cell.split()) for cell in row) for row in rows}
    return len(patterns) > 1 and len(set(map(len, patterns))) == 1 and max(map(max, patterns)) == 1


def _cells(label: str, number: int, line: str, delimiter: str | None) -> list[str]:
    if not line.strip():
        return []
    cells = [_QUOTED.sub(r"\2", cell.strip()).strip() for cell in line.split(delimiter)]
    for column, cell in enumerate(cells, 1):
        if len(cell.split()) != 1:
            raise InputError(
                f"{label}, line {number}, column {column}: {cell[:40]!r} is not one number; write one row a line with "
                "one kind of delimiter, decimal points, 0 in empty cells, and no headings or row labels"
            )
    return cells


def _refuse_split_decimals(label: str, lines: list[str]) -> None:
    """`0,05` or, in a file of nothing but such pairs, `1,234` may well be one number."""
    only_pairs = all(re.fullmatch(r"\s*([+-]?\d+(,\d+)?([eE][+-]?\d+)?)?", line) for line in lines)
    doubtful = re.compile(r"\d,(0\d+|\d{3,}|\d+[eE])" if only_pairs else r"\d,0\d+")
    for number, line in enumerate(lines, 1):
        if match := doubtful.search(line):
            raise InputError(
                f"{label}, line {number}: the comma in {match[0][:40]!r} may be a decimal mark or a delimiter; "
                "save the file with decimal points and no thousands separators"
            )


def _with_decimal_points(label: str, body: str, delimiter: str | None) -> str:
    with_comma = [word for word in body.split() if "," in word]
    if "." in body or all(_GROUPED_THOUSANDS.fullmatch(word) for word in with_comma):
        raise InputError(
            f"{label}: the comma in {with_comma[0][:40]!r}, between {delimiter!r} delimiters, is ambiguous; "
            "save the file with decimal points and no thousands separators"
        )
    return body.replace(",", ".")
