"""What takes the place of E⁻¹ where E is singular: a coefficient of the resolvent at infinity,

    (s E − A)⁻¹ = … + s F₋₁ + F₀ + E⁻ / s + E⁻ A E⁻ / s² + …

E⁻ E and E E⁻ are the spectral projectors on the finite deflating subspaces, and E⁻ A moves the states in the right one.
For E x' = A x + B u, the state is such a motion plus F₀ B u + F₋₁ B u' + …. See Stykel, Linear Algebra and its
Applications 415 (2006). With the `Reduction` the resolvent is z R (J + z N₁ + …)⁻¹ L, so each coefficient of its
product with a block takes one solve with J. No projector is formed.
"""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block, column_norms, join, random_block, width
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.solves.descriptor.pins import Pins
from hpclr.solves.descriptor.reduction import UNCLEAR, Reduction, SingularPencil
from hpclr.solves.mass import Mass, is_definite

# A result is told from rounding errors by shaking: it is computed again, with all terms changed at random.
SHAKE = 1e-11  # the relative change, well above the rounding errors of the terms and of the null vectors
CLEAR = 1e2  # a result is no rounding error if it is this much larger than what the shaking does to it
SHAKES = 6  # repetitions, since among a million entries a few changes are small by chance

CONSISTENT = 1e-6  # the relative error in the constraints of a state that was saved in single precision
TWIST = np.pi / 3  # a factor that changes every rounding error
NEARLY = 1e-9  # of its diagonal, added to E to tell a semidefinite matrix from an indefinite one


