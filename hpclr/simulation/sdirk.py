"""Integrate a linear system with feedback of low rank on the full model, and a rate of cost beside it.

    E x' = A x + F v + source,    v = offset − Gᵀ x

A closed loop has this form, and so has its adjoint. The method is Hairer and Wanner's L-stable SDIRK method of order 4,
with an embedded one of order 3 (Solving Ordinary Differential Equations II, section IV.6).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import TINY
from hpclr.errors import ConvergenceError
from hpclr.exponential.base import Overflow
from hpclr.linalg.block import Block, columns, join
from hpclr.methods.breaks import edges_of, inside
from hpclr.small.matrices import EPS, OVERFLOW
from hpclr.small.steps import SAME_LENGTH
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

TABLEAU = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
NODES = TABLEAU.sum(axis=1)
ERROR_WEIGHTS = TABLEAU[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
TIGHTEST = 1e-11  # the estimate is of a lower order than the error, which is then at rounding level
FIRST_HALVINGS = 4  # of the interval, for the very first step
COST_HALVINGS = 20  # from here on the error of the cost no longer shortens a step
SMALL_STATE, SMALL_COST = 1e-3, 1e-6  # of their usual sizes: below this no relative accuracy is asked
LOOKS = 64  # samples of the forcing, from which those sizes are learnt


class Instant(NamedTuple):
    """The coefficients at one time. `rate(x, v)` is the cost per time."""

    pencil: Pencil
    F: Block
    G: Block
    offset: np.ndarray
    source: Block | None
    rate: Callable[[Block, np.ndarray], float]


class Point(NamedTuple):
    """The state x at the time t, and the cost that was `paid` up to then."""

    t: float
    x: Block
    paid: float = 0.0


class Resolvent:
    """Collective. Solves with σ E − A + F Gᵀ, by Woodbury's formula."""

    def __init__(self) -> None:
        self._held: tuple[Pencil, ShiftedSolver] | None = None
        self._images: dict[float, tuple[Block, Block]] = {}  # for each pole, the last F and its solve

    def __call__(self, now: Instant, pole: float, right_side: Block) -> tuple[Block, np.ndarray]:
        """x with (σ E − A) x = `right_side` + F v, and v. Both are NaN if σ is an eigenvalue."""
        if self._held is None or self._held[0] is not now.pencil:
            self._held, self._images = (now.pencil, ShiftedSolver(now.pencil, slots=3)), {}
        solver, count = self._held[1], right_side.shape[1]
        # Steps that differ only by the rounding of times share a factorisation.
        pole = next((known.real for known in solver.poles if abs(known - pole) < SAME_LENGTH * pole), pole)
        if pole in self._images and self._images[pole][0] is now.F:
            both = join([*solver.solve([pole], [right_side]), self._images[pole][1]])
        else:
            [both] = solver.solve([pole], [join([right_side, now.F])])
            self._images = {held: image for held, image in self._images.items() if held in solver.poles}
            self._images[pole] = now.F, columns(both, slice(count, None))
        small = now.G.T @ both
        try:
            v = np.linalg.solve(np.eye(len(small)) + small[:, count:], now.offset - small[:, :count])
        except np.linalg.LinAlgError:
            v = np.nan * small[:, :count]
        v = np.nan * v if pole in solver.moved else v
        return both @ np.vstack([np.eye(count), v]), v


