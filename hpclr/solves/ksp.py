"""One sparse linear solver on one group of ranks, through PETSc's KSP."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import random_block
from hpclr.linalg.sparse import petsc_matrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc, has_package

PARALLEL_DIRECT = ("mumps", "superlu_dist")
FACTORISATIONS = ("cholesky", "lu")


@dataclass(frozen=True)
class Recipe:
    ksp: str
    pc: str
    package: str | None = None
    options: dict[str, Any] = field(default_factory=dict)


class _SuperLU:
    """A PETSc preconditioner for builds that have no LU with pivoting."""

    def setUp(self, pc: Any) -> None:
        import scipy.sparse.linalg

        starts, numbers, values = pc.getOperators()[1].getValuesCSR()
        try:
            self._solve = scipy.sparse.linalg.splu(
                scipy.sparse.csr_matrix((values, numbers, starts), shape=2 * [len(starts) - 1]).tocsc()
            ).solve
        except RuntimeError:  # exactly singular
            self._solve = lambda b: b * np.nan

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        x.array[:] = self._solve(b.array_r)


def direct_recipes(ranks: int, symmetric: bool) -> Iterator[Recipe]:
    """The factorisations that this PETSc has, the fastest first."""
    if ranks == 1:
        if symmetric and has_package("suitesparse"):
            # CHOLMOD's default also tries METIS, which on 2-D meshes takes longer than it saves.
            # L Lᵀ, unlike its L D Lᵀ without pivoting, fails on an indefinite matrix.
            yield Recipe("preonly", "cholesky", "cholmod", {"mat_cholmod_nmethods": 2, "mat_cholmod_final_ll": 1})
        if has_package("suitesparse"):
            yield Recipe("preonly", "lu", "umfpack")
    # SuperLU_DIST ends the process on some singular matrices, so it serves only where nothing else can.
    for package in [name for name in PARALLEL_DIRECT if has_package(name) and (ranks > 1 or name == "mumps")][:1]:
        workspace = {"mat_mumps_icntl_14": 60} if package == "mumps" else {}
        if symmetric and package == "mumps":
            yield Recipe("preonly", "cholesky", package, workspace)
        yield Recipe("preonly", "lu", package, workspace)
    if ranks == 1:
        yield Recipe("preonly", "cholesky" if symmetric else "lu", "petsc", {"pc_factor_mat_ordering_type": "nd"})
        yield Recipe("preonly", "python")


def multigrid_recipes(symmetric: bool) -> Iterator[Recipe]:
    # hypre's classical coarsening fills in heavily in 3-D; these settings keep the hierarchy small.
    lean = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
    for method in ("cg", "gmres") if symmetric else ("gmres",):
        if has_package("hypre"):
            yield Recipe(method, "hypre", None, {f"pc_hypre_boomeramg_{name}": value for name, value in lean.items()})
        yield Recipe(method, "gamg")


def user_option(prefix: str, name: str) -> str | None:
    options = PETSc.Options()
    return options.getString(prefix + name, "") or options.getString(name, "") or None


class GroupSolver:
    """Solves with one matrix at a time. All methods are collective over `layout`'s ranks."""

    def __init__(self, layout: Layout, prefix: str, exact: bool = False) -> None:
        self._layout, self._prefix, self._exact = layout, prefix, exact
        self._ksp: Any = None
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        self.description = ""

    def set_matrix(self, rows: Any, recipes: Iterator[Recipe]) -> bool:
        """Set up the first recipe that solves a test system accurately. False if none does."""
        with profile.FACTORISE:
            if self._layout.team.any(not np.diff(rows.indptr).all()):  # an empty row
                return False
            if self._refactorise(rows):
                return True
            mat = petsc_matrix(self._layout, rows)
            self._pattern = (rows.indptr, rows.indices)
            for recipe in recipes:
                if self._build(mat, recipe):
                    return True
            self._ksp = None
            return False

    def _refactorise(self, rows: Any) -> bool:
        """New values in the old pattern keep the ordering and the symbolic factorisation."""
        if self._ksp is None or self._pattern is None:
            return False
        rows.sum_duplicates()
        if self._layout.team.any(not all(map(np.array_equal, self._pattern, (rows.indptr, rows.indices)))):
            return False
        mat = self._ksp.getOperators()[0]
        mat.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        mat.assemble()
        return self._passes_test()

    def _build(self, mat: Any, recipe: Recipe) -> bool:
        ksp = self._ksp = PETSc.KSP().create(self._layout.team.comm)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, recipe.pc == "cholesky" or recipe.ksp == "cg")
        ksp.setOperators(mat)
        chosen_pc = user_option(self._prefix, "pc_type")
        ksp.setType(recipe.ksp if chosen_pc is None else "preonly" if chosen_pc in FACTORISATIONS else "gmres")
        ksp.setTolerances(rtol=1e-10, atol=0, max_it=2000 if chosen_pc else 300)
        pc = ksp.getPC()
        pc.setType(recipe.pc)
        if recipe.package:
            pc.setFactorSolverType(recipe.package)
        if recipe.pc == "python":
            pc.setPythonContext(_SuperLU())
        options = PETSc.Options(self._prefix)
        defaults = [name for name in recipe.options if not chosen_pc and name not in options]
        try:
            for name in defaults:
                options[name] = recipe.options[name]
            self._read_options()
            return self._passes_test()
        finally:
            for name in defaults:
                del options[name]

    def _read_options(self) -> None:
        try:
            self._ksp.setFromOptions()  # first without the prefix, so that a plain -ksp_type counts too
            if self._exact:
                self._ksp.setTolerances(rtol=1e-13, atol=0)
            self._ksp.setOptionsPrefix(self._prefix)
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"PETSc rejects the linear solver's options: {cause or error}") from error

    def _passes_test(self) -> bool:
        """Solvers report singular or indefinite matrices unevenly; a residual does not."""
        ksp, mat = self._ksp, self._ksp.getOperators()[0]
        x, b = mat.createVecs()
        b.array[:] = random_block(self._layout, 1, seed=2).local[:, 0]
        try:
            ksp.solve(b, x)
            failed = ksp.getConvergedReason() <= 0
        except PETSc.Error:
            failed = True
        if self._layout.team.any(failed):
            return False
        pc, residual = ksp.getPC(), b.duplicate()
        mat.mult(x, residual)
        residual.axpy(-1, b)
        is_direct = ksp.getType() == "preonly"
        name = pc.getFactorSolverType() if pc.getType() in FACTORISATIONS else pc.getType()
        self.description = f"{name} {pc.getType()}" if is_direct else f"{ksp.getType()} with {name}"
        allowed = 1e-11 if is_direct or self._exact else 1e3 * ksp.getTolerances()[0]
        return bool(residual.norm() <= allowed * (b.norm() + mat.norm(PETSc.NormType.INFINITY) * x.norm()) < np.inf)

    def solve(self, local: np.ndarray) -> np.ndarray:
        """NaN marks a solve that did not converge."""
        ksp, layout = self._ksp, self._layout
        result = np.empty(local.shape, order="F")
        if local.shape[1] == 0:
            return result
        with profile.SOLVE:
            if ksp.getType() == "preonly" and ksp.getPC().getType() in FACTORISATIONS:
                sizes = ((layout.local_size, layout.size), (None, local.shape[1]))
                arrays = (np.asfortranarray(local), result)
                B, X = (PETSc.Mat().createDense(sizes, array=a.ravel("F"), comm=layout.team.comm) for a in arrays)
                ksp.getPC().matApply(B, X)
                B.destroy(), X.destroy()
                return result
            x, b = ksp.getOperators()[0].createVecs()
            for column in range(local.shape[1]):
                b.array[:] = local[:, column]
                ksp.solve(b, x)
                result[:, column] = x.array_r if ksp.getConvergedReason() > 0 else np.nan
            x.destroy(), b.destroy()
        return result
