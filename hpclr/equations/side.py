"""The stiff part on one side of X: the matrices A and E."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from hpclr.equations.coefficients import Coefficient, Product
from hpclr.equations.functions import require_constant
from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import Propagator, as_matrix, is_function_of_time
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.team import Comm
from hpclr.solves.mass import Mass
from hpclr.solves.pencil import Pencil


class InverseMass:
    def __init__(self, mass: Mass) -> None:
        self._mass = mass

    def __matmul__(self, block: Block) -> Block:
        return self._mass.solve(block)

    @property
    def T(self) -> InverseMass:
        return InverseMass(self._mass.T)


class Side:
    """Collective. A is a matrix, a function of time or a `Propagator`; `transposed` turns both A and E.

    A function of time is first called at `t0`, to learn its size and its distribution.
    """

    def __init__(self, A: Any, E: Any, comm: Comm, t0: float, names: str = "AE", transposed: bool = False) -> None:
        if A is None:
            raise InputError(f"the matrix {names[0]} is missing")
        self.propagator: Propagator | None = None
        if isinstance(A, Propagator):
            self.propagator = A.T if transposed else A
            self.layout = A.layout
        else:
            first = as_matrix(A(t0) if is_function_of_time(A) else A, names[0], comm=comm)
            self.layout = first.layout

        def oriented(value: Any, name: str) -> Any:
            matrix = as_matrix(value, name, self.layout)
            return matrix.T if transposed else matrix

        require_constant(E, names[1])
        mass = self.mass = None if E is None else Mass.of(oriented(E, names[1]))
        self.constant = not is_function_of_time(A)
        if self.propagator is None:
            self.pencil: Coefficient[Pencil] = Coefficient(
                lambda value: Pencil(oriented(value, names[0]), mass), first if self.constant else A
            )

    def is_assembled(self, t: float) -> bool:
        """Collective. Whether the entries of A(t) are known, so that it can be factorised."""
        return self.propagator is None and isinstance(self.pencil(t).A, SparseMatrix)

    def with_matrices(self, change: Callable[[SparseMatrix], SparseMatrix], mass: Mass | None) -> Side:
        """Collective. An assembled side, with `change` applied to A and with another mass matrix."""
        other = copy.copy(self)
        other.mass, other.pencil = mass, Coefficient(lambda pencil: Pencil(change(pencil.A), mass), self.pencil)
        return other

    def solve_mass(self, block: Block) -> Block:
        return self.mass.solve(block) if self.mass else block

    def times_mass(self, block: Block) -> Block:
        return self.mass.E @ block if self.mass else block


def without_mass(matrix: Any, left: Side, right: Side, once: bool = False) -> Any:
    """Collective. E⁻¹ matrix F⁻ᵀ, for the mass matrices E of `left` and F of `right`."""
    if not isinstance(matrix, LowRank):
        before, after = ([InverseMass(side.mass)] if side.mass else [] for side in (left, right))
        return Product(*before, matrix, *(inverse.T for inverse in after)) if before or after else matrix

    def solved(side: Side, factor: Block) -> Block:
        return side.mass.solve_once(factor) if side.mass and once else side.solve_mass(factor)

    shared = matrix.V is matrix.U and left is right
    return LowRank(solved(left, matrix.U), matrix.S, None if shared else solved(right, matrix.V))
