"""x' = A x + B u, y = C x + D u in dense matrices: its frequency response, its norms, and its unstable part."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.small.linear.triangular import Triangular
from hpclr.small.matrices import EPS, balancing, frobenius
from hpclr.small.obstacles import DISTINCT, NEAR_AXIS

MOVED = 30.0  # rounding errors of A by which an undamped pole may be off the axis
PER_DECADE = 12  # frequencies, where the response is smooth
AROUND_A_PEAK = np.array([-2.0, -0.7, 0.0, 0.7, 2.0])  # half widths
CANDIDATES, ZOOMS = 8, 4  # the highest samples of a response are each looked at so many times more closely


@dataclass(frozen=True, eq=False)
class Linear:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @functools.cached_property
    def form(self) -> Triangular:
        return Triangular(self.A)

    @property
    def poles(self) -> np.ndarray:
        return self.form.values + 0j

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        return self.form.response(self.B, self.C, 1j * frequencies) + self.D

    def with_channels(self, B: np.ndarray, C: np.ndarray, D: np.ndarray | None = None) -> Linear:
        """Other inputs and outputs. A is not decomposed again."""
        other = Linear(self.A, B, C, np.zeros((len(C), B.shape[1])) if D is None else D)
        vars(other)["form"] = self.form
        return other

    def projected(self, right: np.ndarray, left: np.ndarray) -> Linear:
        return Linear(left @ self.A @ right, left @ self.B, self.C @ right, self.D)

    def __add__(self, other: Linear) -> Linear:
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, other.C])
        return Linear(block_diagonal(self.A, other.A), B, C, self.D + other.D)

    @functools.cached_property
    def _rate(self) -> float:
        """The norm of the balanced A. Rounding moves the poles in proportion to it."""
        scale = balancing(self.A)[:, None] if len(self.A) else 1.0
        return frobenius(self.A / scale * np.transpose(scale))

    @functools.cached_property
    def is_undamped(self) -> np.ndarray:
        """For each pole, whether it is undamped.

        Rounding splits a double pole at zero widely, into two whose sum is still zero. Such a pair counts too.
        """
        poles, rounding = self.poles, MOVED * EPS * self._rate
        near = np.flatnonzero(np.abs(poles) <= NEAR_AXIS * self._rate)
        sums = np.abs(poles[near, None] + poles[near]).min(axis=1, initial=np.inf)
        is_split = np.isin(np.arange(len(poles)), near[sums <= np.abs(poles[near]) / DISTINCT])
        return (np.abs(poles.real) <= rounding) | is_split

    @property
    def is_still(self) -> np.ndarray:
        """For each pole, whether it is zero."""
        return self.is_undamped & (np.abs(self.poles) <= NEAR_AXIS * self._rate)

    @property
    def is_lasting(self) -> np.ndarray:
        """For each pole, whether its mode does not decay."""
        return self.is_undamped | (self.poles.real >= 0)

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """Ascending frequencies, so close together that no peak of the response lies unseen between them."""
        poles, is_undamped = self.poles, self.is_undamped
        is_still = self.is_still
        sizes = np.abs(poles[~is_still]) if not is_still.all() else np.ones(1)
        low, high = sizes.min() / 30, sizes.max() * 10
        smooth = np.geomspace(low, high, int(PER_DECADE * np.log10(high / low)))
        ringing = (poles.imag > np.abs(poles.real)) & ~is_still
        damped, undamped = poles[ringing & ~is_undamped, None], poles[ringing & is_undamped, None]
        near = damped.imag + damped.real * AROUND_A_PEAK, undamped.imag * (1 + np.array([-1, 1]) / DISTINCT)
        return np.unique(np.abs(np.concatenate([smooth, *map(np.ravel, near), [0.0] * (not is_still.any())])))

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """The largest singular value of the response at each of the `frequencies`."""
        return gains(self.response(self.frequencies))

    def peak(self) -> float:
        """The largest gain at any frequency. For a stable system, that is the H∞ norm."""
        if self.is_undamped.any():
            return np.inf
        return max(peak(lambda w: gains(self.response(w)), self.frequencies, self.gains)[0], gains(self.D[None])[0])

    def h2_norm(self) -> float:
        if self.is_lasting.any() or self.D.any():
            return np.inf
        return frobenius(self.C @ self.form.gramian_factors(self.B, self.C[:0])[0]) if len(self.A) else 0.0

    def parted(self, is_chosen: np.ndarray) -> tuple[Part, Part]:
        """The modes with the chosen poles, and the others with D. Their responses add up to this system's."""
        size, count, poles = len(self.A), int(is_chosen.sum()), self.poles
        identity = np.eye(size)
        if not count:
            nothing = identity[:, :0]
            return Part(_without_D(self.projected(nothing, nothing.T)), nothing, nothing.T), Part(
                self, identity, identity
            )
        scale = balancing(self.A)[:, None]
        T, Z, count = scipy.linalg.schur(
            self.A / scale * scale.T,
            sort=lambda real, imaginary: is_chosen[np.argmin(abs(poles - real - 1j * imaginary))],
        )
        first, second = slice(count), slice(count, None)
        X = T[first, second]
        if X.size:
            X, factor, _ = scipy.linalg.lapack.dtrsyl(T[first, first], T[second, second], -X, isgn=-1)
            X = X / factor
        rights = scale * Z[:, first], scale * (Z[:, first] @ X + Z[:, second])
        lefts = (Z[:, first].T - X @ Z[:, second].T) / scale.T, Z[:, second].T / scale.T
        chosen, others = (
            Part(Linear(T[own, own], left @ self.B, self.C @ right, D), right, left)
            for own, right, left, D in zip((first, second), rights, lefts, (0 * self.D, self.D), strict=True)
        )
        return chosen, others


