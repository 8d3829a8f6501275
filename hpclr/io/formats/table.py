"""The matrix in a grid of cells, which may also hold titles, headings and row labels."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats import triplets
from hpclr.io.formats.readings import spelled
from hpclr.io.formats.source import ArraySource, Marks, MatrixSource, Odds, Reading
from hpclr.io.formats.text import parse_table

Row = list[str]  # its cells, up to the last that is not empty

_STARTS_AS_NUMBER = re.compile(r"[-+−(]?[.,]?\d(?!\d*(st|nd|rd|th)\b)")
_BAD_VALUE = re.compile(r"[-+]?(nan|inf|infinity|na|n/a|null|none|true|false|#.*)", re.IGNORECASE)
_VALUE = re.compile(r"[-+−.,]*\d[-+−.,\deEdD]*")
_RULE = re.compile(r"[-=_*:+]{3,}")
PLAIN: Marks = frozenset({"plain"})


def is_word(cell: str) -> bool:
    """True for text such as a heading; False for numbers, and for bad values such as `1.5x` or `NaN`."""
    if _STARTS_AS_NUMBER.match(cell) or _BAD_VALUE.fullmatch(cell):
        return False
    return any(map(str.isalpha, cell)) or bool(_RULE.fullmatch(cell))


def _counts(cells: Row) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as programs number rows and columns."""
    if not cells or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


