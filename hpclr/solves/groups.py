"""Split the ranks into groups, each of which holds its own copy of a matrix and factorises it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix, move_sparse_rows
from hpclr.parallel.layout import Layout, even_offsets, move_rows
from hpclr.parallel.memory import memory_per_rank
from hpclr.parallel.runtime import has_package
from hpclr.solves.fill import estimated_fill
from hpclr.solves.options import user_option
from hpclr.solves.recipes import FACTORISATIONS, PARALLEL_DIRECT, Recipe, direct_recipes, multigrid_recipes

SOLVERS = ("auto", "direct", "distributed", "multigrid")
MOST_RANKS_FOR_COPIES = 8  # beyond this, most ranks would idle while a few factorise
FEWEST_RANKS_A_GROUP = 4  # a parallel factorisation on fewer gains too little over a serial one
ALWAYS_DIRECT_BELOW = 50_000  # unknowns; such factors fit in memory even in 3-D
CHOLESKY_BYTES, LU_BYTES = 12, 24  # for each entry of the fill: a value and an index, in one factor or in two
MOST_FILL_A_ROW = 400  # 2-D meshes stay below this; on large 3-D ones multigrid is faster


class Groups:
    """Collective. The plan for `jobs` matrices with the pattern of `matrix`.

    - "direct": one rank a group. That is fastest, but each such rank holds a whole matrix and its factor.
    - "distributed": groups of several ranks with a parallel factorisation.
    - "multigrid": one group of all ranks; memory is proportional to a rank's rows.
    """

    def __init__(self, matrix: SparseMatrix, jobs: int, prefix: str) -> None:
        self._source, team = matrix.layout, matrix.layout.team
        self.solver = _choose_solver(matrix, jobs, prefix)
        if self.solver == "direct":
            first_ranks = np.arange(min(team.size, jobs) + 1)
        else:
            count = 1 if self.solver == "multigrid" else max(1, min(jobs, team.size // FEWEST_RANKS_A_GROUP))
            first_ranks = even_offsets(team.size, count)
        self.count = len(first_ranks) - 1
        self._group_of = np.searchsorted(first_ranks, np.arange(team.size), side="right") - 1
        self.mine = int(self._group_of[team.rank])  # `count` on a rank that is in no group

        self._ranges = np.zeros((team.size, 2), dtype=np.int64)
        for first, last in zip(first_ranks[:-1], first_ranks[1:], strict=True):
            offsets = (
                matrix.layout.offsets if last - first == team.size else even_offsets(matrix.layout.size, last - first)
            )
            self._ranges[first:last] = np.column_stack([offsets[:-1], offsets[1:]])
        own_team = team.split(self.mine)
        self.layout = Layout(own_team, np.append(0, self._ranges[self._group_of == self.mine, 1]))

    def recipes(self, symmetric: bool) -> Iterator[Recipe]:
        if self.solver == "multigrid":
            return multigrid_recipes(symmetric)
        return direct_recipes(self.layout.team.size, symmetric)

    def copy_of(self, matrix: SparseMatrix) -> scipy.sparse.csr_matrix:
        """This rank's rows of its group's copy."""
        return move_sparse_rows(self._source, matrix.rows, self._ranges)

    def send(self, block: Block, group: int) -> np.ndarray:
        return move_rows(self._source.team, block.local, self._source.ranges, self._ranges_of(group))

    def receive(self, local: np.ndarray, group: int) -> Block:
        return Block(self._source, move_rows(self._source.team, local, self._ranges_of(group), self._source.ranges))

    def _ranges_of(self, group: int) -> np.ndarray:
        return self._ranges * (self._group_of == group)[:, None]


def _choose_solver(matrix: SparseMatrix, jobs: int, prefix: str) -> str:
    team, size = matrix.layout.team, matrix.layout.size
    has_parallel = team.size == 1 or any(map(has_package, PARALLEL_DIRECT))
    asked = user_option("", "hpclr_solver") or "auto"
    if asked not in SOLVERS:
        raise InputError(f"-hpclr_solver is {asked!r}, but must be one of {', '.join(SOLVERS)}")
    if asked == "distributed" and not has_parallel:
        raise InputError(
            "this PETSc has no parallel direct solver (MUMPS or SuperLU_DIST); try -hpclr_solver multigrid"
        )
    if asked != "auto":
        return asked
    if user_option(prefix, "pc_type") not in (None, *FACTORISATIONS):
        return "multigrid"
    if user_option(prefix, "pc_factor_mat_solver_type") in PARALLEL_DIRECT:
        return "distributed"
    if size < ALWAYS_DIRECT_BELOW:
        return "direct"
    fill = estimated_fill(matrix)
    factor_bytes = fill * (CHOLESKY_BYTES if matrix.symmetric else LU_BYTES)
    room = memory_per_rank(team) / 2  # the other half is for the basis
    suits_multigrid = matrix.symmetric and not team.any(not matrix.diagonal().all())  # a saddle point does not
    if jobs * factor_bytes > room * team.size or (suits_multigrid and fill > MOST_FILL_A_ROW * size):
        return "multigrid"
    fits_one_rank = -(-jobs // team.size) * factor_bytes < room
    if fits_one_rank and (team.size <= MOST_RANKS_FOR_COPIES or not has_parallel):
        return "direct"
    return "distributed" if has_parallel else "multigrid"
