"""A table of measurements as spreadsheets and loggers save it: the time, and then a column for each sensor."""

from __future__ import annotations

import csv
import datetime
import re
import unicodedata
import warnings
from typing import NamedTuple

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.readings import AmbiguityWarning

MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}
MISSING_CODE = re.compile(r"(-999|9999)9*([.,](0*|9+))?")  # as loggers write, but it may be a reading
SECONDS = {"s": 1, "min": 60, "h": 3600, "day": 86_400, "month": 2_629_746, "year": 31_556_952}
DATE = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?(?:[T ](\d.*))?|(\d\d?)\.(\d\d?)\.(\d{4})(?:[T ](\d.*))?")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NAMED_MONTH = re.compile(rf"^(\d\d?)[- ]({'|'.join(MONTHS)})[- ](\d{{4}})\b", re.IGNORECASE)  # as MATLAB writes dates
CLOCK = re.compile(r"\d\d?:\d\d\S*")
UNCLEAR_DATE = re.compile(r"\d\d?[-/]\d\d?[-/]\d{2,4}\b.*")
TIME_FORMS = "write all as numbers, or all as in 2024-12-31 18:00"


class Table(NamedTuple):
    t: np.ndarray
    values: np.ndarray  # NaN where one is missing
    names: list[str]  # of the columns of the values, if the table has a header
    first_date: str  # which is the time 0; empty if the times are numbers


def read_table(path: str, outputs: int, time_unit: str | None, inputs: int = 0) -> Table:
    """Read a table with the time, a column for each output, and one for each known input. Not collective.

    Dates become the time since the first date, in the `time_unit`.
    """
    columns = outputs + inputs
    rows, is_comma_decimal = _cells(path)
    has_clock_column = False
    for _, row in rows:
        row[0] = NAMED_MONTH.sub(lambda m: f"{m[3]}-{MONTHS.index(m[2].lower()) + 1:02}-{int(m[1]):02}", row[0])
        if len(row) > 1 and DATE.fullmatch(row[0]) and CLOCK.fullmatch(row[1]):
            row[:2], has_clock_column = [f"{row[0]} {row[1]}"], True

    def number(cell: str) -> float | None:
        try:
            return np.nan if cell.lower() in MISSING else float(cell.replace(",", ".") if is_comma_decimal else cell)
        except ValueError:
            return None

    def is_finite(cell: str) -> bool:
        return (value := number(cell)) is not None and bool(np.isfinite(value))

    def is_data(row: list[str], has_header: bool) -> bool:
        """True for a row of data. The first row may be a header even if it names the sensors by numbers."""
        is_time = is_finite(row[0]) or DATE.fullmatch(row[0]) or UNCLEAR_DATE.fullmatch(row[0])
        return bool(is_time or (has_header and len(row) > columns and any(map(is_finite, row[1:]))))

    first = next(
        (k for k, (_, row) in enumerate(rows) if is_data(row, any(len(r) > columns for _, r in rows[:k]))), None
    )
    if first is None:
        raise InputError(f"{path} has no row that starts with a time")
    names = next((row[1 + has_clock_column :][:columns] for _, row in rows[:first] if len(row) > columns), [])
    times, values = [], []
    for line, (time, *cells) in rows[first:]:
        if not (is_finite(time) or DATE.fullmatch(time) or UNCLEAR_DATE.fullmatch(time)):
            raise InputError(f"{path}, line {line}: {time!r} is not a time; {TIME_FORMS}, and keep headers at the top")
        if not cells or all(not cell for cell in cells):  # a time alone asks for a forecast
            cells = [""] * columns
        if len(cells) < columns or any(cells[columns:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} values follow the time, but the system needs {columns}"
                + "; remove the other columns" * (len(cells) > columns)
                + ", or pass --with-inputs if they are known inputs" * (len(cells) > columns and not inputs)
            )
        values.append(list(map(number, cells[:columns])))
        times.append(_date(time, f"{path}, line {line}") or number(time))
        if None in values[-1]:
            cell = cells[values[-1].index(None)]
            raise InputError(f"{path}, line {line}: {cell!r} is not a number; for a missing value, write NaN")
        if not all(map(is_finite, cells[outputs:columns])):
            raise InputError(f"{path}, line {line}: a known input is missing; only the outputs may have gaps")
        if type(times[-1]) is not type(times[0]):
            raise InputError(f"{path}, line {line}: {time!r} is not a time like those above; {TIME_FORMS}")
        if len(times) > 1 and times[-1] < times[-2]:  # type: ignore[operator]
            raise InputError(f"{path}, line {line}: the times are out of order, since {time} is before the row above")
    _warn_of_codes(path, rows[first:])
    if not isinstance(start := times[0], datetime.datetime):
        if time_unit:
            raise InputError(f"--time-unit is for dates, but the times in {path} are numbers")
        return Table(np.array(times), np.array(values), names, "")
    if time_unit is None:
        raise InputError(f"{path} has dates; name the model's unit of time with --time-unit {'|'.join(SECONDS)}")
    elapsed = np.array([(time - start).total_seconds() for time in times])  # type: ignore[operator, union-attr]
    return Table(elapsed / SECONDS[time_unit], np.array(values), names, rows[first][1][0])


def _warn_of_codes(path: str, rows: list[tuple[int, list[str]]]) -> None:
    if codes := [(line, cell) for line, row in rows for cell in row[1:] if MISSING_CODE.fullmatch(cell)]:
        line, cell = codes[0]
        warnings.warn(
            f"{path}, line {line}: {cell} is taken as a reading; if it marks a missing value, replace it by NaN "
            f"(cells like it: {len(codes)})",
            AmbiguityWarning,
            stacklevel=1,
        )


def _cells(path: str) -> tuple[list[tuple[int, list[str]]], bool]:
    """The rows with the numbers of their lines, and whether a comma may be a decimal point."""
    try:
        with open(path, "rb") as stream:
            raw = stream.read()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save the table as CSV")
    lines = [(k, line) for k, line in enumerate(text.splitlines(), 1) if line.strip()[:1] not in ("", "#", "%")]
    bare = [re.sub(r'"[^"]*"', "", line) for _, line in lines]
    separator = next((mark for mark in ";\t|," if sum(mark in line for line in bare[1:] or bare) > len(bare) / 4), None)
    if separator:
        cells = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for _, line in lines]
    else:
        cells = [re.findall(r"\S+ \d+:\d\S*|\S+", line) for _, line in lines]  # a date and its hour are one cell
    rows = [(k, [cell.strip() for cell in row]) for (k, _), row in zip(lines, cells, strict=True)]
    return [(k, row) for k, row in rows if any(row)], separator not in (",", None)


def _date(cell: str, place: str) -> datetime.datetime | None:
    if UNCLEAR_DATE.fullmatch(cell):
        raise InputError(
            f"{place}: dates like {cell!r} are not read, as countries order them differently; write 2024-12-31"
        )
    if not (match := DATE.fullmatch(cell)):
        return None
    year, month, day, hour = match.group(1, 2, 3, 4) if match[1] else match.group(7, 6, 5, 8)
    clock = re.sub(r"^(\d):", r"0\1:", hour or "00:00").replace("Z", "+00:00")
    try:
        moment = datetime.datetime.fromisoformat(f"{year}-{int(month):02}-{int(day or 1):02}T{clock}")
    except ValueError as error:
        raise InputError(f"{place}: {cell!r} is not a date: {error}") from error
    return moment if moment.tzinfo else moment.replace(tzinfo=datetime.timezone.utc)
