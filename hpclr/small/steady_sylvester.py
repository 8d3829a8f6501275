"""H Y + Y Kᵀ + C = 0, by the Schur forms of H and K, and the poles that would improve a projection to it most."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hpclr.small.lyapunov import solve_triangular
from hpclr.small.matrices import EPS, OVERFLOW, frobenius

NEARLY_REAL = 0.3  # of a pole's distance from the spectrum: a smaller imaginary part is not worth complex factors


def solve_sylvester(H: np.ndarray, K: np.ndarray, C: np.ndarray) -> np.ndarray | None:
    """Y by the method of Bartels and Stewart. None if the equation is singular, as a poor projection's may be."""
    (left, U), (right, V) = scipy.linalg.schur(H), scipy.linalg.schur(K)
    rotated = -(U.T @ C @ V)
    solve_triangular(left, right, rotated)
    return U @ rotated @ V.T if frobenius(rotated) < OVERFLOW else None


def best_poles(H: np.ndarray, K: np.ndarray, residual: np.ndarray, columns: int) -> list[complex]:
    """The poles for about `columns` real solves on the side of H, given that side's `residual` in K's coordinates.

    If Kᵀ w = μ w, then X w solves a shifted system with the pole −μ. So these poles are the candidates, and the worst
    solved go first. Each one that is taken also helps its neighbours, by a Blaschke factor.
    """
    values, vectors = np.linalg.eig(K.T)
    own, candidates = np.linalg.eigvals(H), -values.real + 1j * np.abs(values.imag)
    floor = EPS * (frobenius(H) + frobenius(K)) or 1.0
    gaps = np.abs(candidates[:, None] - own).min(axis=1) + floor
    errors = np.linalg.norm(residual @ vectors, axis=0) / gaps + np.finfo(float).tiny
    candidates = np.where(candidates.imag < NEARLY_REAL * gaps, candidates.real, candidates)
    poles: list[complex] = []
    while columns > 0 and errors.max() > 0:
        worst = np.argmax(errors)
        pole = complex(candidates[worst])
        poles.append(pole if pole.imag else pole.real)
        for point in {pole, pole.conjugate()}:
            distances = np.abs(candidates - point)
            errors = errors * distances / np.hypot(distances, 2 * np.sqrt(gaps) * np.sqrt(gaps[worst]))
            columns -= 1
    return poles
