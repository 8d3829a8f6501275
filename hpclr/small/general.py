"""The small equation Y' = H(t) Y + Y H(t)ᵀ + Q(t) − Y P(t) Y + Σ N(t) Y N(t)ᵀ as data."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpclr.small.matrices import EPS, frobenius
from hpclr.small.piecewise import Piecewise
from hpclr.small.riccati import Rounding, SmallRiccati

PROJECTION_ERROR = 4 * EPS  # times the fourth root of its order: the relative rounding error of a projected matrix


class Series(NamedTuple):
    """Σ `weights`ⱼ(t) `matrices`[j]."""

    matrices: np.ndarray
    weights: Piecewise

    def at(self, times: np.ndarray, inside: float) -> np.ndarray:
        return mix(self.weights(times, inside), self.matrices)


def mix(weights: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """For each row of `weights`, that combination of the matrices in `stack`."""
    return (weights @ stack.reshape(len(stack), -1)).reshape(len(weights), *stack.shape[1:])


def transposed(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)


class Instants(NamedTuple):
    """The coefficients at several times, stacked. One that is the same at all of them is there once."""

    H: np.ndarray
    Q: np.ndarray
    G: np.ndarray
    S: np.ndarray
    noise: list[np.ndarray]
    is_diagonal: bool  # whether H is diagonal

    def slopes(self, Y: np.ndarray) -> np.ndarray:
        """Y' for a stack of Y, one for each time."""
        half = self.H.diagonal(axis1=1, axis2=2)[:, :, None] * Y if self.is_diagonal else self.H @ Y
        if self.G.size:
            YG = Y @ self.G
            half -= YG @ (self.S / 2) @ transposed(YG)
        for N in self.noise:
            half += N @ Y @ transposed(N / 2)
        slopes = half + transposed(half)
        slopes += self.Q
        return slopes

    def closed_loop(self, Y: np.ndarray) -> np.ndarray:
        """H − Y P at the first of the times."""
        return self.H[0] - Y @ self.G @ self.S[0] @ self.G.T


@dataclass(frozen=True)
class GeneralRiccati:
    """H and Q are sums, and P = G S Gᵀ. Times count from the start. `is_definite` says that Y is semidefinite."""

    H: list[Series]
    Q: list[Series]
    G: np.ndarray
    S: Series
    noise: list[Series]
    Y0: np.ndarray
    is_definite: bool = False

    @property
    def _all(self) -> list[Series]:
        return [*self.H, *self.Q, self.S, *self.noise]

    @functools.cached_property
    def breaks(self) -> list[float]:
        """The times at which a coefficient may not be smooth."""
        return sorted({t for series in self._all for t in series.weights.edges[1:-1]})

    @functools.cached_property
    def _is_diagonal(self) -> bool:
        """Whether H is diagonal, up to the rounding errors of its projection."""
        size = len(self.Y0)
        noise, outside = PROJECTION_ERROR * size**0.25, 1 - np.eye(size)
        return all(frobenius(H * outside) <= noise * frobenius(H) for part in self.H for H in part.matrices)

    def spacing(self, inside: float) -> float:
        return min(series.weights.spacing(inside) for series in self._all)

    def at(self, times: np.ndarray, inside: float) -> Instants:
        """The coefficients at the `times`. At a jump, they are the limits from the side of the time `inside`."""
        H, Q = (
            functools.reduce(operator.add, (part.at(times, inside) for part in parts)) for parts in (self.H, self.Q)
        )
        return Instants(
            H, Q, self.G, self.S.at(times, inside), [N.at(times, inside) for N in self.noise], self._is_diagonal
        )

    def just_before(self, t: float) -> Instants:
        return self.at(np.array([t]), t)

    def frozen(self, t: float) -> tuple[SmallRiccati, list[np.ndarray]]:
        """The equation with the coefficients of the time t and without noise, and the noise matrices N."""
        H, Q, G, S, noise, _ = self.just_before(t)
        return SmallRiccati(H[0], Q[0], G, S[0], self.Y0), [N[0] for N in noise]

    def rotated(self, U: np.ndarray) -> GeneralRiccati:
        """The equation for Uᵀ Y U, where U has orthonormal columns."""
        H, Q, noise = (
            [part._replace(matrices=U.T @ part.matrices @ U) for part in parts]
            for parts in (self.H, self.Q, self.noise)
        )
        return replace(self, H=H, Q=Q, G=U.T @ self.G, noise=noise, Y0=U.T @ self.Y0 @ U)

    def perturbed(self, rounding: Rounding, seed: int) -> GeneralRiccati:
        """The same equation with other rounding errors in H, as `SmallRiccati.perturbed` makes them."""
        first, rng = self.H[0], np.random.default_rng(seed)
        spreads = [rounding.norm * frobenius(H) / len(H) ** 0.75 for H in first.matrices]
        errors = rounding.entries * np.abs(first.matrices) + np.reshape(spreads, (-1, 1, 1))
        matrices = first.matrices + errors * rng.standard_normal(errors.shape)
        return replace(self, H=[first._replace(matrices=matrices), *self.H[1:]])
