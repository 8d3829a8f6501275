"""Matrix Market files, streamed in chunks."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.blob import Blob, damaged
from hpclr.io.formats.source import Catalog, MatrixSource, SliceBuilder, Submatrix, Variable, complex_values
from hpclr.io.formats.stored import chunks
from hpclr.io.formats.text import open_text, parse_table, text_chunks

_BANNER = re.compile(r"\s*%+\s*matrix\s*market\s+(?=(matrix|vector)\s)", re.IGNORECASE)
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def catalog(blob: Blob) -> Catalog:
    return {"": Variable(lambda: MarketSource(blob))}


class MarketSource(MatrixSource):
    def __init__(self, blob: Blob) -> None:
        self._blob, self.label = blob, blob.label
        with open_text(blob) as text:
            banner, sizes, _ = self._header(text)
        kind, layout, field, symmetry = (*banner, "general", "", "", "")[:4]
        if field == "complex":
            raise complex_values(self.label)
        self._sparse, self._pattern = layout == "coordinate", field == "pattern"
        known = layout in ("coordinate", "array") and field in _FIELDS and symmetry in _MIRROR_SIGNS
        if not known or (self._pattern and not self._sparse):
            raise InputError(
                f"{self.label}: unknown Matrix Market type {' '.join(banner)[:80]!r}; "
                "the first line should be like '%%MatrixMarket matrix coordinate real general'"
            )
        self._sign = _MIRROR_SIGNS[symmetry]
        dimensions = 1 if kind == "vector" else 2
        if len(sizes) != dimensions + self._sparse:
            expected = ["rows", "columns"][:dimensions] + ["entries"] * self._sparse
            raise InputError(f"{self.label}: the size line has {len(sizes)} numbers; write '{' '.join(expected)}'")
        super().__init__(blob.label, tuple(sizes[:dimensions]), sizes[-1] if self._sparse else None)
        m, n = self.shape
        if self._sign and m != n:
            raise InputError(f"{self.label}: a {symmetry} matrix cannot be {m} x {n}; correct the header")
        self._width = dimensions + (not self._pattern) if self._sparse else 1
        self._count = sizes[-1] if self._sparse else n * (n + self._sign) // 2 if self._sign else m * n
        if 2 * self._count > blob.size:
            raise damaged(self.label, f"the header claims {self._count} entries, too many for {blob.size} bytes")

    def _header(self, text: IO[str]) -> tuple[list[str], list[int], int]:
        """The banner's words, the sizes, and the number of lines that they take."""
        banner: list[str] = []
        for number, line in enumerate(iter(text.readline, ""), 1):
            if not banner and (match := _BANNER.match(line)):
                banner = line[match.end() :].lower().split()
            words = line.partition("%")[0].split()
            if not words or words[0].startswith("#"):
                continue
            if not banner:
                raise InputError(
                    f"{self.label}: no valid Matrix Market banner before line {number}; "
                    "start with one like '%%MatrixMarket matrix coordinate real general'"
                )
            if not all(re.fullmatch(r"\+?[0-9]{1,30}", word) for word in words):
                raise InputError(
                    f"{self.label}, line {number}: {line.strip()[:40]!r} is not a valid size line; write whole numbers"
                )
            return banner, [int(word) for word in words], number
        raise damaged(self.label, "it has no size line")

    def _tables(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each chunk of entries, after the number of entries before it."""
        seen = 0
        with open_text(self._blob) as text:
            for chunk, line in text_chunks(self.label, text, self._header(text)[2] + 1):
                table = parse_table(self.label, chunk, line, self._width)
                if seen + len(table) > self._count:
                    raise InputError(f"{self.label}: has more than the {self._count} entries of its header; correct it")
                yield seen, table
                seen += len(table)
        if seen < self._count:
            raise damaged(self.label, f"it has {seen} of the {self._count} entries that its header claims")

    def _read(self, rows: range, columns: range) -> Submatrix:
        return self._read_coordinates(rows, columns) if self._sparse else self._read_array(rows, columns)

    def _read_coordinates(self, rows: range, columns: range) -> Submatrix:
        builder = SliceBuilder(self, rows, columns, base=1)
        above = below = False
        for _, table in self._tables():
            ones = np.ones(len(table))
            i, j = table[:, 0], ones if self.is_vector else table[:, 1]
            values = ones if self._pattern else table[:, -1]
            builder.add(i, j, values)
            if self._sign:
                above, below = above or bool((i < j).any()), below or bool((i > j).any())
                off = i != j
                builder.add(j[off], i[off], self._sign * values[off])
        if above and below:
            raise InputError(
                f"{self.label}: the banner says that one triangle is stored, but there are entries in both; "
                "write 'general' in the banner, or keep one triangle"
            )
        return builder.matrix()

    def _read_array(self, rows: range, columns: range) -> Submatrix:
        block = np.zeros((len(rows), len(columns)))

        def place(i: np.ndarray, j: np.ndarray, values: np.ndarray) -> None:
            keep = (i >= rows.start) & (i < rows.stop) & (j >= columns.start) & (j < columns.stop)
            block[i[keep] - rows.start, j[keep] - columns.start] = values[keep]

        m = self.shape[0]
        gap = int(self._sign < 0)  # a skew-symmetric array leaves out the diagonal
        column_starts = np.cumsum(np.r_[0, m - gap - np.arange(m if self._sign else 0)])
        for seen, table in self._tables():
            position, values = seen + np.arange(len(table)), table[:, 0]
            if self._sign:
                j = np.searchsorted(column_starts[:-1], position, side="right") - 1
                i = position - column_starts[j] + j + gap
                place(j, i, self._sign * values)
            else:
                j, i = np.divmod(position, m)
            place(i, j, values)
        return block


def write(path: str, array: np.ndarray, comment: str) -> None:
    """Write a dense matrix, or a vector as one column, with every digit."""
    matrix = array[:, None] if array.ndim == 1 else array
    layout, entries = ("array", "") if len(matrix) else ("coordinate", " 0")  # an array of no rows crashes SciPy
    with open(path, "w", encoding="ascii") as text:
        text.write(f"%%MatrixMarket matrix {layout} real general\n% {comment}\n")
        text.write(f"{matrix.shape[0]} {matrix.shape[1]}{entries}\n")
        for column in matrix.T:
            for start, stop in chunks(0, len(column)):
                text.write("\n".join(map(repr, column[start:stop].astype(float).tolist())) + "\n")
