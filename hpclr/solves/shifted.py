"""Solves with σ E − A for several poles σ at once."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, width
from hpclr.linalg.sparse import SparseMatrix, identity_rows
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.solves.groups import Groups
from hpclr.solves.ksp import GroupSolver
from hpclr.solves.options import has_solver_options, user_option
from hpclr.solves.pencil import Arnoldi, Pencil
from hpclr.solves.recipes import Recipe
from hpclr.solves.serial import SerialPolynomial, SerialSolver

PREFIX = "hpclr_shift_"
SOLVES_PER_FACTORISATION = 10  # at the least; the set-up of multigrid costs about one
NUDGES = (1.0, 1.07, 0.83)  # a pole that hits an eigenvalue moves a little


def solver_is_named() -> bool:
    """Whether the user has chosen a sparse solver."""
    return bool(user_option("", "hpclr_solver") or user_option(PREFIX, "pc_type") or user_option(PREFIX, "ksp_type"))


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

    def solve(self, local: np.ndarray) -> np.ndarray:
        paired = np.stack([local.real, local.imag], axis=1).reshape(2 * len(local), local.shape[1])
        solution = self._solver.solve(paired)
        return solution[::2] + 1j * solution[1::2]


class PolynomialSolver:
    """Collective, as are all methods. Solves with Σ σᵏ `terms`[k], where None stands for the identity.

    It keeps up to `slots` factorisations, shared out among groups of ranks. A new pole takes the slot that has been
    idle longest, and with it that slot's symbolic factorisation. A caller that only looks for directions, and not for
    `exact` solves, lets the user make them rough.
    """

    def __init__(
        self, pattern: SparseMatrix, terms: Sequence[SparseMatrix | None], symmetric: bool, slots: int, exact: bool
    ) -> None:
        self._team, self._symmetric, self._exact = pattern.layout.team, symmetric, exact
        groups = self._groups = Groups(pattern, slots, PREFIX)
        own = groups.layout
        self._terms = [groups.copy_of(M) if M else identity_rows(own.start, own.stop, own.size) for M in terms]
        self._poles: dict[int, complex | None] = dict.fromkeys(range(slots))  # by slot, the longest idle first
        self._solvers: dict[int, GroupSolver | _Paired | SerialSolver] = {}
        self.moved: dict[complex, complex] = {}
        self.description = ""
        self.factorisations = self._columns_solved = 0

    @property
    def is_iterative(self) -> bool:
        return self._groups.solver == "multigrid"

    @property
    def at_once(self) -> int:
        """How many poles can be solved for side by side."""
        return self._groups.count

    @property
    def work(self) -> int:
        """So far, in solves with one column."""
        return self._columns_solved + self.factorisations * (1 if self.is_iterative else SOLVES_PER_FACTORISATION)

    @property
    def poles(self) -> list[complex]:
        """Those whose factorisations are held, by ascending size."""
        return sorted((pole for pole in self._poles.values() if pole is not None), key=abs)

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """The solution for each pair. A complex σ gives the real parts and then the imaginary parts."""
        return list(map(split_parts, self.solve_complex(poles, blocks)))

    def solve_complex(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """As `solve`, but the solution for a complex σ is a complex block, and so may its right side be."""
        groups = self._groups
        slots = self._prepare(poles)
        self._columns_solved += sum(map(width, blocks))
        owners = [slot % groups.count for slot in slots]
        parts = [groups.send(_as_real(block), owner) for block, owner in zip(blocks, owners, strict=True)]
        for index, (pole, slot, block) in enumerate(zip(poles, slots, blocks, strict=True)):
            if owners[index] != groups.mine:
                parts[index] = np.empty((0, width(block) * (2 if pole.imag else 1)))
            else:
                right_side = np.ascontiguousarray(parts[index]).view(complex) if _is_complex(block) else parts[index]
                solution = self._solvers[slot].solve(right_side)
                parts[index] = np.ascontiguousarray(solution, complex).view(float) if pole.imag else solution
        if self._team.any(not all(np.isfinite(part.sum()) for part in parts)):
            raise self._failure()
        solutions = [groups.receive(part, owner) for part, owner in zip(parts, owners, strict=True)]
        return [_as_complex(x) if pole.imag else x for pole, x in zip(poles, solutions, strict=True)]

    def is_definite(self, pole: float) -> bool:
        """Whether the solver for a symmetric matrix proves that it is."""
        [slot] = self._prepare([pole])
        solver = self._solvers.get(slot)
        return not self._team.any(pole in self.moved or (isinstance(solver, GroupSolver) and not solver.is_definite()))

    def _prepare(self, poles: Sequence[complex]) -> list[int]:
        slot_of = {pole: slot for slot, pole in self._poles.items() if pole in poles}
        idle = (slot for slot in list(self._poles) if self._poles[slot] not in slot_of)
        new = {pole: next(idle) for pole in dict.fromkeys(poles) if pole not in slot_of}
        for pole, slot in (slot_of | new).items():
            del self._poles[slot]
            self._poles[slot] = pole
        if new:
            self.factorisations += len(new)
            own = {pole: slot for pole, slot in new.items() if slot % self._groups.count == self._groups.mine}
            with self._team.together():
                used = {pole: self._factorise(pole, slot) for pole, slot in own.items()}
            names = [self._solvers[slot].description for slot in own.values()]
            for their_poles, their_names in self._team.gather((used, names)):
                self.description = their_names[0] if their_names else self.description
                for pole, actual in their_poles.items():
                    if actual is None:
                        self._poles |= dict.fromkeys(new.values())  # a caller may go on with other poles
                        raise self._failure()
                    if actual != pole:
                        self.moved[pole] = actual
        return [(slot_of | new)[pole] for pole in poles]

    def _factorise(self, pole: complex, slot: int) -> complex | None:
        """The pole that was really taken, or None."""
        shifts = (nudge * (pole if pole.imag else pole.real) for nudge in NUDGES)
        return next((shift for shift in shifts if self._set_shift(slot, shift)), None)

    def _set_shift(self, slot: int, shift: complex) -> bool:
        groups, is_symmetric = self._groups, self._symmetric and not shift.imag
        solver = self._solvers.pop(slot, None)
        solver = None if isinstance(solver, SerialSolver) else solver  # its memory is needed
        may_be_serial = groups.solver == "direct" and not is_symmetric and not has_solver_options(PREFIX)
        if may_be_serial and (serial := self._serial.factorised(shift)):
            self._solvers[slot] = serial
            return True
        kind = _Paired if shift.imag else GroupSolver
        solver = self._solvers[slot] = solver if isinstance(solver, kind) else kind(groups.layout, PREFIX, self._exact)
        first, *others = self._terms
        return solver.set_matrix(
            sum((shift**k * M for k, M in enumerate(others, 1)), first), groups.recipes(is_symmetric)
        )

    @functools.cached_property
    def _serial(self) -> SerialPolynomial:
        return SerialPolynomial(self._terms)

    def _failure(self) -> ConvergenceError:
        remedy = "-hpclr_solver distributed" if self.is_iterative else "other -hpclr_shift_ options"
        return ConvergenceError(f"the linear solver failed on a shifted matrix σ E − A; try {remedy}")


class ShiftedSolver(PolynomialSolver):
    """For σ E − A."""

    def __init__(self, pencil: Pencil, slots: int, exact: bool = True) -> None:
        A = pencil.A
        assert isinstance(A, SparseMatrix)
        terms = SparseMatrix(A.layout, -A.rows), pencil.mass.E if pencil.mass else None
        super().__init__(A, terms, pencil.self_adjoint, slots, exact)


def split_parts(block: Block) -> Block:
    """The real parts of a complex block, and then its imaginary parts. A real block stays as it is."""
    return block.with_local(np.hstack([block.local.real, block.local.imag])) if _is_complex(block) else block


def complex_product(matrix: Any, block: Block) -> Block:
    """Collective. A real matrix times a block that may be complex."""
    product = matrix @ _as_real(block)
    return _as_complex(product) if _is_complex(block) else product


def _is_complex(block: Block) -> bool:
    return block.local.dtype.kind == "c"


def _as_complex(block: Block) -> Block:
    return block.with_local(np.ascontiguousarray(block.local).view(complex))


def _as_real(block: Block) -> Block:
    return block.with_local(np.ascontiguousarray(block.local).view(float)) if _is_complex(block) else block


class MatrixFreeSolver:
    """Rough solves for real poles by a few Krylov steps: enough to find directions, not to give an answer."""

    description = "unpreconditioned Arnoldi"

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """Collective. All poles share the first block and so one Krylov space."""
        pencil, block = self._pencil, blocks[0]
        if not width(block):
            return list(blocks)
        steps = int(np.clip(2 * np.sqrt(pencil.radius / min(pole.real for pole in poles)), 4, 60))
        with profile.SOLVE:
            arnoldi = Arnoldi(pencil.__matmul__, pencil.mass.solve(block) if pencil.mass else block, steps)
            while arnoldi.steps < steps and not arnoldi.exhausted:
                arnoldi.step()

        def coefficients() -> list[np.ndarray]:
            identity = np.eye(arnoldi.steps)
            return [np.linalg.lstsq(pole.real * identity - arnoldi.H, identity[0], rcond=None)[0] for pole in poles]

        return [arnoldi.combine(y) for y in pencil.layout.team.on_root(coefficients)]