class Integrator:
    """Adaptive steps from `start` to at most `stop`, across none of the `breaks`. Collective, as are all methods.

    `direction` is −1 if its time runs against the user's. `responses` holds a rough v for some times, if it is forced.
    Errors are measured after the states are multiplied by `units`.
    """

    def __init__(
        self,
        at: Callable[[float], Instant],
        start: Point,
        stop: float,
        breaks: Sequence[float],
        rtol: float,
        is_forced: bool,
        direction: int = 1,
        units: np.ndarray | float = 1.0,
    ) -> None:
        self._units = units
        self._at, self._breaks, self._rtol, self._direction = at, breaks, max(rtol, TIGHTEST), direction
        self._team, self._resolvent = start.x.layout.team, Resolvent()
        self._latest, self._step_size = max(abs(start.t), abs(stop)), 0.0
        self.responses: dict[float, np.ndarray] = {}
        response, cost = self._forced_sizes(start, stop) if is_forced else (0.0, 0.0)
        self._least_size = SMALL_STATE * max(self._size(start.x), response) + TINY
        self._least_cost = SMALL_COST * cost + TINY

    def _size(self, x: Block) -> float:
        return (x * self._units).norm()

    def _forced_sizes(self, start: Point, stop: float) -> tuple[float, float]:
        """About how far the forcing moves a state from rest in a short time, and what staying at rest would cost."""
        edges, span, rest = np.array(edges_of(start.t, stop, self._breaks, self._latest)), stop - start.t, 0 * start.x
        sizes, rates = [], []
        for t in [*(start.t + span * (np.arange(LOOKS) + 0.5) / LOOKS), *(edges[1:] + edges[:-1]) / 2]:
            now = self._at(t)
            x, self.responses[t] = self._stage(now, LOOKS / span, rest)
            sizes.append(self._size(x))
            rates.append(abs(now.rate(rest, 0 * now.offset)) or abs(now.rate(rest, now.offset)))
        return self._team.agree((float(np.nan_to_num(sizes).max()), span * float(np.mean(rates))))

    def _stage(self, now: Instant, pole: float, known: Block) -> tuple[Block, np.ndarray]:
        right_side = pole * now.pencil.times_mass(known)
        return self._resolvent(now, pole, right_side + now.source if now.source else right_side)

    def _step(self, times: np.ndarray, h: float, x: Block) -> tuple[Block, float, float, float]:
        """The new state and the step's cost, and an error estimate for each. `times` are those of the stages."""
        slopes, rates = x.with_local(np.zeros((len(x.local), len(TABLEAU)))), np.zeros(len(TABLEAU))
        for stage, (row, t) in enumerate(zip(TABLEAU, times, strict=True)):
            now, known = self._at(t), x + slopes @ row
            value, v = self._stage(now, 4 / h, known)
            rates[stage] = now.rate(value, v)
            columns(slopes, slice(stage, stage + 1)).local[:] = 4 * (value - known).local
        error = self._size(now.pencil.admissible(slopes @ ERROR_WEIGHTS))
        return value, h * TABLEAU[-1] @ rates, error, abs(h * ERROR_WEIGHTS @ rates)

    def advance(self, point: Point, stop: float) -> Point:
        for _, edge in itertools.pairwise(edges_of(point.t, stop, self._breaks, self._latest)):
            point = self._across(point, edge) if edge > point.t else point
        return point

    def _across(self, point: Point, stop: float) -> Point:
        """Advance to `stop`. Step sizes are the interval over a power of two, so that factorisations are reused."""
        (start, x, cost), gap, done = point, stop - point.t, 0
        level = max(int(np.ceil(np.log2(gap / self._step_size) - 1e-6)), 0) if self._step_size else FIRST_HALVINGS
        while done < 2**level:
            h = gap / 2**level
            t = start + done * h
            new, paid, x_error, cost_error = self._step(inside(t + h * NODES, start, stop, self._latest), h, x)
            size = self._size(new)
            # While the cost grows out of nothing, it is held to no more than the state's own accuracy.
            in_cost = cost_error / max(abs(cost) + abs(paid), self._least_cost) if level < COST_HALVINGS else 0.0
            error_ratio = self._team.agree(np.max([x_error / max(size, self._least_size), in_cost]) / self._rtol)
            if not error_ratio <= 1:
                level, done = level + 1, 2 * done
                if h < EPS * gap:
                    raise ConvergenceError(
                        f"the simulation of the full model broke down at t = {self._direction * t:g}: "
                        "even the shortest time step misses the tolerance"
                    )
                continue
            if size > OVERFLOW:
                raise Overflow(f"the state passes {OVERFLOW:.0e} at t = {self._direction * t:g}")
            x, cost, done, is_easy = new, cost + paid, done + 1, error_ratio < 1 / 20
            self._step_size = max(2 * h, self._step_size * (level == 0)) if is_easy else h
            if is_easy and done % 2 == 0:
                level, done = level - 1, done // 2
        return Point(stop, x, float(cost))
