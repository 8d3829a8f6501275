"""Balanced truncation by the square-root method (Tombs and Postlethwaite, International Journal of Control 46, 1987).

The least order comes from the true error at each order, which is often far below the bound of twice the Hankel values
left out. For an exact static gain the other states are residualised (Liu and Anderson, the same journal, 50, 1989).
A band has Gramians of its own (Gawronski and Juang, International Journal of Systems Science 21, 1990).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpclr.small.linear.system import Linear, Part, gains, peak
from hpclr.small.linear.triangular import real_factor
from hpclr.small.matrices import EPS

Band = tuple[float, float]
ALL = 0.0, np.inf


class Balanced(NamedTuple):
    """The states in the order of their Hankel `values`, down to rounding."""

    part: Part
    values: np.ndarray

    @classmethod
    def of(cls, system: Linear, factors: tuple[np.ndarray, np.ndarray] | None = None) -> Balanced:
        """Balance a system. `factors` may replace the square roots of its two Gramians."""
        if not len(system.A):
            return cls(Part(system, system.A, system.A), np.zeros(0))
        reached, seen = factors or system.form.gramian_factors(system.B, system.C)
        U, values, Vt = np.linalg.svd(seen.T @ reached, full_matrices=False)
        terms = np.linalg.norm(seen, axis=1) @ np.linalg.norm(reached, axis=1)
        count = int(np.sum(values > 4 * EPS * terms))
        roots = np.sqrt(values[:count])
        right, left = reached @ Vt[:count].T / roots, (seen @ U[:, :count] / roots).T
        return cls(Part(system.projected(right, left), right, left), values[:count])

    def truncated(self, order: int, is_static: bool = False) -> Part:
        (system, right, left), kept, rest = self.part, slice(order), slice(order, None)
        A, B, C, D = system.A, system.B, system.C, system.D
        if not is_static or order >= len(A):
            return Part(Linear(A[kept, kept], B[kept], C[:, kept], D), right[:, kept], left[kept])
        of_x, of_u = np.hsplit(-np.linalg.solve(A[rest, rest], np.hstack([A[rest, kept], B[rest]])), [order])
        small = A[kept, kept] + A[kept, rest] @ of_x, B[kept] + A[kept, rest] @ of_u, C[:, kept] + C[:, rest] @ of_x
        return Part(Linear(*small, D + C[:, rest] @ of_u), right[:, kept] + right[:, rest] @ of_x, left[kept])

    def order_for(self, error: float) -> int:
        """The least order whose error bound, twice the sum of the dropped Hankel values, is at most `error`."""
        return int(np.sum(2 * np.cumsum(self.values[::-1]) > error))


def within(frequencies: np.ndarray, band: Band) -> np.ndarray:
    """The frequencies that lie in the band, with its ends and some more between them, in case it is narrow."""
    low, high = band
    if band == ALL:
        return frequencies
    ends = np.linspace(low, high, 17) if high < np.inf else [low]
    return np.union1d(frequencies[(low <= frequencies) & (frequencies <= high)], ends)


def size_of(system: Linear, band: Band) -> float:
    """What errors are relative to: the largest gain in the band, leaving out undamped modes."""
    if system.is_undamped.any():
        system = system.parted(system.is_undamped)[1].system
    frequencies = within(system.frequencies, band)
    sizes = system.gains if band == ALL else gains(system.response(frequencies))
    return max(
        peak(lambda w: gains(system.response(w)), frequencies, sizes)[0], gains(system.D[None])[0] * (band[1] == np.inf)
    )


class Truncation(NamedTuple):
    part: Part
    error: float  # the largest in the band
    worst: float  # the frequency of that


class Reducer:
    """Truncates a stable system, to a given order or within a given error."""

    def __init__(self, system: Linear, band: Band, is_static: bool) -> None:
        self._system, self._band, self._is_static = system, band, is_static
        self._frequencies = within(system.frequencies, band)
        self._responses, self._ways = system.response(self._frequencies), [plain := Balanced.of(system)]
        if band != ALL and len(plain.values):  # it may give an unstable model, so the plain way stays in reserve
            limited = Balanced.of(plain.part.system, self._band_factors(plain.part.system))
            self._ways.insert(0, Balanced(limited.part.within(plain.part), limited.values))
        self.values, self.most = self._ways[0].values, len(plain.values)

    def _band_factors(self, system: Linear) -> tuple[np.ndarray, np.ndarray]:
        w, identity = self._frequencies, np.eye(len(system.A))
        weights = np.sqrt(np.convolve(np.diff(w), [0.5, 0.5]) / np.pi)[:, None, None]
        reached = system.form.response(system.B, identity, 1j * w) * weights
        seen = Linear(system.A.T, system.C.T, identity, np.zeros(system.C.T.shape)).response(w) * weights
        return real_factor(np.hstack(list(reached))), real_factor(np.hstack(list(seen)))

    def _candidates(self, order: int) -> Iterator[Part]:
        return (way.truncated(order, self._is_static) for way in self._ways if order <= len(way.values))

    def _judged(self, part: Part) -> Truncation:
        small = part.system
        if small.poles.real.max(initial=-1) >= 0:
            return Truncation(part, np.inf, 0.0)

        def errors(w: np.ndarray) -> np.ndarray:
            return gains(self._system.response(w) - small.response(w))

        own = np.setdiff1d(within(small.frequencies, self._band), self._frequencies)
        w, sizes = (
            np.r_[self._frequencies, own],
            np.r_[gains(self._responses - small.response(self._frequencies)), errors(own)],
        )
        error, worst = peak(errors, np.sort(w), sizes[np.argsort(w)])
        at_infinity = gains((self._system.D - small.D)[None])[0] * (self._band[1] == np.inf)
        return Truncation(part, max(error, at_infinity), worst)

    def at(self, order: int) -> Truncation:
        """The truncation of this order or, if that is unstable, of the highest order below it that is stable."""
        found = (
            min(map(self._judged, self._candidates(r)), key=lambda t: t.error)
            for r in range(min(order, self.most), -1, -1)
        )
        return next(truncation for truncation in found if truncation.error < np.inf)

    def least(self, allowed: float) -> Truncation:
        """The truncation of least order with no more than the `allowed` error, or else the most accurate."""
        first = int(np.sum(self.values > allowed)) if self._band == ALL else 0
        sore: list[tuple[float, np.ndarray]] = []  # where the last few have failed, and the response there
        for order in range(first, self.most):
            for part in self._candidates(order):
                if any(gains((G - _response_at(part.system, w))[None])[0] > allowed for w, G in sore):
                    continue
                if (found := self._judged(part)).error <= allowed:
                    return found
                sore = [(found.worst, self._system.response(np.array([found.worst]))[0]), *sore[:2]]
        return self.at(self.most)


def _response_at(system: Linear, frequency: float) -> np.ndarray:
    shifted = 1j * frequency * np.eye(len(system.A)) - system.A
    return system.C @ np.linalg.solve(shifted, system.B) + system.D
