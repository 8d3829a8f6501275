"""Decoding and number parsing, shared by the text formats."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob, damaged

CHUNK_CHARACTERS = 1 << 20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Fortran's exponent letter, a typeset minus, and the end-of-file mark of DOS.
_PLAIN = str.maketrans({"d": "e", "D": "e", "\u2212": "-", "\x1a": " "})
_LETTERLESS_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})\b")  # Fortran drops the letter beyond 1E+99
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_FULL_EXPONENT = re.compile(r"[eEdD][+-]\d{2,3}\s*$")


def encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def open_text(blob: Blob) -> Iterator[IO[str]]:
    """Open as text. Undecodable bytes are replaced: numbers are ASCII, so only comments and bad values have any."""
    encoding = encoding_of(blob.head(4))
    with blob.open() as stream, io.TextIOWrapper(stream, encoding, errors="replace") as text:
        yield text


def text_chunks(label: str, text: IO[str], line: int = 1) -> Iterator[tuple[str, int]]:
    """The rest of a long file in pieces of whole lines, each with the number of its first line."""
    while chunk := text.read(CHUNK_CHARACTERS) + text.readline():
        refuse_cut_number(label, chunk)
        yield chunk, line
        line += chunk.count("\n")


def parse_table(label: str, text: str, first_line: int = 1, width: int | None = None) -> np.ndarray:
    """Lines of `width` numbers between blanks, with `%` comments. By default the first line sets the width."""
    table = _load(text)
    if table is None:
        table = _load(_plain(text))
    if table is not None and table.size == 0:
        return np.empty((0, width or 0))
    if table is None or (width is not None and table.shape[1] != width):
        raise _first_fault(label, text, first_line, width)
    return table


def refuse_cut_number(label: str, text: str) -> None:
    """Refuse a file that ends inside a number: its last line lacks the line end and exponent that the others have."""
    *before, last = text[-2000:].split("\n")[-5:]
    if len(before) < 4 or not last.strip("\x1a \t") or last.lstrip().startswith(("%", "#")):
        return
    if all(_FULL_EXPONENT.search(line) for line in before) and not _FULL_EXPONENT.search(last.rstrip("\x1a")):
        raise damaged(label, f"it stops inside the number {last.split()[-1][:40]!r} (if that is whole, end the line)")


def _plain(text: str) -> str:
    text = text.translate(_PLAIN)
    return _LETTERLESS_EXPONENT.sub(r"\1e\2", text)


def _load(text: str) -> np.ndarray | None:
    if not re.search(r"^[^\S\n]*[^%\s]", text, re.MULTILINE):
        return np.empty((0, 0))
    if "\0" in text:  # NumPy would end a number there
        return None
    try:
        return np.loadtxt(text.split("\n"), comments="%", ndmin=2)
    except ValueError:
        return None


def _first_fault(label: str, text: str, first_line: int, width: int | None) -> InputError:
    for number, line in enumerate(text.split("\n"), first_line):
        words = line.partition("%")[0].split()
        for word in words:
            if _NUMBER.fullmatch(_plain(word).strip()):
                continue
            if re.fullmatch(r"\(?[-+.\deE]*\d[ij]\)?", word[:100]):
                remedy = "complex values are not supported, so save a real matrix"
            else:
                remedy = "write numbers like -1.5e-3, and start a heading or comment with %"
            return InputError(f"{label}, line {number}: {word[:40]!r} is not a real number; {remedy}")
        width = width or len(words)
        if words and len(words) != width:
            return InputError(
                f"{label}, line {number}: expected {width} numbers but found {len(words)}; "
                "correct the line, or copy the file again if it is cut off"
            )
    return damaged(label, f"the numbers from line {first_line} on cannot be read")
