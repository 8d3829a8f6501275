"""Whether a `TwoSided` equation with constant coefficients tends to its steady state. Both tests start at random."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from hpclr.small.general import Series, transposed
from hpclr.small.matrices import EPS, UNDERFLOW, frobenius, symmetric_part
from hpclr.small.steps import SHORTEST_STEP
from hpclr.small.two_sided import MOST_ITERATIONS, Preconditioner, TwoSided
from hpclr.small.two_sided_steps import Stepper

ROUGH, MOST_STEPS = 0.01, 200  # the relative tolerance of the time steps, and their number


def growth_rate(equation: TwoSided) -> float:
    """The rate at which a deviation finally grows, or a negative number if it decays.

    It is NaN if many steps have not decided that, as for an oscillation that is damped lightly.
    """
    start = np.random.default_rng(0).standard_normal(equation.Q.shape)
    free = replace(equation, Q=0 * start, Y0=symmetric_part(start) if equation.symmetric else start)
    size, faint = frobenius(free.Y0), ROUGH / np.sqrt(start.size)  # each mode begins with about a hundred times that
    if not (rate := frobenius(free.slopes(np.zeros(1), 0.0)(free.Y0[None])) / size):
        return 0.0
    if _is_dissipative(free, ROUGH * faint):
        return -np.inf
    stepper = Stepper(free, [1 / (SHORTEST_STEP * rate)], lambda Y, floor: ROUGH * frobenius(Y) + UNDERFLOW)
    for piece in itertools.islice(stepper.steps(1 / rate), MOST_STEPS):
        stepper.path.pieces.clear()
        before, after = frobenius(piece.Y), frobenius(piece.Y + piece.Z[-1])
        if not faint < after / size < 1 / np.sqrt(EPS):
            return float(np.log(after / before + UNDERFLOW) / piece.h)
    return 0.0 if stepper.path.is_complete else np.nan


def _is_dissipative(equation: TwoSided, accuracy: float) -> bool:
    """Whether conjugate gradients converge on the operator's symmetric part with no direction of growth."""

    def turned(series: Series) -> Series:
        return series._replace(matrices=transposed(series.matrices))

    products = [(turned(C), turned(D)) for C, D in equation.products]
    adjoint = replace(equation, H=turned(equation.H), K=turned(equation.K), products=products)
    forward, backward = (each.slopes(np.zeros(1), 0.0) for each in (equation, adjoint))
    preconditioner = Preconditioner(*map(symmetric_part, equation.stiff(0.0)))
    if preconditioner.rates.max() >= 0:
        return False
    solve, residual = preconditioner.single(0.0), equation.Y0[None]
    direction = solve(residual)
    square = np.vdot(residual, direction)
    for _ in range(MOST_ITERATIONS):
        image = -(forward(direction) + backward(direction)) / 2
        if not (curvature := np.vdot(direction, image)) > 0:
            return False
        residual = residual - square / curvature * image
        if frobenius(residual) <= accuracy * frobenius(equation.Y0):
            return True
        before, square = square, np.vdot(residual, smoothed := solve(residual))
        direction = smoothed + square / before * direction
    return False
