"""Vibrating, convective and many-input models on the unit square, as SciPy matrices that any solver can take."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

Matrices = dict[str, Any]  # A, B, C and perhaps E

MASS_DAMPING, STIFFNESS_DAMPING = 0.05, 1e-4


def _nodes(n: int) -> tuple[np.ndarray, np.ndarray]:
    line = np.arange(1, n + 1) / (n + 1)
    return np.tile(line, n), np.repeat(line, n)


def _stiffness(n: int) -> Any:
    line = scipy.sparse.diags([-1, 2, -1], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    return scipy.sparse.kronsum(line, line, "csr")


def _gaussians(n: int, centres: Any, width: float = 0.1) -> np.ndarray:
    x, y = _nodes(n)
    return np.column_stack([np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * width**2)) for a, b in centres])


def membrane(n: int) -> Matrices:
    """q'' + D q' + K q = B u with Rayleigh damping, for x = [q; q']. d is 2 n²."""
    K, identity = _stiffness(n), scipy.sparse.identity(n * n)
    A = scipy.sparse.bmat([[None, identity], [-K, -MASS_DAMPING * identity - STIFFNESS_DAMPING * K]], "csr")
    force, sensor = _gaussians(n, [(0.4, 0.45)]), _gaussians(n, [(0.62, 0.57)])
    return {"A": A, "B": np.vstack([0 * force, force]), "C": np.vstack([sensor, 0 * sensor]).T * 100 / (n + 1) ** 2}


def membrane_modes(n: int, count: int) -> tuple[Matrices, Any]:
    """The `count` modes that matter most, in units of energy, and the map from their gain to that of the membrane."""
    whole = membrane(n)
    line = (2 * (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * (n + 1)))) ** 2
    squares = np.add.outer(line, line).ravel()

    def sines(vector: np.ndarray) -> np.ndarray:
        return scipy.fft.dstn(vector.reshape(n, n), type=1, norm="ortho").ravel()

    b, c = sines(whole["B"][n * n :, 0]), sines(whole["C"][0, : n * n])
    kept = np.argsort(-np.abs(c) / np.sqrt(squares))[:count]
    frequencies = np.diag(np.sqrt(squares[kept]))
    damping = np.diag(MASS_DAMPING + STIFFNESS_DAMPING * squares[kept])
    modal = {
        "A": np.block([[0 * damping, frequencies], [-frequencies, -damping]]),
        "B": np.r_[np.zeros(len(kept)), b[kept]][:, None],
        "C": np.r_[c[kept] / np.diag(frequencies), np.zeros(len(kept))][None],
    }

    def lifted(gain: np.ndarray) -> np.ndarray:
        parts = np.zeros((2, n * n))
        parts[:, kept] = gain[0, : len(kept)] * np.diag(frequencies), gain[0, len(kept) :]
        return np.concatenate([sines(part) for part in parts])[None]

    return modal, lifted


def recirculation(n: int, viscosity: float = 1e-3) -> Matrices:
    """Heat in the double-glazing wind of Elman, Silvester and Wathen, on [−1, 1]², by central differences."""
    x, y = (2 * coordinate - 1 for coordinate in _nodes(n))
    slope, identity = scipy.sparse.diags([-1, 1], [-1, 1], (n, n)) * (n + 1) / 4, scipy.sparse.identity(n)
    wind = scipy.sparse.diags(2 * y * (1 - x**2)) @ scipy.sparse.kron(identity, slope)
    wind -= scipy.sparse.diags(2 * x * (1 - y**2)) @ scipy.sparse.kron(slope, identity)
    heaters, sensors = _gaussians(n, [(0.25, 0.3), (0.7, 0.6)], 0.07), _gaussians(n, [(0.3, 0.75), (0.8, 0.25)], 0.07)
    return {"A": (-viscosity / 4 * _stiffness(n) - wind).tocsr(), "B": heaters, "C": sensors.T * 100 / (n + 1) ** 2}


def heat(n: int, sources: int = 60) -> Matrices:
    """With sources of white noise."""
    B = np.random.default_rng(0).standard_normal((n * n, sources))
    return {"A": -_stiffness(n), "B": B, "C": B.T / (n + 1) ** 2}
