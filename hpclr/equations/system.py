"""A linear system, as files and built-in models supply it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse

from hpclr.linalg.block import Block, Transposed
from hpclr.linalg.mats import sparse_rows
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Team


@dataclass(frozen=True)
class System:
    """E x' = A x + B u, y = C x + D u.

    A and E are PETSc `Mat`s; B and `C.T` are `Block`s, unless they are sparse with very many columns; D is an array.
    A matrix that the system lacks is None. `grid` is the shape in which a state is a picture, if it has one.
    """

    A: Any
    E: Any = None
    B: Any = None
    C: Any = None
    grid: tuple[int, ...] | None = None
    D: Any = None

    def gather(self) -> System:
        """Collective. The same system on every rank, with SciPy's sparse matrices for A and E, and arrays for B and C.

        Examples
        --------
        >>> hpclr.second_order(2, None, 8, 1, 1).gather().A.toarray().tolist()
        [[0.0, 1.0], [-8.0, 0.0]]
        """
        return replace(self, **{name: _whole(getattr(self, name)) for name in "AEBC"})


def _whole(matrix: Any) -> Any:
    if isinstance(matrix, ModalDamping):
        damping = scipy.sparse.block_diag([0 * scipy.sparse.csr_matrix(matrix.damping), matrix.damping], "csr")
        return _whole(matrix.assembled.to_petsc()) - damping
    if isinstance(matrix, PETSc.Mat):
        return scipy.sparse.vstack(Team.of(matrix.getComm()).gather(sparse_rows(matrix)), "csr")
    return matrix.gather() if isinstance(matrix, Block | Transposed) else matrix
