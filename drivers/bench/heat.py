"""The heat equation in the sine basis, where it is diagonal. Serial, and independent of hpclr."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft

PROBES = 16


def sine_transform(W: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Orthogonal, and its own inverse."""
    return scipy.fft.dstn(W.reshape(*grid, -1), type=1, axes=range(len(grid)), norm="ortho").reshape(W.shape)


def eigenvalues(grid: tuple[int, ...]) -> np.ndarray:
    lines = [-4 * (n + 1) ** 2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2 for n in grid]
    return functools.reduce(np.add.outer, lines).ravel()


def probes(size: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((size, PROBES))


def exact_times(
    W: np.ndarray, grid: tuple[int, ...], B: np.ndarray, t: float, mix: Callable[[float], np.ndarray] | None = None
) -> np.ndarray:
    """X(t) W, where X(t) = ∫₀ᵗ exp((t − s) A) F(s) F(s)ᵀ exp((t − s) A) ds and F(s) is B, or B mix(s).

    Gauss's rule on panels that shrink towards s = t gives the integral to about 1e-12.
    """
    rates, B, W = eigenvalues(grid), sine_transform(B, grid), sine_transform(W, grid)
    order = np.argsort(-rates)
    rates, B, W, result = rates[order], B[order], W[order], np.zeros_like(W)
    halvings = int(np.log2(-rates[-1] * t)) + 1
    edges = np.unique(np.concatenate([t * 0.5 ** np.arange(halvings + 1), np.linspace(0, t, 17 if mix else 2)]))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    for low, high in zip(edges[:-1], edges[1:], strict=True):
        alive = slice(np.count_nonzero(rates * low > -45))
        Z = np.hstack(
            [
                np.exp(age * rates[alive, None]) * (B[alive] @ mix(t - age) if mix else B[alive]) * np.sqrt(weight)
                for age, weight in zip(low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2, strict=True)
            ]
        )
        result[order[alive]] += Z @ (Z.T @ W[alive])
    return sine_transform(result, grid)


def relative(found: np.ndarray, expected: np.ndarray) -> float:
    """For products with `probes`, this is the relative error in the Frobenius norm to within about a fifth."""
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
