"""The mass matrix E: whether it is definite, whether it is singular, and solves with it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from hpclr.errors import ConvergenceError, InputError
from hpclr.linalg.block import Block, random_block, width
from hpclr.linalg.operators import Matrix
from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.accuracy import NEGLIGIBLE
from hpclr.solves.conjugate_gradients import MOST_ITERATIONS, conjugate_gradients, random_right_side
from hpclr.solves.shared import PREFIX, SharedSolver
from hpclr.solves.smoother import Smoother

SINGULAR = "E is singular to working precision{}"
MOST_SOLVE_ERROR = 1e-5  # an E whose solves keep fewer digits counts as singular
CYCLES_A_COLUMN = 10  # one solve by CG costs as much as this many cycles of multigrid
FEW = 40  # about the number of solves that the estimates of the spectrum and of the units take


class SingularError(InputError):
    """A matrix that had to be regular is not."""


class Mass:
    """Collective, as are all methods. Solves with a regular E; a singular one raises `SingularError`.

    `definite` says that E is symmetric positive definite and that CG solves with it. A matrix that `is_saddle` is
    factorised with strict pivoting.
    """

    def __init__(self, E: SparseMatrix, is_saddle: bool = False, is_known_definite: bool = False) -> None:
        self.E, self._team, self._is_saddle = E, E.layout.team, is_saddle
        self.diagonal = E.diagonal()[:, None]
        self._columns, self._is_worth_factorising = 0, False
        self.solve_error = 0.0  # the relative error of a solve, measured
        empty = np.flatnonzero(E.row_sums() == 0)
        row = self._team.max(empty[-1] + E.layout.start if len(empty) else -1)
        if row >= 0:
            raise SingularError(SINGULAR.format(f" (row {int(row) + 1} is zero)"))
        self.definite = self.is_inner_product = is_known_definite or is_definite(E, lambda: self._smoother)
        if not self.definite and not E.is_diagonal:
            self._require_regular()

    @classmethod
    def of(cls, E: Matrix) -> Mass:
        if not isinstance(E, SparseMatrix):
            raise InputError("E must be an assembled matrix, because hpclr solves with it")
        return cls(E)

    @functools.cached_property
    def _distinct_transpose(self) -> Mass | None:
        return None if self.E.symmetric else Mass(self.E.T, self._is_saddle)

    @property
    def T(self) -> Mass:
        return self._distinct_transpose or self

    @property
    def is_costly(self) -> bool:
        """Whether E is so costly to factorise that even a few dozen solves would go by CG."""
        if self.E.is_diagonal or not self.definite:
            return False
        return not self._plan.choice.factors_would_have_paid(FEW * CYCLES_A_COLUMN, FEW)

    def solve(self, block: Block) -> Block:
        """E⁻¹ block. A definite E is factorised only when its solves so far would have paid for that."""
        if self.E.is_diagonal:
            return block.with_local(block.local / self.diagonal)
        if self.definite and not self._is_worth_factorising:
            self._columns += width(block)
            cycles = CYCLES_A_COLUMN * self._columns
            self._is_worth_factorising = self._plan.choice.factors_would_have_paid(cycles, self._columns)
            if not self._is_worth_factorising:
                return self.solve_once(block)
        return self._solver.solve(block)

    def solve_once(self, block: Block) -> Block:
        """E⁻¹ block, for a caller with too few solves to pay for a factorisation."""
        if self.E.is_diagonal or not self.definite:
            return self.solve(block)
        solution = conjugate_gradients(self.E, self._smoother, block)
        if solution is None:
            raise ConvergenceError("a solve with E did not converge; try -hpclr_solver direct")
        return solution

    @functools.cached_property
    def _smoother(self) -> Smoother:
        return Smoother([self.E])

    @functools.cached_property
    def _plan(self) -> SharedSolver:
        return SharedSolver(self.E, self._is_saddle)

    @functools.cached_property
    def _solver(self) -> SharedSolver:
        if not self._plan.factorise(self.definite):
            if self.definite:
                raise InputError(
                    f"E is definite, but the chosen linear solver fails on it; try other -{PREFIX} options"
                )
            raise SingularError(SINGULAR.format(", or the chosen linear solver cannot solve with it"))
        return self._plan

    def _require_regular(self) -> None:
        """Solve for a known answer, in variables scaled so that the units of E's rows and columns do not count."""
        scale = self.E.scaled_rows(1 / self.E.row_sums()).T.row_sums()[:, None]
        if self._team.any((scale == 0).any()):
            raise SingularError(SINGULAR.format(" (a column is zero)"))
        answer = random_block(self.E.layout, 2, seed=4)
        self.solve_error = (self.solve(self.E @ (answer * (1 / scale))) * scale - answer).norm() / answer.norm()
        if not self.solve_error < MOST_SOLVE_ERROR:
            raise SingularError(SINGULAR.format(""))


def is_definite(E: SparseMatrix, smoother: Callable[[], Smoother] | None = None) -> bool:
    """Collective. Whether E is symmetric positive definite, and so well-conditioned that CG solves with it."""
    if E.layout.team.any((E.diagonal() <= 0).any()) or not E.symmetric:
        return False
    if E.is_diagonal:
        return True
    diagonal = E.diagonal()[:, None]
    probe = random_right_side(E)
    # Half the iterations, to leave room for a right side that is harder than the probe.
    x = conjugate_gradients(E, smoother() if smoother else Smoother([E]), probe, MOST_ITERATIONS // 2)
    # CG also converges if rounding has made a zero eigenvalue positive. Then x's Rayleigh quotient shows it.
    return x is not None and (x.T @ probe).item() > NEGLIGIBLE * (x.T @ (x * diagonal)).item()
