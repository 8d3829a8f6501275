"""Follow a matrix function along an evolution, and keep it as Chebyshev polynomials on pieces.

An evolution is cheap to sample only forwards and at equal distances. So each piece interpolates at equidistant nodes,
and its length doubles or halves with the size of its last coefficients, as a step size would.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from hpclr.errors import ConvergenceError
from hpclr.small.steps import GENERIC, Agree

State = TypeVar("State")
# (state at the first of the times, times) ↦ (the matrix at each, state at the last). Later ones may have more rows.
Follow = Callable[[State, np.ndarray], tuple[Sequence[np.ndarray], State]]

DEGREE = 8  # with more equidistant nodes, the errors of the samples would be magnified over tenfold
SHARES = np.linspace(0, 1, DEGREE + 1)
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * SHARES - 1, DEGREE))
FLOOR = 1e-3  # a column's error is relative to its own norm, down to this share of the largest norm
FIRST = 2.0**-6  # the length of the first piece, as a share of the span
SHORTEST = 1e-11  # of the largest time; such a piece holds a jump
STAGNANT = 1.5  # an error that falls by less in a shorter piece is noise of the samples
FORGETTING = 0.9  # with each piece, the growth of the error at the last doubling counts for this much less
MOST_PIECES, MOST_JUMPS, MOST_ENTRIES = 50_000, 1000, 6e7
CUT = 2.0  # in tolerances: a bound, far from sharp, on the directions that `compacted` leaves out


@dataclass(frozen=True)
class Curve:
    """Between `edges[j]` and `edges[j + 1]`, the Chebyshev series with the matrices `coefficients[j]`."""

    edges: np.ndarray
    coefficients: np.ndarray

    def __call__(self, t: float) -> np.ndarray:
        piece = min(max(int(self.edges.searchsorted(t)) - 1, 0), len(self.coefficients) - 1)
        start, stop, series = self.edges[piece], self.edges[piece + 1], self.coefficients[piece]
        angle = np.arccos(min(max(((t - start) - (stop - t)) / (stop - start), -1), 1))
        return (np.cos(angle * np.arange(len(series))) @ series.reshape(len(series), -1)).reshape(series.shape[1:])

    def in_time(self, start: float, direction: int) -> Curve:
        """The same curve as a function of the time `direction` (`start` + t)."""
        signs = float(direction) ** np.arange(self.coefficients.shape[1])[:, None, None]
        return Curve(direction * (start + self.edges)[::direction] + 0.0, (self.coefficients * signs)[::direction])


class Plan(NamedTuple):
    """Where and how accurately `trace` is to follow a function. Times count from the start."""

    edges: Sequence[float]  # the two ends, and between them the times at which the function need not be smooth
    unit: float  # a piece is this times a power of two long, unless an edge cuts it short
    latest: float  # the largest size of a time as the user counts it, which sets their rounding
    rtol: float
    largest: float = 0.0  # norm that the function is known to reach


class Traced(NamedTuple):
    curve: Curve
    allowed: np.ndarray  # the error, for each piece and column


class _Tracer:
    def __init__(self, plan: Plan, agree: Agree, name: str) -> None:
        self._plan, self._agree, self._name = plan, agree, name
        span = plan.edges[-1]
        self._length = plan.unit * 2.0 ** np.floor(np.log2(FIRST * span / plan.unit))
        self._shortest = min(SHORTEST * plan.latest, self._length)
        self._largest, self._noise = plan.largest, 0.0
        self._growth = 1.0  # of the error, if the length doubles: 1 in a layer, and 2 ** DEGREE in an oscillation
        self._before_doubling = 0.0
        self._jumps = self._entries = 0
        self.edges, self.pieces, self.allowed = [0.0], list[np.ndarray](), list[np.ndarray]()

    def add_piece(self, follow: Follow[State], state: State, edge: float, stop: float) -> State:
        t, last_error = self.edges[-1], np.inf
        while True:
            is_last = stop - t <= self._length + self._shortest
            length = stop - t if is_last else self._length
            values, reached = follow(state, t + length * SHARES)
            coefficients = np.tensordot(TO_COEFFICIENTS, np.array(values), 1)
            error, error_ratio, allowed = self._agree(self._judge(np.array(values), coefficients, last_error))
            # An oscillation can be in step with the nodes, but then shows between them. Later pieces grow from the
            # first after an edge, so they cannot skip a period.
            if error_ratio <= 1 and t == edge:
                between = GENERIC / DEGREE
                [_, found], _ = follow(state, t + length * np.array([0, between]))
                found[: coefficients.shape[1]] -= chebyshev.chebval(2 * between - 1, coefficients)
                error_ratio = self._agree(max(error_ratio, (np.linalg.norm(found, axis=0) / allowed).max(initial=0)))
            if self._before_doubling:
                self._growth, self._before_doubling = np.clip(error_ratio / self._before_doubling, 1, 2**DEGREE), 0.0
            if error_ratio <= 1 or length <= 2 * self._shortest:
                break
            halvings = np.clip(np.ceil(np.log2(error_ratio) / DEGREE), 1, 3)
            shorter = self._plan.unit * 2.0 ** (np.ceil(np.log2(length / self._plan.unit) - 1e-6) - halvings)
            self._length, last_error = max(shorter, self._shortest), error
        self._keep(stop if is_last else t + length, coefficients, allowed, is_jump=error_ratio > 1)
        if error_ratio * self._growth > 1:
            self._growth = max(FORGETTING * self._growth, 1.0)
        elif not is_last and t - edge > length / 2:
            self._length, self._before_doubling = 2 * length, error_ratio
        return reached

    def _judge(
        self, values: np.ndarray, coefficients: np.ndarray, last_error: float
    ) -> tuple[float, float, np.ndarray]:
        """The largest error of a column, the largest in tolerances, and the error that each column may have."""
        sizes, tail = np.linalg.norm(values, axis=1), np.linalg.norm(coefficients[-2:], axis=1)
        if not np.isfinite(sizes).all():
            raise ConvergenceError(f"{self._name} is not finite between the outputs")
        self._largest = max(self._largest, float(np.linalg.norm(sizes, axis=1).max()))
        errors = np.maximum(tail[1], tail[0] / DEGREE)  # the last coefficient alone may vanish by symmetry
        error, rtol = float(errors.max(initial=0)), self._plan.rtol
        if last_error < STAGNANT * error <= rtol * self._largest:
            self._noise, self._growth = max(self._noise, STAGNANT * error), 1.0
        allowed = np.maximum(rtol * np.maximum(sizes.min(axis=0), FLOOR * self._largest), max(self._noise, 1e-300))
        return error, float((errors / allowed).max(initial=0)), allowed

    def _keep(self, stop: float, coefficients: np.ndarray, allowed: np.ndarray, is_jump: bool) -> None:
        self.edges.append(stop)
        self.pieces.append(coefficients)
        self.allowed.append(allowed)
        self._jumps, self._entries = self._jumps + is_jump, self._entries + coefficients.size
        if len(self.pieces) > MOST_PIECES or self._jumps > MOST_JUMPS or self._entries > MOST_ENTRIES:
            share = stop / self._plan.edges[-1]
            raise ConvergenceError(
                f"{self._name} changes too fast: {len(self.pieces):,} polynomials cover only {share:.2%} of the span"
            )


def trace(follow: Follow[State], state: State, plan: Plan, name: str, agree: Agree) -> tuple[Traced, State]:
    """The curve from `state` at the time 0 on, and the state at the end. `name` is for messages."""
    tracer = _Tracer(plan, agree, name)
    for edge, stop in itertools.pairwise(plan.edges):
        while tracer.edges[-1] < stop:
            state = tracer.add_piece(follow, state, edge, stop)
    rows = max(piece.shape[1] for piece in tracer.pieces)
    padded = [np.pad(piece, ((0, 0), (0, rows - piece.shape[1]), (0, 0))) for piece in tracer.pieces]
    return Traced(Curve(np.array(tracer.edges), np.array(padded)), np.array(tracer.allowed)), state


class Compact(NamedTuple):
    """The traced function is `directions` times `curve`. Each direction needs only so many `bits`."""

    directions: np.ndarray
    curve: Curve
    bits: np.ndarray


def compacted(traced: Traced) -> Compact:
    """The curve with the fewest orthonormal directions, and no digit that the tolerance does not need."""
    edges, allowed = traced.curve.edges, traced.allowed[:, None, :, None]
    weighted = np.ascontiguousarray(traced.curve.coefficients.swapaxes(2, 3)) / allowed
    stack = weighted.reshape(np.prod(weighted.shape[:-1]), -1)
    W = np.linalg.svd(np.linalg.qr(stack, mode="r"), full_matrices=False)[2].T if stack.size else stack[:0].T
    weighted = (stack @ W).reshape(*weighted.shape[:-1], -1)
    tails = np.sqrt(np.cumsum(weighted[..., ::-1] ** 2, axis=-1)).sum(axis=1).max(axis=(0, 1), initial=0)
    rank = int(np.sum(tails > CUT))
    weighted, share = weighted[..., :rank], 1 / np.sqrt(max(rank, 1))
    step = 2.0 ** np.floor(np.log2(share * allowed))
    coefficients = np.round(weighted * allowed / step) * step + 0.0
    bits = np.ceil(np.log2(np.abs(weighted).sum(axis=1).max(axis=(0, 1), initial=1) / share))
    return Compact(W[:, :rank], Curve(edges, np.ascontiguousarray(coefficients.swapaxes(2, 3))), bits)


def rounded(columns: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Each entry to the `bits` of its column. The zeros that follow take no room in a compressed file."""
    fractions, exponents = np.frexp(columns)
    return np.ldexp(np.round(fractions * 2.0**bits) / 2.0**bits, exponents)
