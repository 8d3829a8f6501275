"""Where to put the poles. They lie in the right half-plane, and a complex one stands for a conjugate pair."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hpclr.small.matrices import diagonalise, frobenius

SLOTS = 4  # factorisations that are held at once
LOWEST_PER_HORIZON = 5.0  # modes that decay more slowly than this over the horizon all look alike
LOWEST_STEADY = 1e-9  # of the spectral radius: next to zero, yet regular for a singular A
HIGHEST = 1 / 8  # of the spectral radius; a pole serves the eigenvalues within about this factor of it
NARROW = 30.0  # two poles are enough for a range of this ratio
NEARLY_REAL = 0.3  # a pole with a smaller ratio of imaginary to real part is not worth a complex factorisation
OFF_EIGENVALUE = 1.2  # an unstable Ritz value is its own mirror image; this factor keeps the pole off it


def outer_poles(radius: float, horizon: float) -> list[complex]:
    """The ends of the ladder, which need no knowledge of the slow end of the spectrum."""
    low = LOWEST_PER_HORIZON / horizon if horizon < np.inf else LOWEST_STEADY * radius or 1.0
    return [low, max(HIGHEST * radius, 4 * low)]


def ladder(outer: list[complex], slowest: float) -> list[complex]:
    """Real poles for a real spectrum. They serve again and again, since a solve costs far less than a factorisation."""
    low, high = outer[0].real, outer[1].real
    if high < NARROW * low:
        return outer
    # Early Ritz values overestimate the slowest rate, so start a decade below it.
    return [*outer, *np.geomspace(np.clip(slowest / 10, low, high / NARROW), high, SLOTS)[1:-1]]


def greedy_poles(H: np.ndarray, coupling: np.ndarray, start: np.ndarray, horizon: float, columns: int) -> list[complex]:
    """Mirrored Ritz values where the projection's frequency response is worst, for about `columns` real solves.

    After Druskin and Simoncini, Systems & Control Letters 60, 2011.
    """
    # The errors only rank the candidates, so the diagonal will do for an H without eigenvectors.
    values, vectors, inverse = diagonalise(H, np.inf) or (np.diag(H), np.eye(len(H)), np.eye(len(H)))
    floor = 1 / horizon if horizon < np.inf else 1e-12 * np.abs(values).max() or 1.0
    real_parts = np.abs(values.real) * np.where(values.real > 0, OFF_EIGENVALUE, 1) + floor
    candidates = real_parts + 1j * np.abs(values.imag)
    candidates = np.where(candidates.imag < NEARLY_REAL * candidates.real, np.abs(candidates), candidates)
    inputs, outputs = inverse @ start, coupling @ vectors
    residuals = np.array([np.linalg.norm((outputs / (s - values)) @ inputs) for s in candidates])
    errors = np.nan_to_num(residuals / np.sqrt(candidates.real)) + 1e-300
    poles: list[complex] = []
    while columns > 0 and errors.max() > 0:
        pole = complex(candidates[np.argmax(errors)])
        poles.append(pole if pole.imag else pole.real)
        for point in {pole, pole.conjugate()}:
            errors = errors * np.abs((candidates - point) / (candidates + point.conjugate()))
            columns -= 1
    return poles


class FrequencyResidual:
    """‖coupling (s − H)⁻¹ start‖: the residual of the projected solution of (s − E⁻¹ A) x = start.

    No eigenvalue s that the basis has missed can be excited by more than this.
    """

    def __init__(self, H: np.ndarray, coupling: np.ndarray, start: np.ndarray) -> None:
        self._triangle, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(H))
        self._inputs, self._outputs = Z.conj().T @ start, coupling @ Z
        self.ritz_values = np.diag(self._triangle).copy()

    def largest(self, points: np.ndarray) -> float:
        shifted, worst = np.asfortranarray(-self._triangle), 0.0
        for s in points:
            np.fill_diagonal(shifted, s - self.ritz_values)
            x, is_singular = scipy.linalg.lapack.ztrtrs(shifted, self._inputs)
            worst = max(worst, np.inf if is_singular else frobenius(self._outputs @ x))
        return worst
