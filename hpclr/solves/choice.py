"""Factorisation or multigrid, by predicted time. Work is counted and never timed, so that a run can be repeated."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.memory import memory_per_rank
from hpclr.parallel.runtime import has_package
from hpclr.solves.fill import Fill, estimated_fill
from hpclr.solves.options import user_option
from hpclr.solves.recipes import FACTORISATIONS, PARALLEL_DIRECT

SOLVERS = ("auto", "direct", "distributed", "multigrid")
ALWAYS_DIRECT_BELOW = 5000  # unknowns; smaller matrices are factorised without a prediction
MOST_COPIES = 8  # ranks that each factorise a whole matrix; in a larger team most would idle meanwhile
ENTRY_BYTES = 12  # of a factor: a value and an index
LONGEST_ROW = 30  # times the mean row; coarsening would turn a longer one into a dense block

# The model of the time, in nanoseconds on one core. Only their ratios matter.
PER_FILL, PER_DENSE_OPERATION, SOLVE_PER_FILL = 50.0, 0.04, 2.0  # to make a Cholesky factor, and to solve with it
LU = 1.5  # LU factors take so many times as long
PARALLEL_LOSS = 2.0  # a distributed factorisation takes so many times as long as its ranks suggest
CYCLE_PER_ENTRY, CYCLE_PER_ROW, CYCLE_ON_EACH_RANK = 2.0, 55.0, 2e5  # a cycle of multigrid, for one column
SET_UP = 100  # the hierarchy costs as much as so many cycles
COLUMNS_A_JOB, CYCLES_A_COLUMN = 25, 12  # of a usual solve; the second leans towards factors, which never fail


class Costs(NamedTuple):
    """Predicted times on the whole team."""

    factorisation: float  # of each matrix
    solve: float  # with its factors, for each column
    cycle: float  # of multigrid, for each column


class Choice:
    """Collective, as are all methods. Chooses how to solve with `jobs` matrices that are held at once.

    All have the pattern of `matrix`, and each is expected to solve for so many `columns`. `asked` is the kind of solver
    that the user's options with `prefix` demand, if any.
    """

    def __init__(self, matrix: SparseMatrix, jobs: int, prefix: str, columns: int = COLUMNS_A_JOB) -> None:
        self._matrix, self._jobs, self._columns, self._team = matrix, jobs, jobs * columns, matrix.layout.team
        self._has_parallel = self._team.size == 1 or any(map(has_package, PARALLEL_DIRECT))
        self.asked = requested_solver(prefix) or ""
        if user_option("", "hpclr_solver") == "distributed" and not self._has_parallel:
            raise InputError(
                "this PETSc has no parallel direct solver (MUMPS or SuperLU_DIST); try -hpclr_solver multigrid"
            )
        self.is_settled = bool(self.asked) or matrix.layout.size < ALWAYS_DIRECT_BELOW  # with no prediction

    @functools.cached_property
    def first(self) -> str:
        """The kind of solver to begin with: "direct", "distributed" or "multigrid"."""
        if self.is_settled:
            return self.asked or "direct"
        if not self.factorisation:
            return "multigrid"
        costs, columns = self.costs, self._columns
        by_factors = self._jobs * costs.factorisation + columns * costs.solve
        is_faster = self._team.agree((SET_UP + columns * CYCLES_A_COLUMN) * costs.cycle < by_factors)
        return "multigrid" if is_faster and self._suits_multigrid() else self.factorisation

    @functools.cached_property
    def factorisation(self) -> str:
        """The kind of factorisation that the user allows and that fits in memory, or "" if there is none."""
        if self.is_settled:
            return "" if self.asked == "multigrid" else self.asked or "direct"
        team, jobs = self._team, self._jobs
        factor_bytes = self._fill.total * ENTRY_BYTES * (1 if self._matrix.symmetric else 2)  # L, or L and U
        room = memory_per_rank(team) / 2  # the other half is for the basis
        if team.agree(jobs * factor_bytes > room * team.size):
            return ""
        fits_one_rank = team.agree(-(-jobs // team.size) * factor_bytes < room)
        if fits_one_rank and (team.size <= MOST_COPIES or not self._has_parallel):
            return "direct"
        return "distributed" if self._has_parallel else ""

    @functools.cached_property
    def _fill(self) -> Fill:
        return estimated_fill(self._matrix)

    @functools.cached_property
    def costs(self) -> Costs:
        matrix, ranks, (total, dense) = self._matrix, self._team.size, self._fill
        busy = min(ranks, self._jobs) if self.factorisation == "direct" else max(ranks / PARALLEL_LOSS, 1)
        share = (1 if matrix.symmetric else LU) / busy
        cycle = (CYCLE_PER_ENTRY * matrix.entries + CYCLE_PER_ROW * matrix.layout.size) / ranks + CYCLE_ON_EACH_RANK
        factorisation = PER_FILL * total + PER_DENSE_OPERATION * dense**1.5
        return self._team.agree(Costs(share * factorisation, share * SOLVE_PER_FILL * total, cycle))

    def factors_would_have_paid(self, cycles: float, columns: int, matrices: int = 0) -> bool:
        """Whether so many cycles cost more than to factorise the `matrices`, or the jobs, and solve for the `columns`.

        Changing over at that point costs at most twice what the better choice would have.
        """
        if self.is_settled or not self.factorisation:
            return bool(self.factorisation)
        return (
            cycles * self.costs.cycle
            > max(matrices, self._jobs) * self.costs.factorisation + columns * self.costs.solve
        )

    def _suits_multigrid(self) -> bool:
        """False for a zero on the diagonal, as in a saddle point, or for a very long row, as in a network's hub."""
        matrix = self._matrix
        longest = np.diff(matrix.rows.indptr).max(initial=0)
        has_hub = longest > LONGEST_ROW * matrix.entries / matrix.layout.size
        return not self._team.any(has_hub or not matrix.diagonal().all())


def requested_solver(prefix: str) -> str | None:
    """The kind of solver that the user asks for, by -hpclr_solver or through PETSc's options with this prefix.

    None if the options name no solver, and "" if they name one that leaves the kind open, as `-pc_type lu` does.
    """
    kind = user_option("", "hpclr_solver") or "auto"
    if kind not in SOLVERS:
        raise InputError(f"-hpclr_solver is {kind!r}, but must be one of {', '.join(SOLVERS)}")
    if kind != "auto":
        return kind
    ksp, pc, package = (user_option(prefix, name) for name in ("ksp_type", "pc_type", "pc_factor_mat_solver_type"))
    if pc not in (None, *FACTORISATIONS):
        return "multigrid"
    if package in PARALLEL_DIRECT:
        return "distributed"
    return "" if ksp or pc or package else None
