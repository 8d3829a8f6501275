"""The stiff part on one side of X: the matrices A and E."""

from __future__ import annotations

import copy
from collections.abc import Callable

from hpclr.equations.coefficients import Chain, Coefficient
from hpclr.equations.functions import require_constant
from hpclr.errors import InputError
from hpclr.linalg.block import Block, LinearMap, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import Matrix, Propagator, as_matrix, is_function_of_time
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.team import Comm
from hpclr.solves.choice import ALWAYS_DIRECT_BELOW
from hpclr.solves.descriptor.mass import SingularMass
from hpclr.solves.mass import Mass, SingularError
from hpclr.solves.pencil import Pencil

Change = Callable[[SparseMatrix], SparseMatrix]


class InverseMass:
    def __init__(self, mass: Mass) -> None:
        self._mass = mass

    def __matmul__(self, block: Block) -> Block:
        return self._mass.solve(block)

    @property
    def T(self) -> InverseMass:
        return InverseMass(self._mass.T)


def mass_of(E: Matrix, A: Matrix | None) -> Mass:
    """Collective. A solver for the mass matrix E. A singular E also needs A; pass None if A is not constant."""
    try:
        return Mass.of(E)
    except SingularError as error:
        if not isinstance(A, SparseMatrix):
            raise InputError(f"{error}; a descriptor system needs an A that is assembled and constant") from None
    assert isinstance(E, SparseMatrix)
    return SingularMass(E, A)


def _pencil(A: Matrix, mass: Mass | None) -> Pencil:
    return Pencil(mass.A if isinstance(mass, SingularMass) else A, mass)


class Side:
    """Collective. A (a matrix, a function of time or a `Propagator`) and E, checked; or with `transposed` Aᵀ and Eᵀ.

    A function of time is first called at `t0`, to learn its size and its distribution.
    """

    def __init__(
        self, A: object, E: object, comm: Comm, t0: float, names: str = "AE", transposed: bool = False
    ) -> None:
        if A is None:
            raise InputError(f"the matrix {names[0]} is missing")
        self.propagator: Propagator | None = None
        if isinstance(A, Propagator):
            self.propagator = A.T if transposed else A
            self.layout = A.layout
        else:
            first = as_matrix(A(t0) if is_function_of_time(A) else A, names[0], comm=comm)
            self.layout = first.layout

        def oriented(value: object, name: str) -> Matrix:
            matrix = as_matrix(value, name, self.layout)
            return matrix.T if transposed else matrix

        require_constant(E, names[1])
        self.constant, self.mass = not is_function_of_time(A), None
        if E is not None:
            is_known = self.constant and self.propagator is None
            self.mass = mass_of(oriented(E, names[1]), oriented(first, names[0]) if is_known else None)
        mass = self.mass
        if self.propagator is None:
            self.pencil: Coefficient[Pencil] = Coefficient(
                lambda value: _pencil(oriented(value, names[0]), mass), first if self.constant else A
            )
            if transposed and not self.constant:
                self.pencil.untransposed = Coefficient(lambda value: as_matrix(value, names[0], self.layout), A)

    @property
    def singular(self) -> SingularMass | None:
        return self.mass if isinstance(self.mass, SingularMass) else None

    def is_assembled(self, t: float) -> bool:
        """Collective. Whether the entries of A(t) are known, so that it can be factorised."""
        return self.propagator is None and isinstance(self.pencil(t).A, SparseMatrix)

    def with_matrices(self, change: Change, mass: Mass | None) -> Side:
        """Collective. An assembled side, with `change` applied to A and with another mass matrix."""
        other = copy.copy(self)
        other.mass, other.pencil = mass, Coefficient(lambda pencil: _pencil(change(pencil.A), mass), self.pencil)
        return other

    def changed(self, change: Change, change_of_mass: Change | None = None) -> Side:
        """Collective. A copy with `change` applied to A, and `change_of_mass`, by default the same, applied to E."""
        A = change(self.singular.A) if self.singular else None
        return self.with_matrices(change, self.mass and mass_of((change_of_mass or change)(self.mass.E), A))

    def solve_mass(self, block: Block) -> Block:
        return self.mass.solve(block) if self.mass else block

    def times_mass(self, block: Block) -> Block:
        return self.mass.E @ block if self.mass else block


def require_consistent(matrix: LinearMap, mass: SingularMass) -> None:
    """Collective. If the pencil is singular, refuse a symmetric `matrix` whose columns are not in its range."""
    if not mass.pins:
        return
    samples = matrix.U if isinstance(matrix, LowRank) else matrix @ random_block(mass.E.layout, 2, seed=34)
    if mass.pins.are_broken_by(samples):
        raise InputError(
            "the pencil is singular: its equations leave a level open, as that of the pressure in an enclosed flow, "
            "and an output or a weight sees that level, or an input breaks the constraints; pin one such unknown"
        )


def without_mass(matrix: LinearMap, left: Side, right: Side, once: bool = False) -> LinearMap:
    """Collective. E⁻¹ matrix F⁻ᵀ, for the masses of `left` and `right`. `once`: not worth factorising them for."""
    if left.singular:
        require_consistent(matrix, left.singular)
        if not isinstance(matrix, LowRank):  # nested, so that nobody cancels E against E⁻
            return Chain(Chain(InverseMass(left.singular), matrix, InverseMass(left.singular.T)))
    if not isinstance(matrix, LowRank):
        before, after = ([InverseMass(side.mass)] if side.mass else [] for side in (left, right))
        return Chain(*before, matrix, *(inverse.T for inverse in after)) if before or after else matrix

    def solved(side: Side, factor: Block) -> Block:
        # CG's errors reach all rows alike. The dense route would hand them on to a small gain.
        needs_factors = not side.singular and side.layout.size < ALWAYS_DIRECT_BELOW
        return side.mass.solve_once(factor) if side.mass and once and not needs_factors else side.solve_mass(factor)

    shared = matrix.V is matrix.U and left is right
    return LowRank(solved(left, matrix.U), matrix.S, None if shared else solved(right, matrix.V))