class SingularMass(Mass):
    """Collective, as are all methods. Applies E⁻, which depends on A too. The attribute `A` is A with its `pins`.

    A semidefinite E `is_inner_product` of the states. `is_dynamic` marks its columns that are not zero: the states are
    known by those entries.
    """

    def __init__(self, E: SparseMatrix, A: SparseMatrix) -> None:
        self.E, self.A, layout, everything = E, A, E.layout, np.ones(E.layout.local_size, dtype=bool)
        self.pins: Pins | None = None
        try:
            found = Reduction(A, E, everything, everything)
        except SingularPencil:
            if not (pins := Pins.of(A, E)):
                raise
            self.pins, self.A = pins, pins.pinned(A)
            found = Reduction(self.A, E, ~pins.rows.is_pivot, ~pins.columns.is_pivot)
        if not found.dimension:
            raise InputError("E is singular, and the constraints leave no state free: the system has no dynamics")
        self._L, self._N, self._R, self._leading = found.L, found.N, found.R, found.leading
        self.dimension, self.hidden = found.dimension, found.hidden
        self.is_dynamic = E.T.row_sums() > 0
        self.definite = False
        self.is_inner_product = is_definite(E + diagonal_matrix(layout, NEARLY * E.diagonal() + ~self.is_dynamic))
        if not found.is_exact:
            self._verify()
        self.solve_error = self._measured_error()

    def _measured_error(self) -> float:
        """The relative error of products with E⁻ E and E⁻ A, from a vector and a multiple of it that rounds otherwise.

        Only the dynamic unknowns count. The error of a solve with J lies mostly in the others.
        """
        twins = random_block(self.E.layout, 1, seed=36) @ np.array([[1.0, TWIST]]) * self.is_dynamic[:, None]
        errors = []
        for matrix in (self.E, self.A):
            twins = self.solve(matrix @ twins)
            both = column_norms(twins * self.is_dynamic[:, None] @ np.array([[1, 1], [0, -1 / TWIST]]))
            errors.append(both[1] / (both[0] or 1.0))
        return float(max(errors))

    def _verify(self) -> None:
        """Refuse a reduction that took sums to be zero which are not.

        The test is the coefficient of 1 / s in (s E − A) x = b, on the matrices themselves.
        """

        def defect(block: Block, shake: float) -> Block:
            x = self._coefficients(block, 2, shake)
            return self.E @ x[2] - self.A @ x[1]

        probe = random_block(self.E.layout, 1, seed=35)
        exact = defect(probe, 0.0).local
        if probe.layout.team.any(_is_signal(exact, defect(join([probe] * SHAKES), SHAKE).local)):
            raise InputError(UNCLEAR)

    @functools.cached_property
    def T(self) -> SingularMass:  # type: ignore[override]
        other = copy.copy(self)
        other.E, other.A, other.pins = self.E.T, self.A.T, self.pins and self.pins.T
        other.is_dynamic = self.E.row_sums() > 0
        other._L, other._N, other._R, other._leading = self._R.T, self._N.T, self._L.T, self._leading.T
        return other

    def solve(self, block: Block) -> Block:
        """E⁻ block."""
        return self._coefficients(block, 1)[1]

    def solve_once(self, block: Block) -> Block:
        """E⁻ block for the data of an equation, projected once more.

        Where the constraints take up nearly all of the data, the rounding errors that are left must keep them too.
        """
        return self.project(self.solve(block))

    def project(self, block: Block) -> Block:
        """E⁻ E block: the part that keeps all constraints."""
        return self.solve(self.E @ block)

    def is_broken_by(self, states: Block, algebraic: bool = True) -> bool:
        """Whether the `states` break a constraint. Without `algebraic`, only E `states` counts.

        Unknowns that no constraint holds directly, such as a pressure, may have any value.
        """
        sums, masses = self.A.row_sums()[:, None], self.E.row_sums()[:, None]
        change = self.E @ (self.project(states) - states) * (1 / np.where(masses > 0, masses, np.inf))
        defect = self.A @ states * (algebraic / np.where((masses == 0) & (sums > 0), sums, np.inf))
        pairs = (change, states * self.is_dynamic[:, None]), (defect, states)
        return self.E.layout.team.any(max(error.norm() - CONSISTENT * whole.norm() for error, whole in pairs) > 0)

    def direct_response(self, block: Block, *views: Callable[[Block], np.ndarray]) -> tuple[Block, list[int]]:
        """F₀ block, and the highest derivative of the input that each of the linear maps `views` sees.

        That is the largest k for which the view of F₋ₖ block is no rounding error, or −1 if there is none.
        """
        exact = self._coefficients(block, 0)
        shaken = self._coefficients(join([block] * SHAKES), 0, SHAKE)

        def order(view: Callable[[Block], np.ndarray]) -> int:
            for power in sorted(exact):
                if block.layout.team.any(_is_signal(view(exact[power]), view(shaken[power]))):
                    return -power
            return -1

        return exact[0], list(map(order, views))

    def polynomial_part(self, B: Block, C: Block) -> list[np.ndarray]:
        """The coefficients of 1, s, s², … in Cᵀ (s E − A)⁻¹ B, up to the last that is no rounding error."""
        _, [order] = self.direct_response(B, lambda Z: C.T @ Z)
        return [C.T @ self._coefficients(B, 0)[-power] for power in range(order + 1)]

    @functools.cached_property
    def index(self) -> int:
        """The index of the pencil: 1, plus the highest derivative of an input that a state can depend on."""
        _, [order] = self.direct_response(random_block(self.E.layout, 1, seed=32), lambda x: x.local)
        return 1 + max(order, 0)

    def _coefficients(self, block: Block, highest: int, shake: float = 0.0) -> dict[int, Block]:
        """The coefficients of the powers of z = 1 / s in (s E − A)⁻¹ `block`, up to the `highest`.

        With `shake`, every term of a sum is changed at random by that share.
        """
        L, N, R, team = self._L, self._N, self._R, block.layout.team
        seeds = iter(range(40, 1000))

        def shaken(terms: Block) -> Block:
            return terms * (1 + shake * random_block(block.layout, width(block), next(seeds)).local) if shake else terms

        def total(parts: list[Block]) -> Block:
            return functools.reduce(operator.add, map(shaken, parts)) if parts else 0.0 * block

        y: dict[int, Block] = {}
        for power in range(L.lowest, highest - R.lowest):
            right_side = total(L.coefficient(power, {0: shaken(block)}) + [-part for part in N.coefficient(power, y)])
            if team.any(right_side.local.any()):
                y[power] = self._leading.solve(right_side)
                if shake:
                    sizes = abs(N[0]) @ y[power].with_local(np.abs(y[power].local))
                    y[power] = shaken(y[power] + self._leading.solve(shaken(sizes) - sizes))
        lowest = 1 if highest else min(L.lowest + R.lowest + 1, 0)
        return {power: total(R.coefficient(power - 1, y)) for power in range(lowest, highest + 1)}


def _is_signal(values: np.ndarray, shaken: np.ndarray) -> bool:
    """Whether any of the `values` is more than rounding error. `shaken` holds them from each shaking, side by side."""
    changes = shaken.reshape(len(values), SHAKES, values.shape[1]) - values[:, None]
    return bool((np.abs(values) > CLEAR * np.abs(changes).max(axis=1)).any())
