"""Bare lists of entries: `row column value`, or Abaqus's `node, dof, node, dof, value` and its loads."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob
from hpclr.io.formats.source import (
    LARGEST_DIMENSION,
    MatrixSource,
    Odds,
    Reading,
    Shape,
    SliceBuilder,
    Submatrix,
    TripletSource,
    complex_values,
)
from hpclr.io.formats.text import open_text, parse_table, text_chunks
from hpclr.io.formats.triangles import Mirrored, Unmarked

SAMPLE_CHARACTERS = 1 << 16  # a longer file whose start looks like a list is streamed
NODAL_WIDTH = 5
NUMBERED_HEADING = ["0", "1", "2"]  # as pandas writes it, and also a possible entry
MOST_DOFS = 64  # Abaqus numbers the degrees of freedom of a node below this
LOAD_KEYWORD = re.compile(r"(?im)^[ \t]*\*cload\b(.*)")
_CALCULIX = re.compile(r"\.(sti|mas)(\.gz)?(@[\w@-]+)?$")  # only the name says that these hold one triangle

Tables = Callable[[], Iterator[np.ndarray]]  # the entries in chunks, anew at each call


def odds(table: np.ndarray, cells: list[list[str]]) -> Odds | None:
    """How likely a table is to be a list of entries; None if it cannot be one."""
    if not _has_indices(table):
        return None
    indices, count = table[:, :-1], len(table)
    is_distinct = len(np.unique(indices, axis=0)) >= count - 1  # a line that states the size may repeat a place
    has_values = bool(table[:-1, -1].all())
    is_written_so = all(cell.lstrip("-").isdigit() for row in cells for cell in row[:-1]) and any(
        re.search(r"\d[eEdD]" if count == 1 else "[.eEdD]", row[-1]) for row in cells
    )
    if is_written_so and (has_values or indices.all()) and (is_distinct or indices.max(axis=0).min() > 1):
        return Odds.STRONG
    if count == 1 or table.shape[1] == NODAL_WIDTH:
        return None
    return Odds.FAIR if is_distinct and has_values and indices.all() else Odds.WEAK


def odds_as_table(table: np.ndarray, cells: list[list[str]]) -> Odds:
    """How likely a table that could be a list of entries is to be a dense matrix instead."""
    is_diagonal = len(table) > 2 and (table[:, :2] == np.arange(len(table))[:, None] + table[0, 0]).all()
    is_exported = len(table) > 2 and all(re.search(r"\d[eEdD]", row[-1]) for row in cells)
    if table.shape[1] == NODAL_WIDTH:
        return Odds.WEAK if is_exported else Odds.STRONG
    # As a table, the list of a diagonal has the column 1, 2, 3, … twice.
    return Odds.STRONG if not is_diagonal else Odds.WEAK if is_exported and cells[0][0].isdigit() else Odds.FAIR


def _has_indices(table: np.ndarray) -> bool:
    indices = table[:, :-1]
    if table.shape[1] not in (3, NODAL_WIDTH) or not (abs(indices) < LARGEST_DIMENSION).all():
        return False
    dofs = indices[:, 1::2]  # Abaqus's internal nodes have negative numbers
    in_range = (indices >= 0).all() if table.shape[1] == 3 else ((dofs >= 1) & (dofs < MOST_DOFS)).all()
    return bool(in_range and (indices == np.floor(indices)).all())


def long_list(blob: Blob) -> list[Reading]:
    """The readings of a long file that looks like a list of entries, which stream it; [] for any other file."""
    label = blob.label
    with open_text(blob) as text:
        sample = _blank_separated(text.read(SAMPLE_CHARACTERS) + text.readline())
        if not text.read(1):
            return []
    cells = [cells for line in sample.split("\n") if (cells := line.partition("%")[0].split())]

    def tables() -> Iterator[np.ndarray]:
        with open_text(blob) as text:
            for chunk, line in text_chunks(label, text):
                yield parse_table(label, _blank_separated(chunk), line, len(cells[0]))

    try:
        table = parse_table(label, sample)
        if not _has_indices(table) or cells[0] == NUMBERED_HEADING:
            return []
        if odds(table, cells) != Odds.STRONG and len(np.unique(table[:, :-1], axis=0)) < len(table):
            return []
        listed, count = entry_list(f"{label}@triplets", tables)
    except InputError:  # the reader of tables knows more forms, and says what is wrong
        return []
    plain = Reading(_Rows(label, tables, (count, table.shape[1])), frozenset({"plain"}), Odds.STRONG)
    return [plain, Reading(listed, frozenset({"triplets"}), Odds.STRONG)]


def _blank_separated(text: str) -> str:
    """Replace the delimiters by blanks. A decimal comma beside another delimiter stays, so that parsing fails."""
    has_other = ";" in text or re.search(r"\d[ \t]+[-+\d]", re.sub("[%#].*", "", text))
    return text.replace("#", "%").replace(";" if has_other else ",", " ")


def entry_list(label: str, tables: Tables) -> tuple[MatrixSource, int]:
    """The matrix of a list of entries, and the number of its lines. One pass over the lines finds the size."""
    count, first = 0, np.zeros(3)
    least, most, unknowns = np.inf, np.zeros(2), np.empty(0)
    above = below = False
    for table in filter(len, tables()):
        if not _has_indices(table):
            raise InputError(f"{label}: is not a list of `row column value`, or of `node, dof, node, dof, value`")
        first, count = first if count else table[0], count + len(table)
        places = _places(table)
        least, most = min(least, places.min()), np.maximum(most, places.max(axis=0))
        if len(first) == NODAL_WIDTH:
            unknowns = np.union1d(unknowns, places)
        above |= bool((places[:, 0] < places[:, 1]).any())
        below |= bool((places[:, 0] > places[:, 1]).any())
    if len(first) == NODAL_WIDTH:
        source = _NodalList(label, tables, unknowns, count)
        return source if above and below else Mirrored(source, mark=""), count  # a symmetric one has one triangle
    # `rows columns entries`, as in a Matrix Market file that has lost its banner.
    has_size_line = count > 2 and first[2] == count - 1 and (first[:2] == most).all()
    base = int(least > 0)
    rows, columns = most.astype(int) + (0 if has_size_line else 1 - base)
    listed = _List(label, tables, (rows, columns), count, base, has_size_line)
    listed.is_half = above != below and rows == columns
    return Mirrored(listed, mark="") if listed.is_half and _CALCULIX.search(label) else listed.watched(), count


def _places(table: np.ndarray) -> np.ndarray:
    """The row and the column of each entry. A (node, dof) pair becomes one key that sorts by node first."""
    return table[:, :2] if table.shape[1] == 3 else table[:, 0:4:2] * MOST_DOFS + table[:, 1:4:2]


class _List(MatrixSource):
    def __init__(self, label: str, tables: Tables, shape: Shape, count: int, base: int, has_size_line: bool) -> None:
        super().__init__(label, shape, count)
        self._tables, self._count, self._base, self._has_size_line = tables, count, base, has_size_line

    def watched(self) -> MatrixSource:
        """This matrix, with a warning if it is triangular: many programs list one triangle of a symmetric matrix."""
        return Unmarked(self) if self.shape[0] == self.shape[1] else self

    def stretched(self, shape: Shape) -> MatrixSource | None:
        if self._has_size_line or shape[0] < self.shape[0] or shape[1] < self.shape[1]:
            return None
        return _List(self.label, self._tables, shape, self._count, self._base, False).watched()

    def _read(self, rows: range, columns: range) -> Submatrix:
        builder, skipped = SliceBuilder(self, rows, columns, self._base), int(self._has_size_line)
        for table in filter(len, self._tables()):
            builder.add(*table[skipped:].T)
            skipped = 0
        return builder.matrix()


class _Rows(MatrixSource):
    """The lines as the rows of a dense matrix."""

    def __init__(self, label: str, tables: Tables, shape: Shape) -> None:
        super().__init__(label, shape)
        self._tables = tables

    def _read(self, rows: range, columns: range) -> Submatrix:
        pieces, seen = [], 0
        for table in self._tables():
            pieces.append(table[max(rows.start - seen, 0) : max(rows.stop - seen, 0), columns].copy())
            seen += len(table)
        return np.vstack(pieces)


class _NodalList(MatrixSource):
    unknowns: np.ndarray

    def __init__(self, label: str, tables: Tables, unknowns: np.ndarray, count: int) -> None:
        super().__init__(label, (len(unknowns), len(unknowns)), count)
        self._tables, self.unknowns = tables, unknowns

    def _read(self, rows: range, columns: range) -> Submatrix:
        builder = SliceBuilder(self, rows, columns)
        for table in filter(len, self._tables()):
            i, j = np.searchsorted(self.unknowns, _places(table)).T
            builder.add(i, j, table[:, -1])
        return builder.matrix()


class Loads(MatrixSource):
    """A column for each *CLOAD of Abaqus. Its lines are `node, dof, value`, or `row value` in the coordinate format."""

    def __init__(self, label: str, text: str) -> None:
        text = re.sub(r"(?m)^[ \t]*\*\*.*", "", text)
        before, *pieces = LOAD_KEYWORD.split(text)
        options = [re.sub(r"[\s,;]", "", option).upper() for option in pieces[::2]]
        if before.strip() or "*" in "".join(pieces) or {*options} - {"", "REAL", "IMAGINARY"}:
            raise InputError(f"{label}: has more than plain *CLOAD lines; give the file that *MATRIX OUTPUT writes")
        self._cases: list[np.ndarray] = []
        line = before.count("\n") + 1
        for option, body in zip(options, pieces[1::2], strict=True):
            table, line = parse_table(label, re.sub("[,;]", " ", body), line), line + body.count("\n")
            if option != "IMAGINARY":
                self._cases.append(table)
            elif table[:, -1:].any():
                raise complex_values(label)
        super().__init__(label, (max(map(len, self._cases), default=0), len(self._cases)))

    def _read(self, rows: range, columns: range) -> Submatrix:
        return self.numbered_like(None).rows(0, 0)

    def numbered_like(self, leading: MatrixSource | None) -> MatrixSource:
        if leading is None or leading is self:
            raise InputError(f"{self.label}: the rows of a *CLOAD are those of a K or an A; give it beside that file")
        unknowns, width = leading.unknowns, 2 if leading.unknowns is None else 3
        if {case.shape[1] for case in self._cases if len(case)} != {width}:
            raise InputError(
                f"{self.label}: beside {leading.label}, a *CLOAD needs lines of "
                f"`{'row' if unknowns is None else 'node, dof,'} value`; export both in the same FORMAT"
            )
        table = np.vstack([case.reshape(-1, width) for case in self._cases])
        i, j = table[:, 0], np.repeat(np.arange(len(self._cases)), list(map(len, self._cases)))
        if unknowns is not None:
            nodes, dofs = table.T[:2]
            keys = nodes * MOST_DOFS + dofs
            if (stray := ~np.isin(keys, unknowns) | (keys // MOST_DOFS != nodes)).any():
                raise InputError(
                    f"{self.label}: the *CLOAD at node {nodes[stray][0]:.15g}, degree of freedom {dofs[stray][0]:g}, "
                    f"has no row in {leading.label}; export both from one step"
                )
            i = np.searchsorted(unknowns, keys) + 1
        source = TripletSource(self.label, (leading.shape[0], self.shape[1]), (i, j + 1, table[:, -1]), base=1)
        if self.shape[1] > 1:
            source.doubt = f"{self.label} is read with a column for each *CLOAD; for one load, list it under one"
        return source
