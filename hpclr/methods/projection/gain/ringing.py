"""Faint modes that ring for long. Real poles take them for fast ones, but their part of the gain grows with their life.

Each step of ADI, (σ + Â)ᵀ (σ − Â)⁻ᵀ, shrinks the modes that decay and keeps those on the imaginary axis. So what many
steps leave of the states' residual bounds the undamped modes outside the basis, and points at them.
"""

from __future__ import annotations

from hpclr.krylov.basis import Basis
from hpclr.linalg.block import Block
from hpclr.methods.projection.gain.problem import TwoSided
from hpclr.methods.projection.general.enrichment import Finding
from hpclr.solves.iterative import DirectionSolver

MOST_CYCLES = 40  # through all poles
UNDAMPED = 0.97  # a cycle that leaves this share has nothing more to remove


def undamped(problem: TwoSided, basis: Basis, solver: DirectionSolver, residual: Block) -> Finding:
    """Collective. `solver` is for the transposed pencil, and `residual` in units of the tolerance if it all rings."""
    metric, poles = basis.metric, problem.layout.team.agree([abs(pole) for pole in solver.poles])
    x = new = basis.outside(problem.from_state(residual))
    size = metric.scaled(new).norm()
    for _ in range(MOST_CYCLES):
        if size <= 1:
            break
        before, earlier, whole = size, new, metric.scaled(x).norm()
        for pole in poles:
            x = x - problem.as_directions(solver.solve([pole], [metric @ x])[0]) * (2 * pole)
        new = basis.outside(x)
        if not (size := metric.scaled(new).norm()) < UNDAMPED * before:
            return Finding(before, earlier)
        # A mode that the basis holds in part must stay whole to go on ringing, but one that grows would hide all else.
        x = x if metric.scaled(x).norm() <= whole else new
    return Finding(size, new)
