"""Bring a pencil with a singular E to a form whose leading matrix is regular. All matrices stay sparse.

With z = 1 / s, it finds polynomials L and R in z and 1 / z for which

    L (E − z A) R = J + z N₁ + z² N₂ + …,    J regular.

Dividing a row by z differentiates that equation. Zero rows and columns of J are divided first, which is all that index
1 and flows need: J is then E with the rows of A in its zero rows, or [M, G; Gᵀ, 0]. Next come sets of rows that have
entries in too few columns, as the positions of a constrained mechanism do. Last, columns that cancel are combined.

This is combinatorial relaxation: Murota, SIAM J. Comput. 24 (1995). J is the system Jacobian of Pryce, BIT 41 (2001).
"""

from __future__ import annotations

import functools

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.graph import overdetermined
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.solves.descriptor.null_space import Combinations, cancelling_rows
from hpclr.solves.descriptor.scaling import equilibrate
from hpclr.solves.descriptor.series import Series, cancelling_product
from hpclr.solves.mass import Mass, SingularError, is_definite

MOST_CHANGES = 14  # of L or R, before the index counts as too high; a mechanism takes three, and a circuit up to six
UNCLEAR = (
    "the structure of the singular E is not known: its equations are too near to depending on each other for double "
    "precision, or the chosen linear solver cannot solve with them"
)
SINGULAR = "the pencil is singular: s E − A has no inverse for any s, because {}"


class SingularPencil(InputError):
    """The equations leave an unknown open."""


class Reduction:
    """Collective, as are all methods. Finds the series `L`, `R` and `N` = J + z N₁ + … of the module's formula.

    `leading` solves with J, and `dimension` is the number of finite eigenvalues. Rows and columns that are not `kept`
    take no data and give no results.
    """

    def __init__(self, A: SparseMatrix, E: SparseMatrix, kept_rows: np.ndarray, kept_columns: np.ndarray) -> None:
        layout = self._layout = A.layout
        self._team, self.dimension = layout.team, layout.size
        self.N = Series(layout, {0: E, 1: SparseMatrix(layout, -A.rows)})
        self.L, self.R = (
            Series(layout, {0: diagonal_matrix(layout, 1.0 * kept)}) for kept in (kept_rows, kept_columns)
        )
        self._is_algebraic = E.T.row_sums() == 0
        self.is_exact = True  # no sums were made to cancel
        self.hidden = 0  # null vectors of E beyond its zero rows
        if not is_definite(E + diagonal_matrix(layout, 1.0 * self._is_algebraic)):
            self._expose_null_space()
        for _ in range(MOST_CHANGES):
            if self._divide_zero_lines():
                continue
            if self.dimension < 0:  # it bounds the degree of the determinant
                raise SingularPencil(SINGULAR.format("the equations depend on each other"))
            if leading := self._regular_leading():
                self.leading = leading
                return
            if not (self._differentiate_overdetermined() or self._combine_columns()):
                raise InputError(UNCLEAR)
        raise InputError("the structure of the singular E is not known: its index is too high")

    def _expose_null_space(self) -> None:
        """Turn the null vectors of E into zero rows and columns.

        This comes first because they are sparse, which those of J are not once A has a part in it.
        """
        E = self.N[0]
        units = equilibrate(E, is_square=False)
        rows = cancelling_rows(E, units)
        columns = rows if E.T is E else cancelling_rows(E.T, units[::-1])
        self.hidden, self._is_algebraic = rows.number, self._is_algebraic | columns.is_pivot
        if rows.number:
            self.N, self.L = _combined(rows, self.N, self.L)
        self._take(columns)

    def _divide_zero_lines(self) -> bool:
        """Divide the zero rows of J by z, or else its zero columns. False if it has neither."""
        J = self.N[0]
        if self._team.any((is_zero := J.row_sums() == 0).any()):
            self._require_entries(self.N)
            self._shift_rows(is_zero)
        elif self._team.any((is_zero := J.T.row_sums() == 0).any()):
            self._require_entries(self.N.T)
            self._shift_columns(is_zero, -1)
        else:
            return False
        return True

    def _require_entries(self, N: Series) -> None:
        """Refuse a row that is zero in all terms. It may be a column of the user's pencil, as the message says."""
        sums = sum((term.row_sums() for term in N.terms.values()), np.zeros(self._layout.local_size))
        last = self._team.max(np.flatnonzero(sums == 0).max(initial=-self._layout.size - 1) + self._layout.start)
        if last >= 0:
            raise SingularPencil(SINGULAR.format(f"row or column {int(last) + 1} is zero, or follows from others"))

    def _regular_leading(self) -> Mass | None:
        """Equilibrate J and return its solver, or None if it is singular.

        A row with only a diagonal entry is made positive, so that a mass matrix stays definite.
        """
        J = self.N[0]
        rows, columns = equilibrate(J)
        rows = np.where(J.diagonal() == -J.row_sums(), -rows, rows)
        try:
            leading = Mass(J.scaled(rows, columns), is_saddle=True)
        except SingularError:
            return None
        self.N = self.N.changed(lambda term: leading.E if term is J else term.scaled(rows, columns))
        self.L = self.L.changed(lambda term: term.scaled_rows(rows))
        self.R = self.R.changed(lambda term: term.times(diagonal_matrix(self._layout, columns)))
        return leading

    def _differentiate_overdetermined(self) -> bool:
        """Divide by z the rows of J that have entries in too few columns, and multiply those. False if none do."""
        J = self.N[0]
        rows = overdetermined(J)
        if not self._team.any(rows.any()):
            return False
        if count := int(self._team.sum(overdetermined(functools.reduce(_union, self.N.terms.values())).sum())):
            raise SingularPencil(SINGULAR.format(f"{count} equations share fewer unknowns than that, or the reverse"))
        self._shift_rows(rows)
        self._shift_columns((abs(J.T) @ Block(self._layout, 1.0 * rows[:, None])).local[:, 0] > 0, 1)
        return True

    def _combine_columns(self) -> bool:
        """Turn combinations of J's columns that cancel into zero columns. False if there are none.

        Those of algebraic unknowns alone come first, since they are the sparsest.
        """
        columns = self.N[0].T
        units = equilibrate(columns)
        return any(self._take(cancelling_rows(columns, units, among)) for among in (self._is_algebraic, True))

    def _take(self, columns: Combinations) -> bool:
        if columns.number:
            self.N, self.R = (series.T for series in _combined(columns, self.N.T, self.R.T))
            self.is_exact = False
        return columns.number > 0

    def _shift_rows(self, which: np.ndarray) -> None:
        shift = Series.shift(self._layout, which, -1)
        self.N, self.L = shift @ self.N, shift @ self.L
        self.dimension -= int(self._team.sum(which.sum()))

    def _shift_columns(self, which: np.ndarray, power: int) -> None:
        shift = Series.shift(self._layout, which, power)
        self.N, self.R = self.N @ shift, self.R @ shift
        self.dimension += power * int(self._team.sum(which.sum()))


def _combined(rows: Combinations, N: Series, L: Series) -> tuple[Series, Series]:
    """Collective. N and L with their rows combined, and exact zeros in the pivots' rows of J."""
    later = {k: cancelling_product(rows.matrix, term) for k, term in N.terms.items() if k}
    leading = {0: N[0].scaled_rows(1.0 * ~rows.is_pivot)}
    return Series(N.layout, leading | later), L.changed(lambda term: cancelling_product(rows.matrix, term))


def _union(first: SparseMatrix, second: SparseMatrix) -> SparseMatrix:
    return abs(first) + abs(second)
