"""Shapes W with Wᵀ M W = I, and among them the modes of a structure that have no stiffness, or a negative one."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from hpclr.krylov.basis import DEFLATION, START_DEFLATION, Basis, Map
from hpclr.krylov.modes import CHANCE, LEAST_SEARCH
from hpclr.krylov.structure.energy import Energy
from hpclr.linalg.block import Block, columns, join, random_block, width, zeros
from hpclr.linalg.operators import Matrix
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import EPS, symmetric_part
from hpclr.solves.mass import Mass
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil

CLEAR_GAP = 1e3  # a stiffness within rounding of zero is that of a rigid motion, if the next mode's is so much larger


def shapes(K: Matrix, M: SparseMatrix, most: int, symmetric: dict[str, Map] | None = None) -> Basis:
    """Collective. An empty basis that is orthonormal in M, and whose `H` is Wᵀ K W."""
    pencil = Pencil(K, Mass(M, is_known_definite=True))
    return Basis(pencil, Metric(pencil), most, symmetric or {})


def rounding_of(matrix: SparseMatrix, W: Block) -> float:
    """Collective. By how much the rounding of its entries may change wᵀ `matrix` w, for the columns w of W."""
    sizes = W.with_local(np.abs(W.local))
    return float(EPS * np.diag(sizes.T @ (abs(matrix) @ sizes)).max(initial=0))


class SoftModes(NamedTuple):
    """The first `rigid` of the `vectors` are rigid motions. The others are unstable, or too soft to tell."""

    vectors: Block
    rigid: int
    lowest: float  # about the squared frequency of the next mode
    noise: float  # by how much rounding may change that of a rigid motion
    is_complete: bool


def soft_modes(energy: Energy) -> SoftModes:
    """Collective. Find the modes with no positive stiffness, one by one and each from a random force.

    No displacement balances the part of a force that acts on a rigid motion. So if the Lanczos method balances all but
    a trace of the force, there is no further one. Otherwise a Ritz value falls to zero or below.
    """
    structure, found, noise = energy.structure, zeros(energy.structure.layout), 0.0
    K, M, team = structure.K, structure.M, structure.team
    for seed in itertools.count():
        basis, known = shapes(K, M, width(found) + LEAST_SEARCH), width(found)
        basis.extend(found)
        force = M @ basis.outside(basis.metric.scaled(random_block(K.layout, 1, seed=60 + seed), -1))
        residual, mode, lowest, least = force, None, np.inf, np.inf  # `least` is about K̃ on a rigid motion
        while True:
            step = basis.outside(energy.displacement(residual))
            size = team.agree(basis.metric.scaled(step).norm())
            is_complete = basis.is_whole or (mode is None and size < CHANCE / least)
            if is_complete or (mode and size < START_DEFLATION) or not basis.extend(step, DEFLATION):
                break
            W = columns(basis.V, slice(known, None))
            values, vectors = team.on_root(np.linalg.eigh, symmetric_part(basis.H[known:, known:]))
            lowest, x = values[0], W @ vectors[:, :1]
            least = team.agree(energy.shift * (energy.shift + abs((x.T @ (energy.damping @ x)).item())))
            if team.agree(lowest <= (doubt := rounding_of(K, x))):
                mode, residual = x, K @ x - M @ x * lowest
            else:
                residual = force - K @ (W @ (vectors @ (vectors.T @ (W.T @ force) / values[:, None])))
        if mode is None:
            break
        found, noise = join([found, mode]), max(noise, doubt)
    values, vectors = team.on_root(np.linalg.eigh, symmetric_part(basis.H[:known, :known]))
    rigid = int(np.sum(np.abs(values) <= noise)) if lowest > CLEAR_GAP * noise else 0
    W = columns(basis.V, slice(known)) @ vectors[:, np.argsort(np.abs(values))]
    return SoftModes(W, team.agree(rigid), float(lowest), noise, is_complete)
