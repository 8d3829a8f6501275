"""The ways to solve with Σ σᵏ Mₖ. Each holds a few numbered slots, with the solver for one σ in each.

`shifted.py` decides which way is taken, and which σ goes in which slot.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hpclr.linalg.block import random_block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.solves.accuracy import EXACT_BACKWARD_ERROR, ROUGH_RTOL, backward_error, row_norms
from hpclr.solves.groups import Groups
from hpclr.solves.ksp import GroupSolver
from hpclr.solves.multigrid.hierarchy import Hierarchy
from hpclr.solves.multigrid.solver import MultigridSolver
from hpclr.solves.options import has_solver_options
from hpclr.solves.serial import SerialPolynomial, SerialSolver

PREFIX = "hpclr_shift_"


class Polynomial(NamedTuple):
    """Σ σᵏ Mₖ. M₀ is `sign` times the first of the `terms`, which spares a negated copy of A and of its transpose."""

    terms: Sequence[SparseMatrix]
    sign: int
    symmetric: bool

    @property
    def is_own_transpose(self) -> bool:
        """Collective. It can be so where it is not declared `symmetric`, as with an indefinite E."""
        return self.symmetric or all(term.symmetric for term in self.terms)

    def copied(self, groups: Groups) -> list[scipy.sparse.csr_matrix]:
        """Collective. This rank's rows of its group's copy of each Mₖ."""
        first, *others = map(groups.copy_of, self.terms)
        return [self.sign * first, *others]


class Libraries:
    """Collective over one group of ranks, as are all methods. PETSc's and SciPy's solvers, on its copy of the `terms`.

    A real PETSc takes a complex matrix in the real form of twice the size, with each unknown's two parts side by side.
    """

    cycles = 0  # of hpclr's own multigrid

    def __init__(self, terms: list[scipy.sparse.csr_matrix], symmetric: bool, groups: Groups, exact: bool) -> None:
        self._terms, self._symmetric, self.groups, self._exact = terms, symmetric, groups, exact
        self._shifts: dict[int, complex] = {}
        self._solvers: dict[int, GroupSolver | SerialSolver] = {}
        self._tested: set[int] = set()  # the slots that have been tried on the transposed matrix
        self._mirrored: dict[int, bool] = {}  # those that failed, and whether `_mirror` found a solver instead

    def set_shift(self, slot: int, shift: complex) -> bool:
        """Set up a solver for σ = `shift`, and return whether one was found. The slot keeps its symbolic factors."""
        groups, is_symmetric = self.groups, self._symmetric and not shift.imag
        solver = self._solvers.pop(slot, None)
        if not isinstance(solver, GroupSolver) or bool(shift.imag) != bool(self._shifts[slot].imag):
            solver = None  # now, because its memory is needed
        self._shifts[slot] = shift
        self._tested.discard(slot)
        self._mirrored.pop(slot, None)
        may_be_serial = groups.solver == "direct" and not is_symmetric and not has_solver_options(PREFIX)
        if may_be_serial and (serial := self._serial.factorised(shift)):
            self._solvers[slot] = serial
            return True
        layout, rows = groups.layout, self._rows(shift)
        if shift.imag:
            layout, rows = Layout(layout.team, 2 * layout.offsets), _paired(rows)
        solver = self._solvers[slot] = solver or GroupSolver(layout, PREFIX, self._exact)
        return solver.set_matrix(rows, groups.recipes(is_symmetric))

    def _rows(self, shift: complex) -> scipy.sparse.csr_matrix:
        first, *others = self._terms
        return sum((shift**k * M for k, M in enumerate(others, 1)), first)

    @functools.cached_property
    def _serial(self) -> SerialPolynomial:
        return SerialPolynomial(self._terms)

    def solve(
        self, slots: Sequence[int], right_sides: Sequence[np.ndarray], accuracy: float, transposed: bool
    ) -> list[np.ndarray]:
        """Collective over all groups, each with its own `slots`. NaN marks a failure.

        An iteration is never rougher than PETSc's options say, whatever the `accuracy`.
        """
        accuracy = ROUGH_RTOL if self._exact else accuracy  # these have their own tolerance
        if transposed:
            with self.groups.team.together():  # one group alone may run out of memory
                for slot in sorted(set(slots) - self._tested):
                    if not self._transposes_accurately(slot):
                        self._mirrored[slot] = self._mirror.set_shift(slot, self._shifts[slot])
                    self._tested.add(slot)
        return [self._solve(slot, b, accuracy, transposed) for slot, b in zip(slots, right_sides, strict=True)]

    def _solve(self, slot: int, b: np.ndarray, accuracy: float, transposed: bool) -> np.ndarray:
        if transposed and slot in self._mirrored:
            return self._mirror._solve(slot, b, accuracy, False) if self._mirrored[slot] else np.full(b.shape, np.nan)
        solver = self._solvers[slot]
        if isinstance(solver, SerialSolver):
            return solver.solve(b, transposed)
        if not self._shifts[slot].imag:
            return solver.solve(b, accuracy, transposed)
        sign = -1 if transposed else 1  # the transpose of the real form is that of the conjugate transpose
        x = solver.solve(
            np.stack([b.real, sign * b.imag], axis=1).reshape(2 * len(b), b.shape[1]), accuracy, transposed
        )
        return x[::2] + sign * 1j * x[1::2]

    @functools.cached_property
    def _transposes(self) -> list[SparseMatrix]:
        return [SparseMatrix(self.groups.layout, term).T for term in self._terms]

    @functools.cached_property
    def _mirror(self) -> Libraries:
        """Solvers for the transposed matrices, in the slots whose own cannot serve."""
        return Libraries([term.rows for term in self._transposes], False, self.groups, self._exact)

    def _transposes_accurately(self, slot: int) -> bool:
        """Whether the slot's own factors pass the test of `accuracy.py` on the transposed matrix."""
        if not self._solvers[slot].has_transpose:
            return False
        layout, shift = self.groups.layout, self._shifts[slot]
        b = random_block(layout, 1, seed=2)
        x = self._solve(slot, b.local.astype(type(shift)), ROUGH_RTOL, True)
        parts = b.with_local(np.hstack([x.real, x.imag]))
        product = np.polynomial.polynomial.polyval(shift, [(M @ parts).local @ [1, 1j] for M in self._transposes])
        norms = row_norms(self._mirror._rows(shift))
        return backward_error(layout.team, norms, product, b.local[:, 0], x[:, 0]) <= EXACT_BACKWARD_ERROR

    def description(self, slot: int) -> str:
        return self._solvers[slot].description

    def is_definite(self, slot: int) -> bool:
        solver = self._solvers[slot]
        return isinstance(solver, GroupSolver) and solver.is_definite()


