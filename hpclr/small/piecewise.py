"""A vector function of time as Chebyshev polynomials on pieces, from few evaluations.

A piece doubles its degree until its last coefficients are negligible and it meets the function at some test times,
the `looks`. Otherwise it is cut: at a jump or a kink, if closing in on the largest second difference finds one, and
else in half.
Compare Pachón, Platte and Trefethen, IMA Journal of Numerical Analysis 30 (2010).
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hpclr.errors import ConvergenceError
from hpclr.small.matrices import EPS, UNDERFLOW
from hpclr.small.steps import Agree

DEGREES = (4, 8, 16, 32)  # each has the nodes of the one before
UNRESOLVED = 1e-3  # if the last coefficients at degree 16 exceed this share of the largest, 32 will not do either
SMOOTH_DROP = 32.0  # in three halvings a second difference falls 64-fold if smooth, and at most 16-fold at a kink
TIME_ROUNDING = 8 * EPS  # of the largest time: an end is evaluated this far inside its piece
MOST_EVALUATIONS = 5000  # beyond those at the looks and in the named pieces


@dataclass(frozen=True)
class Piecewise:
    """Piece k lies between `edges[k]` and `edges[k + 1]`, and has one row of `coefficients[k]` for each degree."""

    edges: Sequence[float]
    coefficients: Sequence[np.ndarray]

    def piece(self, t: float) -> int:
        """An edge belongs to the piece before it."""
        return bisect.bisect_left(self.edges, t, 1, len(self.edges) - 1) - 1

    def __call__(self, times: np.ndarray, inside: float) -> np.ndarray:
        """A row for each time, from the piece that holds `inside`. A constant piece gives one row for all."""
        k = self.piece(inside)
        if len(self.coefficients[k]) == 1:
            return self.coefficients[k]
        return _values(self.coefficients[k], self.edges[k], self.edges[k + 1], times)

    def at(self, t: float) -> np.ndarray:
        return self(np.array([t]), t)[0]

    def spacing(self, inside: float) -> float:
        """The length of the piece that holds `inside`, divided by its degree. No feature of it is narrower."""
        k = self.piece(inside)
        degree = len(self.coefficients[k]) - 1
        return (self.edges[k + 1] - self.edges[k]) / degree if degree else np.inf

    def mean(self) -> np.ndarray:
        """Roughly the mean over all pieces."""
        return np.diff(self.edges) @ np.array([rows[0] for rows in self.coefficients]) / np.ptp(self.edges)


ONE = Piecewise((0.0, np.inf), (np.ones((1, 1)),))


def _values(coefficients: np.ndarray, start: float, stop: float, times: np.ndarray) -> np.ndarray:
    angles = np.arccos(np.clip((2 * times - start - stop) / (stop - start), -1, 1))
    return np.cos(np.outer(angles, np.arange(len(coefficients)))) @ coefficients


class Demands(NamedTuple):
    """How accurate a fit must be."""

    relative: Callable[[float], float]  # the error allowed in a piece of this length, beside its largest value
    looks: np.ndarray  # ascending times at which the fit is tested
    marks: np.ndarray  # looks near which small values count too
    at_marks: float  # the error allowed beside those values


class Fitter:
    """Fits a `Piecewise` to `function`. `nodes` are the times on which the fit rests, and `name` is for messages.

    The function may return ever longer vectors; the earlier ones then count as ending in zeros.
    """

    def __init__(self, function: Callable[[float], np.ndarray], demands: Demands, agree: Agree, name: str) -> None:
        self._function, self._demands, self._agree, self._name = function, demands, agree, name
        self._known: dict[float, np.ndarray] = {}
        self._length = 1
        self.nodes: list[float] = []

    def values(self, times: Sequence[float] | np.ndarray) -> np.ndarray:
        for t in times:
            if t not in self._known:
                self._known[t] = self._function(float(t))
                self._length = max(self._length, len(self._known[t]))
        rows = np.zeros((len(times), self._length))
        for row, t in zip(rows, times, strict=True):
            row[: len(self._known[t])] = self._known[t]
        return rows

    def fit(self, edges: Sequence[float]) -> Piecewise:
        """The fit between the first and the last of the `edges`. The function may jump at the others."""
        self._rounding = TIME_ROUNDING * max(abs(edges[0]), abs(edges[-1]))
        most = MOST_EVALUATIONS + len(self._demands.looks) + 2 * DEGREES[-1] * len(edges)
        waiting, starts, pieces = list(itertools.pairwise(edges))[::-1], [], []
        while waiting:
            if len(self._known) > most:
                raise ConvergenceError(
                    f"{self._name} is too rough in time: {most} evaluations do not resolve it; if it has many jumps "
                    "or kinks, name their times in `jumps`"
                )
            start, stop = waiting.pop()
            if stop - start <= 8 * self._rounding:  # no time passes here, so a neighbour takes it over
                continue
            if (piece := self._polynomial(start, stop)) is None:
                before, after = self._cut(start, stop)
                waiting += [(after, stop), (start, before)]
            else:
                starts.append(start)
                pieces.append(piece)
        if not pieces:
            raise ConvergenceError(
                "the time span is too short for double precision beside its start time; shift the time to start at 0"
            )
        padded = [np.pad(piece, ((0, 0), (0, self._length - piece.shape[1]))) for piece in pieces]
        return Piecewise([edges[0], *starts[1:], edges[-1]], padded)

    def _nodes(self, start: float, stop: float, degree: int) -> np.ndarray:
        shares = (1 - np.cos(np.pi * (np.arange(degree + 1) / degree))) / 2
        return np.clip(start + (stop - start) * shares, start + self._rounding, stop - self._rounding)

    def _polynomial(self, start: float, stop: float) -> np.ndarray | None:
        looks = self._demands.looks
        looks = looks[(start + self._rounding < looks) & (looks < stop - self._rounding)]
        for degree in DEGREES:
            nodes = self._nodes(start, stop, degree)
            allowed, values = self._allowed(nodes), self.values(nodes)
            vandermonde = chebyshev.chebvander(-np.cos(np.linspace(0, np.pi, degree + 1)), degree)
            coefficients = np.linalg.solve(vandermonde, values)
            sizes = np.linalg.norm(coefficients, axis=1)
            tail = sizes[-2:].max()
            if self._agree(tail <= allowed):
                kept = coefficients[: max(int(np.sum(np.cumsum(sizes[::-1]) > allowed / 4)), 1)]
                misfit = self.values(looks)
                misfit[:, : kept.shape[1]] -= _values(kept, start, stop, looks)
                if self._agree(np.linalg.norm(misfit, axis=1).max(initial=0) <= 4 * allowed):
                    self.nodes += list(nodes)
                    return kept
            if degree == DEGREES[-2] and self._agree(tail > UNRESOLVED * sizes[1:].max()):
                break
        return None

    def _allowed(self, nodes: np.ndarray) -> float:
        demands, values, length = self._demands, self.values(nodes), nodes[-1] - nodes[0]
        allowed = demands.relative(length) * np.linalg.norm(values, axis=1).max()
        for mark in demands.marks[(nodes[0] < demands.marks) & (demands.marks <= nodes[-1] + 2 * self._rounding)]:
            # A value that only passes through zero at the mark is not small at the look before it.
            before = demands.looks[max(np.searchsorted(demands.looks, mark) - 1, 0)]
            near = self.values([max(before, nodes[0]), min(mark, nodes[-1])])
            allowed = min(allowed, demands.at_marks * np.linalg.norm(near, axis=1).max())
        travel = np.linalg.norm(np.diff(values, axis=0), axis=1).sum()
        return float(allowed + travel * self._rounding / length + UNDERFLOW)

    def _cut(self, start: float, stop: float) -> tuple[float, float]:
        """The end of the first part and the start of the second. A jump lies between them."""
        times = np.linspace(start + self._rounding, stop - self._rounding, 5)
        differences: list[float] = []
        while times[-1] - times[0] > 4 * self._rounding:
            values = self.values(times)
            bends = np.linalg.norm(np.diff(values, 2, axis=0), axis=1)
            noise = 8 * EPS * np.linalg.norm(values, axis=1).max()
            first, bend, is_noise = self._agree((int(np.argmax(bends)), bends.max(), bends.max() <= noise))
            differences.append(bend)
            if is_noise and len(differences) > 4:  # a kink, as closely as it can be known
                return times[2], times[2]
            if is_noise or (len(differences) > 3 and SMOOTH_DROP * bend < differences[-4]):
                return (start + stop) / 2, (start + stop) / 2
            a, b, c = times[first : first + 3]
            times = np.array([a, (a + b) / 2, b, (b + c) / 2, c])
        is_at_an_end = min(times[0] - start, stop - times[-1]) <= 8 * self._rounding
        if is_at_an_end and differences[-1] < differences[0] / SMOOTH_DROP:
            return (start + stop) / 2, (start + stop) / 2  # a root at an end, which only shorter pieces resolve
        return times[0], times[-1]
