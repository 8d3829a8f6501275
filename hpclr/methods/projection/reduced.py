"""The projected problem: its solution at the check times, its errors in the user's norms, and its compression."""

from __future__ import annotations

import bisect
from dataclasses import dataclass

import numpy as np

from hpclr.linalg.qr import EPS
from hpclr.methods.base import TINY
from hpclr.small.flow import SmallRiccati
from hpclr.small.matrices import frobenius, symmetric_part

EARLY = np.array([1 / 16, 1 / 4, 1 / 2])  # shares of the first interval that are checked too


@dataclass(frozen=True)
class Reduced:
    """Y' = H Y + Y Hᵀ + Q − Y P Y from Y0, where X = V Y Vᵀ."""

    H: np.ndarray
    Q: np.ndarray
    P: np.ndarray | None
    Y0: np.ndarray
    rung: float = 1.0  # scales the lengths of the flows; another value rounds differently

    def solve(self, elapsed: np.ndarray, rtol: float) -> tuple[SmallRiccati, np.ndarray | None]:
        """Y at the `elapsed` times and then at the early check times. None if it overflows or has no limit."""
        gaps = np.diff(elapsed, prepend=0.0)
        equation = SmallRiccati(self.H, self.Q, self.P, self.rung * gaps.max())
        if elapsed[-1] == np.inf:
            limit = equation.limit(self.Y0, self.rung)
            if limit is not None and rtol < 1e-8 and np.abs(limit).max() < 1e140:
                limit = equation.polished(limit)
            states = [np.full_like(self.H, np.nan) if limit is None else limit]
        else:
            states = [self.Y0]
            for gap in gaps:
                states.append(equation.advance(states[-1], gap))
            states = states[1:] + [equation.advance(self.Y0, share * gaps[gaps > 0][0]) for share in EARLY]
        Y = np.array(states)
        return equation, Y if np.abs(Y).max() < 1e140 else None

    def perturbed(self, relative: float, seed: int) -> Reduced:
        """The same problem with other rounding errors, and an error in H of the given relative size."""
        rng = np.random.default_rng(seed)

        def shaken(matrix: np.ndarray, size: float) -> np.ndarray:
            return rng.standard_normal(matrix.shape) * (size * frobenius(matrix) / len(matrix) ** 0.75)

        Q, Y0 = (M + symmetric_part(shaken(M, EPS)) for M in (self.Q, self.Y0))
        P = None if self.P is None else self.P + symmetric_part(shaken(self.P, EPS))
        return Reduced(self.H + shaken(self.H, relative), Q, P, Y0, rng.uniform(0.5, 1))


def _root(gram: np.ndarray) -> np.ndarray:
    """R with Rᵀ R = gram, accurate also where the diagonal spans many orders of magnitude."""
    scale = np.sqrt(np.maximum(np.diag(gram), TINY))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return (vectors * np.sqrt(np.maximum(values, EPS * values.max()))).T * scale


class Measure:
    """Errors of X = V Y Vᵀ and of its gain, in units of the tolerance, around the solution Y.

    `gram` is Vᵀ V, or None for the identity. `gain` is ((E V)ᵀ E V or None, Vᵀ B R⁻¹, the largest gain norm).
    """

    def __init__(
        self,
        Y: np.ndarray,
        outputs: int,
        tolerances: tuple[float, float],
        gram: np.ndarray | None,
        gain: tuple[np.ndarray | None, np.ndarray, np.ndarray | None] | None,
    ) -> None:
        self._Y, self._outputs = Y, outputs
        self._R = None if gram is None else _root(gram)
        self.norms = self._sizes(Y)
        scales = self.norms.copy()
        if len(Y) > outputs:  # early on, X is held to its size at the first output after the start
            scales[outputs:] = np.maximum(scales[outputs:], self.norms[: min(outputs, 2)].max())
        self.allowed = tolerances[0] * scales + tolerances[1] + TINY
        self._gain = None
        if gain is not None and tolerances[0]:
            root = np.eye(Y.shape[1]) if gain[0] is None else _root(gain[0])
            gains = Y[:outputs] @ gain[1] + (0 if gain[2] is None else gain[2])
            self._gain = root, gain[1], tolerances[0] * max(map(frobenius, root @ gains)) + TINY

    def _sizes(self, Y: np.ndarray) -> np.ndarray:
        return np.array([frobenius(M if self._R is None else self._R @ M @ self._R.T) for M in Y])

    def excess(self, other: np.ndarray) -> np.ndarray:
        """For each check time that `other` covers. It may come from a smaller basis."""
        difference = self._Y[: len(other)].copy()
        difference[:, : other.shape[1], : other.shape[1]] -= other
        excess = self._sizes(difference) / self.allowed[: len(other)]
        if self._gain:
            root, B, allowed = self._gain
            excess = np.maximum(excess, [frobenius(root @ (M @ B)) / allowed for M in difference])
        return excess

    def excess_of_size(self, sizes: np.ndarray) -> float:
        """For errors in Y of unknown shape and of these norms, one for each output."""
        shares = [size / max(frobenius(Y), TINY) for size, Y in zip(sizes, self._Y, strict=False)]
        return float(np.max(shares * self.norms[: len(sizes)] / self.allowed[: len(sizes)]))

    def compress(self, share: float, most: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """W and S with Y ≈ W S Wᵀ at all outputs, within `share` of the tolerance and with as few columns as can be.

        Also the excess that this adds, and whether V W is orthonormal as it stands.
        """
        Y, size = self._Y[: self._outputs], self._Y.shape[1]
        is_sound = self._R is None or np.linalg.cond(self._R) < 300
        R = np.eye(size) if self._R is None or not np.linalg.cond(self._R) < 1e4 else self._R
        cores = R @ Y @ R.T
        stacked = np.vstack(
            [
                core / max(frobenius(core), TINY) * min(1, norm / allowed / 1e3)
                for core, norm, allowed in zip(cores, self.norms, self.allowed, strict=False)
            ]
        )
        directions = np.linalg.svd(np.linalg.qr(stacked, mode="r"))[2]
        W, S = np.linalg.solve(R, directions.T), directions @ cores @ directions.T
        S = (S + S.transpose(0, 2, 1)) / 2

        def excess(rank: int) -> np.ndarray:
            return self.excess(W[:, :rank] @ S[:, :rank, :rank] @ W[:, :rank].T)

        rank = min(bisect.bisect_left(range(size), True, key=lambda rank: excess(rank).max() <= share), most or size)
        return W[:, :rank], S[:, :rank, :rank], excess(rank), bool(is_sound)
