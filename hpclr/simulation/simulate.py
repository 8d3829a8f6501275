"""Simulate a regulator's system under u = f(t) − K(t) x, and add up its cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpclr.exponential.base import Overflow
from hpclr.linalg.block import Block, join
from hpclr.simulation.plant import Plant
from hpclr.simulation.sdirk import Integrator, Point

Law = Callable[[float], tuple[Block, np.ndarray]]  # t ↦ (Kᵀ, f as a column)


@dataclass(frozen=True)
class Trajectory:
    """A simulation at the times `t`. An open loop that overflows is NaN from there on, and its cost infinite.

    Attributes
    ----------
    t : ndarray
    x : Block
        The states, d × len(t).
    u : ndarray
        The inputs, len(t) × m.
    cost : float
        The whole cost, with what is still to pay after the last time.
    y : ndarray or None
        The outputs, len(t) × p. None without C.
    paid : ndarray
        The integral of the cost up to each time.
    """

    t: np.ndarray
    x: Block
    u: np.ndarray
    cost: float
    y: np.ndarray | None
    paid: np.ndarray


def simulate(
    plant: Plant,
    law: Law | None,
    x0: Block,
    times: np.ndarray,
    breaks: Sequence[float],
    remaining: Callable[[Block], float],
    rtol: float,
) -> Trajectory:
    """Collective. The trajectory from x0, in open loop if there is no `law`. `remaining(x)` is the cost after it."""
    objective, points = plant.objective, [Point(float(times[0]), x0)]
    B = objective.weights(-times[0]).B
    idle = 0 * B, np.zeros((B.shape[1], 1))
    applied = law or (lambda t: idle)
    is_forced = objective.reference is not None
    integrator = Integrator(
        lambda t: plant.loop(t, *applied(t)), points[0], times[-1], breaks, rtol, is_forced, units=plant.units
    )
    try:
        for t in times[1:]:
            points.append(integrator.advance(points[-1], float(t)))
        cost = points[-1].paid + remaining(points[-1].x)
    except Overflow:
        if law:
            raise
        points, cost = points + [Point(t, np.nan * x0, np.inf) for t in times[len(points) :]], np.inf

    inputs, outputs = [], []
    for t, x, _ in points:
        gain, feedforward = applied(t)
        inputs.append(feedforward - gain.T @ x if law else feedforward)
        if not objective.outputs(-t).is_state:
            outputs.append(objective.outputs(-t).of(x, inputs[-1]))
    y, paid = np.hstack(outputs).T if outputs else None, np.array([point.paid for point in points])
    states = [plant.whole_state(t, x, u) for (t, x, _), u in zip(points, inputs, strict=True)]
    return Trajectory(times, join(states), np.hstack(inputs).T, float(cost), y, paid)
