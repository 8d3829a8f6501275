"""Recognise a structure in a first-order pencil, or in its transpose:

    p' = v,    M v' = −K p − D v + F z,    E_z z' = A_z z + G_pᵀ p + G_vᵀ v.

z holds a few added states, such as integrators or an amplifier's lag. The pencil's unknowns may come in any order and
in any units. M, D and K have the order n of the structure, and their rows are shared evenly among the ranks.
"""

from __future__ import annotations

import copy
import functools
import weakref
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from hpclr.accuracy import ROUNDING
from hpclr.linalg.block import Block, join, random_block
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix, move_sparse_rows
from hpclr.parallel.layout import Layout, move_rows

MOST_ADDED = 100  # states; every basis holds them all


class Pieces(NamedTuple):
    """The rows of a block for p, for v and for z. Every rank has all of the last."""

    positions: Block
    velocities: Block
    added: np.ndarray


class _Rows:
    """Collective. The chosen rows of a layout, shared out anew."""

    def __init__(self, layout: Layout, is_chosen: np.ndarray) -> None:
        self._team, self._held = layout.team, Layout.from_local_size(int(is_chosen.sum()), layout.team)
        self.layout, self._indices = Layout.even(self._held.size, layout.team), np.flatnonzero(is_chosen)
        is_run = len(self._indices) and np.ptp(self._indices) < len(self._indices)
        self.own = slice(self._indices[0], self._indices[-1] + 1) if is_run else self._indices
        places = self._indices, np.arange(self._held.start, self._held.stop)
        self.spreader = csr_matrix((np.ones(len(self._indices)), places), (layout.local_size, self._held.size))

    def of(self, local: np.ndarray) -> Block:
        return Block(self.layout, move_rows(self._team, local[self.own], self._held.ranges, self.layout.ranges))

    def of_matrix(self, rows: csr_matrix) -> SparseMatrix:
        return SparseMatrix(self.layout, move_sparse_rows(self._held, rows[self.own], self.layout.ranges))

    def put(self, block: Block, local: np.ndarray) -> None:
        local[self.own] = move_rows(self._team, block.local, self.layout.ranges, self._held.ranges)


class Structure:
    """Collective, as are all methods. With `is_dual` the pencil is the transposed one, as in a regulator's equation."""

    is_dual = False
    damping_ratio = 0.0  # of every mode, beyond what D gives

    def __init__(self, A: SparseMatrix, E: SparseMatrix, is_position: np.ndarray, is_velocity: np.ndarray) -> None:
        self.whole, self.team = A.layout, A.layout.team
        self._positions, self._velocities = (_Rows(A.layout, which) for which in (is_position, is_velocity))
        self._added, velocities = _Rows(A.layout, ~(is_position | is_velocity)), self._velocities
        self.layout = velocities.layout
        rates = A.halo.times(velocities.spreader)
        pairing = _only(rates, is_position)
        pairing.data /= np.repeat(E.diagonal(), np.diff(pairing.indptr))
        self.K, self.D = (velocities.of_matrix(-rows) for rows in (A.halo.times(pairing), rates))
        self.M = velocities.of_matrix(E.halo.times(velocities.spreader))
        self.K.smooth = A.smooth and velocities.of(A.smooth.local)

        J = self._positions.of_matrix(pairing)  # the pencil's own positions are J p
        self._order = None if J.is_diagonal else SparseMatrix(self.layout, (J.rows != 0).astype(float))
        self._J = (J.T @ Block(self.layout, np.ones((self.layout.local_size, 1)))).local
        self._position_mass = self._sorted(self._positions.of(E.diagonal()[:, None])).local

        units = Block(A.layout, self._added.spreader.toarray())
        _, self.F, self.A_z = self.split(A @ units)
        self.G_p, self.G_v, _ = self.T.split(A.T @ units, are_rows=True)
        _, inertia, self.E_z = self.split(E @ units)
        self.has_separate_mass = not inertia.norm()

    @classmethod
    def of(cls, A: SparseMatrix, E: SparseMatrix | None) -> Structure | None:
        """The structure in a pencil with a definite E, or None. The answer is kept for as long as A lives."""
        if A not in _known or _known[A][0] is not E:
            _known[A] = E, _recognised(A, E or diagonal_matrix(A.layout, 1.0))
        return _known[A][1]

    @property
    def T(self) -> Structure:
        other = copy.copy(self)
        other.is_dual = not self.is_dual
        return other

    def with_damping_ratio(self, ratio: float) -> Structure:
        other = copy.copy(self)
        other.damping_ratio = ratio
        return other

    @functools.cached_property
    def radius(self) -> float:
        """Roughly, the size of the pencil's largest eigenvalue."""
        rates = (matrix.row_sums() / self.M.diagonal() for matrix in (self.K, self.D))
        stiffness, damping = self.team.max([rate.max(initial=0) for rate in rates])
        added = np.abs(np.linalg.eigvals(np.linalg.solve(self.E_z, self.A_z))).max(initial=0) if self.added else 0.0
        return self.team.agree(float(max(np.sqrt(stiffness), damping, added)))

    @property
    def added(self) -> int:
        return self._added.layout.size

    def _sorted(self, positions: Block) -> Block:
        return self._order.T @ positions if self._order else positions

    def position_scale(self, are_rows: bool) -> np.ndarray:
        """What takes the pencil's positions, or its rows for them, to those of the module's equations."""
        if self.is_dual:
            return self._J if are_rows else self._J * self._position_mass
        return 1 / (self._J * self._position_mass if are_rows else self._J)

    def split(self, block: Block, are_rows: bool = False) -> Pieces:
        """Split a block into positions, velocities and added states. With `are_rows` it holds right sides."""
        positions = self._sorted(self._positions.of(block.local)) * self.position_scale(are_rows)
        added = self._added.of(block.local).gather() if self.added else block.local[:0]
        return Pieces(positions, self._velocities.of(block.local), added)

    def join(self, pieces: Pieces, are_rows: bool = False) -> Block:
        """The reverse of `split`."""
        local, added = np.empty((self.whole.local_size, pieces.added.shape[1])), self._added
        positions = pieces.positions * (1 / self.position_scale(are_rows))
        self._positions.put(self._order @ positions if self._order else positions, local)
        self._velocities.put(pieces.velocities, local)
        added.put(Block(added.layout, pieces.added[added.layout.start : added.layout.stop]), local)
        return Block(self.whole, local)

    @property
    def loads(self) -> Block:
        """The forces by which the added states drive this pencil's structure."""
        return join([self.G_p, self.G_v]) if self.is_dual else self.F

    @functools.cached_property
    def rayleigh(self) -> tuple[float, float] | None:
        """α and β, if D is α M + β K up to rounding."""
        scale = 1 / np.sqrt(np.abs(self.K.diagonal()) + np.abs(self.D.diagonal()) + self.M.diagonal())[:, None]
        probe = random_block(self.layout, 1, seed=18) * scale
        terms, damping = join([self.M @ probe, self.K @ probe]) * scale, (self.D @ probe) * scale
        sizes = np.sqrt(np.diag(terms.T @ terms))
        terms, rest, found = terms * (1 / np.where(sizes > 0, sizes, 1)), damping, np.zeros((2, 1))
        for _ in range(2):  # the normal equations lose half the digits
            found = found + self.team.on_root(np.linalg.pinv, terms.T @ terms) @ (terms.T @ rest)
            rest = damping - terms @ found
        noise = ROUNDING * damping.norm()
        alpha, beta = np.where(np.abs(found[:, 0]) > noise, found[:, 0], 0) / np.where(sizes > 0, sizes, 1)
        return self.team.agree((alpha, beta) if rest.norm() <= noise else None)

    @functools.cached_property
    def squared_frequencies(self) -> tuple[float, float]:
        """Roughly: the highest of the mesh, which no penalty on the diagonal of K raises, and the very highest."""
        root = 1 / np.sqrt(self.M.diagonal())[:, None]
        own = self.K + diagonal_matrix(self.layout, -self.K.diagonal())
        couplings = (abs(own) @ Block(self.layout, root)) * root
        highest = self.team.max((np.abs(self.K.diagonal()) * root[:, 0] ** 2).max(initial=0))
        return 2 * couplings.norm() / np.sqrt(self.layout.size), highest


