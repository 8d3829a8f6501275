"""A basis of the whole finite deflating subspace, for systems that are small enough to be dense."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hpclr.linalg.block import Block, columns
from hpclr.small.matrices import balancing
from hpclr.solves.descriptor.mass import SingularMass


def free_coordinates(mass: SingularMass) -> tuple[Block, Block]:
    """Collective. A basis V of the states, and columns W of the identity with Wᵀ V = I, which pick the free unknowns.

    Unlike an orthonormal basis, this does not mix fast states with slow ones, or small units with large ones.
    """
    layout = mass.E.layout
    dynamic = np.concatenate(layout.team.gather(np.flatnonzero(mass.is_dynamic) + layout.start))
    identity = Block(layout, 1.0 * (np.arange(layout.start, layout.stop)[:, None] == dynamic))
    V = mass.project(identity)
    if len(dynamic) == mass.dimension:
        return V, identity
    rest = (identity - V).gather()[dynamic]
    is_free, lift = layout.team.on_root(_solved_constraints, rest, len(dynamic) - mass.dimension)
    return mass.project(identity @ lift), columns(identity, is_free)


def _solved_constraints(constraints: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Which unknowns are free, and the null space in terms of them. The constraints are a projector."""
    units = balancing(constraints)
    R, order = scipy.linalg.qr(constraints / units[:, None] * units, mode="r", pivoting=True)
    lift = np.eye(len(R))
    lift[np.ix_(order[:rank], order[rank:])] = -scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:])
    is_free = np.isin(np.arange(len(R)), order[rank:])
    return is_free, (units[:, None] * lift / units)[:, is_free]
