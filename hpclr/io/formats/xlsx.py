"""Excel workbooks: each sheet that is not empty is a table."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from functools import partial

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob, reading
from hpclr.io.formats.readings import offer
from hpclr.io.formats.source import Catalog, Marks, MatrixSource, Variable
from hpclr.io.formats.table import Row, Table, is_word

Values = list[tuple[object, ...]]  # a sheet's rows


def workbook_part(archive: zipfile.ZipFile) -> str | None:
    """The member that is the workbook, if there is one. The archive's relations name it."""
    names = archive.namelist()
    relations = archive.read("_rels/.rels").decode(errors="replace") if "_rels/.rels" in names else ""
    for name in [*re.findall(r"""Target\s*=\s*["']/?([^"']+)""", relations), "xl/workbook.xml"]:
        if name in names and re.search(rb"<(\w+:)?workbook\b", archive.read(name).replace(b"\0", b"")):
            return name
    return None


def catalog(blob: Blob, part: str) -> Catalog:
    sheets = {name: rows for name, rows in _sheets(blob, part, computed=False).items() if any(map(_cells, rows))}
    openers = {name: partial(_read, blob, part, name, rows) for name, rows in sheets.items()}
    return {
        name: Variable(opener, "matrix" if _has_numbers(sheets[name]) else "text", open_as=opener)
        for name, opener in openers.items()
    }


def _has_numbers(rows: Values) -> bool:
    return any(cell and (cell[0] == "=" or not is_word(cell)) for row in rows for cell in _cells(row))


def _sheets(blob: Blob, part: str, computed: bool) -> dict[str, Values]:
    """The rows of each sheet, with formulas as text or, if `computed`, as their stored values."""
    try:
        from openpyxl.packaging.manifest import Override
        from openpyxl.reader.excel import XLSX, ExcelReader
    except ImportError:
        raise InputError(f"{blob.label}: a workbook needs openpyxl; install it, or save the sheet as CSV") from None
    # The library warns of styles and extensions that it drops, and fails in many ways on a damaged file.
    with blob.open() as stream, reading(blob.label, Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sheets, reader = {}, ExcelReader(stream, read_only=True, data_only=computed, keep_links=False)
        # The library ignores the relations, and looks for the workbook among content types that need not name it.
        reader.read_manifest()
        reader.package.Override.append(Override(f"/{part}", XLSX))
        reader.read_manifest = lambda: None
        reader.read()
        for sheet in reader.wb.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table
            sheets[sheet.title] = [tuple(row) for row in sheet.iter_rows(values_only=True)]
        return sheets


def _read(blob: Blob, part: str, name: str, rows: Values, marks: Marks = frozenset()) -> MatrixSource:
    label = f"{blob.label}:{name}"
    formulas = [(i, j) for i, row in enumerate(rows) for j, value in enumerate(row) if _is_formula(value)]
    if formulas:
        rows = _sheets(blob, part, computed=True)[name]
    for i, j in formulas:
        if rows[i][j] is None:
            raise InputError(
                f"{label}, row {i + 1}, column {j + 1}: the formula has no stored value; "
                "open the workbook in a spreadsheet program, and save it"
            )
    table = Table(label, [_cells(row) for row in rows], "row")
    return table.read_as(marks) if marks else offer(table.readings())


def _is_formula(value: object) -> bool:
    return value.startswith("=") if isinstance(value, str) else type(value).__name__.endswith("Formula")


def _cells(row: tuple[object, ...]) -> Row:
    cells = [_text(value) for value in row]
    while cells and not cells[-1]:
        cells.pop()
    return [] if cells and cells[0].startswith(("# ", "% ")) else cells


def _text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):  # often a number that the spreadsheet took for a date
        return value.isoformat()
    return "" if value is None else str(value).strip()
