"""One matrix, factorised once, of which several groups of ranks may each solve for a share of a block's columns."""

from __future__ import annotations

from dataclasses import replace

import scipy.sparse

from hpclr.linalg.block import Block, columns, join, width
from hpclr.linalg.graph import matched_rows
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.layout import even_offsets
from hpclr.solves.choice import MOST_COPIES, Choice
from hpclr.solves.groups import Groups
from hpclr.solves.ksp import GroupSolver

PREFIX = "hpclr_mass_"
SHARED_FROM = 1000  # unknowns; below this, two messages a group and solve cost more than the solves
# With the usual thresholds, which favour sparsity, a saddle point loses two or three digits.
STRICT_PIVOTS: dict[str, object] = {
    "mat_umfpack_pivot_tolerance": 0.9,
    "mat_umfpack_sym_pivot_tolerance": 0.1,
    "mat_mumps_cntl_1": 0.1,
}


class SharedSolver:
    """Collective, as are all methods. Solves with one matrix, once `factorise` has been called.

    Up to `most_copies` groups of ranks each hold its factors. One that `is_saddle` gets strict pivoting.
    """

    def __init__(self, matrix: SparseMatrix, is_saddle: bool = False, most_copies: int = MOST_COPIES) -> None:
        self._is_saddle = is_saddle
        self._matrix, self._team = matrix, matrix.layout.team
        copies = 1 if matrix.layout.size < SHARED_FROM else min(self._team.size, most_copies)
        self.choice = Choice(matrix, copies, PREFIX)
        self._groups = Groups(matrix.layout, copies, self.choice.factorisation or "multigrid")
        self._solver = GroupSolver(self._groups.layout, PREFIX, exact=True)

    def factorise(self, definite: bool) -> bool:
        """Set up a solver in each group, and return whether all passed the test of `accuracy.py`."""
        groups = self._groups
        rows = groups.copy_of(self._matrix)
        # PETSc's own LU does not pivot. On a nearly singular saddle point it can pass the test, and still be useless.
        recipes = (
            replace(recipe, options=recipe.options | STRICT_PIVOTS) if self._is_saddle else recipe
            for recipe in groups.recipes(definite)
            if not (self._is_saddle and recipe.package == "petsc")
        )
        with self._team.together():
            failed = groups.mine < groups.count and (_lacks_pivots(rows) or not self._solver.set_matrix(rows, recipes))
        return not self._team.any(failed)

    def solve(self, block: Block) -> Block:
        groups = self._groups
        if self._team.size == 1:
            return block.with_local(self._solver.solve(block.local))
        cuts = even_offsets(width(block), groups.count)
        shares = [groups.send(columns(block, slice(cuts[g], cuts[g + 1])), g) for g in range(groups.count)]
        if groups.mine < groups.count:
            shares[groups.mine] = self._solver.solve(shares[groups.mine])
        return join([groups.receive(share, group) for group, share in enumerate(shares)])


def _lacks_pivots(rows: scipy.sparse.csr_matrix) -> bool:
    """Whether a whole matrix is singular by its pattern alone, on which a serial factorisation can crash."""
    size = rows.shape[1]
    return rows.shape[0] == size and not rows.diagonal().all() and matched_rows(rows).min() < 0
