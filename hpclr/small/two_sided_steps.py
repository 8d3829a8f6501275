"""Radau IIA steps for a `TwoSided` equation, with error control. radau.py explains the method and its error estimate.

Here the iteration for the stages is preconditioned by the Sylvester part alone, and Anderson's acceleration makes it
converge for stiff products too.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.errors import BadValue, NotFinite
from hpclr.small.anderson import Anderson
from hpclr.small.general import mix
from hpclr.small.matrices import OVERFLOW, UNDERFLOW, frobenius
from hpclr.small.piecewise import TIME_ROUNDING
from hpclr.small.radau import tableau
from hpclr.small.riccati import SmallSolution
from hpclr.small.steps import FAILURE_FACTOR, GENERIC, SAME_LENGTH, SHORTEST_STEP, step_factor
from hpclr.small.two_sided import Preconditioner, Stack, TwoSided

STAGES = 5
MOST_ITERATIONS, PATIENCE = 100, 12  # in all, and to halve the correction; a shorter step is cheaper than more
CONVERGED = 0.1  # of the tolerance: the estimate overstates the method's error, but not that of the iteration
RECOVERY = 1.1  # from step to step, of the length at which the iteration has failed
LEAST_STEPS = 8  # over the span, so that the nodes meet a short pulse in G
REFERENCE_SHARE = 0.1  # of a rejected step's ‖Y‖ is a floor for the norm: from Y = 0, no shorter step helps


class Piece(NamedTuple):
    """A step from Y at the time t, with the increments Z at its nodes. It was held to a Y of the norm `size`."""

    t: float
    h: float
    Y: np.ndarray
    Z: np.ndarray
    size: float

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.Y + mix(tableau(len(self.Z)).weights((times - self.t) / self.h), self.Z)


class Path(SmallSolution):
    """The steps so far. If they end before the span does, the step size has collapsed, maybe for a `fault` of f."""

    def __init__(self, Y0: np.ndarray) -> None:
        self.pieces: list[Piece] = []
        self.Y0, self.is_complete, self.is_finite, self.fault = Y0, False, True, ""
        self.error = 0.0  # of a steady state, which has no steps, in tolerances

    @property
    def end(self) -> float:
        return self.pieces[-1].t + self.pieces[-1].h if self.pieces else 0.0

    def at(self, t: float) -> np.ndarray:
        if t <= 0 or not self.pieces:
            return self.Y0
        return self.pieces[bisect.bisect_left(self.pieces, t, key=lambda piece: piece.t) - 1].at(np.array([t]))[0]


class Stepper:
    """`allowed(Y, floor)` is the error that a step may make in a Y whose norm counts as at least `floor`.

    The coefficients may jump at the `breaks`, of which the last is the end. `earlier` is a path in a smaller basis.
    """

    def __init__(
        self,
        equation: TwoSided,
        breaks: Sequence[float],
        allowed: Callable[[np.ndarray, float], float],
        start: float = 0.0,
        earlier: Path | None = None,
    ) -> None:
        self._equation, self._breaks, self._allowed, self._earlier = equation, breaks, allowed, earlier
        self._latest, self._rule, self.path = abs(start) + breaks[-1], tableau(STAGES), Path(equation.Y0)
        self._frozen: tuple[tuple[np.ndarray, np.ndarray], Preconditioner] | None = None

    def steps(self, first: float = np.inf) -> Iterator[Piece]:
        """Take the steps, and keep them in `path`. `first` bounds the length of the first step."""
        path, span, earlier = self.path, self._breaks[-1], self._earlier
        t, Y, floor, was_rejected = 0.0, path.Y0, 0.0, False
        longest = np.inf  # for the iteration to converge
        h = earlier.pieces[0].h if earlier and earlier.pieces else min(first, GENERIC * span / LEAST_STEPS)
        floor = earlier.pieces[0].size if earlier and earlier.pieces and not Y.any() else 0.0
        for stop in self._breaks:
            while t < stop:
                steps_left = np.ceil((stop - t) / min(h, span / LEAST_STEPS) * (1 - SAME_LENGTH))
                h = (stop - t) / steps_left if steps_left <= 2 else min(h, span / LEAST_STEPS)
                if h < SHORTEST_STEP * (self._latest - span + t) + UNDERFLOW and steps_left > 1:
                    return
                if (found := self._attempt(t, h, Y, floor)) is None:
                    if h < SHORTEST_STEP * span or frobenius(Y) > OVERFLOW:
                        return
                    h, longest = h * FAILURE_FACTOR, h / 2
                    continue
                Z, error = found
                size = frobenius(end := Y + Z[-1])
                factor = step_factor(error / self._allowed(end, floor), STAGES + 1)
                if error > self._allowed(end, floor):
                    if error < size and frobenius(Y) < REFERENCE_SHARE * size:
                        floor = max(floor, REFERENCE_SHARE * size)
                    h, was_rejected = h * factor, True
                    continue
                path.pieces.append(Piece(t, h, Y, Z, max(size, floor)))
                yield path.pieces[-1]
                t, Y, floor = stop if steps_left == 1 else t + h, end, floor if frobenius(Y) <= size < floor else 0.0
                longest *= RECOVERY
                h, was_rejected = min(h * (min(factor, 1.0) if was_rejected else factor), longest), False
        path.is_complete = True

    def _preconditioner(self, t: float) -> Preconditioner:
        H, K = self._equation.stiff(t)
        if not (self._frozen and all(map(np.array_equal, self._frozen[0], (H, K)))):
            self._frozen = (H, K), Preconditioner(H, K)
        return self._frozen[1]

    def _guess(self, t: float, times: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """The increments of the earlier path, if that has come so far."""
        Z = np.zeros((len(times), *Y.shape))
        if self._earlier and self._earlier.end >= times[-1] * (1 - SAME_LENGTH):
            known = np.array([self._earlier.at(time) for time in times]) - self._earlier.at(t)
            Z[:, : known.shape[1], : known.shape[2]] = known
        return Z

    def _attempt(self, t: float, h: float, Y: np.ndarray, floor: float) -> tuple[np.ndarray, float] | None:
        """The increments and the norm of the error, or None if the iteration fails."""
        rule, inside, margin = self._rule, t + h / 2, min(TIME_ROUNDING * self._latest, h / 100)
        times, preconditioner = np.minimum(t + h * rule.nodes, t + h - margin), self._preconditioner(inside)
        slopes, solve = (
            self._equation.slopes(times, inside),
            preconditioner.solver(rule.shifts / h, rule.into, rule.back),
        )
        self.path.is_finite = False
        try:
            first = self._equation.slopes(np.array([t + margin]), inside)(Y[None])
            Z = self._stages(lambda Z: solve(slopes(Y + Z) - mix(rule.D / h, Z)), self._guess(t, times, Y), Y, floor)
        except NotFinite as error:
            self.path.fault = str(error) if isinstance(error, BadValue) else ""
            return None
        self.path.fault, self.path.is_finite = "", Z is not None
        if Z is None:
            return None
        return Z, frobenius(preconditioner.single(rule.gamma / h)(first - mix(rule.first_slope / h, Z)))

    def _stages(self, corrected: Stack, Z: np.ndarray, Y: np.ndarray, floor: float) -> np.ndarray | None:
        anderson, sizes = Anderson(Z.size), list[float]()
        for done in range(1, MOST_ITERATIONS + 1):
            correction = corrected(Z)
            Z = anderson.next(Z, correction)
            sizes.append(frobenius(correction) / np.sqrt(len(Z)))
            if not (sizes[-1] < OVERFLOW**2 and frobenius(Z[-1]) < OVERFLOW**2):
                return None
            goal = CONVERGED * self._allowed(Y + Z[-1], floor)
            if sizes[-1] <= goal:
                return Z
            if done > PATIENCE and sizes[-1] > min(sizes[:-PATIENCE]) / 2:
                return None
        return None