class Part(NamedTuple):
    """A system whose state z stands for `right` z in a larger one. `left` takes the larger state to z."""

    system: Linear
    right: np.ndarray
    left: np.ndarray

    def within(self, outer: Part) -> Part:
        return Part(self.system, outer.right @ self.right, self.left @ outer.left)

    def beside(self, other: Part) -> Part:
        return Part(
            self.system + other.system, np.hstack([self.right, other.right]), np.vstack([self.left, other.left])
        )


def _without_D(system: Linear) -> Linear:
    return Linear(system.A, system.B, system.C, 0 * system.D)


def block_diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Unlike SciPy's, it keeps a block with no rows as it is."""
    return np.block(
        [[first, np.zeros((len(first), second.shape[1]))], [np.zeros((len(second), first.shape[1])), second]]
    )


def gains(responses: np.ndarray) -> np.ndarray:
    """The largest singular value of each response, or inf for a response that is not finite."""
    is_finite, found = np.isfinite(responses).all(axis=(1, 2)), np.full(len(responses), np.inf)
    found[is_finite] = (
        np.linalg.svd(responses[is_finite], compute_uv=False).max(axis=1, initial=0) if responses.size else 0
    )
    return found


def peak(size: Callable[[np.ndarray], np.ndarray], frequencies: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The largest `size` and its frequency, by zooming in on the highest of its `sizes` at the `frequencies`."""
    padded = np.pad(sizes, 1)
    tops = np.flatnonzero((sizes >= padded[:-2]) & (sizes >= padded[2:]))
    tops = tops[np.argsort(-sizes[tops])[:CANDIDATES]]
    low, high = (frequencies[np.clip(tops + side, 0, len(sizes) - 1)] for side in (-1, 1))
    best = sizes[tops[0]], frequencies[tops[0]]
    for _ in range(ZOOMS):
        points = np.linspace(low, high, 9).T
        values = size(points.ravel()).reshape(points.shape)
        best, rows, top = (
            max(best, (values.max(), points.flat[values.argmax()])),
            np.arange(len(tops)),
            values.argmax(axis=1),
        )
        low, high = (points[rows, np.clip(top + side, 0, 8)] for side in (-1, 1))
    return float(best[0]), float(best[1])
