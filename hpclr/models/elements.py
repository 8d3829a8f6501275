"""Trilinear finite elements on the unit cube, with zero boundary values. Each rank assembles its own rows."""

from __future__ import annotations

import functools
import itertools

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from hpclr.equations.system import System
from hpclr.linalg.block import join
from hpclr.linalg.sparse import petsc_matrix
from hpclr.models.grids import BELL, Grid
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Team

DIRECTION = (1.0, 0.5, 0.25)  # of the wind, so that it follows no line of the mesh
HEATERS = ((0.25, 0.3, 0.35), (0.3, 0.55, 0.55))
SENSORS = ((0.7, 0.525, 0.4625), (0.65, 0.725, 0.6375))  # each lies downwind of a heater
POWER = 1000.0  # of a heater; at this, feedback matters
BYTES_A_ROW = 1200.0  # for two matrices of 27 entries a row, and a copy of one


def wind3d(team: Team, n: int = 20, wind: int = 30) -> System:
    """w' = Δw − `wind` (1, 1/2, 1/4) · ∇w, by plain Galerkin, with two heaters and two sensors."""
    grid, h = Grid(n, 3, team, len(HEATERS) + len(SENSORS), BYTES_A_ROW), 1 / (n + 1)
    mass, curvature, slope = h / 6 * np.array([1, 4, 1]), np.array([1, -2, 1]) / h, np.array([-0.5, 0, 0.5])
    dynamics = sum(
        _product([curvature - wind * share * slope if axis == own else mass for axis in range(3)])
        for own, share in enumerate(DIRECTION)
    )
    A, E = (_assembled(grid, stencil) for stencil in (dynamics, _product([mass] * 3)))
    B, C = (join([grid.bell(*centre) for centre in centres]) * h**3 for centres in (HEATERS, SENSORS))
    return System(A, E=E, B=POWER * B, C=(C * (np.sqrt(np.pi) * BELL) ** -3).T, grid=grid.shape)


def _product(along_axes: list[np.ndarray]) -> np.ndarray:
    """The tensor product of three 1D stencils: 27 weights, with x varying fastest."""
    return functools.reduce(np.kron, along_axes[::-1])


def _assembled(grid: Grid, stencil: ArrayLike) -> PETSc.Mat:
    layout, n = grid.layout, grid.n
    has_neighbour = [
        [((index := grid.index(axis) + step) >= 0) & (index < n) for step in (-1, 0, 1)] for axis in range(3)
    ]
    inside = np.stack([z & y & x for z, y, x in itertools.product(*has_neighbour[::-1])], axis=1)
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ [n**2, n, 1]
    numbers = (np.arange(layout.start, layout.stop)[:, None] + offsets)[inside]
    csr = np.broadcast_to(stencil, inside.shape)[inside], numbers, np.append(0, np.cumsum(inside.sum(axis=1)))
    return petsc_matrix(layout, scipy.sparse.csr_matrix(csr, shape=(layout.local_size, layout.size)))
