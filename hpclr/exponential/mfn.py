"""The exponential action by SLEPc's matrix-function solver, column by column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpclr.errors import InputError
from hpclr.exponential.base import Action, Exponential, Substeps
from hpclr.linalg.block import Block, column_norms
from hpclr.parallel import profile
from hpclr.parallel.runtime import PETSc
from hpclr.solves.pencil import Pencil


@dataclass(frozen=True)
class MFN(Exponential):
    """SLEPc's MFN with `solver` "krylov" or "expokit" and a basis of `basis_size` vectors.

    PETSc options with the prefix `-hpclr_` (`-hpclr_mfn_ncv` …) override these.
    """

    solver: str = "krylov"
    basis_size: int = 30
    name = "mfn"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver not in ("krylov", "expokit") or self.basis_size < 2:
            raise InputError("MFN's solver must be 'krylov' or 'expokit', and its basis_size at least 2")

    def _bind(self, pencil: Pencil) -> Action:
        from slepc4py import SLEPc

        if self.solver == "expokit" and pencil.explicit is None:
            raise InputError("MFN's 'expokit' needs the entries of E⁻¹A; use 'krylov'")
        layout = pencil.layout
        mat = pencil.explicit.to_petsc() if pencil.explicit else _shell(pencil)
        b, x = mat.createVecs()
        mfn = SLEPc.MFN().create(layout.team.comm)
        mfn.setOperator(mat)
        mfn.setType(self.solver)
        mfn.setDimensions(min(self.basis_size, layout.size))
        mfn.getFN().setType(SLEPc.FN.Type.EXP)
        mfn.setTolerances(self.tolerance, 100)
        for prefix in (None, "hpclr_"):
            mfn.setOptionsPrefix(prefix)
            mfn.setFromOptions()

        def attempt(tau: float, block: Block, tolerance: float) -> Block | None:
            mfn.getFN().setScale(tau)
            result, norms = np.zeros(block.local.shape), column_norms(block)
            for column in np.flatnonzero(norms):
                b.array[:] = block.local[:, column] / norms[column]
                with profile.PRODUCT:
                    mfn.solve(b, x)
                if mfn.getConvergedReason() <= 0:
                    return None
                result[:, column] = x.array_r * norms[column]
            # MFN's test is absolute. It takes a result that has all but vanished for converged, right or not.
            return block.with_local(result) if block.with_local(result).norm() > 1e-4 * block.norm() else None

        # Restarted Arnoldi loses all digits to cancellation when one step spans many oscillations.
        return Substeps(attempt, self.tolerance, 1 / max(pencil.box.height / 30, pencil.box.radius / 3000, 1e-300))


class _Generator:
    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        y.array[:] = (self._pencil @ Block(self._pencil.layout, x.array_r[:, None].copy())).local[:, 0]


def _shell(pencil: Pencil) -> Any:
    sizes = (pencil.layout.local_size, pencil.layout.size)
    mat = PETSc.Mat().createPython((sizes, sizes), _Generator(pencil), comm=pencil.layout.team.comm)
    mat.setUp()
    return mat
