"""The ways to solve with Σ σᵏ Mₖ for one σ in each of a few slots. `shifted.py` decides which, and for which σ."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.solves.groups import Groups
from hpclr.solves.ksp import ROUGH_RTOL, GroupSolver
from hpclr.solves.multigrid.hierarchy import Hierarchy
from hpclr.solves.multigrid.solver import MultigridSolver
from hpclr.solves.options import has_solver_options
from hpclr.solves.recipes import Recipe
from hpclr.solves.serial import SerialPolynomial, SerialSolver

PREFIX = "hpclr_shift_"


class Polynomial(NamedTuple):
    """M₀ is `sign` times the first of the `terms`, which spares a negated copy of it and of its transpose."""

    terms: Sequence[SparseMatrix]
    sign: int
    symmetric: bool


class _Paired:
    """A `GroupSolver` for a complex matrix, in the real form of twice the size."""

    def __init__(self, layout: Layout, prefix: str, exact: bool) -> None:
        self._layout = layout
        self._solver = GroupSolver(Layout(layout.team, 2 * layout.offsets), prefix, exact)

    @property
    def description(self) -> str:
        return self._solver.description

    def set_matrix(self, rows: Any, recipes: Iterator[Recipe]) -> bool:
        paired = scipy.sparse.csr_matrix((0, 2 * self._layout.size))
        if self._layout.local_size:
            turned = scipy.sparse.kron(rows.imag, [[0, -1], [1, 0]], "csr")
            paired = scipy.sparse.kron(rows.real, np.eye(2), "csr") + turned
        return self._solver.set_matrix(paired, recipes)

    def solve(self, local: np.ndarray, accuracy: float) -> np.ndarray:
        paired = np.stack([local.real, local.imag], axis=1).reshape(2 * len(local), local.shape[1])
        solution = self._solver.solve(paired, accuracy)
        return solution[::2] + 1j * solution[1::2]


class Libraries:
    """PETSc's and SciPy's solvers. Making one is collective, and its methods are so over the slot's group."""

    cycles = 0

    def __init__(self, polynomial: Polynomial, groups: Groups, exact: bool) -> None:
        self.groups, self._symmetric, self._exact = groups, polynomial.symmetric, exact
        first, *others = map(groups.copy_of, polynomial.terms)
        self._terms = [polynomial.sign * first, *others]
        self._solvers: dict[int, GroupSolver | _Paired | SerialSolver] = {}

    def set_shift(self, slot: int, shift: complex) -> bool:
        """Whether a solver was found. It keeps the slot's symbolic factorisation."""
        groups, is_symmetric = self.groups, self._symmetric and not shift.imag
        solver = self._solvers.pop(slot, None)
        solver = None if isinstance(solver, SerialSolver) else solver  # its memory is needed
        may_be_serial = groups.solver == "direct" and not is_symmetric and not has_solver_options(PREFIX)
        if may_be_serial and (serial := self._serial.factorised(shift)):
            self._solvers[slot] = serial
            return True
        kind = _Paired if shift.imag else GroupSolver
        solver = self._solvers[slot] = solver if isinstance(solver, kind) else kind(groups.layout, PREFIX, self._exact)
        first, *others = self._terms
        rows = sum((shift**k * M for k, M in enumerate(others, 1)), first)
        return solver.set_matrix(rows, groups.recipes(is_symmetric))

    @functools.cached_property
    def _serial(self) -> SerialPolynomial:
        return SerialPolynomial(self._terms)

    def solve(self, slots: Sequence[int], right_sides: Sequence[np.ndarray], accuracy: float) -> list[np.ndarray]:
        """An iteration is never rougher than PETSc's options say. NaN marks a failure."""
        accuracy = ROUGH_RTOL if self._exact else accuracy  # these have their own tolerance
        return [
            solver.solve(local) if isinstance(solver, SerialSolver) else solver.solve(local, accuracy)
            for solver, local in zip(map(self._solvers.__getitem__, slots), right_sides, strict=True)
        ]

    def description(self, slot: int) -> str:
        return self._solvers[slot].description

    def is_definite(self, slot: int) -> bool:
        solver = self._solvers[slot]
        return isinstance(solver, GroupSolver) and solver.is_definite()


class Multigrid:
    """As `Libraries`, for one group of all ranks."""

    def __init__(self, polynomial: Polynomial, upwinding: float) -> None:
        self.groups = Groups(polynomial.terms[0].layout, 1, "multigrid")
        with profile.FACTORISE:
            self.hierarchy = Hierarchy(polynomial.terms, polynomial.sign, upwinding, PREFIX)
        self._solver, self._shifts = MultigridSolver(self.hierarchy), dict[int, complex]()

    @property
    def cycles(self) -> int:
        return self._solver.cycles

    @staticmethod
    def applies_to(polynomial: Polynomial) -> bool:
        """Collective. Not if the user's options are meant for one of PETSc's iterations."""
        first = polynomial.terms[0]
        is_free = not has_solver_options(PREFIX, besides=("pc_gamg_", "pc_factor_", "mat_"))
        return is_free and not first.layout.team.any((polynomial.sign * first.diagonal() <= 0).any())

    def set_shift(self, slot: int, shift: complex) -> bool:
        self._shifts[slot] = shift
        return True

    def solve(self, slots: Sequence[int], right_sides: Sequence[np.ndarray], accuracy: float) -> list[np.ndarray]:
        """All real poles go together, and so do all complex ones."""
        solutions = [np.full((1, 1), np.nan)] * len(slots)
        for kind in (float, complex):
            chosen = [k for k, slot in enumerate(slots) if bool(self._shifts[slot].imag) == (kind is complex)]
            if not chosen:
                continue
            widths = [right_sides[k].shape[1] for k in chosen]
            poles = np.repeat(np.array([self._shifts[slots[k]] for k in chosen], kind), widths)
            block = np.concatenate([right_sides[k] for k in chosen], axis=1, dtype=kind)
            if (found := self._solver.solve(poles, block, accuracy)) is None:
                break
            for k, part in zip(chosen, np.split(found, np.cumsum(widths)[:-1], axis=1), strict=True):
                solutions[k] = part
        return solutions

    def description(self, slot: int) -> str:
        return "gmres with multigrid"

    def is_definite(self, slot: int) -> bool:
        return False
