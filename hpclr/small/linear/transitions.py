"""From one measurement to the next, for x' = H x + B u(t) + noise of the intensity Q."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from hpclr.errors import ConvergenceError
from hpclr.small.linear.filtering import Transition
from hpclr.small.linear.sampling import over
from hpclr.small.matrices import EPS, congruence, frobenius, is_symmetric, leading_root, symmetric_part

DEGREE = 6  # of the polynomials that stand for an input
NODES = (1 - np.cos(np.pi * np.arange(2 * DEGREE + 1) / (2 * DEGREE))) / 2  # every other one is for the check
MOST_PIECES = 10_000  # between two measurements
GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
MAGNUS = 0.5 + np.array([[1, -1], [-1, 1]]) / 3**0.5  # each half of a step has such a mean of the values at those nodes


class Piece(NamedTuple):
    """An input over this `length` of time, as a polynomial on [0, 1]: a row for each power."""

    length: float
    coefficients: np.ndarray


def pieces(u: Callable[[float], np.ndarray], start: float, stop: float, error: float) -> list[Piece]:
    """By bisection, until each piece adds at most `error` to the mean error of u between `start` and `stop`."""
    found, waiting = [], [(start, stop - start)]
    while waiting:
        begin, length = waiting.pop()
        margin = min(4 * EPS * abs(stop), length / 4)  # so that a jump at either end costs nothing
        values = np.array([u(t) for t in begin + margin + (length - 2 * margin) * NODES])
        fit = polynomial.polyfit(NODES[::2], values[::2], DEGREE)
        if (np.abs(polynomial.polyval(NODES, fit).T - values) * length <= error * (stop - start)).all():
            found.append(Piece(length, fit if np.ptp(values, axis=0).any() else values[:1]))
        else:
            waiting += [(begin + length / 2, length / 2), (begin, length / 2)]
        if len(found) + len(waiting) > MOST_PIECES:
            raise ConvergenceError(f"u is too rough to be followed between t = {start:g} and {stop:g}")
    return found


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A factor that leaves out only rounding errors, whatever the units of the rows."""
    sizes = np.sqrt(np.abs(np.diag(covariance)))
    if not 0 < (largest := sizes.max(initial=0)) < np.inf:
        return sizes[:, None] * largest
    sizes = np.maximum(sizes, EPS**0.25 * largest)[:, None]  # smaller rows have the rounding errors of larger ones
    return sizes * leading_root(symmetric_part(covariance) / sizes / sizes.T, len(sizes) * EPS)


def _rounded(length: float) -> float:
    """Equal gaps differ by the rounding of their ends."""
    return float(f"{length:.11e}")


class Constant:
    """Exact in time."""

    def __init__(self, H: np.ndarray, Q: np.ndarray, B: np.ndarray) -> None:
        self._H, self._Q, self._B = H, Q, B
        self._modes = np.linalg.eigh(symmetric_part(H)) if is_symmetric(H) else None
        self._noise, self._input = functools.lru_cache(self._with_noise), functools.lru_cache(self._with_input)

    def _with_noise(self, length: float) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            if self._modes is None:
                flow, gathered, _ = over(self._H, self._Q, length)
                return flow, root_of(gathered)
            rates, Z = self._modes
            sums = (rates + rates[:, None]) * length
            means = np.where(sums == 0, 1, np.expm1(sums) / sums)
            return Z * np.exp(rates * length) @ Z.T, Z @ root_of(length * means * congruence(Z.T, self._Q))

    def _with_input(self, length: float, powers: int) -> np.ndarray:
        """The map from the state and a piece's coefficients to the state at its end."""
        (size, m), unit = self._B.shape, length * (frobenius(self._B) or 1.0)
        derivative = np.kron(np.diag(np.arange(1.0, powers), 1), np.eye(m))
        driven = np.pad(length / unit * self._B, [(0, 0), (0, m * (powers - 1))])
        whole = np.block([[length * self._H, driven], [np.zeros((m * powers, size)), derivative]])
        return over(whole, 0 * whole, 1.0).flow[:size] * np.r_[np.ones(size), np.full(m * powers, unit)]

    def transition(self, length: float, inputs: list[Piece]) -> Transition:
        x = np.zeros(len(self._H))
        for piece in inputs:
            x = self._input(_rounded(piece.length), len(piece.coefficients)) @ np.r_[x, piece.coefficients.ravel()]
        return Transition(*self._noise(_rounded(length)), x)


Flow = tuple[np.ndarray, np.ndarray]  # and the covariance that the noise has added


def magnus_step(samples: list[np.ndarray], Q: np.ndarray, length: float) -> Flow:
    """From H at the two `GAUSS` nodes. Of order four (Blanes and Moan, Applied Numerical Mathematics 56, 2006)."""
    return chained(*(over(H, Q, length / 2)[:2] for H in np.tensordot(MAGNUS, samples, 1)))


def chained(first: Flow, second: Flow) -> Flow:
    return second[0] @ first[0], congruence(second[0], first[1]) + second[1]


def halved(
    step: Callable[[float, float], Flow], start: float, gap: float, rtol: float, agree: Callable[[bool], bool]
) -> Flow:
    """By steps that are halved until that changes nothing over the whole gap, where fast modes have decayed.

    The last state stands for a known input.
    """
    rough = step(start, gap)
    done = np.eye(len(rough[0])), 0 * rough[1]
    waiting = [(start, gap, rough, done)]
    for _ in range(MOST_PIECES):
        if not waiting:
            return done
        begin, length, rough, after = waiting.pop()
        first, second = step(begin, length / 2), step(begin + length / 2, length / 2)
        rough, fine = chained(done, rough), chained(done, chained(first, second))
        change = _difference(chained(rough, after), chained(fine, after))
        if agree(change <= rtol * (length / gap) ** 0.5):
            done = fine[0] + (fine[0] - rough[0]) / 15, fine[1] + (fine[1] - rough[1]) / 15  # Richardson, for order 4
        else:
            waiting += [
                (begin + length / 2, length / 2, second, after),
                (begin, length / 2, first, chained(second, after)),
            ]
    raise ConvergenceError(f"A varies too fast to be followed between t = {start:g} and {start + gap:g}")


def _difference(rough: Flow, fine: Flow) -> float:
    """Relative, in the flow, the response to the input and the covariance."""
    (flow, covariance), changes = fine, (rough[0] - fine[0], rough[1] - fine[1])
    shares = [
        np.abs(changes[0][:-1, :-1]).max() / max(np.abs(flow[:-1, :-1]).max(), 1),
        frobenius(changes[0][:-1, -1]) / (frobenius(flow[:-1, -1]) or 1),
        frobenius(changes[1]) / (frobenius(covariance) or 1),
    ]
    return float(np.max(shares))
