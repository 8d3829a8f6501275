"""Where to put the poles. They lie in the right half-plane, and a complex one stands for a conjugate pair."""

from __future__ import annotations

import numpy as np

from hpclr.small.matrices import diagonalise

SLOTS = 4  # factorisations that are held at once


def outer_poles(radius: float, horizon: float) -> list[complex]:
    """The ends of the ladder, which need no knowledge of the slow end of the spectrum."""
    low = 5 / horizon if horizon < np.inf else 1e-9 * radius or 1.0
    return [low, max(radius / 8, 4 * low)]


def ladder(outer: list[complex], H: np.ndarray) -> list[complex]:
    """Real poles for a real spectrum. They serve again and again, since a solve costs far less than a factorisation."""
    low, high = outer[0].real, outer[1].real
    slowest = float(np.abs(np.linalg.eigvals(H)).min())
    if high < 30 * low:
        return outer
    return [*outer, *np.geomspace(np.clip(slowest / 10, low, high / 30), high, SLOTS)[1:-1]]


def greedy_poles(H: np.ndarray, coupling: np.ndarray, start: np.ndarray, horizon: float, columns: int) -> list[complex]:
    """Mirrored Ritz values where the projection's frequency response is worst, for about `columns` real solves."""
    # The errors only rank the candidates, so the diagonal will do for an H without eigenvectors.
    values, vectors, inverse = diagonalise(H, np.inf) or (np.diag(H), np.eye(len(H)), np.eye(len(H)))
    floor = 1 / horizon if horizon < np.inf else 1e-12 * np.abs(values).max() or 1.0
    # An unstable Ritz value is its own mirror image; the offset keeps the pole off it.
    candidates = np.abs(values.real) * np.where(values.real > 0, 1.2, 1) + floor + 1j * np.abs(values.imag)
    candidates = np.where(candidates.imag < 0.3 * candidates.real, np.abs(candidates), candidates)
    inputs, outputs = inverse @ start, coupling @ vectors
    errors = np.array([np.linalg.norm((outputs / (s - values)) @ inputs) for s in candidates]) / np.sqrt(
        candidates.real
    )
    errors = np.nan_to_num(errors) + 1e-300
    poles: list[complex] = []
    while columns > 0 and errors.max() > 0:
        pole = complex(candidates[np.argmax(errors)])
        poles.append(pole if pole.imag else pole.real)
        for point in {pole, pole.conjugate()}:
            errors = errors * np.abs((candidates - point) / (candidates + point.conjugate()))
            columns -= 1
    return poles
