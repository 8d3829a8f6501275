"""Solves with σ E − A for several poles σ at once, in real arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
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
from hpclr.solves.options import user_option
from hpclr.solves.pencil import Arnoldi, Pencil

PREFIX = "hpclr_shift_"
SOLVES_PER_FACTORISATION = 10  # at the least; the set-up of multigrid costs about one
NUDGES = (1.0, 1.07, 0.83)  # a pole that hits an eigenvalue moves a little


def solver_is_named() -> bool:
    """Whether the user has chosen a sparse solver."""
    return bool(user_option("", "hpclr_solver") or user_option(PREFIX, "pc_type") or user_option(PREFIX, "ksp_type"))


class ShiftedSolver:
    """Collective, as are all methods. Keeps up to `slots` factorisations, shared out among groups of ranks.

    A new pole takes the slot that has been idle longest, and with it that slot's symbolic factorisation.
    A caller that only looks for directions, and not for `exact` solves, lets the user make them rough.
    """

    def __init__(self, pencil: Pencil, slots: int, exact: bool = True) -> None:
        A, layout = pencil.A, pencil.layout
        assert isinstance(A, SparseMatrix)
        self._team, self._symmetric, self._exact = layout.team, pencil.self_adjoint, exact
        groups = self._groups = Groups(A, slots, PREFIX)
        self._A: Any = groups.copy_of(A)
        own = groups.layout
        self._E: Any = groups.copy_of(pencil.mass.E) if pencil.mass else identity_rows(own.start, own.stop, layout.size)
        self._poles: dict[int, complex | None] = dict.fromkeys(range(slots))  # by slot, the longest idle first
        self._solvers: dict[int, tuple[bool, GroupSolver]] = {}
        self.moved: dict[complex, complex] = {}
        self.description = ""
        self.factorisations = self._columns_solved = 0

    @property
    def work(self) -> int:
        """So far, in solves with one column."""
        is_iterative = self._groups.solver == "multigrid"
        return self._columns_solved + self.factorisations * (1 if is_iterative else SOLVES_PER_FACTORISATION)

    @property
    def poles(self) -> list[complex]:
        """Those whose factorisations are held, by ascending size."""
        return sorted((pole for pole in self._poles.values() if pole is not None), key=abs)

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """(σ E − A)⁻¹ block for each pair. A complex σ gives the real parts and then the imaginary parts."""
        groups = self._groups
        slots = self._prepare(poles)
        self._columns_solved += sum(map(width, blocks))
        owners = [slot % groups.count for slot in slots]
        parts = [groups.send(block, owner) for block, owner in zip(blocks, owners, strict=True)]
        for index, (pole, slot, part) in enumerate(zip(poles, slots, parts, strict=True)):
            count = part.shape[1]
            if owners[index] != groups.mine:
                parts[index] = np.empty((0, 2 * count if pole.imag else count))
            elif pole.imag:
                paired = np.zeros((2 * len(part), count))
                paired[::2] = part
                parts[index] = self._solvers[slot][1].solve(paired).reshape(len(part), 2 * count)
            else:
                parts[index] = self._solvers[slot][1].solve(part)
        if self._team.any(not all(np.isfinite(part.sum()) for part in parts)):
            raise self._failure()
        return [groups.receive(part, owner) for part, owner in zip(parts, owners, strict=True)]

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
            names = [self._solvers[slot][1].description for slot in own.values()]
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
        is_complex, layout = bool(pole.imag), self._groups.layout
        if slot not in self._solvers or self._solvers[slot][0] != is_complex:
            doubled = Layout(layout.team, layout.offsets * (2 if is_complex else 1))
            self._solvers[slot] = is_complex, GroupSolver(doubled, PREFIX, self._exact)
        for nudge in NUDGES:
            shift = nudge * pole
            rows = shift.real * self._E - self._A
            if is_complex and layout.local_size:
                turn = np.array([[0, -shift.imag], [shift.imag, 0]])
                rows = scipy.sparse.kron(rows, np.eye(2), "csr") + scipy.sparse.kron(self._E, turn, "csr")
            elif is_complex:
                rows = scipy.sparse.csr_matrix((0, 2 * layout.size))
            if self._solvers[slot][1].set_matrix(rows, self._groups.recipes(self._symmetric and not is_complex)):
                return shift
        return None

    def _failure(self) -> ConvergenceError:
        remedy = "-hpclr_solver distributed" if self._groups.solver == "multigrid" else "other -hpclr_shift_ options"
        return ConvergenceError(f"the linear solver failed on a shifted matrix σ E − A; try {remedy}")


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
