"""Which of PETSc's linear solvers to try, and in which order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse.linalg

from hpclr.parallel.runtime import PETSc, has_package

PARALLEL_DIRECT = ("mumps", "superlu_dist")
FACTORISATIONS = ("cholesky", "lu")
# The packages for which PETSc implements MatSolveTranspose. SuperLU_DIST is not among them.
TRANSPOSING = ("petsc", "umfpack", "mumps", "klu", "superlu", "mkl_pardiso", "mkl_cpardiso")
# These hold for a package also where the user has chosen it.
PACKAGE_OPTIONS = {
    "mat_cholmod_nmethods": 2,  # the default also tries METIS, which on 2-D meshes takes longer than it saves
    "mat_cholmod_final_ll": 1,  # L Lᵀ fails on an indefinite matrix, where L D Lᵀ would go on without pivoting
    "mat_cholmod_final_asis": 0,  # or PETSc does not read final_ll
    "mat_cholmod_print": 0,  # or that failure is printed to standard output
    "mat_umfpack_prl": 0,  # the same for its lack of memory
    "mat_mumps_icntl_14": 60,  # the percentage of workspace beyond MUMPS's estimate, for delayed pivots
}


@dataclass(frozen=True)
class Recipe:
    """One of PETSc's solvers: its KSP and PC types, the package that factorises, and defaults for its options."""

    ksp: str
    pc: str
    package: str | None = None
    options: dict[str, object] = field(default_factory=dict)

    @property
    def is_last_resort(self) -> bool:
        """Whether it needs more time and memory than the external packages, and serves only where those fail."""
        return self.package == "petsc" or self.pc == "python"


class SuperLU:
    """SciPy's LU as a PETSc preconditioner, for builds of PETSc that have no LU with pivoting."""

    def setUp(self, pc: PETSc.PC) -> None:
        starts, numbers, values = pc.getOperators()[1].getValuesCSR()
        try:
            self._solve = scipy.sparse.linalg.splu(
                scipy.sparse.csr_matrix((values, numbers, starts), shape=2 * [len(starts) - 1]).tocsc()
            ).solve
        except RuntimeError:  # exactly singular
            self._solve = lambda b, trans="N": b * np.nan

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array[:] = self._solve(b.array_r)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array[:] = self._solve(b.array_r, "T")


def direct_recipes(ranks: int, symmetric: bool) -> Iterator[Recipe]:
    """The factorisations that this PETSc has, the fastest first."""
    if ranks == 1:
        if symmetric and has_package("suitesparse"):
            yield Recipe("preonly", "cholesky", "cholmod")
        if has_package("suitesparse"):
            yield Recipe("preonly", "lu", "umfpack")
    # SuperLU_DIST ends the process on some singular matrices, so it serves only where nothing else can.
    for package in [name for name in PARALLEL_DIRECT if has_package(name) and (ranks > 1 or name == "mumps")][:1]:
        if symmetric and package == "mumps":
            yield Recipe("preonly", "cholesky", package)
        yield Recipe("preonly", "lu", package)
    if ranks == 1:
        yield Recipe("preonly", "cholesky" if symmetric else "lu", "petsc", {"pc_factor_mat_ordering_type": "nd"})
        yield Recipe("preonly", "python")


def multigrid_recipes(symmetric: bool) -> Iterator[Recipe]:
    """Krylov methods with the algebraic multigrid that this PETSc has, the fastest first."""
    # hypre's classical coarsening fills in heavily in 3-D; these settings keep the hierarchy small.
    lean = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
    for method in ("cg", "gmres") if symmetric else ("gmres",):
        if has_package("hypre"):
            yield Recipe(method, "hypre", None, {f"pc_hypre_boomeramg_{name}": value for name, value in lean.items()})
        yield Recipe(method, "gamg")
