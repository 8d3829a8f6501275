"""The interpolations between the levels, by PETSc's smoothed aggregation.

Vaněk, Mandel and Brezina, Computing 56 (1996).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hpclr.errors import Error, is_out_of_memory
from hpclr.linalg.block import Block, column_norms
from hpclr.linalg.mats import local_rows
from hpclr.linalg.sparse import SparseMatrix, petsc_matrix
from hpclr.parallel.runtime import PETSc
from hpclr.solves.ksp import rejected
from hpclr.solves.options import solver_options

COARSEST = 600  # unknowns; a dense inverse of this order costs little, and copes with any pole
OPTIONS = {
    "pc_gamg_aggressive_coarsening": 10,  # levels; otherwise the second fills in, and doubles the time of the set-up
    "pc_gamg_threshold": 0.01,  # weaker couplings, as across the layers of a material, make no aggregates
    "pc_gamg_threshold_scale": 0.0,  # coarser levels have many small entries that do count
    "mg_levels_ksp_type": "richardson",  # GAMG's own cycle is never run, so it is set up as cheaply as can be
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class _NoCoarsening(Error):
    """GAMG has failed."""


def smooth_vector(matrix: SparseMatrix) -> Block:
    """Collective. A vector that a symmetric matrix nearly annihilates, for the coarse levels to reproduce.

    That is a constant or, if each unknown has a unit of its own, the inverse square root of the diagonal.
    """
    diagonal = matrix.diagonal()[:, None]
    candidates = Block(matrix.layout, np.hstack([np.ones_like(diagonal), diagonal**-0.5]))
    images = (matrix @ candidates) * diagonal**-0.5
    shares = column_norms(images) / column_norms(candidates * np.sqrt(diagonal))
    return candidates.with_local(candidates.local[:, [int(matrix.layout.team.agree(shares[1] < shares[0] / 2))]])


def interpolations(matrix: SparseMatrix, smooth: Block, prefix: str) -> list[tuple[scipy.sparse.csr_matrix, int]]:
    """Collective. For each level, finest first, this rank's rows of the interpolation and number of coarse unknowns.

    All of them reproduce the `smooth` vectors. There are none if the matrix has no strong couplings.
    """
    if matrix.layout.size <= COARSEST:
        return []
    comm, mat = matrix.layout.team.comm, petsc_matrix(matrix.layout, matrix.rows, smooth)
    mat.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(comm)
    try:
        # An error on one rank alone must not let it go on, while the others wait inside PETSc.
        with matrix.layout.team.together():
            _set_up(pc, mat, prefix)
        found = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
        steps = [(local_rows(P), P.getLocalSize()[1]) for P in found]
    except _NoCoarsening:  # sweeps alone are then tried, and give way to another solver if they fail
        steps = []
    pc.destroy(), mat.destroy()
    return steps


def _set_up(pc: PETSc.PC, mat: PETSc.Mat, prefix: str) -> None:
    with solver_options(prefix, {"pc_gamg_coarse_eq_limit": COARSEST, **OPTIONS}, {}) as used_prefix:
        pc.setOptionsPrefix(used_prefix or None)
        pc.setType("gamg")
        pc.setOperators(mat)
        try:
            pc.setFromOptions()
        except PETSc.Error as error:
            raise rejected(error) from error
        try:
            pc.setUp()
        except PETSc.Error as error:
            if is_out_of_memory(error):
                raise
            raise _NoCoarsening(f"GAMG failed on the matrix: {str(error).splitlines()[-1]}") from error
