"""Solves with σ E − A for several poles σ at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, width
from hpclr.linalg.operators import Matrix
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.parallel import profile
from hpclr.solves.accuracy import EXACT_RTOL, ROUGH_RTOL
from hpclr.solves.backends import PREFIX, Libraries, Multigrid, Polynomial
from hpclr.solves.base import BaseSolver
from hpclr.solves.choice import COLUMNS_A_JOB, Choice, requested_solver
from hpclr.solves.groups import Groups
from hpclr.solves.ksp import OutOfMemory
from hpclr.solves.pencil import Arnoldi, Pencil

SOLVES_PER_FACTORISATION = 10  # the least that one costs; a new pole costs multigrid next to nothing
EXACT_COLUMNS = 500  # expected for each pole: exact solves serve time steps, or every product in a metric
NUDGES = (1.0, 1.07, 0.83)  # factors on a pole, tried in turn if it hits an eigenvalue
# hpclr's own multigrid, and its share of the diffusion that is sure to be stable. Half saves a third of the cycles.
OWN, STABLE = "block multigrid", "block multigrid, fully upwinded"
UPWINDING = {OWN: 0.5, STABLE: 1.0}

T = TypeVar("T")


def solver_is_named() -> bool:
    """Whether the user has chosen a sparse solver."""
    return requested_solver(PREFIX) is not None


class _Failed(Exception):
    """The present way to solve has failed. It is raised on all ranks."""


class PolynomialSolver(BaseSolver):
    """Collective, as are all methods. Solves with Σ σᵏ `terms`[k], in which the first has the factor `sign`.

    It keeps the factorisations for up to `slots` poles σ, shared out among groups of ranks. A new pole takes the slot
    that has been idle longest. Unless solves must be `exact`, iterations stop early: that is enough to grow a basis.
    A pole at which the matrix is singular is replaced by one nearby, which `moved` records.

    It begins with the solver that is predicted to be fastest. It changes over if that fails, or if multigrid has cost
    more than factors would have.
    """

    def __init__(self, terms: Sequence[SparseMatrix], symmetric: bool, slots: int, exact: bool, sign: int = 1) -> None:
        super().__init__(EXACT_RTOL if exact else ROUGH_RTOL)
        self._polynomial, self._exact, self._layout = Polynomial(terms, sign, symmetric), exact, terms[0].layout
        self._team = self._layout.team
        self._choice = Choice(terms[0], slots, PREFIX, EXACT_COLUMNS if exact else COLUMNS_A_JOB)
        self._poles: dict[int, complex | None] = dict.fromkeys(range(slots))  # by slot, the longest idle first
        self.moved: dict[complex, complex] = {}
        self.description = ""
        self.factorisations = self._columns_solved = 0
        self._tried: set[str] = set()
        first = self._choice.first
        self._take(OWN if first == "multigrid" and Multigrid.applies_to(self._polynomial) else first)

    def _take(self, way: str) -> None:
        """Change over to a kind of `Groups`, or to a key of `UPWINDING`. Poles are set up again when they are used."""
        self._way, self._ready = way, set[int]()  # the slots that hold their poles
        self._tried.add(way)
        vars(self).pop("_backend", None)  # its memory is needed
        self._backend: Libraries | Multigrid
        if way in UPWINDING:
            self._backend = Multigrid(self._polynomial, UPWINDING[way])
        else:
            groups = Groups(self._layout, len(self._poles), way)
            self._backend = Libraries(self._polynomial.copied(groups), self._polynomial.symmetric, groups, self._exact)

    def release(self) -> None:
        """Free the factorisations. They are made again if they are needed."""
        self._take(self._way)

    def _other_ways(self) -> Iterator[str]:
        """The ways to try after a failure or a lack of memory, the most promising first."""
        if isinstance(self._backend, Multigrid) and self._backend.hierarchy.is_upwinded:
            yield STABLE
        if self.is_iterative and self._choice.factorisation:
            yield self._choice.factorisation
        if self.is_iterative or not self._choice.asked:
            yield from [OWN] * Multigrid.applies_to(self._polynomial) + ["multigrid"]

    def _persisting(self, attempt: Callable[[], T]) -> T:
        """Call `attempt`, with one way after another until it succeeds.

        If factors fail for another reason than memory, the matrix is singular, and no other way is tried.
        """
        before, shortage = self._way, None
        while True:
            try:
                return attempt()
            except OutOfMemory as error:
                shortage = error
            except _Failed:
                if self._may_fail or not self.is_iterative:
                    raise self._failure() from None
            if not (way := next((way for way in self._other_ways() if way not in self._tried), "")):
                break
            self._take(way)
        if self._way != before and not shortage:  # a caller may go on with other poles
            self._take(before)
        raise shortage or self._failure()

    @property
    def is_iterative(self) -> bool:
        return self._backend.groups.solver == "multigrid"

    @property
    def at_once(self) -> int:
        """How many poles can be solved for side by side."""
        return self._backend.groups.count

    @property
    def work(self) -> int:
        """The cost of all factorisations and solves so far, in solves with one column."""
        return self._columns_solved + self.factorisations * (1 if self.is_iterative else SOLVES_PER_FACTORISATION)

    @property
    def poles(self) -> list[complex]:
        """The poles whose factorisations are held, by ascending modulus."""
        return sorted((pole for pole in self._poles.values() if pole is not None), key=abs)

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """The solution for each pole and its block. A complex σ gives the real and then the imaginary parts."""
        return list(map(split_parts, self.solve_complex(poles, blocks)))

    def solve_complex(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """As `solve`, but the solution for a complex σ is a complex block, and so may its right side be."""
        cycles, factorisation = self._backend.cycles, self._choice.factorisation
        may_leave = cycles and factorisation not in self._tried
        if may_leave and self._choice.factors_would_have_paid(cycles, self._columns_solved, self.factorisations):
            self._take(factorisation)
        self._columns_solved += sum(map(width, blocks))
        return self._persisting(lambda: self._solve(poles, blocks))

    def _solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        """Send each block to the group that holds its pole, and fetch the solutions. Messages are real."""
        slots, groups = self._fill_slots(poles), self._backend.groups
        owners = [slot % groups.count for slot in slots]
        parts = [groups.send(as_real(block), owner) for block, owner in zip(blocks, owners, strict=True)]
        own = [k for k, owner in enumerate(owners) if owner == groups.mine]
        sides = [np.ascontiguousarray(parts[k]).view(complex) if is_complex(blocks[k]) else parts[k] for k in own]
        parts = [
            np.empty((0, width(block) * (2 if pole.imag else 1))) for pole, block in zip(poles, blocks, strict=True)
        ]
        transposed = self._is_transposed and not self._polynomial.is_own_transpose
        found = self._backend.solve([slots[k] for k in own], sides, self._accuracy, transposed)
        for k, solution in zip(own, found, strict=True):
            parts[k] = np.ascontiguousarray(solution, complex).view(float) if poles[k].imag else solution
        if self._team.any(not all(np.isfinite(part.sum()) for part in parts)):
            raise _Failed
        solutions = [groups.receive(part, owner) for part, owner in zip(parts, owners, strict=True)]
        return [as_complex(x) if pole.imag else x for pole, x in zip(poles, solutions, strict=True)]

    def is_definite(self, pole: float) -> bool:
        """Whether the factors of a symmetric matrix prove it positive definite at this pole."""
        [slot], groups = self._prepare([pole]), self._backend.groups
        is_mine = slot % groups.count == groups.mine
        return not self._team.any(pole in self.moved or (is_mine and not self._backend.is_definite(slot)))

    def _prepare(self, poles: Sequence[complex]) -> list[int]:
        return self._persisting(lambda: self._fill_slots(poles))

    def _fill_slots(self, poles: Sequence[complex]) -> list[int]:
        """The slot of each pole, after factorising those that are not held."""
        slot_of = {pole: slot for slot, pole in self._poles.items() if pole is not None and pole in poles}
        idle = (slot for slot in list(self._poles) if self._poles[slot] not in slot_of)
        fresh = {pole: next(idle) for pole in dict.fromkeys(poles) if pole not in slot_of}
        self._ready -= set(fresh.values())
        for pole, slot in (slot_of := slot_of | fresh).items():
            del self._poles[slot]
            self._poles[slot] = pole
        if new := {pole: slot for pole, slot in slot_of.items() if slot not in self._ready}:
            self.factorisations += len(new)
            self._factorise(new)
        return [slot_of[pole] for pole in poles]

    def _factorise(self, new: dict[complex, int]) -> None:
        backend = self._backend
        own = {pole: slot for pole, slot in new.items() if slot % backend.groups.count == backend.groups.mine}

        def taken(pole: complex, slot: int) -> complex | None:
            shifts = (nudge * (pole if pole.imag else pole.real) for nudge in NUDGES)
            return next((shift for shift in shifts if backend.set_shift(slot, shift)), None)

        with self._team.together():
            used = {pole: taken(pole, slot) for pole, slot in own.items()}
        for their_poles, their_names in self._team.gather((used, list(map(backend.description, own.values())))):
            self.description = their_names[0] if their_names else self.description
            for pole, actual in their_poles.items():
                if actual is None:
                    self._poles |= dict.fromkeys(new.values())
                    raise _Failed
                if actual != pole:
                    self.moved[pole] = actual
        self._ready |= set(new.values())

    def _failure(self) -> ConvergenceError:
        remedy = "-hpclr_solver distributed" if self.is_iterative else "other -hpclr_shift_ options"
        return ConvergenceError(f"the linear solver failed on a shifted matrix σ E − A; try {remedy}")


class ShiftedSolver(PolynomialSolver):
    """Collective, as are all methods. Solves with σ E − A, for a pencil with an assembled A."""

    def __init__(self, pencil: Pencil, slots: int, exact: bool = True) -> None:
        A = pencil.A
        assert isinstance(A, SparseMatrix)
        E = pencil.mass.E if pencil.mass else diagonal_matrix(A.layout, 1.0)
        super().__init__((A, E), pencil.self_adjoint, slots, exact, sign=-1)


def split_parts(block: Block) -> Block:
    """The real parts of a complex block, and then its imaginary parts. A real block stays as it is."""
    return block.with_local(np.hstack([block.local.real, block.local.imag])) if is_complex(block) else block


def complex_product(matrix: Matrix, block: Block) -> Block:
    """Collective. A real matrix times a block that may be complex."""
    product = matrix @ as_real(block)
    return as_complex(product) if is_complex(block) else product


def is_complex(block: Block) -> bool:
    return block.local.dtype.kind == "c"


def as_complex(block: Block) -> Block:
    return block.with_local(np.ascontiguousarray(block.local).view(complex))


def as_real(block: Block) -> Block:
    return block.with_local(np.ascontiguousarray(block.local).view(float)) if is_complex(block) else block


class MatrixFreeSolver:
    """Rough solves with σ E − A for real poles: enough to find directions, not to give an answer.

    It takes a few steps of the full orthogonalisation method on E⁻¹ A (Saad, Mathematics of Computation 37, 1981).
    """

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
