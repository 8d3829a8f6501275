"""M q'' + D q' + K q = B u as a first-order system for x = [q; q']."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from hpclr.equations.control import WIDEST_BASIS
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.linalg.block import Block, FactorLike, Transposed, as_block, is_number, real_array
from hpclr.linalg.mats import dense_rows
from hpclr.linalg.operators import MatrixLike, as_matrix, is_function_of_time
from hpclr.linalg.sparse import SparseMatrix, identity_rows, move_sparse_rows, petsc_matrix
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Comm, Team


def second_order(
    M: MatrixLike,
    D: MatrixLike | None,
    K: MatrixLike,
    B: FactorLike | None,
    C: FactorLike | Transposed | None = None,
    *,
    rayleigh: ArrayLike | None = None,
    comm: Comm = None,
) -> System:
    """Collective. M q'' + D q' + K q = B u as a system for x = [q; q'], of which each rank assembles its own rows.

    Parameters
    ----------
    M, D, K : matrix
        Mass, damping and stiffness: n × n, assembled and constant. A number is that multiple of the identity, and D may
        be None. Multigrid takes the rigid-body modes from the near null space of a PETSc K.
    B : factor
        n × m.
    C : factor, optional
        With n columns it measures q, and with 2n columns x.
    rayleigh : pair of numbers, optional
        (α, β) adds α M + β K to D.
    comm : communicator, optional
        The ranks that share the system, unless a distributed matrix sets them; by default all.

    Returns
    -------
    System
        With `E` = diag(I, M), `A` = [0, I; −K, −D], `B` = [0; B] and `C`.

    Examples
    --------
    >>> spring = hpclr.second_order(2, None, 8, 1, 1, rayleigh=(0.5, 0))
    >>> hpclr.lqr(spring.A, spring.B, spring.C, E=spring.E, Q=36, T=np.inf).gain().round(4).tolist()
    [[2.0, 2.0]]
    """
    given = {"M": M, "K": K, "D": 0.0 if D is None else D}
    team = Team.of(next((value.getComm() for value in given.values() if isinstance(value, PETSc.Mat)), comm))
    with team.working():
        for name, value in (given | {"B": B, "C": C}).items():
            if is_function_of_time(value):
                raise InputError(f"{name} is a function, but a second-order system must be constant")
        alpha, beta = _rayleigh(rayleigh)
        half, rows, smooth = _square_rows(given, team)
        stack = _Stacker(half)
        damping = rows["D"] + alpha * rows["M"] + beta * rows["K"]
        n, nothing = half.size, csr_matrix(rows["M"].shape)
        return System(
            A=stack.matrix(identity_rows(n + half.start, n + half.stop, 2 * n), [-rows["K"], -damping], smooth),
            E=stack.matrix(identity_rows(half.start, half.stop, 2 * n), [nothing, rows["M"]]),
            B=None if B is None else stack.input(B),
            C=None if C is None else stack.output(C),
        )


def _rayleigh(pair: ArrayLike | None) -> list[float]:
    numbers = real_array((0, 0) if pair is None else pair, "rayleigh")
    if numbers.shape != (2,) or not np.isfinite(numbers).all():
        raise InputError(f"rayleigh is {numbers.tolist()}, but must be two finite numbers, for the damping α M + β K")
    return numbers.tolist()


def _square_rows(given: Mapping[str, object], team: Team) -> tuple[Layout, dict[str, csr_matrix], Block | None]:
    """The layout of q, this rank's rows of each matrix in that layout, and the near null space of K."""
    sized = {name: as_matrix(value, name, comm=team.comm) for name, value in given.items() if not is_number(value)}
    first = next(iter(sized), None)
    layout = Layout.even(sized[first].layout.size if first else 1, team)
    rows = {}
    for name, value in given.items():
        if name in sized and (size := sized[name].layout.size) != layout.size:
            raise InputError(f"{name} is {size} × {size}, but {first} is {layout.size} × {layout.size}")
        matrix = sized[name] if name in sized else as_matrix(value, name, layout)
        if not isinstance(matrix, SparseMatrix):
            raise InputError(f"{name} is known only by its products, but a second-order system needs its entries")
        if matrix.layout.team is not team:
            raise InputError(f"M, D and K live on different communicators; give {name} that of the others")
        rows[name] = move_sparse_rows(matrix.layout, matrix.rows, layout.ranges)
    smooth = getattr(sized.get("K"), "smooth", None)
    return layout, rows, smooth and as_block(smooth, "the near null space of K", layout)


class _Stacker:
    """Stacks parts for q and q', which have the layout `half`, into matrices for x. All methods are collective."""

    def __init__(self, half: Layout) -> None:
        self._half, self._whole = half, Layout.even(2 * half.size, half.team)
        # Each rank's rows of q, and of q'.
        self._shares = [np.clip(self._whole.ranges - offset, 0, half.size) for offset in (0, half.size)]

    def matrix(self, upper: csr_matrix, lower: list[csr_matrix], smooth: Block | None = None) -> PETSc.Mat:
        """A 2n × 2n `Mat`, from its n × 2n upper half and the two blocks of its lower half."""
        pieces = []
        for given, share in zip((upper, scipy.sparse.hstack(lower)), self._shares, strict=True):
            part = move_sparse_rows(self._half, csr_matrix(given), share)
            pieces.append(csr_matrix((part.data, part.indices, part.indptr), shape=(part.shape[0], self._whole.size)))
        rows = scipy.sparse.vstack(pieces, "csr")
        rows.eliminate_zeros()
        return petsc_matrix(self._whole, rows, smooth and self.padded(smooth, is_velocity=True))

    def padded(self, block: Block, is_velocity: bool) -> Block:
        parts = [np.zeros((np.ptp(share[self._half.team.rank]), block.shape[1])) for share in self._shares]
        parts[is_velocity] = move_rows(self._half.team, block.local, self._half.ranges, self._shares[is_velocity])
        return Block(self._whole, np.vstack(parts))

    def input(self, B: Any) -> Block | csr_matrix:
        if scipy.sparse.issparse(B) and B.shape[0] == self._half.size and B.shape[1] > WIDEST_BASIS:
            return scipy.sparse.vstack([csr_matrix(B.shape), B], "csr")
        return self.padded(as_block(B, "B", self._half), is_velocity=True)

    def output(self, C: Any) -> Transposed | csr_matrix:
        if scipy.sparse.issparse(C) and C.shape[1] in (self._half.size, self._whole.size) and C.shape[0] > WIDEST_BASIS:
            return scipy.sparse.hstack([C, csr_matrix((C.shape[0], self._whole.size - C.shape[1]))], "csr")
        tall: Block | Transposed | np.ndarray
        if isinstance(C, PETSc.Mat):
            tall = Block.from_local(dense_rows(C, "C", True), C.getComm())
        elif isinstance(C, PETSc.Vec):
            tall = as_block(C, "C")
        else:
            tall = C.T if isinstance(C, Block | Transposed) else np.atleast_2d(real_array(C, "C")).T
        n, (columns, *_, rows) = self._half.size, tall.shape
        if columns not in (n, 2 * n):
            hint = "; it seems to be transposed" if rows in (n, 2 * n) else ""
            raise InputError(f"C is {rows} × {columns}, but needs {n} columns for q, or {2 * n} for [q; q']{hint}")
        if columns == n:
            return self.padded(as_block(tall, "C", self._half), is_velocity=False).T
        return as_block(tall, "C", self._whole).T
