"""Incompressible flow in the unit square with no-slip walls, on a staggered grid. Each rank assembles its own rows.

    v' = Δv / Re − (w · ∇) v − ∇p + B u,    div v = 0

Each cell has three unknowns in a row: the velocities through its east and north faces, and its pressure. Those in a
wall, and the pressure of the last cell, are fixed rows. Harlow and Welch, Physics of Fluids 8 (1965).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hpclr.equations.system import System
from hpclr.linalg.block import Block
from hpclr.linalg.sparse import diagonal_matrix, petsc_matrix
from hpclr.models.grids import BELL
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import require_memory
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Team

PRESSURE = 2  # the kinds 0 and 1 are the velocities along those axes


class _Staggered:
    def __init__(self, n: int, team: Team) -> None:
        require_memory(team, 3 * n**2 * 800.0, f"a model with {3 * n**2:,} unknowns")
        self._n, self.layout = n, Layout.even(3 * n**2, team)
        rows = np.arange(self.layout.start, self.layout.stop)
        self._kind, self._cell = rows % 3, np.array([rows // 3 % n, rows // 3 // n])
        self._is_free = self._exists(self._cell, self._kind)
        self.is_velocity = self._is_free & (self._kind != PRESSURE)
        self._position = (self._cell + np.where(self._kind == np.arange(2)[:, None], 1.0, 0.5)) / n

    def _exists(self, cell: np.ndarray, kind: np.ndarray | int) -> np.ndarray:
        is_last = cell == self._n - 1
        is_fixed = np.choose(kind, [*is_last, is_last.all(axis=0)])
        return ((cell >= 0) & (cell < self._n)).all(axis=0) & ~is_fixed

    def _coupling(
        self, which: np.ndarray, step: np.ndarray, kind: np.ndarray | int, values: np.ndarray | float
    ) -> scipy.sparse.csr_matrix:
        """Entries that couple the rows `which` to the unknown of this `kind` one `step` away, unless that is fixed."""
        cell = self._cell + step
        rows = np.flatnonzero(which & self._is_free & self._exists(cell, kind))
        entries = np.broadcast_to(values, which.shape)[rows], (rows, (3 * (cell[0] + self._n * cell[1]) + kind)[rows])
        return scipy.sparse.csr_matrix(entries, shape=(len(which), self.layout.size))

    def operator(self, viscosity: float, speed: float) -> PETSc.Mat:
        """The matrix A. The wind is sampled midway between neighbours, so convection is skew and adds no energy."""
        n, kind, parts = self._n, self._kind, []
        friction, neighbours = viscosity * n**2, np.full(len(kind), 4)
        for axis, unit in enumerate(np.eye(2, dtype=int)[:, :, None]):
            for sign in (-1, 1):
                wind = speed * _vortex(self._position + sign * unit / (2 * n))[axis]
                parts.append(self._coupling(self.is_velocity, sign * unit, kind, friction - sign * wind * n / 2))
            neighbours += (kind != axis) * ((self._cell[axis] == 0) * 1 + (self._cell[axis] == n - 1))  # mirror images
            for step, value in ((0 * unit, n), (unit, -n)):
                parts.append(self._coupling(kind == axis, step, PRESSURE, value))
                parts.append(self._coupling(kind == PRESSURE, -step, axis, value))
        diagonal = np.where(self._is_free, -friction * neighbours * self.is_velocity, -1.0)
        return petsc_matrix(self.layout, sum(parts, diagonal_matrix(self.layout, diagonal).rows))

    def patches(self, *places: tuple[int, float, float]) -> Block:
        """For each (axis, x, y), a bell of height 1 in that velocity."""
        bells = [
            np.exp(-((self._position.T - centre) ** 2).sum(axis=1) / BELL**2)
            * (self.is_velocity & (self._kind == axis))
            for axis, *centre in places
        ]
        return Block(self.layout, np.column_stack(bells))


def _vortex(position: np.ndarray) -> np.ndarray:
    """The curl of sin²(πx) sin²(πy) / π. Its largest speed is 1."""
    (along_x, along_y), (slope_x, slope_y) = np.sin(np.pi * position) ** 2, np.sin(2 * np.pi * position)
    return np.array([along_x * slope_y, -slope_x * along_y])


def _flow(team: Team, n: int, viscosity: float, speed: float) -> System:
    grid = _Staggered(n, team)
    E = diagonal_matrix(grid.layout, 1.0 * grid.is_velocity).to_petsc()
    means = grid.patches((0, 0.5, 0.75), (1, 0.75, 0.5)) * (1 / (np.pi * (BELL * n) ** 2))
    return System(grid.operator(viscosity, speed), E, grid.patches((0, 0.5, 0.25), (1, 0.25, 0.5)), means.T)


def stokes(team: Team, n: int = 20) -> System:
    """With n cells a side, Re = 1 and no wind. Two forces drive it, and two mean velocities are observed."""
    return _flow(team, n, 1.0, 0.0)


def oseen(team: Team, n: int = 20, reynolds: int = 100) -> System:
    """As `stokes`, with one vortex for the wind w."""
    return _flow(team, n, 1 / reynolds, 1.0)
