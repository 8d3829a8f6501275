"""One sparse linear solver on one group of ranks, through PETSc's KSP."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np
import scipy.sparse

from hpclr.errors import Error, InputError, is_out_of_memory
from hpclr.linalg.block import random_block
from hpclr.linalg.sparse import petsc_matrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc
from hpclr.solves.accuracy import EXACT_BACKWARD_ERROR, EXACT_RTOL, ROUGH_RTOL, backward_error, row_norms
from hpclr.solves.options import solver_options, user_option
from hpclr.solves.recipes import FACTORISATIONS, PACKAGE_OPTIONS, TRANSPOSING, Recipe, SuperLU

ROUGH_SLACK = 1e3  # an iteration stops on the preconditioned residual, which can be far below the true one
MOST_ITERATIONS = 300  # multigrid that needs more does not suit the matrix
MOST_USER_ITERATIONS = 2000  # the user's preconditioner may be a weak one

# Percentages beyond MUMPS's estimate, which does not foresee delayed pivots.
LARGER_WORKSPACES = (250, 1000, 4000, 16000)
# MUMPS's INFOG(1) where ICNTL(14) is too small, and where an allocation fails or ICNTL(23) forbids it.
MUMPS_SMALL_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
MUMPS_NO_MEMORY = (-5, -7, -13, -19)
PETSC_ERR_ARG_UNKNOWN_TYPE = 86


class OutOfMemory(Error):
    """A factorisation did not fit."""


class GroupSolver:
    """Collective over `layout`'s ranks, as are all methods. Solves with one real matrix at a time.

    It reads PETSc's options with `prefix`. If it is `exact`, its solutions are part of the answer, and so an iteration
    must be as accurate as factors are.
    """

    def __init__(self, layout: Layout, prefix: str, exact: bool = False) -> None:
        self._layout, self._prefix, self._exact = layout, prefix, exact
        self._ksp: PETSc.KSP = None
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        self._row_norms = np.zeros(0)
        self._recipe_options: dict[str, object] = {}
        self._workspace = 0  # MUMPS's, once it has had to grow
        self._shortage = ""  # who ran out of memory on this matrix
        self._lacks_memory = False  # an allocation has failed
        self.description = ""

    def set_matrix(self, rows: scipy.sparse.csr_matrix, recipes: Iterator[Recipe]) -> bool:
        """Set up the first recipe that solves a test system accurately.

        False if none does. But if one lacked memory, that says nothing about the matrix, and is raised.
        """
        with profile.FACTORISE:
            rows.sum_duplicates()
            self._row_norms, self._shortage = row_norms(rows), ""
            self._lacks_memory = False
            if self._layout.team.any(not self._row_norms.all()):
                return False
            if self._refactorise(rows):
                return True
            mat = petsc_matrix(self._layout, rows)
            self._pattern = (rows.indptr, rows.indices)
            if any(self._try(mat, recipe) for recipe in recipes):
                return True
            self._ksp = None
            if self._shortage:
                raise OutOfMemory(
                    f"{self._shortage} ran out of memory while factorising a matrix with {self._layout.size:,} rows; "
                    "use more memory or more nodes, or try -hpclr_solver multigrid"
                )
            return False

    def _refactorise(self, rows: scipy.sparse.csr_matrix) -> bool:
        """Whether the last solver passes the test with these values. It keeps its ordering and symbolic factors."""
        if self._ksp is None or self._pattern is None:
            return False
        if self._layout.team.any(not all(map(np.array_equal, self._pattern, (rows.indptr, rows.indices)))):
            return False
        mat = self._ksp.getOperators()[0]
        mat.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        mat.assemble()
        with self._options():
            return self._passes_test()

    def _try(self, mat: PETSc.Mat, recipe: Recipe) -> bool:
        """Whether the recipe passes the test. MUMPS gets more workspace for as long as it asks for that."""
        if self._lacks_memory and recipe.is_last_resort:  # it would need more, and take minutes to find that out
            return False
        while not self._build(mat, recipe):
            status, workspace = self._mumps_status()
            larger = [percentage for percentage in LARGER_WORKSPACES if percentage > max(workspace, self._workspace)]
            if status in MUMPS_SMALL_WORKSPACE and larger:
                self._workspace = larger[0]
                self._ksp.destroy()  # now, because its memory is needed
                continue
            if status in MUMPS_SMALL_WORKSPACE + MUMPS_NO_MEMORY:
                self._shortage = f"MUMPS (INFOG(1) = {status})"
            return False
        return True

    def _mumps_status(self) -> tuple[int, int]:
        """INFOG(1) and ICNTL(14) of the last factorisation; zeros if it was not by MUMPS."""
        pc = self._ksp.getPC()
        if pc.getType() not in FACTORISATIONS or pc.getFactorSolverType() != "mumps":
            return 0, 0
        try:
            factor = pc.getFactorMatrix()
        except PETSc.Error:  # this PETSc has no MUMPS
            return 0, 0
        return factor.getMumpsInfog(1), factor.getMumpsIcntl(14)

    def _options(self) -> AbstractContextManager[str]:
        forced = {"mat_mumps_icntl_14": self._workspace} if self._workspace else {}
        return solver_options(self._prefix, {**PACKAGE_OPTIONS, **self._recipe_options}, forced)

    def _build(self, mat: PETSc.Mat, recipe: Recipe) -> bool:
        chosen_pc = user_option(self._prefix, "pc_type")
        self._recipe_options = {} if chosen_pc else recipe.options
        # Plain tolerances are meant for rough solves. Only those with the prefix may loosen an exact one.
        own = PETSc.Options(self._prefix)
        exact_tolerances = own.getReal("ksp_rtol", EXACT_RTOL), own.getReal("ksp_atol", 0.0)
        with self._options() as prefix:
            ksp = self._ksp = PETSc.KSP().create(self._layout.team.comm)
            ksp.setOptionsPrefix(prefix or None)  # first of all: a factor keeps the prefix that it was made with
            ksp.setOperators(mat)
            ksp.setType(recipe.ksp if chosen_pc is None else "preonly" if chosen_pc in FACTORISATIONS else "gmres")
            ksp.setTolerances(rtol=ROUGH_RTOL, atol=0, max_it=MOST_USER_ITERATIONS if chosen_pc else MOST_ITERATIONS)
            pc = ksp.getPC()
            pc.setType(recipe.pc)
            if recipe.package:
                pc.setFactorSolverType(recipe.package)
            if recipe.pc == "python":
                pc.setPythonContext(SuperLU())
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise rejected(error) from error
            if self._exact:
                ksp.setTolerances(*exact_tolerances)
            return self._passes_test()

    def _passes_test(self) -> bool:
        """Solve for a random right side, which also sets the solver up, and judge it as `accuracy.py` describes."""
        ksp, mat, team = self._ksp, self._ksp.getOperators()[0], self._layout.team
        x, b = mat.createVecs()
        b.array[:] = random_block(self._layout, 1, seed=2).local[:, 0]
        out_of_memory = False
        try:
            ksp.solve(b, x)
            failed = ksp.getConvergedReason() <= 0
        except PETSc.Error as error:
            if error.ierr == PETSC_ERR_ARG_UNKNOWN_TYPE:  # of an inner solver
                raise rejected(error) from error
            failed, out_of_memory = True, is_out_of_memory(error)
        if team.any(failed):
            if team.any(out_of_memory):
                self._shortage, self._lacks_memory = "PETSc", True
            return False
        pc, is_direct = ksp.getPC(), ksp.getType() == "preonly"
        name = pc.getFactorSolverType() if pc.getType() in FACTORISATIONS else pc.getType()
        self.description = f"{name} {pc.getType()}" if is_direct else f"{ksp.getType()} with {name}"
        allowed = EXACT_BACKWARD_ERROR if is_direct or self._exact else ROUGH_SLACK * ksp.getTolerances()[0]
        product = b.duplicate()
        mat.mult(x, product)
        return backward_error(team, self._row_norms, product.array_r, b.array_r, x.array_r) <= allowed

    def is_definite(self) -> bool:
        """Whether the matrix is proved positive definite, by a Cholesky factor with no negative pivot."""
        pc = self._ksp.getPC()
        if self._ksp.getType() != "preonly" or pc.getType() != "cholesky":
            return False
        if pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix().getMumpsInfog(12) == 0
        return pc.getFactorSolverType() == "cholmod" or pc.getFactorMatrix().getInertia()[0] == 0

    @property
    def has_transpose(self) -> bool:
        """Whether it holds factors that also solve with the transposed matrix.

        An iteration does not count: petsc4py cannot ask if a preconditioner has a transpose, and to try one that has
        none leaves the KSP unusable.
        """
        pc = self._ksp.getPC()
        has_factors = pc.getType() == "python" or (pc.getType() == "lu" and pc.getFactorSolverType() in TRANSPOSING)
        return has_factors and self._ksp.getType() == "preonly"

    def solve(self, local: np.ndarray, accuracy: float = ROUGH_RTOL, transposed: bool = False) -> np.ndarray:
        """NaN marks a solve that did not converge. See `iterate` for `accuracy`, and `has_transpose`."""
        ksp, pc = self._ksp, self._ksp.getPC()
        result = np.empty(local.shape, order="F")
        if local.shape[1] == 0:
            return result
        with profile.SOLVE:
            has_factors = ksp.getType() == "preonly" and pc.getType() in FACTORISATIONS
            if has_factors and (not transposed or pc.getFactorSolverType() == "mumps"):
                self._solve_block(local, result, transposed)
                return result
            x, b = ksp.getOperators()[0].createVecs()
            for column in range(local.shape[1]):
                b.array[:] = local[:, column]
                if transposed:
                    pc.applyTranspose(b, x)
                result[:, column] = x.array_r if transposed or iterate(ksp, b, x, accuracy) else np.nan
            x.destroy(), b.destroy()
        return result

    def _solve_block(self, local: np.ndarray, result: np.ndarray, transposed: bool) -> None:
        """All columns at once. petsc4py has no transposed solve for a block, but MUMPS has a switch, ICNTL(9)."""
        pc, layout = self._ksp.getPC(), self._layout
        sizes = ((layout.local_size, layout.size), (None, local.shape[1]))
        arrays = (np.asfortranarray(local), result)
        B, X = (PETSc.Mat().createDense(sizes, array=a.ravel("F"), comm=layout.team.comm) for a in arrays)
        if transposed:
            pc.getFactorMatrix().setMumpsIcntl(9, 0)
        try:
            pc.matApply(B, X)
        finally:
            if transposed:
                pc.getFactorMatrix().setMumpsIcntl(9, 1)
        B.destroy(), X.destroy()


def iterate(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, accuracy: float) -> bool:
    """Collective. Solve into x, and return whether the solver met its own tolerance.

    An `accuracy` finer than a rough solve's takes one step of iterative refinement. That starts from the true residual,
    and so ends at rounding errors where a tighter tolerance might never be met.
    """
    ksp.solve(b, x)
    has_converged, own = ksp.getConvergedReason() > 0, ksp.getTolerances()[0]
    if has_converged and accuracy < min(own, ROUGH_RTOL):
        residual, correction = b.duplicate(), x.duplicate()
        ksp.getOperators()[0].mult(x, residual)
        residual.aypx(-1.0, b)
        ksp.setTolerances(rtol=max(accuracy / own, own))
        ksp.solve(residual, correction)
        ksp.setTolerances(rtol=own)
        if ksp.getConvergedReason() > 0:
            x.axpy(1.0, correction)
        residual.destroy(), correction.destroy()
    return bool(has_converged)


def rejected(error: Exception) -> InputError:
    """PETSc's complaint about an option, as an error for the user."""
    cause = str(error).splitlines()[-1].partition("] ")[2]
    return InputError(f"PETSc rejects the linear solver's options: {cause or error}")
