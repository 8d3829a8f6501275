"""What every reader gives: a catalogue of variables, each of which opens as a matrix that is read by slices."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse

from hpclr.errors import InputError
from hpclr.io.formats.blob import damaged, reading

Shape = tuple[int, int]
Marks = frozenset[str]  # the words after @ that say how to read a file
Submatrix: TypeAlias = np.ndarray | scipy.sparse.csr_matrix  # of float64
LARGEST_DIMENSION = 20_000_000_000
MOST_INSPECTED = 1_000_000  # entries of a matrix that may be read whole just to see whether it is zero or symmetric


class Odds(enum.IntEnum):
    WEAK = 0  # taken, with a warning, only if no likelier reading fits
    FAIR = 1  # as WEAK, and worth a warning even if a likelier one fits
    STRONG = 2  # as FAIR, but taken without a warning


@dataclass(frozen=True)
class Reading:
    """One way to read an ambiguous file: the matrix it gives, the marks that select it, and how likely it is."""

    source: MatrixSource
    marks: Marks
    odds: Odds


class MatrixSource(ABC):
    """A matrix in a file. Opening reads its header; `rows` and `columns` read the values. No file stays open."""

    readings: tuple[Reading, ...] = ()  # where a file can be read in several ways, all of them, the likeliest first
    doubt = ""  # what the user should be told about the reading that was chosen
    unknowns: np.ndarray | None = None  # if the file names rows by node and degree of freedom, a key for each
    is_half = False  # if the file is known to list one triangle, and not just the diagonal

    def __init__(self, label: str, shape: tuple[int, ...], entries: int | None = None) -> None:
        """`entries` is the number of stored values of a sparse matrix."""
        if len(shape) > 2:
            raise InputError(f"{label}: has {len(shape)} dimensions; save a matrix or a vector")
        self.label = label
        self.is_vector = len(shape) == 1
        rows, columns = (*shape, 1, 1)[:2]
        self.shape = (int(rows), int(columns))
        # Empty rows take no room in a file but do in memory, so the file's length alone does not bound them.
        self._most_rows = LARGEST_DIMENSION if entries is None else 20_000_000 + 1000 * entries
        if not 0 <= min(self.shape) <= self._most_rows or max(self.shape) > LARGEST_DIMENSION:
            raise self._absurd_size()

    def rows(self, start: int, stop: int) -> Submatrix:
        """Rows `start` to `stop - 1`, as a float64 ndarray or canonical csr_matrix."""
        return self._checked(self._span(start, stop, 0), range(self.shape[1]))

    def columns(self, start: int, stop: int) -> Submatrix:
        """Columns `start` to `stop - 1`, as a float64 ndarray or canonical csr_matrix."""
        return self._checked(range(self.shape[0]), self._span(start, stop, 1))

    def stretched(self, shape: Shape) -> MatrixSource | None:
        """This matrix padded with zeros to `shape`; None if the file states its size, or the entries do not fit."""
        return None

    def numbered_like(self, leading: MatrixSource | None) -> MatrixSource:
        """This matrix, with its rows in the order of the system's A or K."""
        own, wanted = self.unknowns, leading.unknowns if leading else None
        if leading and own is not None and wanted is not None and not np.array_equal(own, wanted):
            raise InputError(
                f"{self.label}: names other nodes or degrees of freedom than {leading.label}; "
                "export both from one step, or list the missing diagonal entries as zeros"
            )
        return self

    @abstractmethod
    def _read(self, rows: range, columns: range) -> Submatrix:
        """Read these rows and columns. The caller checks them for NaN."""

    def _span(self, start: int, stop: int, axis: int) -> range:
        if not 0 <= start <= stop <= self.shape[axis]:
            raise IndexError(f"{self.label}: the slice {start}:{stop} is outside 0:{self.shape[axis]}")
        return range(start, stop)

    def _absurd_size(self) -> InputError:
        size = f"{self.shape[0]} x {self.shape[1]}"
        return InputError(
            f"{self.label}: the header claims a size of {size}, absurd for the amount of data in the file; "
            "correct the header"
        )

    def _checked(self, rows: range, columns: range) -> Submatrix:
        if len(rows) > self._most_rows:
            raise self._absurd_size()
        with reading(self.label), np.errstate(all="ignore"):
            block = self._read(rows, columns)
        values = block.reshape(-1) if isinstance(block, np.ndarray) else block.data
        finite = np.isfinite(values)
        if finite.all():
            return block
        first = int(np.argmin(finite))
        if isinstance(block, np.ndarray):
            row, column = divmod(first, len(columns))
        else:
            row, column = int(np.searchsorted(block.indptr, first, side="right")) - 1, block.indices[first]
        raise InputError(
            f"{self.label}: {'NaN' if np.isnan(values[first]) else 'Inf'} at row {rows[row] + 1}, "
            f"column {columns[column] + 1} (counting from 1); every entry must be finite"
        )


