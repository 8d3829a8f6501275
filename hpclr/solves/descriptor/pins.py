"""Unknowns that the equations leave open, as they do the level of the pressure in an enclosed flow.

For each of them one constraint follows from the others. It is replaced by one that pins the unknown to zero. That
changes nothing else, provided that no input breaks the dropped constraint and no output sees the level.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.descriptor.null_space import Combinations, cancelling_rows
from hpclr.solves.descriptor.scaling import equilibrate

CANCELLED = 1e-9  # relative to its terms, a sum of the user's data that is smaller counts as zero


class Pins:
    """Collective, as are all methods. The combinations of constraints (`rows`) and of unknowns that cancel."""

    def __init__(self, rows: Combinations, columns: Combinations) -> None:
        self.rows, self.columns = rows, columns

    @classmethod
    def of(cls, A: SparseMatrix, E: SparseMatrix) -> Pins | None:
        """The pins of a singular pencil. None unless it has as many open unknowns as spare constraints."""
        units, has_no_mass = equilibrate(abs(A) + abs(E)), [M.row_sums() == 0 for M in (E, E.T)]
        rows = cancelling_rows(A, units, has_no_mass[0])
        constraints, couplings = (
            M.scaled_rows(1.0 * which).rows for M, which in zip((A, A.T), has_no_mass, strict=True)
        )
        are_alike = not A.layout.team.any((constraints != couplings).nnz)
        columns = rows if are_alike or not rows.number else cancelling_rows(A.T, units[::-1], has_no_mass[1])
        return cls(rows, columns) if rows.number == columns.number > 0 else None

    @property
    def T(self) -> Pins:
        return Pins(self.columns, self.rows)

    def pinned(self, A: SparseMatrix) -> SparseMatrix:
        """A, with each spare constraint replaced by one that holds an open unknown at zero."""
        layout, rows = A.layout, np.flatnonzero(self.rows.is_pivot)
        unknowns = np.concatenate(layout.team.gather(np.flatnonzero(self.columns.is_pivot) + layout.start))
        first = sum(layout.team.gather(len(rows))[: layout.team.rank])
        entries = -A.row_sums()[rows], (rows, unknowns[first : first + len(rows)])
        pins = SparseMatrix(layout, scipy.sparse.csr_matrix(entries, shape=A.rows.shape))
        return A.scaled(1.0 * ~self.rows.is_pivot, 1.0 * ~self.columns.is_pivot) + pins

    def are_broken_by(self, right_sides: Block) -> bool:
        """Whether, with these right sides, the dropped constraints no longer follow from the others."""
        sums = self.rows.matrix.scaled_rows(1.0 * self.rows.is_pivot)
        terms = abs(sums) @ right_sides.with_local(np.abs(right_sides.local))
        return sums.layout.team.any((np.abs((sums @ right_sides).local) > CANCELLED * terms.local).any())
