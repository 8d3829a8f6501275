"""Text tables with one row a line, such as CSV. The delimiter and the decimal mark are detected."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from functools import partial

from hpclr.errors import InputError
from hpclr.io.formats import triplets
from hpclr.io.formats.blob import Blob
from hpclr.io.formats.readings import offer
from hpclr.io.formats.source import Catalog, Marks, MatrixSource, Odds, Reading, Variable
from hpclr.io.formats.table import Table, is_word
from hpclr.io.formats.text import open_text, refuse_cut_number

# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"%.*|#(?!N/A|NV\b|[A-Z/0]+[!?]).*|^\s*\"?sep=.\"?\s*$")
_QUOTED = re.compile(r"^([\"'])(.*)\1$")
_GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_ONE_DECIMAL = re.compile(r"\s*([+-]?\d+(,\d+)?([eE][+-]?\d+)?)?\s*")
DECIMAL_COMMA: Marks = frozenset({"decimal-comma"})


def catalog(blob: Blob) -> Catalog:
    return {"": Variable(partial(_read, blob), open_as=partial(_read, blob))}


def _read(blob: Blob, marks: Marks = frozenset()) -> MatrixSource:
    label = blob.label
    if marks <= {"triplets"} and (streamed := triplets.long_list(blob)):
        return streamed[-1].source if marks else offer(streamed)
    with open_text(blob) as stream:
        text = stream.read()
    refuse_cut_number(label, text)
    if triplets.LOAD_KEYWORD.search(text):
        return triplets.Loads(label, text)
    if percentage := re.search(r"\d%", re.sub(r"(?m)(^|\s)[%#].*", "", text)):
        raise InputError(f"{label}: has a percentage ({percentage[0]!r}); write it as a plain number")
    lines = _Lines(label, [_COMMENT.sub("", line) for line in text.split("\n")], marks)
    table, delimiter = lines.table()
    if marks:
        return table.read_as(marks)
    readings = table.readings()
    if delimiter == "," and lines.is_one_column():
        pairs = {line.strip() for line in lines.body}
        is_pattern = pairs <= {"", "0,0", "0,1", "1,0", "1,1"} and pairs & {"0,0", "1,0"}  # two columns of 0 and 1
        odds = Odds.WEAK if is_pattern else Odds.STRONG if lines.is_closed_column() else Odds.FAIR
        with suppress(InputError):
            column = _Lines(label, lines.padded, DECIMAL_COMMA).table()[0].read_as(DECIMAL_COMMA)
            readings.insert(0 if odds == Odds.STRONG else len(readings), Reading(column, DECIMAL_COMMA, odds))
    return offer(readings)


class _Lines:
    """A file's lines, without comments."""

    def __init__(self, label: str, padded: list[str], marks: Marks) -> None:
        self._label, self.padded, self._marks = label, padded, marks
        self._trimmed = [line.rstrip(" \t,;|\x1a") for line in padded]
        # The punctuation of a title or a footnote says nothing about the numbers.
        filled = [number for number, line in enumerate(self._trimmed) if line.strip()]
        first, last = (
            next((number for number in order if not _is_prose(self._trimmed[number])), 0)
            for order in (filled, reversed(filled))
        )
        self._first, self.body = first, self._trimmed[first : last + 1]

    def table(self) -> tuple[Table, str | None]:
        """The table, and the first delimiter that parses it. If none does, raise the error of the likeliest."""
        faults = []
        for delimiter in self._delimiters():
            try:
                return self._split(delimiter), delimiter
            except InputError as fault:
                faults.append(fault)
        if self.is_one_column() and not self._marks and "expected" in str(faults[0]):
            raise InputError(f"{faults[0]}; for one column with decimal commas, give {self._label}@decimal-comma")
        raise faults[0]

    def is_one_column(self) -> bool:
        """Whether each line could be one number with a decimal comma."""
        return any("," in line for line in self.body) and all(map(_ONE_DECIMAL.fullmatch, self.body))

    def is_closed_column(self) -> bool:
        """Whether, beside that, each line ends in another delimiter than the comma, as `2,5;` does."""
        lines = self.padded[self._first : self._first + len(self.body)]
        return self.is_one_column() and all(re.search(r"[;|\t] *$", line) for line in lines if line.strip())

    def _delimiters(self) -> list[str | None]:
        """The possible delimiters, the likeliest first. None stands for blanks."""
        text, padded = "\n".join(self.body), "\n".join(self.padded[self._first :])
        if marked := [mark for mark in ";|" if mark in text]:
            return [marked[0]]
        if re.search(r"[^\s,] *\t+ *[^\s,]", text):
            has_labels = is_word(self.body[-1].split("\t")[0].strip())
            return ["\t"] if "," in text or _has_empty_cells(self.padded) else ["\t", None] if has_labels else [None]
        if "," not in text or "decimal-comma" in self._marks:
            return ["\t"] if _has_empty_cells(self.padded) else [None]
        if re.search(r"(?m);\s*;|^\s*;", padded):  # empty cells of a spreadsheet; MATLAB ends a row with just one
            return [";", ","]
        if self.is_closed_column():
            return [",", ";"]
        has_blanks_between = re.search(r"\d +[-+\d]", text) and not re.search(r"(?<!\d),|,(?!\d)", text)
        return [",", None] if has_blanks_between else [","]

    def _split(self, delimiter: str | None) -> Table:
        rows = [_cells(line, delimiter) for line in self._trimmed]
        body = rows[self._first : self._first + len(self.body)]
        if delimiter == "," and '"' not in "".join(self.body) and "plain" not in self._marks:
            self._refuse_split_decimals()
        if with_comma := [cell for row in body for cell in row if "," in cell and not is_word(cell)]:
            has_points = any("." in cell and not is_word(cell) for row in body for cell in row)
            may_be_thousands = all(map(_GROUPED_THOUSANDS.fullmatch, with_comma)) and "decimal-comma" not in self._marks
            if has_points or may_be_thousands:
                remedy = "" if has_points else f", or give {self._label}@decimal-comma"
                raise InputError(
                    f"{self._label}: the comma in {with_comma[0][:40]!r}, between {delimiter or ' '!r} delimiters, is "
                    f"ambiguous; save the file with decimal points and no thousands separators{remedy}"
                )
            rows = [[cell.replace(",", ".") for cell in row] for row in rows]
        return Table(self._label, rows, "line")

    def _refuse_split_decimals(self) -> None:
        """Refuse commas that may be decimal marks: as in `0,05`, or in `1,234` if every line is such a pair."""
        doubtful = re.compile(r"\d,(0\d+|\d{3,}|\d+[eE])" if self.is_one_column() else r"\d,0\d+")
        for number, line in enumerate(self.body, self._first + 1):
            if match := doubtful.search(line):
                raise InputError(
                    f"{self._label}, line {number}: the comma in {match[0][:40]!r} may be a decimal mark or a "
                    f"delimiter; give {self._label}@decimal-comma for the first, or {self._label}@plain for the second"
                )


def _is_prose(line: str) -> bool:
    pieces = [piece.strip("\"'") for piece in re.split(r"[\s,;|]+", line) if piece]
    return not re.search(r"\d", line) or is_word(pieces[-1]) or 2 * sum(map(is_word, pieces)) > len(pieces)


def _has_empty_cells(lines: list[str]) -> bool:
    """Whether tabs mark a grid with holes in it, rather than align the numbers."""
    rows = [line.split("\t") for line in lines if line.strip()]
    patterns = {tuple(len(cell.split()) for cell in row) for row in rows}
    return len(patterns) > 1 and len(set(map(len, patterns))) == 1 and max(map(max, patterns)) == 1


def _cells(line: str, delimiter: str | None) -> list[str]:
    if not line.strip():
        return []
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            spaced = line if delimiter else " ".join(cells)
            cells = next(csv.reader([spaced], delimiter=delimiter or " ", skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    if "'" in line:
        cells = [_QUOTED.sub(r"\2", cell).strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
