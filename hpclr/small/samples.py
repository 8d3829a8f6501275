"""Many outputs for the price of a few: where Y is smooth, a polynomial through nine exact states gives the rest.

Where it oscillates, equidistant outputs are reached by updates of low rank.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hpclr.small.curve import DEGREE
from hpclr.small.matrices import symmetric_part
from hpclr.small.riccati import SmallSolution
from hpclr.small.steps import GENERIC, SAME_LENGTH, SAME_TIME

FEW = 12  # so many outputs cost no more than a polynomial and its test
# The error of the polynomial of one degree less is at most this combination of the nodes: the highest difference.
ERROR_WEIGHTS = 0.02 * np.array([(-1) ** k * math.comb(DEGREE, k) for k in range(DEGREE + 1)])
LONGEST_MARCH = 64  # outputs; a polynomial that fails on so few will hardly do on fewer
AT_ONCE = 32  # outputs in one matrix product

Judgement = Callable[[np.ndarray, np.ndarray], bool]


class Samples(NamedTuple):
    """Output k is Σ weights[k, j] states[j]. `weights` is None if the states are the outputs."""

    states: list[np.ndarray]
    weights: scipy.sparse.csr_matrix | None

    def output(self, index: int) -> np.ndarray:
        if self.weights is None:
            return self.states[index]
        row = self.weights[index]
        return np.tensordot(row.data, [self.states[j] for j in row.indices], 1)

    def spread(self, values: list[np.ndarray]) -> list[np.ndarray]:
        """An affine function of Y at all outputs, from its `values` at the states."""
        if self.weights is None:
            return values
        stacked, outputs = np.reshape(values, (len(values), -1)), []
        for first in range(0, self.weights.shape[0], AT_ONCE):  # neighbours use the same few states
            rows = self.weights[first : first + AT_ONCE]
            used = slice(rows.indices.min(), rows.indices.max() + 1)
            outputs += list((rows[:, used].toarray() @ stacked[used]).reshape(-1, *values[0].shape))
        return outputs


def sample(
    solution: SmallSolution, elapsed: np.ndarray, unit: float, is_negligible: Judgement, breaks: Sequence[float] = ()
) -> Samples:
    """Y at the ascending times `elapsed`, up to errors for which `is_negligible(error, Y)` holds.

    No polynomial reaches across one of the `breaks`.
    """
    if len(elapsed) <= FEW:
        return Samples([solution.at(t) for t in elapsed], None)
    sampler = _Sampler(solution, elapsed, unit, is_negligible, breaks)
    sampler.cover(0.0, unit * 2.0 ** np.ceil(np.log2(elapsed[-1] / unit)))
    return sampler.samples()


class _Sampler:
    def __init__(
        self,
        solution: SmallSolution,
        elapsed: np.ndarray,
        unit: float,
        is_negligible: Judgement,
        breaks: Sequence[float],
    ) -> None:
        self._breaks = breaks
        self._solution, self._elapsed, self._unit, self._is_negligible = solution, elapsed, unit, is_negligible
        self._times, self._states = [0.0], {0.0: solution.at(0.0)}
        self._terms: list[tuple[int, float, float]] = [(0, 0.0, 1.0)]  # an output, the time of a state and its weight

    def _node(self, t: float) -> float:
        """The time under which the state at t is kept."""
        before = self._times[bisect.bisect_right(self._times, t * (1 + SAME_TIME)) - 1]
        if before >= t * (1 - SAME_TIME):
            return before
        self._states[t] = self._solution.advance(self._states[before], before, t)
        bisect.insort(self._times, t)
        return t

    def cover(self, start: float, length: float) -> None:
        """Find the outputs after `start`, up to `start` + `length`: directly, by a polynomial, or half by half."""
        first, last = np.searchsorted(self._elapsed, np.array([start, start + length]) * (1 + SAME_TIME), side="right")
        if last - first <= FEW:
            self._terms += [(k, self._node(self._elapsed[k]), 1.0) for k in range(first, last)]
        elif start + length > self._elapsed[-1] * (1 + SAME_TIME) or not self._interpolate(start, length, first, last):
            if last - first <= LONGEST_MARCH and self._march(start, first, last):
                return
            self.cover(start, length / 2)
            self.cover(start + length / 2, length / 2)

    def _interpolate(self, start: float, length: float, first: int, last: int) -> bool:
        if any(start < t < start + length for t in self._breaks):
            return False
        nodes = [self._node(start + length * k / DEGREE) for k in range(DEGREE + 1)]
        states = np.array([self._states[t] for t in nodes])
        smallest = min(states, key=lambda Y: np.abs(Y).max())
        if not self._is_negligible(np.tensordot(ERROR_WEIGHTS, states, 1), smallest):
            return False
        weights = _lagrange((self._elapsed[first:last] - start) * (DEGREE / length))
        # An oscillation can look smooth at equidistant nodes, but not also at an output an odd distance from them.
        tested = 2 * int((last - first) * GENERIC / DEGREE / 2)
        exact = self._states[self._node(self._elapsed[first + tested])]
        if not self._is_negligible(np.tensordot(weights[tested], states, 1) - exact, exact):
            return False
        self._terms += [(k, t, w) for k, row in enumerate(weights, first) for t, w in zip(nodes, row, strict=True) if w]
        return True

    def _march(self, start: float, first: int, last: int) -> bool:
        """Reach equidistant outputs by updates of low rank. False unless the last agrees with the exact state."""
        times = self._elapsed[first:last]
        if not np.allclose(np.diff(times, prepend=start), self._unit, rtol=SAME_LENGTH, atol=0):
            return False
        known = self._states[self._node(times[-1])]
        states = self._solution.march(self._states[self._node(start)], start, self._unit, len(times))
        if not (states and self._is_negligible(states[-1] - known, known)):
            return False
        self._states |= zip(times[:-1], map(symmetric_part, states), strict=False)
        self._times = sorted(self._states)
        self._terms += [(k, self._node(t), 1.0) for k, t in enumerate(times, first)]
        return True

    def samples(self) -> Samples:
        outputs, times, weights = zip(*self._terms, strict=True)
        used, numbers = np.unique(times, return_inverse=True)
        is_direct = len(used) == len(weights)
        matrix = None if is_direct else scipy.sparse.csr_matrix((weights, (outputs, numbers)))
        return Samples([self._states[t] for t in used], matrix)


def _lagrange(x: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of the nodes 0, 1, … at each x."""
    nodes = range(DEGREE + 1)
    return np.column_stack([np.prod([(x - j) / (k - j) for j in nodes if j != k], axis=0) for k in nodes])
