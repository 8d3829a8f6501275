"""Finite differences on the unit square and cube, with zero boundary values. Each rank assembles its own rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hpclr.equations.second_order import second_order
from hpclr.equations.system import System
from hpclr.linalg.block import Block, random_block
from hpclr.linalg.sparse import petsc_matrix
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import require_memory
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Team

BELL = 0.1  # the radius of the bell-shaped forces and sensors of all models
RAYLEIGH = (0.05, 1e-4)  # of the membrane: 0.6% of the critical one in the lowest mode


class Grid:
    """A uniform grid with n interior points a side, numbered with x varying fastest."""

    def __init__(self, n: int, dimensions: int, team: Team, columns: int, bytes_a_row: float = 400.0) -> None:
        size = n**dimensions
        require_memory(team, size * (bytes_a_row + 8 * columns), f"a model with {size:,} unknowns")
        self.n, self.shape, self.layout = n, (n,) * dimensions, Layout.even(size, team)
        self._rows = np.arange(self.layout.start, self.layout.stop)

    def index(self, axis: int) -> np.ndarray:
        return self._rows // self.n**axis % self.n

    def operator(self, speeds: tuple[float, ...]) -> PETSc.Mat:
        """Δ − Σ speeds[i] xᵢ ∂ᵢ, by central differences."""
        n, axes = self.n, range(len(self.shape))
        curvature = (n + 1.0) ** 2
        stencil = [(0, np.full(len(self._rows), -2 * len(axes) * curvature), np.ones(len(self._rows), dtype=bool))]
        for axis in axes:
            index = self.index(axis)
            drift = speeds[axis] * (index + 1) / 2  # x / 2h
            stencil.insert(0, (-(n**axis), curvature + drift, index > 0))
            stencil.append((n**axis, curvature - drift, index < n - 1))
        offsets, values, inside = (np.array(part).T for part in zip(*stencil, strict=True))
        starts = np.append(0, np.cumsum(inside.sum(axis=1)))
        csr = values[inside], (self._rows[:, None] + offsets)[inside], starts
        return petsc_matrix(self.layout, scipy.sparse.csr_matrix(csr, shape=(len(self._rows), self.layout.size)))

    def strip(self, first_tenth: int, last_tenth: int) -> Block:
        """The indicator vector of the strip first_tenth / 10 < x ≤ last_tenth / 10."""
        position = 10 * (self.index(0) + 1)
        inside = (first_tenth * (self.n + 1) < position) & (position <= last_tenth * (self.n + 1))
        return Block(self.layout, inside.astype(float)[:, None])

    def bell(self, *centre: float) -> Block:
        squares = sum(((self.index(axis) + 1) / (self.n + 1) - middle) ** 2 for axis, middle in enumerate(centre))
        return Block(self.layout, np.exp(-squares / BELL**2)[:, None])


def _heat(grid: Grid, sources: int, seed: int) -> System:
    B = random_block(grid.layout, sources, seed=1000 + seed)
    return System(grid.operator((0, 0, 0)), B=B, C=grid.strip(7, 9).T, grid=grid.shape)


def heat(team: Team, n: int = 20, sources: int = 5, seed: int = 0) -> System:
    """The heat equation on the square, with random sources. It is observed in the strip 0.7 < x ≤ 0.9."""
    return _heat(Grid(n, 2, team, sources), sources, seed)


def heat3d(team: Team, n: int = 20, sources: int = 1, seed: int = 0) -> System:
    """As `heat`, on the cube."""
    return _heat(Grid(n, 3, team, sources), sources, seed)


def advection_diffusion(team: Team, n: int = 20) -> System:
    """w' = Δw − 10 x ∂ₓw − 100 y ∂ᵧw, driven in 0.1 < x ≤ 0.3 and observed in 0.7 < x ≤ 0.9."""
    grid = Grid(n, 2, team, 2)
    return System(grid.operator((10, 100)), B=grid.strip(1, 3), C=grid.strip(7, 9).T, grid=grid.shape)


def membrane(team: Team, n: int = 20) -> System:
    """q'' + D q' = Δq + B u on the square, for x = [q; q']. One spot is pushed, and the mean of another is observed."""
    grid = Grid(n, 2, team, 2)
    mean = grid.bell(0.7, 0.6) * (1 / (np.pi * (BELL * (n + 1)) ** 2))
    return second_order(1, None, -grid.operator((0, 0)), grid.bell(0.3, 0.35), mean.T, rayleigh=RAYLEIGH)
