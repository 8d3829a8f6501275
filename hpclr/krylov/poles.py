"""Where to put the poles. They lie in the right half-plane, and a complex one stands for a conjugate pair."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hpclr.accuracy import TINY
from hpclr.small.matrices import diagonalise, frobenius

SLOTS = 4  # factorisations that are held at once
LOWEST_PER_HORIZON = 5.0  # modes that decay more slowly than this over the horizon all look alike
LOWEST_STEADY = 1e-9  # of the spectral radius: next to zero, yet regular for a singular A
HIGHEST = 1 / 8  # of the spectral radius; a pole serves the eigenvalues within about this factor of it
NARROW = 30.0  # two poles are enough for a range of this ratio
NEARLY_REAL = 0.3  # a pole with a smaller ratio of imaginary to real part is not worth a complex factorisation
OSCILLATING = 2.0  # the ratio of frequency to damping from which a mode has a resonance that real poles serve badly
OFF_EIGENVALUE = 1.2  # an unstable Ritz value is its own mirror image; this factor keeps the pole off it
EARNING, MOST_PER_POLE = 0.2, 50  # the columns that a factorisation is worth: per √d, and at most
FREQUENCIES = 40  # at which a frequency response is sampled
SKETCH = 6  # random combinations of many inputs or outputs
CENTRES, WIDENINGS = 24, 2.0 ** np.arange(12)  # candidates for a pole: places, and factors on their real parts


def outer_poles(radius: float, horizon: float) -> list[complex]:
    """The lowest and the highest real pole. Neither needs an estimate of the slowest eigenvalue."""
    low = LOWEST_PER_HORIZON / horizon if horizon < np.inf else LOWEST_STEADY * radius or 1.0
    return [low, max(HIGHEST * radius, 4 * low)]


def ladder(outer: list[complex], slowest: float) -> list[complex]:
    """Real poles for a real spectrum. They serve again and again, since a solve costs far less than a factorisation."""
    low, high = outer[0].real, outer[1].real
    if high < NARROW * low:
        return outer
    # Early Ritz values overestimate the slowest rate, so start a decade below it.
    return [*outer, *np.geomspace(np.clip(slowest / 10, low, high / NARROW), high, SLOTS)[1:-1]]


def greedy_poles(
    H: np.ndarray, coupling: np.ndarray, start: np.ndarray, horizon: float, columns: int, share: int = 1
) -> list[complex]:
    """Place poles where the projection's frequency response is worst.

    They are for about `columns` real solves in all, and `share` solves with each pole.
    The response is sampled at the mirrored Ritz values (Druskin and Simoncini, Systems & Control Letters 60, 2011).
    """
    values, vectors, inverse = any_modes(H)
    points = mirrored(values[values.imag >= 0], horizon)
    inputs, outputs = inverse @ _leading(start), _leading(coupling.T).T @ vectors
    pairs = (outputs.T[:, :, None] * inputs[:, None, :]).reshape(len(H), -1)
    residuals = np.linalg.norm((1 / (points[:, None] - values)) @ pairs, axis=1)
    errors = np.nan_to_num(residuals / np.sqrt(points.real), posinf=0) + TINY
    return spread_poles(points, errors, columns, share)


def any_modes(H: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An eigensystem of H. If H has none, its diagonal stands in, which is good enough for placing poles."""
    return diagonalise(H, np.inf) or (np.diag(H), np.eye(len(H)), np.eye(len(H)))


def columns_per_pole(size: int) -> int:
    """The columns that a new pole must give to pay for its factorisation, which on a mesh costs about √d solves."""
    return min(int(np.sqrt(size) * EARNING), MOST_PER_POLE)


def spread_poles(points: np.ndarray, errors: np.ndarray, columns: int, share: int) -> list[complex]:
    """Choose poles one by one, each to reduce the `errors` that the earlier poles leave at the `points`."""
    poles: list[complex] = []
    while columns > 0 and errors.max() > 0:
        errors = errors / errors.max()
        pole = best_pole(points, errors, share) if share > 2 else as_pole(points[np.argmax(errors)])
        solves = max(share, 2 if pole.imag else 1)
        poles.append(pole)
        errors, columns = errors * damping(pole, points) ** solves, columns - solves
    return poles