_known = weakref.WeakKeyDictionary[SparseMatrix, tuple[SparseMatrix | None, Structure | None]]()


def _recognised(A: SparseMatrix, E: SparseMatrix) -> Structure | None:
    if 2 * A.layout.team.sum(np.count_nonzero(A.diagonal())) > A.layout.size + MOST_ADDED:
        return None
    for matrix in (A, A.T):
        if (kinds := _kinds(matrix, E)) and (found := Structure(matrix, E, *kinds)).has_separate_mass:
            return found if matrix is A else found.T
    return None


def _kinds(A: SparseMatrix, E: SparseMatrix) -> tuple[np.ndarray, np.ndarray] | None:
    """Collective. Which states are positions and which velocities. A position's row has one entry, for its velocity."""
    layout, team = A.layout, A.layout.team
    is_position = (_entries(A) == 1) & (A.diagonal() == 0) & (_entries(E) == 1)
    if 2 * team.sum(is_position.sum()) < max(layout.size - MOST_ADDED, layout.size / 2):
        return None
    links = SparseMatrix(layout, _only(A.rows, is_position).sign())

    def along(matrix: SparseMatrix, values: np.ndarray) -> np.ndarray:
        return (abs(matrix) @ Block(layout, 1.0 * values[:, None])).local[:, 0]

    # An integrator's row looks the same, but points at a position. So does that of an undamped mode, with a minus.
    is_mode = (links.times(links).diagonal() < 0) & (links.rows.sum(axis=1).A1 > 0)
    is_position &= (along(links, is_position) == 0) | is_mode
    if team.any((is_rival := along(links, along(links.T, is_position)) > 1).any()):  # an integrator of a velocity
        is_position &= ~is_rival | (_entries(A.T) > 0)
    shares = along(links.T, is_position)
    count, is_shared = team.sum([is_position.sum(), (shares > 1).any()])
    added = layout.size - 2 * count
    return None if is_shared or added > min(MOST_ADDED, count) else (is_position, shares > 0)


def _entries(matrix: SparseMatrix) -> np.ndarray:
    """The number of entries that are not zero in each of this rank's rows."""
    rows = matrix.rows
    return np.diff((rows if rows.data.all() else rows != 0).indptr)


def _only(rows: csr_matrix, is_kept: np.ndarray) -> csr_matrix:
    kept = np.flatnonzero(is_kept)
    return csr_matrix((np.ones(len(kept)), (kept, kept)), (len(is_kept),) * 2) @ rows
