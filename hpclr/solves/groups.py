"""Split the ranks into groups, each of which holds its own copy of a matrix and factorises it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix, move_sparse_rows
from hpclr.parallel.layout import Layout, even_offsets, move_rows
from hpclr.solves.recipes import Recipe, direct_recipes, multigrid_recipes

FEWEST_RANKS_A_GROUP = 4  # a parallel factorisation on fewer gains too little over a serial one


class Groups:
    """Collective. Which ranks solve with which of `jobs` matrices with this layout, for each kind of `solver`:

    - "direct": one rank a group. That is fastest, but each such rank holds a whole matrix and its factor.
    - "distributed": groups of several ranks with a parallel factorisation.
    - "multigrid": one group of all ranks; memory is proportional to a rank's rows.
    """

    def __init__(self, layout: Layout, jobs: int, solver: str) -> None:
        team = self.team = layout.team  # of all groups together
        self._source, self.solver = layout, solver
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
            offsets = layout.offsets if last - first == team.size else even_offsets(layout.size, last - first)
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
        """Move a block to that group. Ranks outside it get no rows."""
        return move_rows(self._source.team, block.local, self._source.ranges, self._ranges_of(group))

    def receive(self, local: np.ndarray, group: int) -> Block:
        """The reverse of `send`."""
        return Block(self._source, move_rows(self._source.team, local, self._ranges_of(group), self._source.ranges))

    def _ranges_of(self, group: int) -> np.ndarray:
        return self._ranges * (self._group_of == group)[:, None]