def _leading(factor: np.ndarray) -> np.ndarray:
    """A few columns that stand for all."""
    count = factor.shape[1]
    return factor if count <= SKETCH else factor @ np.random.default_rng(0).standard_normal((count, SKETCH))


def mirrored(values: np.ndarray, horizon: float) -> np.ndarray:
    """Points in the first quadrant that stand for these eigenvalues."""
    floor = LOWEST_PER_HORIZON / horizon if horizon < np.inf else 1e-12 * np.abs(values).max() or 1.0
    points = np.abs(values.real) * np.where(values.real > 0, OFF_EIGENVALUE, 1) + floor + 1j * np.abs(values.imag)
    return np.where(points.imag < NEARLY_REAL * points.real, np.abs(points), points)


def as_pole(point: complex) -> complex:
    return complex(point) if point.imag >= NEARLY_REAL * point.real else float(abs(point))


def damping(poles: complex | np.ndarray, points: np.ndarray) -> np.ndarray:
    """The factor by which each real solve of a pole shrinks the residual at the `points`."""
    first, second = (np.abs((points - pole) / (points + np.conj(pole))) for pole in (poles, np.conj(poles)))
    return np.sqrt(first * second)


def best_pole(points: np.ndarray, errors: np.ndarray, solves: int) -> complex:
    """The pole that leaves the least of the `errors` after the given number of real solves.

    A pole that serves again and again does best away from the spectrum, where it sees more of it.
    """
    order = np.argsort(np.abs(points))
    shares = np.cumsum(errors[order] ** 2)
    centres = points[order[np.unique(np.searchsorted(shares, shares[-1] * (np.arange(CENTRES) + 0.5) / CENTRES))]]
    widened = centres.real[:, None] * WIDENINGS + 1j * centres.imag[:, None]
    candidates = np.unique(
        [as_pole(point) for point in [*widened[widened.real <= np.abs(centres)[:, None]], *np.abs(centres)]]
    )
    return as_pole(candidates[np.argmin(damping(candidates[:, None], points) ** (2 * solves) @ errors**2)])


class Resolvent:
    """(s − H)⁻¹ `start` at many points s, from one Schur form of H."""

    def __init__(self, H: np.ndarray, start: np.ndarray) -> None:
        triangle, self._Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(H))
        self._shifted, self._start = np.asfortranarray(-triangle), self._Z.conj().T @ start
        self.ritz_values = np.diag(triangle).copy()

    def _in_schur_vectors(self, s: complex, mixture: np.ndarray | None = None) -> np.ndarray:
        np.fill_diagonal(self._shifted, s - self.ritz_values)
        x, is_singular = scipy.linalg.lapack.ztrtrs(
            self._shifted, self._start if mixture is None else self._start @ mixture
        )
        return x * np.inf if is_singular else x

    def __call__(self, s: complex, mixture: np.ndarray | None = None) -> np.ndarray:
        """For `start`, or for these combinations of its columns."""
        return np.nan_to_num(self._Z @ self._in_schur_vectors(s, mixture))

    def largest_residual(self, coupling: np.ndarray, points: np.ndarray) -> float:
        """The largest residual of the projected solution of (s − E⁻¹ A) x = start, over the `points` s.

        It bounds how strongly `start` excites a mode outside the basis with the eigenvalue s.
        """
        outputs = coupling @ self._Z
        return float(np.nan_to_num([frobenius(outputs @ self._in_schur_vectors(s)) for s in points], nan=np.inf).max())


def responses(H: np.ndarray, start: np.ndarray, horizon: float, count: int) -> np.ndarray:
    """Random sums of (s − H)⁻¹ start along the imaginary axis, each as large as its residual counts in X."""
    resolvent, rng = Resolvent(H, start), np.random.default_rng(len(H))
    line = 2 * max(resolvent.ritz_values.real.max(), 0.0) + 1 / horizon
    distances = np.abs(resolvent.ritz_values - line) + TINY
    points = line + 1j * np.geomspace(distances.min(), distances.max(), FREQUENCIES)
    mixtures = rng.standard_normal((len(points), start.shape[1], 2 * count)).view(complex)
    return np.nan_to_num(
        np.sum([resolvent(s, M / np.sqrt(abs(s))).real for s, M in zip(points, mixtures, strict=True)], axis=0)
    )
