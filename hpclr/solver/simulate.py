"""Simulate the closed loop E x' = (A − B K(t)) x on the full model, and add up its cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpclr.equations.base import Form
from hpclr.errors import ConvergenceError, InputError
from hpclr.linalg.block import Block, columns, join
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

# Hairer and Wanner's L-stable SDIRK method of order 4, with an embedded one of order 3.
TABLEAU = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
ERROR_WEIGHTS = TABLEAU[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])


@dataclass(frozen=True)
class Trajectory:
    """The states `x` (a `Block`, d × len(t)) and inputs `u` (len(t) × m) at the times `t`, and the whole `cost`."""

    t: np.ndarray
    x: Block
    u: np.ndarray
    cost: float


class _ClosedLoop:
    def __init__(self, form: Form, gain: Callable[[float], Block]) -> None:
        assert form.feedback is not None
        self._side, self._weights, self._gain = form.left, form.feedback.weights, gain
        self._solver: tuple[Pencil, Pencil, ShiftedSolver] | None = None

    def _stage(self, t: float, pole: float, known: Block) -> tuple[Block, float]:
        """x with (σ E − A + B K) x = σ E known, by Woodbury's formula, and the rate of cost there."""
        dual, weights, K = self._side.pencil(-t), self._weights(-t), self._gain(t)
        if self._solver is None or self._solver[0] is not dual:
            primal = Pencil(dual.A.T, dual.mass and dual.mass.T)
            self._solver = dual, primal, ShiftedSolver(primal, slots=3)
        _, primal, solver = self._solver
        [both] = solver.solve([pole], [join([pole * primal.times_mass(known), weights.B])])
        if pole in solver.moved:  # the step hit an unstable eigenvalue
            return known * np.nan, np.nan
        small = K.T @ both
        u = -np.linalg.solve(np.eye(len(small)) + small[:, 1:], small[:, :1])
        x = both @ np.vstack([1, u])
        rate = x.T @ (weights.Q @ x) + u.T @ weights.R @ u + (0 if weights.S is None else 2 * (x.T @ weights.S) @ u)
        return x, rate.item()

    def step(self, t: float, h: float, x: Block) -> tuple[Block, float, float, float]:
        """The new state and the step's cost, and an error estimate for each."""
        slopes, rates = x.with_local(np.zeros((len(x.local), len(TABLEAU)))), np.zeros(len(TABLEAU))
        for stage, row in enumerate(TABLEAU):
            known = x + slopes @ row
            value, rates[stage] = self._stage(t + h * row.sum(), 4 / h, known)
            columns(slopes, slice(stage, stage + 1)).local[:] = 4 * (value - known).local
        return value, h * TABLEAU[-1] @ rates, (slopes @ ERROR_WEIGHTS).norm(), abs(h * ERROR_WEIGHTS @ rates)


def simulate_closed_loop(
    form: Form,
    gain: Callable[[float], Block],
    x0: Block,
    times: np.ndarray,
    remaining: Callable[[Block], float],
    rtol: float,
) -> Trajectory:
    """Collective. `remaining` gives the cost from the last state on."""
    side = form.left
    if not side.is_assembled(-times[0]):
        raise InputError("simulating the closed loop needs the entries of A")
    loop, states, cost, size = _ClosedLoop(form, gain), [x0], 0.0, x0.norm()
    level = 4  # steps are an interval over a power of two, so that factorisations are reused
    for start, gap in zip(times[:-1], np.diff(times), strict=True):
        x, done, gap = states[-1], 0, float(f"{gap:.13e}")
        while done < 2**level:
            h = gap / 2**level
            new, paid, x_error, cost_error = loop.step(start + done * h, h, x)
            # While the cost grows out of nothing, it is held to no more than the state's own accuracy.
            cost_excess = cost_error / (rtol * (cost + abs(paid)) + 1e-300) if level < 20 else 0.0
            excess = form.team.agree(max(x_error / (rtol * max(new.norm(), 1e-3 * size) + 1e-300), cost_excess))
            if not excess <= 1:
                level, done = level + 1, 2 * done
                if level > 50:
                    raise ConvergenceError(f"the closed-loop simulation broke down at t = {start + done * h / 2:g}")
                continue
            x, cost, done = new, cost + paid, done + 1
            if excess < 1 / 20 and done % 2 == 0 and level:
                level, done = level - 1, done // 2
        states.append(x)
    inputs = np.array([-(gain(t).T @ x)[:, 0] for t, x in zip(times, states, strict=True)])
    return Trajectory(times, join(states), inputs, float(cost + remaining(states[-1])))
