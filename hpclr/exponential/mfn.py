"""The exponential action by SLEPc's matrix-function solver, column by column.

    exp(τA) b ≈ ‖b‖ V exp(τH) e₁,  from the Arnoldi relation A V = V H + h v eₘᵀ.

"krylov" restarts Arnoldi and appends to H: Eiermann and Ernst, A restarted Krylov subspace method for the evaluation of
matrix functions, SIAM J. Numer. Anal. 44 (2006). "expokit" takes short steps in τ: Sidje, Expokit: a software package
for computing matrix exponentials, ACM Trans. Math. Softw. 24 (1998).

Both test the error against ‖b‖, not against the result, and Expokit does so per unit of time. So each column takes
steps of its own, over which it decays little, and time is measured in units of 1 / ‖A‖.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpclr.errors import InputError
from hpclr.exponential.base import TIGHTEST, Action, Exponential, Substeps, longest_step
from hpclr.linalg.block import Block, column_norms
from hpclr.linalg.sparse import petsc_matrix
from hpclr.parallel import profile
from hpclr.parallel.runtime import PETSc
from hpclr.solves.pencil import Pencil

MOST_ITERATIONS = 100  # restarts, or Expokit's steps; a shorter step is cheaper than more
MOST_DECAY = 1e-3  # in one step. Krylov takes a result that has all but vanished for converged, right or not
MOST_STIFFNESS = 3000  # τ‖A‖; a basis of m vectors sees the slow modes while this is a few times m²
MOST_PHASE = 30  # τ Im λ; restarted Arnoldi loses all digits to cancellation when one step spans many oscillations
SMALLEST_EXPOKIT_BASIS = 8  # its order is the size of its basis, and a lower one takes millions of steps


@dataclass(frozen=True)
class MFN(Exponential):
    """Applies the matrix exponential by SLEPc's Krylov solver MFN, one column at a time.

    Pass it as the `exponential` of `Lie` or `Strang`, or use it alone through `action`. PETSc options with the prefix
    ``-hpclr_``, such as ``-hpclr_mfn_ncv``, override its parameters.

    Parameters
    ----------
    tolerance : float
        The error of one application, relative to the result, in the Frobenius norm.
    solver : {"krylov", "expokit"}
        Restarted Arnoldi, or Expokit's time stepping. Expokit needs an assembled A, and any E must be diagonal.
    basis_size : int
        The number of Krylov vectors, at least 2. Expokit uses at least 8.

    Examples
    --------
    >>> flow = hpclr.MFN(1e-8, solver="expokit").action(np.diag([-1.0, -2.0]))
    >>> print(flow(1.0, np.ones(2)).round(4))  # exp(−1) and exp(−2)
    [0.3679 0.1353]
    """

    solver: str = "krylov"
    basis_size: int = 30
    name = "mfn"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver not in ("krylov", "expokit") or self.basis_size < 2:
            raise InputError("MFN's solver must be 'krylov' or 'expokit', and its basis_size at least 2")

    def bind(self, pencil: Pencil) -> Action:
        if self.solver == "expokit" and pencil.explicit is None:
            raise InputError("MFN's 'expokit' needs the entries of E⁻¹A; use 'krylov'")
        return _ColumnAction(self, pencil)


class _ColumnAction:
    """Collective, as are all methods."""

    def __init__(self, settings: MFN, pencil: Pencil) -> None:
        from slepc4py import SLEPc

        layout, explicit = pencil.layout, pencil.explicit
        radius = (pencil.gershgorin if explicit else pencil.box).radius
        self._rate = 2.0 ** round(math.log2(radius or 1))  # a power of two scales without rounding
        mat = petsc_matrix(layout, explicit.rows / self._rate) if explicit else _shell(pencil, self._rate)
        self._b, self._x = mat.createVecs()
        mfn = self._mfn = SLEPc.MFN().create(layout.team.comm)
        mfn.setOperator(mat)
        mfn.setType(settings.solver)
        mfn.setDimensions(settings.basis_size)
        mfn.getFN().setType(SLEPc.FN.Type.EXP)
        mfn.setTolerances(settings.tolerance, MOST_ITERATIONS)
        for prefix in (None, "hpclr_"):
            mfn.setOptionsPrefix(prefix)
            mfn.setFromOptions()
        self._tolerance, self._most_iterations = mfn.getTolerances()
        self._is_expokit = mfn.getType() == "expokit"
        basis_size = max(mfn.getDimensions(), SMALLEST_EXPOKIT_BASIS if self._is_expokit else 1)
        mfn.setDimensions(min(basis_size, layout.size))
        share = min(basis_size / MFN.basis_size, 1)  # the limits on a step are for the default basis
        box = pencil.box
        self._longest = longest_step(box.height / (MOST_PHASE * share), box.radius / (MOST_STIFFNESS * share**2))

    def __call__(self, tau: float, block: Block) -> Block:
        result = np.zeros(block.local.shape)
        for index in np.flatnonzero(column_norms(block)):
            steps = Substeps(self._attempt, self._tolerance, self._longest, recovers=True)
            result[:, [index]] = steps(tau, block.with_local(block.local[:, [index]])).local
        return block.with_local(result)

    def _attempt(self, tau: float, column: Block, tolerance: float) -> Block | None:
        mfn, time, norm = self._mfn, tau * self._rate, column.norm()
        absolute = max(MOST_DECAY * tolerance, TIGHTEST)
        mfn.setTolerances(absolute / max(time, 1) if self._is_expokit else absolute, self._most_iterations)
        mfn.getFN().setScale(time)
        self._b.array[:] = column.local[:, 0] / norm
        with profile.PRODUCT:
            mfn.solve(self._b, self._x)
        if mfn.getConvergedReason() <= 0 or not MOST_DECAY < self._x.norm() < np.inf:
            return None
        return column.with_local(norm * self._x.array_r[:, None])


class _Generator:
    """E⁻¹ A / rate, for PETSc."""

    def __init__(self, pencil: Pencil, rate: float) -> None:
        self._pencil, self._rate = pencil, rate

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = (self._pencil @ Block(self._pencil.layout, x.array_r[:, None] / self._rate)).local[:, 0]


def _shell(pencil: Pencil, rate: float) -> PETSc.Mat:
    sizes = (pencil.layout.local_size, pencil.layout.size)
    mat = PETSc.Mat().createPython((sizes, sizes), _Generator(pencil, rate), comm=pencil.layout.team.comm)
    mat.setUp()
    return mat
