"""The small equation Y' = H Y + Y Hᵀ + Q − Y P Y as data, and what any solver of a small equation returns."""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpclr.small import accurate
from hpclr.small.matrices import EPS, balancing, frobenius, is_semidefinite, semidefinite_root, symmetric_part


class Rounding(NamedTuple):
    """The relative errors with which the coefficients are known."""

    entries: float  # of each entry of H
    norm: float  # of H as a whole, which a change of basis spreads over all entries
    factors: float  # likewise, of the factors of Q, P and Y0
    sample: SmallRiccati | None = None  # the same equation, computed with other roundings

    @property
    def total(self) -> float:
        return EPS + self.entries + self.norm + self.factors


@dataclass(frozen=True)
class SmallRiccati:
    """Q, S and Y0 are symmetric, of any sign. G has no columns in a Lyapunov equation.

    P = G S Gᵀ is kept in factors: under cheap control, the rounding of P itself would swamp the solution.
    """

    H: np.ndarray
    Q: np.ndarray
    G: np.ndarray
    S: np.ndarray
    Y0: np.ndarray

    @functools.cached_property
    def P(self) -> np.ndarray:
        return symmetric_part(self.G @ self.S @ self.G.T)

    @functools.cached_property
    def is_linear(self) -> bool:
        return not self.G.size or not self.P.any()

    @functools.cached_property
    def may_escape(self) -> bool:
        """Whether Y might reach infinity in finite time. With semidefinite data it cannot."""
        return not (self.is_linear or all(map(is_semidefinite, (self.S, self.Q, self.Y0))))

    @functools.cached_property
    def rate(self) -> float:
        """A bound on the eigenvalues of the Hamiltonian."""
        H, Q, P = (np.abs(M) for M in (self.H, self.Q, self.P))
        coupling = np.sqrt(Q.sum(axis=0).max()) * np.sqrt(P.sum(axis=0).max())
        return float(max(H.sum(axis=0).max(), H.sum(axis=1).max()) + coupling)

    def hamiltonian(self) -> np.ndarray:
        """[U; V]' = this times [U; V] gives the solution Y = V U⁻¹."""
        return np.block([[-self.H.T, self.P], [self.Q, self.H]])

    def closed_loop(self, Y: np.ndarray) -> np.ndarray:
        return self.H - (Y @ self.G) @ self.S @ self.G.T

    def slope(self, Y: np.ndarray) -> np.ndarray:
        YG = Y @ self.G
        return symmetric_part(2 * self.H @ Y + self.Q - YG @ self.S @ YG.T)

    def accurate_slope(self, Y: np.ndarray, splits: int = 1) -> np.ndarray:
        """`slope` without the rounding errors that hide a small residual."""
        HY, YG = accurate.product(self.H, Y, splits), accurate.product(Y, self.G, splits)
        YGS = YG.times(self.S)
        YPY = YGS.times(YG.high.T)
        high, low = accurate.total(HY.high, HY.high.T, self.Q, -YPY.high)
        return symmetric_part(high + (low + 2 * HY.low - YPY.low - YGS.high @ YG.low.T))

    def in_units(self, units: np.ndarray) -> SmallRiccati:
        """The equation for D⁻¹ Y D⁻¹, where D = diag(`units`)."""
        D, both = units[:, None], np.outer(units, units)
        return SmallRiccati(self.H / D * D.T, self.Q / both, self.G * D, self.S, self.Y0 / both)

    def in_precision(self, dtype: type) -> SmallRiccati:
        return SmallRiccati(*(M.astype(dtype, copy=False) for M in (self.H, self.Q, self.G, self.S, self.Y0)))

    def balanced_units(self) -> np.ndarray:
        """Powers of two that even out the Hamiltonian and keep its structure (Benner, SISC 22, 2001)."""
        source, sink = frobenius(self.Q), frobenius(self.P)
        if not (source and sink):
            units = balancing(self.H)
            return units * _power_of_two((frobenius(self.in_units(units).P) / (frobenius(self.H) or 1) or 1) ** -0.5)
        common = _power_of_two(source**0.25 / sink**0.25)
        upper, lower = np.split(balancing(self.in_units(np.full(len(self.H), common)).hamiltonian()), 2)
        return common * _power_of_two(np.sqrt(lower / upper))

    def perturbed(self, rounding: Rounding, seed: int, in_factors: bool = False) -> SmallRiccati:
        """The same equation with other rounding errors. With `in_factors`, a semidefinite Q or Y0 keeps its rank."""
        rng, size = np.random.default_rng(seed), len(self.H)

        def noise(like: np.ndarray) -> np.ndarray:
            return rng.standard_normal(like.shape)

        def turned(factor: np.ndarray) -> np.ndarray | float:
            return noise(self.H) @ factor * (rounding.factors / np.sqrt(size)) if rounding.factors else 0.0

        def rounded(name: str, relative: float) -> np.ndarray:
            M = getattr(self, name)
            measured = getattr(rounding.sample or self, name) - M
            return M + (relative * M + measured) * noise(M) if seed else M + measured + relative * M * noise(M)

        def symmetric(name: str) -> np.ndarray:
            if in_factors and (F := semidefinite_root(getattr(self, name))) is not None:
                F = F + EPS * F * noise(F) + turned(F)
                return F @ F.T
            return symmetric_part(rounded(name, EPS) + 2 * turned(getattr(self, name)))

        # Between independent errors (size⁻¹) and errors that all add up (size⁻¹ᐟ²).
        spread = rounding.norm * frobenius(self.H) / size**0.75
        H = rounded("H", rounding.entries) + (spread * noise(self.H) if spread else 0.0)
        Q, Y0 = map(symmetric, ("Q", "Y0"))
        return SmallRiccati(H, Q, rounded("G", 0.0) + turned(self.G), symmetric_part(rounded("S", EPS)), Y0)


