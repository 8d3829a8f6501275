"""The ways to solve with Σ σᵏ Mₖ for one σ in each of a few slots. `shifted.py` decides which, and for which σ."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hpclr.linalg.block import random_block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.solves.groups import Groups
from hpclr.solves.ksp import EXACT_BACKWARD_ERROR, ROUGH_RTOL, GroupSolver, backward_error, row_norms
from hpclr.solves.multigrid.hierarchy import Hierarchy
from hpclr.solves.multigrid.solver import MultigridSolver
from hpclr.solves.options import has_solver_options
from hpclr.solves.recipes import Recipe
from hpclr.solves.serial import SerialPolynomial, SerialSolver

PREFIX = "hpclr_shift_"

Solve = Callable[[np.ndarray, float], np.ndarray]  # from this rank's rows of a right side, and an accuracy


class Polynomial(NamedTuple):
    """M₀ is `sign` times the first of the `terms`, which spares a negated copy of it and of its transpose."""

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


class _Paired:
    """A `GroupSolver` for a complex matrix, in the real form of twice the size."""

    def __init__(self, layout: Layout, prefix: str, exact: bool) -> None:
        self._layout = layout
        self._solver = GroupSolver(Layout(layout.team, 2 * layout.offsets), prefix, exact)

    @property
    def description(self) -> str:
        return self._solver.description

    @property
    def has_transpose(self) -> bool:
        return self._solver.has_transpose

    def set_matrix(self, rows: scipy.sparse.csr_matrix, recipes: Iterator[Recipe]) -> bool:
        paired = scipy.sparse.csr_matrix((0, 2 * self._layout.size))
        if self._layout.local_size:
            turned = scipy.sparse.kron(rows.imag, [[0, -1], [1, 0]], "csr")
            paired = scipy.sparse.kron(rows.real, np.eye(2), "csr") + turned
        return self._solver.set_matrix(paired, recipes)

    def solve(self, local: np.ndarray, accuracy: float, transposed: bool = False) -> np.ndarray:
        sign = -1 if transposed else 1  # the transpose of the real form is that of the conjugate transpose
        paired = np.stack([local.real, sign * local.imag], axis=1).reshape(2 * len(local), local.shape[1])
        solution = self._solver.solve(paired, accuracy, transposed)
        return solution[::2] + sign * 1j * solution[1::2]


class Libraries:
    """PETSc's and SciPy's solvers, on a group's copy of the `terms`. Methods are collective over that group."""

    cycles = 0

    def __init__(self, terms: list[scipy.sparse.csr_matrix], symmetric: bool, groups: Groups, exact: bool) -> None:
        self._terms, self._symmetric, self.groups, self._exact = terms, symmetric, groups, exact
        self._shifts: dict[int, complex] = {}
        self._solvers: dict[int, GroupSolver | _Paired | SerialSolver] = {}
        self._transposed_solves: dict[int, Solve] = {}

    def set_shift(self, slot: int, shift: complex) -> bool:
        """Whether a solver was found. It keeps the slot's symbolic factorisation."""
        groups, is_symmetric = self.groups, self._symmetric and not shift.imag
        self._shifts[slot] = shift
        self._transposed_solves.pop(slot, None)
        solver = self._solvers.pop(slot, None)
        solver = None if isinstance(solver, SerialSolver) else solver  # its memory is needed
        may_be_serial = groups.solver == "direct" and not is_symmetric and not has_solver_options(PREFIX)
        if may_be_serial and (serial := self._serial.factorised(shift)):
            self._solvers[slot] = serial
            return True
        kind = _Paired if shift.imag else GroupSolver
        solver = self._solvers[slot] = solver if isinstance(solver, kind) else kind(groups.layout, PREFIX, self._exact)
        return solver.set_matrix(self._rows(shift), groups.recipes(is_symmetric))

    def _rows(self, shift: complex) -> scipy.sparse.csr_matrix:
        first, *others = self._terms
        return sum((shift**k * M for k, M in enumerate(others, 1)), first)

    @functools.cached_property
    def _serial(self) -> SerialPolynomial:
        return SerialPolynomial(self._terms)

    def solve(
        self, slots: Sequence[int], right_sides: Sequence[np.ndarray], accuracy: float, transposed: bool
    ) -> list[np.ndarray]:
        """Collective over all groups. An iteration is never rougher than PETSc's options say. NaN marks a failure."""
        accuracy = ROUGH_RTOL if self._exact else accuracy  # these have their own tolerance
        solves: list[Solve] = [self._solvers[slot].solve for slot in slots]
        if transposed:
            with self.groups.team.together():  # one group alone may run out of memory
                for slot in slots:
                    if slot not in self._transposed_solves:
                        self._transposed_solves[slot] = self._transposed_solve(slot)
            solves = [self._transposed_solves[slot] for slot in slots]
        return [solve(local, accuracy) for solve, local in zip(solves, right_sides, strict=True)]

    @functools.cached_property
    def _transposes(self) -> list[SparseMatrix]:
        return [SparseMatrix(self.groups.layout, term).T for term in self._terms]

    @functools.cached_property
    def _mirror(self) -> Libraries:
        return Libraries([term.rows for term in self._transposes], False, self.groups, self._exact)

    def _transposed_solve(self, slot: int) -> Solve:
        """With the slot's own factors if they pass the test on the transposed matrix, else by a new solver."""
        solver, shift = self._solvers[slot], self._shifts[slot]
        shared = functools.partial(solver.solve, transposed=True)
        if solver.has_transpose and self._transposed_error(shared, shift) <= EXACT_BACKWARD_ERROR:
            return shared
        if self._mirror.set_shift(slot, shift):
            return self._mirror._solvers[slot].solve
        return lambda local, accuracy: np.full(local.shape, np.nan)

    def _transposed_error(self, solve: Solve, shift: complex) -> float:
        """The backward error for a random right side."""
        layout, b = self.groups.layout, random_block(self.groups.layout, 1, seed=2)
        x = solve(b.local.astype(type(shift)), ROUGH_RTOL)
        parts = b.with_local(np.hstack([x.real, x.imag]))
        product = np.polynomial.polynomial.polyval(shift, [(M @ parts).local @ [1, 1j] for M in self._transposes])
        return backward_error(layout.team, row_norms(self._mirror._rows(shift)), product, b.local[:, 0], x[:, 0])

    def description(self, slot: int) -> str:
        return self._solvers[slot].description

    def is_definite(self, slot: int) -> bool:
        solver = self._solvers[slot]
        return isinstance(solver, GroupSolver) and solver.is_definite()


class Multigrid:
    """As `Libraries`, for one group of all ranks."""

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
        """Collective. Not if the user's options are meant for one of PETSc's iterations."""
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