class ArraySource(MatrixSource):
    """A dense matrix that is already in memory."""

    def __init__(self, label: str, array: np.ndarray) -> None:
        super().__init__(label, array.shape)
        self._array = array.reshape(self.shape)

    def _read(self, rows: range, columns: range) -> Submatrix:
        return np.array(self._array[rows.start : rows.stop, columns.start : columns.stop], np.float64, order="C")


class TransposedSource(MatrixSource):
    def __init__(self, stored: MatrixSource) -> None:
        super().__init__(stored.label, stored.shape[::-1])
        self._stored, self.doubt = stored, stored.doubt

    def _read(self, rows: range, columns: range) -> Submatrix:
        read, span = (self._stored.columns, rows) if len(columns) == self.shape[1] else (self._stored.rows, columns)
        part = read(span.start, span.stop)
        return np.ascontiguousarray(part.T) if isinstance(part, np.ndarray) else part.T.tocsr()


class SliceBuilder:
    """Collects the entries of a sparse matrix that lie in the given rows and columns, while the file is streamed."""

    def __init__(self, source: MatrixSource, rows: range, columns: range, base: int = 0) -> None:
        """`base` is the index of the first row and column in the file."""
        self._source, self._rows, self._columns, self._base = source, rows, columns, base
        self._index_type = np.int32 if max(source.shape) < 2**31 else np.int64
        self._pieces = [(np.empty(0, self._index_type), np.empty(0, self._index_type), np.empty(0))]

    def add(self, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> None:
        i, j = self._indices(i, 0), self._indices(j, 1)
        rows, columns = self._rows, self._columns
        keep = (i >= rows.start) & (i < rows.stop) & (j >= columns.start) & (j < columns.stop)
        self._pieces.append((i[keep] - rows.start, j[keep] - columns.start, values[keep].astype(np.float64)))

    def matrix(self) -> scipy.sparse.csr_matrix:
        i, j, values = (np.concatenate(part) for part in zip(*self._pieces, strict=True))
        self._pieces.clear()
        block = scipy.sparse.csr_matrix((values, (i, j)), shape=(len(self._rows), len(self._columns)))
        block.sum_duplicates()
        return block

    def _indices(self, stored: np.ndarray, axis: int) -> np.ndarray:
        """SciPy's compiled loops trust their indices, so none passes here unchecked."""
        last = self._source.shape[axis] - 1 + self._base
        valid = (stored >= self._base) & (stored <= last)
        if stored.dtype.kind == "f":
            valid &= stored == np.floor(stored)
        if not valid.all():
            raise InputError(
                f"{self._source.label}: {('row', 'column')[axis]} index {float(stored[np.argmin(valid)]):.15g} is not "
                f"a whole number from {self._base} to {last}; correct the indices or the stated size"
            )
        return np.subtract(stored.astype(self._index_type), self._base)


class TripletSource(MatrixSource):
    """A sparse matrix whose rows, columns and values are already in memory."""

    def __init__(self, label: str, shape: tuple[int, ...], triplets: Iterable[np.ndarray], base: int = 0) -> None:
        i, j, values = triplets
        if not len(i) == len(j) == len(values):
            raise damaged(label, "its indices and values differ in number")
        super().__init__(label, shape, len(values))
        self._triplets, self._base = (i, j, values), base

    def _read(self, rows: range, columns: range) -> Submatrix:
        builder = SliceBuilder(self, rows, columns, self._base)
        builder.add(*self._triplets)
        return builder.matrix()


@dataclass(frozen=True)
class Variable:
    """One thing in a file. `open` gives it as a matrix, or raises the reason why it is none."""

    open: Callable[[], MatrixSource]
    kind: str = "matrix"
    fields: Callable[[], Catalog] | None = None  # of a struct
    open_as: Callable[[Marks], MatrixSource] | None = None  # of what can be read in several ways


Catalog = dict[str, Variable]  # the one matrix of a format without names has the name ""
DEEPEST_STRUCT = 8


def other_variable(label: str, kind: str, fields: Callable[[], Catalog] | None = None) -> Variable:
    """A catalogue entry for what is not a matrix. It is listed so that an unusable E is not mistaken for no E."""

    def refuse() -> MatrixSource:
        remedy = "name one of its fields after a dot" if fields else "save it as a plain numeric matrix"
        raise InputError(f"{label}: is not a matrix ({kind}); {remedy}")

    return Variable(refuse, kind, fields)


def complex_values(label: str) -> InputError:
    return InputError(f"{label}: has complex values, which are not supported; save a real matrix or a real form")


def require_real(label: str, dtype: np.dtype) -> None:
    if dtype.kind == "c" or dtype.names == ("real", "imag"):
        raise complex_values(label)
    if dtype.kind not in "biuf":
        raise InputError(f"{label}: holds {dtype.name} values, not numbers; save it as a plain numeric matrix")
