"""Steel cantilevers of bilinear and trilinear elements, in SI units, with about 1% of Rayleigh damping.

Two forces act across the length, and three displacements are measured. Every rank assembles the whole of M and K.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np
import scipy.sparse

from hpclr.equations.second_order import second_order
from hpclr.equations.system import System
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.parallel.team import Team

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0
LENGTHS, THICKNESS = (1.0, 0.1, 0.1), 0.01  # the second of the plate
RAYLEIGH = 9.8, 2.31e-6
BYTES_AN_ENTRY = 100.0

Matrices = tuple[scipy.sparse.csr_matrix, scipy.sparse.csr_matrix, np.ndarray, np.ndarray, np.ndarray]


def plate(team: Team, n: int = 10, free: int = 0) -> System:
    """In plane stress, 1 × 0.1 × 0.01 m, with 10 n × n elements. If it is `free`, a third force acts along it."""
    return _system(team, (10 * n, n), free)


def bar(team: Team, n: int = 3, free: int = 0) -> System:
    """As `plate`, but a solid of 1 × 0.1 × 0.1 m, with 10 n × n × n elements."""
    return _system(team, (10 * n, n, n), free)


def _system(team: Team, cells: tuple[int, ...], free: int) -> System:
    entries = np.prod(np.add(cells, 1.0)) * len(cells) ** 2 * 3 ** len(cells)
    require_memory_on_each_rank(team, BYTES_AN_ENTRY * entries, "this model")
    M, K, B, C, points = matrices(cells, bool(free))
    return second_order(M, None, K, B, C, rayleigh=RAYLEIGH, coordinates=points, comm=team.comm)


def matrices(cells: tuple[int, ...], is_free: bool = False) -> Matrices:
    """M, K, B, C and the nodes' coordinates."""
    axes, shear = len(cells), YOUNG / (2 + 2 * POISSON)
    lame = 2 * shear * POISSON / (1 - (axes - 1) * POISSON)
    lines = [
        _line(count, length, is_free or axis > 0)
        for axis, (count, length) in enumerate(zip(cells, LENGTHS, strict=False))
    ]

    def integral(i: int, j: int) -> scipy.sparse.csr_matrix:
        """Of ∂ᵢ φ ∂ⱼ ψ, where −1 stands for no derivative."""
        factors = [line[axis == i][axis == j] for axis, line in enumerate(lines)]
        return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors) * (THICKNESS if axes == 2 else 1)

    unit, parts = np.eye(axes), []
    for i, j in itertools.product(range(axes), repeat=2):
        tensor = lame * np.outer(unit[i], unit[j]) + shear * (np.outer(unit[j], unit[i]) + (i == j) * unit)
        parts.append(scipy.sparse.kron(integral(i, j), scipy.sparse.csr_matrix(tensor), "csr"))
    M = scipy.sparse.kron(integral(-1, -1), scipy.sparse.identity(axes) * DENSITY, "csr")
    ticks = [
        np.linspace(0, length, count + 1)[not (is_free or axis) :]
        for axis, (count, length) in enumerate(zip(cells, LENGTHS, strict=False))
    ]
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, axes)

    def at(x: float, y: float, axis: int) -> np.ndarray:
        node = int(np.argmin(np.linalg.norm(points - [x, y, 0][:axes], axis=1)))
        return np.eye(1, points.size, axes * node + axis)[0]

    B = np.column_stack([at(0.3, 0.1, 1), at(0.7, 0, 1), *[at(0, 0, 0)] * is_free])
    return M, sum(parts[1:], parts[0]), B, np.array([at(1, 0.1, 1), at(0.5, 0, 1), at(1, 0, 0)]), points


def _line(cells: int, length: float, keeps_first: bool) -> list[list[scipy.sparse.csr_matrix]]:
    """The integrals of products of hat functions, indexed by which of the two is differentiated."""
    h, left, right = length / cells, scipy.sparse.eye(cells, cells + 1), scipy.sparse.eye(cells, cells + 1, 1)
    mean, slope = (M.tocsr()[:, int(not keeps_first) :] for M in ((left + right) / 2, (right - left) / h))
    curvature = h * slope.T @ slope
    return [[h * mean.T @ mean + h**2 / 12 * curvature, h * mean.T @ slope], [h * slope.T @ mean, curvature]]