class Table:
    """A grid of cells, less its titles, headings and labels. Where those are in doubt, it has several `readings`."""

    def __init__(self, label: str, rows: list[Row], unit: str) -> None:
        """`unit` is what messages call a row."""
        self._label, self._unit = label, unit
        numbered = _without_footnotes([(number, row) for number, row in enumerate(rows, 1) if row])
        if not numbered:
            raise InputError(f"{label}: holds no numbers; check the path, or save the matrix again")
        last = numbered[-1][1]
        self._margin = next(column for column, cell in enumerate(last) if cell)
        self._labels = next((k for k, cell in enumerate(last[self._margin :]) if not is_word(cell)), 0)
        self._width = len(last) - self._margin
        heading: Row = []
        while len(numbered) > 1 and self._is_heading(numbered[0][1], numbered):
            heading = numbered.pop(0)[1]
        # A mere title has fewer cells.
        self._has_heading = len(heading) - self._margin in (self._width, self._width - self._labels)
        # A heading that leaves the first column out says that this column holds labels.
        first_column = [row[self._margin] if len(row) > self._margin else "" for _, row in numbered]
        is_left_out = self._width > 1 and not self._labels and self._skips_a_column(heading)
        self._has_heading |= is_left_out and len(heading) > 1
        if is_left_out and (heading[self._margin :][:1] == [""] or _counts(heading)) and _counts(first_column):
            self._labels, self._has_heading, is_left_out = 1, True, False
        self._are_labels_likely = is_left_out and (heading[0] == "" or _counts(first_column))
        self._cells = [self._values(number, row) for number, row in numbered]
        self._array = self._parse([number for number, _ in numbered])

    def _is_heading(self, row: Row, numbered: list[tuple[int, Row]]) -> bool:
        filled = [cell for cell in row if cell]
        words = sum(map(is_word, filled))
        if words and not any(_VALUE.fullmatch(cell) or _BAD_VALUE.fullmatch(cell) for cell in filled):
            return True  # also units, such as `1/s` and `-`
        if is_word(filled[0]) and words > max(self._labels, 1):
            return True
        if is_word(filled[0]) and not self._labels and len(filled) < self._width:
            return True
        # Numbers that count the columns, and leave out one with labels.
        names = filled[1:] if is_word(filled[0]) and not self._labels else filled
        if not _counts(names) or len(names) != self._width - max(self._labels, 1):
            return False
        has_corner = row[self._margin :][:1] == [""]
        first_column = ["".join(below[self._margin :][:1]) for _, below in numbered[1:]]
        return bool(self._labels) or has_corner or (_counts(first_column) and len(first_column) + len(names) > 2)

    def _skips_a_column(self, heading: Row) -> bool:
        """True if the heading leaves out the first column: by an empty corner, as pandas does, or a cell less, as R."""
        cells = heading[self._margin :]
        if cells[:1] == [""]:
            return len(cells) >= self._width and all(cells[1:])
        return len(cells) == self._width - 1 and all(cells)

    def _values(self, number: int, row: Row) -> Row:
        start = self._margin + self._labels
        if not start and len(" ".join(row).split()) == len(row) and all(row):  # most rows, at little cost
            return row
        if any(row[: self._margin]):
            raise self._fault(number, 1, row[0] or "…", "is in a column that is empty in the last row")
        for column, cell in enumerate(row[self._margin : start], self._margin + 1):
            if not (is_word(cell) or (self._has_heading and cell.isdigit())):
                raise self._fault(number, column, cell, "is no label, but the last row has a label in this column")
        for column, cell in enumerate(row[start:], start + 1):
            if len(cell.split()) != 1:
                raise self._fault(number, column, cell, "is not one number")
        if len(row) <= start:
            raise self._fault(number, len(row), row[-1], "is followed by no numbers")
        return row[start:]

    def _fault(self, number: int, column: int, cell: str, cause: str) -> InputError:
        return InputError(
            f"{self._label}, {self._unit} {number}, column {column}: {cell[:40]!r} {cause}; "
            "write one matrix, with one kind of delimiter and 0 in empty cells"
        )

    def _parse(self, numbers: list[int]) -> np.ndarray:
        lines = [""] * numbers[-1]
        for number, cells in zip(numbers, self._cells, strict=True):
            lines[number - 1] = " ".join(cells).replace("%", "‰")  # no comment, but a bad value
        try:
            return parse_table(self._label, "\n".join(lines))
        except InputError as fault:
            raise InputError(str(fault).replace(", line ", f", {self._unit} ", 1).replace("‰", "%")) from None

    def read_as(self, marks: Marks, label: str | None = None) -> MatrixSource:
        label = label or self._label + spelled(marks)
        if stray := marks - {"plain", "decimal-comma", "headings", "labels", "triplets"}:
            raise InputError(f"{self._label}: is a table, to which {spelled(stray)} does not apply")
        # A mark for what was dropped in any case must not cost a row or a column of the matrix.
        rows, columns = "headings" in marks and not self._has_heading, "labels" in marks and not self._labels
        array = self._array[int(rows) :, int(columns) :]
        if not array.size:
            raise InputError(f"{label}: holds no numbers; leave out the mark")
        if "triplets" in marks:
            return triplets.entry_list(label, lambda: iter([array]))[0]
        return ArraySource(label, array[:, 0] if array.shape[1] == 1 else array)

    def readings(self) -> list[Reading]:
        """All the ways to read the table, the likeliest first. That one has the plain label, and the others marks."""
        guesses, plain_odds = self._guesses(), Odds.STRONG
        if self._are_labels_likely:
            guesses, plain_odds = [(frozenset({"labels"}), Odds.STRONG)], Odds.FAIR
        elif guesses and guesses[0][0] == {"triplets"}:
            plain_odds = triplets.odds_as_table(self._array, self._cells)
            guesses = guesses if plain_odds == Odds.STRONG else guesses[:1]
        guesses.sort(key=lambda guess: -guess[1])
        guesses.insert(plain_odds < Odds.STRONG, (PLAIN, plain_odds))
        readings: list[Reading] = []
        for marks, odds in guesses:
            with suppress(InputError):
                readings.append(Reading(self.read_as(marks, None if readings else self._label), marks, odds))
        return readings

    def _guesses(self) -> list[tuple[Marks, Odds]]:
        cells = self._cells
        guesses: list[tuple[Marks, Odds]] = []
        if (odds := triplets.odds(self._array, cells)) is not None:
            if cells[0] == triplets.NUMBERED_HEADING and odds == Odds.STRONG and not self._has_heading:
                guesses.append((frozenset({"headings", "triplets"}), odds))
            guesses.append((frozenset({"triplets"}), odds))
        top, left = cells[0], [row[0] for row in cells]
        frames = {
            frozenset({"headings"}): [top],
            frozenset({"labels"}): [left],
            frozenset({"headings", "labels"}): [top[1:], left[1:]],
        }
        for marks, edges in frames.items():
            is_dropped = ("headings" in marks and self._has_heading) or ("labels" in marks and self._labels)
            if is_dropped or not all(map(_counts, edges)) or ["1"] in edges:
                continue
            # Whole numbers beside values that all have a decimal point were written by other code than those.
            rest = (cell for row in cells["headings" in marks :] for cell in row["labels" in marks :])
            is_unlike = not any(cell.lstrip("+-").isdigit() for cell in rest)
            is_long = max(map(len, edges)) > 1
            guesses.append((marks, Odds.STRONG if is_unlike else Odds.FAIR if is_long else Odds.WEAK))
        return guesses


def _without_footnotes(numbered: list[tuple[int, Row]]) -> list[tuple[int, Row]]:
    """Drop the footnotes: last rows that start with a word and follow an empty row."""
    end = len(numbered)
    while end and _is_note(numbered[end - 1][1]):
        end -= 1
    is_apart = 0 < end < len(numbered) and numbered[end][0] > numbered[end - 1][0] + 1
    return numbered[:end] if is_apart or not end else numbered


def _is_note(row: Row) -> bool:
    filled = [cell for cell in row if cell]
    return is_word(filled[0]) and (is_word(filled[-1]) or 2 * sum(map(is_word, filled)) > len(filled) + 1)
