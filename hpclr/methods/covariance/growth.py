"""New columns where Q or X₀ is not of low rank, and only the product of X with a few costates is wanted.

That product needs Q and X₀ only on the costates that Aᵀ reaches from those few, and then the states which those
products drive. Each round takes random samples of them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.krylov.basis import DEFLATION, Basis, defect_of
from hpclr.krylov.poles import SLOTS, responses
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, LinearMap, columns, join
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.costates import Costates


def take_leading(basis: Basis, block: Block, count: int) -> None:
    """Collective. Add the largest directions that `block` has outside the basis."""
    least = DEFLATION * basis.metric.scaled(block).norm()
    leading, _ = dominant_range(basis.metric.scaled(basis.outside(block)), least)
    basis.extend(basis.metric.scaled(columns(leading, slice(count)), -1))


def follow_the_costates(space: KrylovSpace, watched: Block, count: int) -> None:
    """Collective. Add the `watched` costates, and about `count` of those that Aᵀ reaches from them."""
    basis, poles, costates = space.basis, space.poles[:SLOTS], Costates(space.pencil.mass, space.basis.metric)
    take_leading(basis, costates.from_state(watched), count)
    y = watched.layout.team.on_root(responses, basis.H.T, basis.inner(watched), space.horizon, count)
    rows = costates.moved(space.pencil, basis.V @ y) - basis.metric @ (basis.V @ (basis.H.T @ y))
    take_leading(basis, costates.as_directions(join(space.solver.T.solve(poles, [rows] * len(poles)))), count)


def follow_the_noise(
    space: KrylovSpace, basis: Basis, watched: Block, matrices: Sequence[LinearMap], known: Block, count: int
) -> None:
    """Collective. Add the products of the `matrices` with `count` costates, and states that they or `known` drive."""
    team, pencil, poles = watched.layout.team, space.pencil, space.solver.poles
    half = -(-count // 2)
    seen = team.on_root(responses, basis.H.T, basis.inner(watched), space.horizon, count)
    products = [matrix @ (basis.metric @ (basis.V @ seen)) for matrix in matrices]
    for product in products:
        take_leading(basis, product, half)
    drivers = np.hstack([evened(basis.coordinates(block)) for block in (*products, known)])
    y = team.on_root(responses, basis.H, drivers, space.horizon, half)
    rows = defect_of(pencil, basis.V, basis.H, y)
    take_leading(basis, join(space.solver.solve(poles, [rows] * len(poles))), count)


def evened(coordinates: np.ndarray) -> np.ndarray:
    return coordinates / (np.linalg.norm(coordinates) or 1)
