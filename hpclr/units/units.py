"""The change of units itself. With diagonal R and C, the methods solve the equation that has

    R A C,   R E C,   R N C,   R Q R,   C P C    for    C⁻¹ X C⁻¹.

Their entries are powers of two, so nothing is rounded. C is at most 1, so no error is larger in the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.linalg.block import Block, LinearMap
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Chain, Congruence, Diagonal, SparseSquare
from hpclr.linalg.operators import Matrix, Operator
from hpclr.linalg.qr import graded_qr
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.layout import Layout
from hpclr.small.matrices import symmetric_part


@dataclass(frozen=True, eq=False)
class Units:
    """Of one side of X. `rows` and `columns` are this rank's parts of R and C, as columns. Methods are collective."""

    rows: np.ndarray
    columns: np.ndarray
    is_plain: bool

    @classmethod
    def plain(cls, layout: Layout) -> Units:
        return cls(ones := np.ones((layout.local_size, 1)), ones, True)

    @classmethod
    def of(cls, factors: Block) -> Units:
        """From a block with R and C as its columns."""
        rows, columns = np.hsplit(factors.local, 2)
        return cls(rows, columns, not factors.layout.team.any((factors.local != 1).any()))

    @property
    def transposed(self) -> Units:
        return Units(self.columns, self.rows, self.is_plain)

    def matrix(self, M: Matrix) -> Matrix:
        """R M C."""
        if self.is_plain:
            return M
        rows, columns, layout = self.rows, self.columns, M.layout
        if isinstance(M, SparseMatrix):
            result = M.scaled(rows[:, 0], columns[:, 0])
            result.smooth = M.smooth and M.smooth * (1 / columns)
            return result
        return Operator(
            lambda W: rows * (M @ Block(layout, columns * W)).local,
            layout.size,
            transpose=(lambda W: columns * (M.T @ Block(layout, rows * W)).local) if M.has_transpose else None,
            local_size=layout.local_size,
            comm=layout.team.comm,
        )


@dataclass(frozen=True, eq=False)
class Scaling:
    """The units of both sides of X. Methods are collective."""

    left: Units
    right: Units

    @property
    def is_plain(self) -> bool:
        return self.left.is_plain and self.right.is_plain

    def source(self, Q: LinearMap) -> LinearMap:
        return self._scaled(Q, "rows", 1)

    def sink(self, P: LinearMap) -> LinearMap:
        return self._scaled(P, "columns", 1)

    def value(self, X: LinearMap) -> LinearMap:
        return self._scaled(X, "columns", -1)

    def for_user(self, X: LowRank) -> LowRank:
        """X in the user's units. Its factors are not orthonormal."""
        result = self._scaled(X, "columns", 1)
        assert isinstance(result, LowRank)
        return result

    def source_for_user(self, Q: LowRank) -> LowRank:
        result = self._scaled(Q, "rows", -1)
        assert isinstance(result, LowRank)
        return result

    def share(self, X: LowRank) -> float:
        """‖X‖ in the user's units over ‖X‖. A relative error that is this much smaller is small enough in both."""
        return 1.0 if self.is_plain or not (norm := X.norm()) else self.for_user(X).norm() / norm

    def _scaled(self, M: LinearMap, part: str, power: int) -> LinearMap:
        if self.is_plain:
            return M
        left, right = (getattr(units, part) ** power for units in (self.left, self.right))
        is_congruent = self.left is self.right
        if isinstance(M, LowRank):
            return LowRank(M.U * left, M.S, None if M.V is M.U and is_congruent else M.V * right)
        if isinstance(M, SparseMatrix):
            return M.scaled(left[:, 0], right[:, 0])
        if isinstance(M, SparseSquare):
            return SparseSquare(M.layout, M.rows.multiply(left).tocsr(), M.W)
        return (Congruence if is_congruent else Chain)(Diagonal(left), M, Diagonal(right))

    def results(self, states: list[LowRank], are_orthonormal: bool = True) -> list[LowRank]:
        """In the user's units, with orthonormal factors in which each row keeps its own accuracy."""
        if self.is_plain and are_orthonormal:
            return states
        known: dict[tuple[int, int], tuple[Block, np.ndarray]] = {}

        def factorised(U: Block, units: Units) -> tuple[Block, np.ndarray]:
            if (key := (id(U), id(units))) not in known:  # outputs may share their factor
                known[key] = graded_qr(U * units.columns)
            return known[key]

        def result(X: LowRank) -> LowRank:
            (U, R), (V, P) = factorised(X.U, self.left), factorised(X.V, self.right)
            S = (P @ (R @ X.S).T).T
            return LowRank(U, symmetric_part(S) if X.symmetric and U is V else S, V)

        return list(map(result, states))
