"""Prove a large symmetric matrix definite: by a Cholesky factor or, where that would cost too much, by CG."""

from __future__ import annotations

import itertools

from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.backends import PREFIX
from hpclr.solves.choice import Choice
from hpclr.solves.conjugate_gradients import conjugate_gradients, random_right_side
from hpclr.solves.groups import Groups
from hpclr.solves.ksp import GroupSolver
from hpclr.solves.smoother import Smoother

CHANCE = 1e-4  # the probability that the random probe all but misses a negative direction, so that CG converges


def is_proved_definite(matrix: SparseMatrix) -> bool:
    """Collective. Whether a symmetric matrix is proved positive definite.

    False also where no proof is within reach, as with the user's own choice of a factorisation.
    """
    team = matrix.layout.team
    if team.any((matrix.diagonal() <= 0).any()):
        return False
    if (kind := Choice(matrix, 1, PREFIX).first) == "multigrid":
        probe, rtol = random_right_side(matrix), CHANCE / matrix.layout.size**0.5
        return conjugate_gradients(matrix, Smoother([matrix]), probe, rtol=rtol) is not None
    groups = Groups(matrix.layout, 1, kind)
    rows, solver = groups.copy_of(matrix), GroupSolver(groups.layout, PREFIX, exact=True)
    recipes = itertools.islice((recipe for recipe in groups.recipes(True) if recipe.pc == "cholesky"), 1)
    with team.together():
        failed = groups.mine < groups.count and not (solver.set_matrix(rows, recipes) and solver.is_definite())
    return not team.any(failed)
