"""The search for states on which multiplicative noise outweighs the damping, so that their variance grows.

They are the x with 2 (σ − Â) x = μ Σ N̂ᵀ N̂ x for a μ below 1, and subspace iteration finds them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width
from hpclr.linalg.qr import dominant_range
from hpclr.small.matrices import EPS
from hpclr.solves.pencil import Pencil
from hpclr.verification.check import SAME_MODE

SWEEPS = 6
LOUD = 0.5  # 1 / μ from which a state counts; the iteration approaches it from below


def loud_states(space: KrylovSpace, noise: Sequence[Pencil], seed: int) -> Block:
    """Collective. Find the states on which noise outweighs damping.

    Such states in the basis could hide others, so a second search stays outside the basis.
    """
    return join([_search(space, noise, seed, is_outside) for is_outside in (False, True)])


def _search(space: KrylovSpace, noise: Sequence[Pencil], seed: int, is_outside: bool) -> Block:
    basis, metric, layout = space.basis, space.basis.metric, space.pencil.layout
    pole = layout.team.agree(outer_poles(space.pencil.radius, space.horizon)[0])

    def spread(N: Pencil, x: Block) -> Block:
        """E N̂ᵀ N̂ x / 2, with the transpose that belongs to the metric."""
        image = (N @ x) * 0.5
        return N.A.T @ image if metric.by_mass else N.times_mass(metric.scaled(N.transposed_times(metric @ image), -2))

    x = metric.scaled(random_block(layout, SLOTS, seed=50 + seed), -1)
    for _ in range(SWEEPS):
        [x] = space.solver.solve([pole], [sum((spread(N, x) for N in noise), x * 0.0)])
        directions, sizes = dominant_range(metric.scaled(basis.outside(x) if is_outside else x), rtol=np.sqrt(EPS))
        if not width(x := metric.scaled(directions, -1)):
            break
    is_new = column_norms(metric.scaled(basis.outside(x))) > SAME_MODE
    return columns(x, layout.team.agree((sizes > LOUD) & is_new))