def _power_of_two(values: np.ndarray | float) -> np.ndarray:
    return np.exp2(np.round(np.log2(values)))


class SmallSolution:
    """What a solver returns. `Y` stacks the solution at the times asked for. The defaults suit a steady state."""

    Y: np.ndarray

    @property
    def may_improve(self) -> bool:
        """Whether a slower, safer algorithm could give a better solution."""
        return False

    @property
    def final_slope(self) -> np.ndarray:
        """Y' at the latest time."""
        return np.zeros_like(self.Y[0])

    def at(self, elapsed: float) -> np.ndarray:
        """Y at any time up to the latest."""
        return self.Y[0]

    def advance(self, Y: np.ndarray, start: float, stop: float) -> np.ndarray:
        """Y at `stop`, from its value at `start`."""
        return Y

    def march(self, Y: np.ndarray, start: float, step: float, count: int) -> list[np.ndarray]:
        """Y after each of `count` equal steps. Empty unless there is a cheaper way than `advance`."""
        return []

    def error_bounds(self, rounding: Rounding) -> list[np.ndarray]:
        """Cheap upper bounds on the error of `Y` from rounding, as arrays of its shape. Empty if there are none."""
        return []

    def errors(self, rounding: Rounding) -> Iterator[np.ndarray]:
        """Random samples of that error. Each costs about as much as a solve."""
        return iter(())


class Failure(enum.Enum):
    """How a small equation can fail to have a solution."""

    OVERFLOWS = "overflows"
    ESCAPES = "escapes"
    HAS_NO_LIMIT = "has no limit"


class Breakdown(NamedTuple):
    """What a solver returns in place of a solution."""

    kind: Failure
    elapsed: float = np.inf  # the time of an overflow or an escape


class BreakdownError(Exception):
    """Carries a `Breakdown` out of a loop of time steps."""

    def __init__(self, kind: Failure, elapsed: float) -> None:
        self.breakdown = Breakdown(kind, elapsed)
