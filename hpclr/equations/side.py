"""The stiff part on one side of X: the matrices A and E."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import numpy as np

from hpclr.equations.coefficients import Coefficient
from hpclr.equations.functions import require_constant
from hpclr.errors import InputError
from hpclr.linalg.block import Block, LinearMap, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Chain
from hpclr.linalg.operators import Matrix, Propagator, as_matrix, is_function_of_time
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Comm
from hpclr.solves.choice import ALWAYS_DIRECT_BELOW
from hpclr.solves.descriptor.mass import SingularMass
from hpclr.solves.mass import Mass, SingularError
from hpclr.solves.pencil import Pencil
from hpclr.units.find import Terms
from hpclr.units.units import Scaling, Units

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


class Matrices:
    """Collective. A (a matrix, a function of time or a `Propagator`) and E, checked; or with `transposed` Aᵀ and Eᵀ.

    They are still in the user's units. A function of time is first called at `t0`, to learn its size and distribution.
    """

    def __init__(
        self, A: object, E: object, comm: Comm, t0: float, names: str = "AE", transposed: bool = False
    ) -> None:
        if A is None:
            raise InputError(f"the matrix {names[0]} is missing")
        self.propagator: Propagator | None = None
        self.constant = not is_function_of_time(A)
        if isinstance(A, Propagator):
            self.propagator, self.layout = A.T if transposed else A, A.layout
        else:
            first = as_matrix(A(t0) if is_function_of_time(A) else A, names[0], comm=comm)
            self.layout = first.layout
            self.A = oriented(first if self.constant else A, names[0], self.layout, transposed)
        require_constant(E, names[1])
        self.E = None if E is None else oriented(E, names[1], self.layout, transposed)(t0)


FindUnits = Callable[[Matrices, Terms], Units]


def plain_units(matrices: Matrices, terms: Terms) -> Units:
    return Units.plain(matrices.layout)


def oriented(given: object, name: str, layout: Layout, transposed: bool) -> Coefficient[Matrix]:
    """Collective. A square matrix or its transpose, as a function of time."""
    matrix = Coefficient(lambda value: as_matrix(value, name, layout), given)
    if not transposed:
        return matrix
    turned = Coefficient(lambda M: M.T, matrix)
    turned.untransposed = None if matrix.constant else matrix
    return turned


class Side:
    """Collective. The matrices in the given `units`, with solvers for E."""

    def __init__(self, matrices: Matrices, units: Units) -> None:
        self.layout, self.propagator, self.constant = matrices.layout, matrices.propagator, matrices.constant
        self.units, self.mass = units, None
        A = None if self.propagator else Coefficient(units.matrix, matrices.A)
        if matrices.E is not None:
            self.mass = mass_of(units.matrix(matrices.E), A(0.0) if A and self.constant else None)
        if A:
            mass = self.mass
            self.pencil: Coefficient[Pencil] = Coefficient(lambda A: _pencil(A, mass), A)
            self.pencil.untransposed = self._untransposed(matrices.A)

    def _untransposed(self, given: Coefficient[Matrix]) -> Coefficient[LinearMap] | None:
        return given.untransposed and Coefficient(self.units.transposed.matrix, given.untransposed)

    def with_mass(self, given: Coefficient[Matrix]) -> Coefficient[Pencil]:
        """Collective. Another matrix that acts on this side, in its units and with its mass matrix."""
        units, mass = self.units, self.mass
        pencil = Coefficient(lambda N: Pencil(units.matrix(N), mass), given)
        pencil.untransposed = self._untransposed(given)
        return pencil

    @property
    def singular(self) -> SingularMass | None:
        return self.mass if isinstance(self.mass, SingularMass) else None

    @functools.cached_property
    def gain_weights(self) -> np.ndarray:
        """Collective. Factors of at most 1, which take the rows of a tall gain to a multiple of the user's units."""
        weights = (self.mass.E.row_sums()[:, None] > 0 if self.singular and self.mass else 1.0) / self.units.rows
        return weights / self.layout.team.max(weights.max(initial=0))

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
            "the pencil is singular: the equations determine some unknowns only up to a constant, like the pressure "
            "in an enclosed flow, and an output or a weight depends on that constant, or an input breaks the "
            "constraints; pin one such unknown to 0"
        )


def as_source(matrix: LinearMap, left: Side, right: Side, once: bool = False) -> LinearMap:
    """Collective. A part of G as the user gave it, in the sides' units and `without_mass`."""
    return without_mass(Scaling(left.units, right.units).source(matrix), left, right, once)


def with_mass(matrix: LinearMap, mass: Mass | None) -> LinearMap:
    """E `matrix` Eᵀ. It undoes `without_mass` with no solves."""
    factors = matrix.factors if isinstance(matrix, Chain) else ()
    if len(factors) == 3 and isinstance(factors[0], InverseMass):
        return factors[1]
    return Chain(mass.E, matrix, mass.E.T) if mass else matrix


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
