"""M q'' + D q' + K q = B u as a first-order system for x = [q; q']."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from hpclr.equations.control import WIDEST_BASIS, tall_factor
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.linalg.block import Block, FactorLike, Transposed, as_block, is_number, real_array
from hpclr.linalg.mats import dense_rows
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.linalg.operators import MatrixLike, as_matrix, is_function_of_time
from hpclr.linalg.rigid_modes import modes_of_mesh
from hpclr.linalg.sparse import SparseMatrix, identity_rows, move_sparse_rows, petsc_matrix
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Comm, Team
from hpclr.solves.mass import Mass, is_definite


def second_order(
    M: MatrixLike,
    D: MatrixLike | None,
    K: MatrixLike,
    B: FactorLike | None,
    C: FactorLike | Transposed | None = None,
    *,
    rayleigh: ArrayLike | None = None,
    damping_ratio: float = 0.0,
    velocity: FactorLike | None = None,
    acceleration: FactorLike | None = None,
    rigid_modes: FactorLike | None = None,
    coordinates: ArrayLike | None = None,
    comm: Comm = None,
) -> System:
    """Make a system from the mass, damping and stiffness matrices of a structure.

    The structure is M q'' + D q' + K q = B u, with n unknowns in q. The system's state is x = [q; q'], and its output
    is y = C q + velocity q' + acceleration q''. See docs/structures.md. Collective.

    Parameters
    ----------
    M, D, K : matrix or number
        The n × n mass, damping and stiffness matrices, assembled and constant. D may be None.
    B : matrix
        The n × m matrix through which the forces enter.
    C : matrix, optional
        The p × n matrix that measures displacements. A p × 2n matrix measures the whole of x.
    rayleigh : pair of numbers, optional
        The pair (α, β) adds α M + β K to the damping.
    damping_ratio : float, optional
        Adds this fraction of critical damping to every mode: 0.01 is 1%. The system's A is then an `Operator`.
    velocity : matrix, optional
        The p × n matrix that measures velocities.
    acceleration : matrix, optional
        The p × n matrix that measures accelerations. It gives the system a feedthrough.
    rigid_modes : matrix, optional
        The rigid-body modes, as n × k columns. Multigrid needs them for a model that is too large to factorise. The
        default is the near null space of a PETSc K.
    coordinates : array, optional
        The coordinates of the nodes, from which hpclr makes the rigid-body modes. The unknowns must be ordered node by
        node.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    system
        Its matrices are E = [I, 0; 0, M], A = [0, I; −K, −D], [0; B] and C. See docs/python.md#systems.

    Examples
    --------
    A mass of 2 hangs on a spring of stiffness 8, with a damper of 1. Its static gain is 1 / 8. At its resonance, ω = 2,
    the gain is 1 / (ω D).

    >>> spring = hpclr.second_order(M=2, D=1, K=8, B=1, C=1)
    >>> print(abs(hpclr.response(spring, [0, 2])).ravel().round(4))
    [0.125 0.5  ]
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
        if coordinates is not None:
            rigid_modes = modes_of_mesh(coordinates, n)
        smooth = smooth if rigid_modes is None else as_block(rigid_modes, "rigid_modes", half)
        A = stack.matrix(identity_rows(n + half.start, n + half.stop, 2 * n), [-rows["K"], -damping], smooth)
        E = stack.matrix(identity_rows(half.start, half.stop, 2 * n), [nothing, rows["M"]])
        if damping_ratio:
            A = _with_modal_damping(A, damping_ratio, *(SparseMatrix(half, rows[name]) for name in "MK"))
        system = System(A, E, None if B is None else stack.input(B), None if C is None else stack.output(C))
        for name, given_rows in (("velocity", velocity), ("acceleration", acceleration)):
            if given_rows is not None:
                system = _with_output(system, name, tall_factor(given_rows, name, half, True), stack, rows["M"])
        return system


def _with_modal_damping(A: PETSc.Mat, ratio: object, M: SparseMatrix, K: SparseMatrix) -> ModalDamping:
    if not (isinstance(ratio, numbers.Real) and 0 < float(ratio) < 1):
        raise InputError(f"damping_ratio is {ratio}, but must lie between 0 and 1; 2% is 0.02")
    if not (K.symmetric and is_definite(M)):
        raise InputError("a damping ratio needs real modes: a symmetric K, and a positive definite M")
    assembled = as_matrix(A, "A")
    assert isinstance(assembled, SparseMatrix)
    return ModalDamping(assembled, float(ratio), (M, K))


def _with_output(system: System, name: str, tall: Block, stack: _Stacker, M: csr_matrix) -> System:
    """Add a measurement of q' or q'' to y. The acceleration q'' is M⁻¹ times the lower half of A x + B u."""
    D, is_velocity = None, name == "velocity"
    tall = stack.padded(tall if is_velocity else Mass(SparseMatrix(tall.layout, M).T).solve(tall), is_velocity=True)
    if not is_velocity:
        D = None if system.B is None else tall.T @ as_block(system.B, "B", tall.layout)
        tall = as_matrix(system.A, "A").T @ tall
    if system.C is not None:
        if system.C.shape[0] != tall.shape[1]:
            raise InputError(f"{name} has {tall.shape[1]} rows, but y has {system.C.shape[0]}; pad with rows of zeros")
        tall = tall + as_block(system.C.T, "C", tall.layout)
    return replace(system, C=tall.T, D=D)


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
