"""Solves with σ E − A for an A that is known only by its products, by PETSc's Krylov solvers.

The user's own solve, exact or not, is the preconditioner. A solve that does not converge still gives a direction.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpclr.linalg.block import Block, width
from hpclr.linalg.operators import Operator
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel import profile
from hpclr.parallel.runtime import PETSc
from hpclr.solves.base import BaseSolver
from hpclr.solves.ksp import iterate
from hpclr.solves.one_way import OneWaySolver
from hpclr.solves.pencil import Pencil
from hpclr.solves.second_order import SecondOrderSolver
from hpclr.solves.shifted import PolynomialSolver, ShiftedSolver

TOLERANCE = 1e-9  # rougher solves raise the rank of the basis's residual
MOST_ITERATIONS, RESTART = 1500, 40  # of GMRES, which may have a weak preconditioner or none


class _Shell:
    """A map of blocks as a PETSc matrix or preconditioner, whose vectors hold `count` columns row by row.

    An exception cannot pass through PETSc unharmed, so it is kept for the caller.
    """

    def __init__(self, action: Callable[[Block], Block], like: Block, count: int) -> None:
        self._action, self._like, self._count = action, like, count
        self.error: BaseException | None = None

    def mult(self, _: PETSc.Mat | PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array[:] = self._action(self._like.with_local(x.array_r.reshape(-1, self._count).copy())).local.ravel()
        except BaseException as error:
            self.error = error
            raise

    apply = mult


class IterativeSolver(BaseSolver):
    """Collective, as are all methods. As `ShiftedSolver`, for a pencil whose A is an `Operator`."""

    def __init__(self, pencil: Pencil, slots: int) -> None:
        assert isinstance(pencil.A, Operator)
        super().__init__(TOLERANCE)
        self._pencil, self._has_solve, self._slots = pencil, pencil.A.has_solve, slots
        self._recent: dict[complex, None] = {}
        self.factorisations = self.work = 0
        self.description = "fgmres with the operator's solve" if self._has_solve else "unpreconditioned Krylov"

    @property
    def poles(self) -> list[complex]:
        """The last `slots` poles, by ascending modulus. The user's solve may hold factorisations for them."""
        return sorted(list(self._recent)[-self._slots :], key=abs)

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        for pole in poles:
            self.factorisations += pole not in self.poles  # the user's solve may well need one
            self._recent = {other: None for other in self._recent if other != pole} | {pole: None}
        self.work += sum(map(width, blocks))
        with profile.SOLVE:
            return [self._solve(pole, block) for pole, block in zip(poles, blocks, strict=True)]

    def _solve(self, pole: complex, block: Block) -> Block:
        pencil = self._pencil.T if self._is_transposed else self._pencil
        A, layout, parts = pencil.A, block.layout, 2 if pole.imag else 1
        assert isinstance(A, Operator)
        # With this real pole, the preconditioned eigenvalues of a diffusion lie within a factor √2 of each other.
        real_pole = pole.real + abs(pole.imag)
        matrix = _Shell(lambda x: shifted_product(pencil, pole, x), block, parts)
        preconditioner = _Shell(lambda x: A.shifted_solve(real_pole, x), block, parts)
        sizes = (parts * layout.local_size, parts * layout.size)
        mat = PETSc.Mat().createPython((sizes, sizes), matrix, comm=layout.team.comm)
        mat.setUp()
        ksp = self._krylov_solver(mat, preconditioner, pencil.self_adjoint and not pole.imag)
        x, b = mat.createVecs()
        result = np.zeros((layout.local_size, parts, width(block)))
        try:
            for column in range(width(block)):
                b.array[::parts] = block.local[:, column]
                iterate(ksp, b, x, self._accuracy)
                result[:, :, column] = x.array_r.reshape(-1, parts)
        except Exception:
            if error := matrix.error or preconditioner.error:
                raise error from None
            raise
        return block.with_local(
            np.nan_to_num(result.reshape(layout.local_size, parts * width(block)), posinf=0, neginf=0)
        )

    def _krylov_solver(self, mat: PETSc.Mat, preconditioner: _Shell, is_symmetric: bool) -> PETSc.KSP:
        ksp = PETSc.KSP().create(mat.getComm())
        ksp.setOperators(mat)
        ksp.setType("fgmres" if self._has_solve else "minres" if is_symmetric else "lgmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=MOST_ITERATIONS)
        ksp.getPC().setType("python" if self._has_solve else "none")
        if self._has_solve:
            ksp.getPC().setPythonContext(preconditioner)
        return ksp


def real_form(matrix: np.ndarray) -> np.ndarray:
    """The real matrix that multiplies [Re x, Im x] from the right as the complex `matrix` multiplies x."""
    return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])


def shifted_product(pencil: Pencil, pole: complex, x: Block) -> Block:
    """Collective. (σ E − A) x. For a complex σ, x and the result hold the real and then the imaginary parts."""
    shifted = x @ real_form(pole * np.eye(width(x) // 2)) if pole.imag else x * pole.real
    return pencil.times_mass(shifted) - pencil.A @ x


DirectionSolver = PolynomialSolver | IterativeSolver


def direction_solver(pencil: Pencil, slots: int) -> DirectionSolver:
    """Collective. The best solver for σ E − A where rough solves will do, as they do to grow a basis."""
    if pencil.structure and not pencil.structure.damping_ratio:
        return SecondOrderSolver(pencil.structure, slots, exact=False)
    if pencil.symmetric_core:
        return OneWaySolver(pencil, slots, exact=False)
    if isinstance(pencil.A, SparseMatrix):
        return ShiftedSolver(pencil, slots, exact=False)
    return IterativeSolver(pencil, slots)