def _paired(rows: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
    """The real form of a complex matrix, in which the entry a + i b becomes [a, −b; b, a]."""
    if not rows.shape[0]:
        return scipy.sparse.csr_matrix((0, 2 * rows.shape[1]))
    return scipy.sparse.kron(rows.real, np.eye(2), "csr") + scipy.sparse.kron(rows.imag, [[0, -1], [1, 0]], "csr")


class Multigrid:
    """Collective, as are all methods. hpclr's own multigrid on all ranks, with the methods of `Libraries`."""

    def __init__(self, polynomial: Polynomial, upwinding: float) -> None:
        self.groups = Groups(polynomial.terms[0].layout, 1, "multigrid")
        self._polynomial, self._upwinding, self._shifts = polynomial, upwinding, dict[int, complex]()
        self.hierarchy = self._hierarchy_of(polynomial.terms)
        self._solvers = {False: MultigridSolver(self.hierarchy)}  # by whether it is for the transpose

    def _hierarchy_of(self, terms: Sequence[SparseMatrix]) -> Hierarchy:
        with profile.FACTORISE:
            return Hierarchy(terms, self._polynomial.sign, self._upwinding, PREFIX)

    @property
    def cycles(self) -> int:
        return sum(solver.cycles for solver in self._solvers.values())

    @staticmethod
    def applies_to(polynomial: Polynomial) -> bool:
        """Collective. Whether M₀ has a positive diagonal, and no option of the user's asks for PETSc's iterations."""
        first = polynomial.terms[0]
        is_free = not has_solver_options(PREFIX, besides=("pc_gamg_", "pc_factor_", "mat_"))
        return is_free and not first.layout.team.any((polynomial.sign * first.diagonal() <= 0).any())

    def set_shift(self, slot: int, shift: complex) -> bool:
        self._shifts[slot] = shift
        return True

    def solve(
        self, slots: Sequence[int], right_sides: Sequence[np.ndarray], accuracy: float, transposed: bool
    ) -> list[np.ndarray]:
        """All real poles go together, and so do all complex ones. The transpose gets a hierarchy of its own."""
        if transposed not in self._solvers:
            self._solvers[transposed] = MultigridSolver(self._hierarchy_of([M.T for M in self._polynomial.terms]))
        solutions = [np.full((1, 1), np.nan)] * len(slots)
        for kind in (float, complex):
            chosen = [k for k, slot in enumerate(slots) if bool(self._shifts[slot].imag) == (kind is complex)]
            if not chosen:
                continue
            widths = [right_sides[k].shape[1] for k in chosen]
            poles = np.repeat(np.array([self._shifts[slots[k]] for k in chosen], kind), widths)
            block = np.concatenate([right_sides[k] for k in chosen], axis=1, dtype=kind)
            if (found := self._solvers[transposed].solve(poles, block, accuracy)) is None:
                break
            for k, part in zip(chosen, np.split(found, np.cumsum(widths)[:-1], axis=1), strict=True):
                solutions[k] = part
        return solutions

    def description(self, slot: int) -> str:
        return "gmres with multigrid"

    def is_definite(self, slot: int) -> bool:
        return False
