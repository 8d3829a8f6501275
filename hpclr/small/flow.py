"""The small equation Y' = H Y + Y Hᵀ + Q − Y P Y, solved exactly in time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.small.matrices import expm, frobenius, symmetric_part

LARGEST_GROWTH = 6.0  # of Φ in one doubling; a quadratic flow that grows faster loses digits, and is repeated instead
MOST_REPEATS = 512


class Flow(NamedTuple):
    """The solution over one interval: Y ↦ Q + Φ Y (I + G Y)⁻¹ Φᵀ. G is None for a Lyapunov equation."""

    Phi: np.ndarray
    Q: np.ndarray
    G: np.ndarray | None

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        if not Y.any():
            return self.Q
        if self.G is not None:
            Y = _solve(np.eye(len(Y)) + Y @ self.G, Y)
        return symmetric_part(self.Q + self.Phi @ Y @ self.Phi.T)

    def doubled(self) -> Flow:
        Phi, Q, G = self
        if G is None:
            return Flow(_flushed(Phi @ Phi), self(Q), None)
        inverse = _solve(np.eye(len(Q)) + Q @ G, None)
        before, after = Phi @ inverse, inverse @ Phi
        return Flow(
            _flushed(Phi @ after), symmetric_part(Q + before @ Q @ Phi.T), symmetric_part(G + Phi.T @ (G @ after))
        )


def _solve(matrix: np.ndarray, right: np.ndarray | None) -> np.ndarray:
    """matrix⁻¹ right, or the inverse. NaN where it has overflowed, as a poor projection may."""
    try:
        return np.linalg.inv(matrix) if right is None else np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def _flushed(Phi: np.ndarray) -> np.ndarray:
    Phi[np.abs(Phi) < 1e-152] = 0  # subnormal products are slow
    return Phi


class SmallRiccati:
    """Keeps the flows over `longest`, half of it, a quarter and so on, and joins them to reach any time."""

    def __init__(self, H: np.ndarray, Q: np.ndarray, P: np.ndarray | None, longest: float) -> None:
        self._H, self._Q, self._P = H, Q, P if P is not None and P.any() else None
        source, sink = frobenius(Q), 0.0 if self._P is None else frobenius(self._P)
        self.rate = float(np.linalg.norm(H, 1) + np.sqrt(source) * np.sqrt(sink))
        pace = self.rate or 1.0
        # In this unit of Y, the blocks of the Hamiltonian are no larger than the rate, whatever the user's units.
        self._unit = (
            np.sqrt(source) / np.sqrt(sink) if source and sink else source / pace if source else pace / (sink or pace)
        )
        self._rungs: list[tuple[float, Flow]] = []
        if longest < np.inf:
            halvings = int(np.ceil(np.log2(max(self.rate * longest / 2, 1))))
            self._rungs.append((longest / 2**halvings, self._short_flow(longest / 2**halvings)))
            size = 1.0
            for left in range(halvings, 0, -1):
                length, flow = self._rungs[-1]
                before, size = max(size, 1.0), np.abs(flow.Phi).max()
                if flow.G is not None and 2**left <= MOST_REPEATS and size > LARGEST_GROWTH * before:
                    break
                self._rungs.append((2 * length, flow.doubled()))

    def _short_flow(self, length: float) -> Flow:
        """From the exponential of the Hamiltonian, which is well-conditioned only over a short time."""
        H, size = self._H, len(self._H)
        P = np.zeros_like(H) if self._P is None else self._P * self._unit
        M = expm(length * np.block([[-H.T, P], [self._Q / self._unit, H]]))
        inverse = np.linalg.inv(M[:size, :size])
        G = None if self._P is None else symmetric_part(inverse @ M[:size, size:]) / self._unit
        return Flow(inverse.T, symmetric_part(M[size:, :size] @ inverse) * self._unit, G)

    def advance(self, Y: np.ndarray, duration: float) -> np.ndarray:
        slack = 1e-13 * duration
        for length, flow in reversed(self._rungs):
            while duration >= length - slack:
                Y, duration = flow(Y), duration - length
        return self._short_flow(duration)(Y) if duration > slack else Y

    def limit(self, Y0: np.ndarray, first_step: float) -> np.ndarray | None:
        """The stabilising steady state, or None if there is none. `first_step` is in units of 1 / `rate`."""
        flow, peak = self._short_flow(first_step / (self.rate or 1.0)), 0.0
        for _ in range(46):  # a decay slower than this cannot be told from rounding
            size = frobenius(flow.Phi)
            peak = max(peak, size)
            if not 1e-9 < size < 1e50:
                break
            flow = flow.doubled()
        # Unstable modes that Q barely excites cost the doubling its digits.
        if self._P is not None and peak > 1e4 and (solution := self._by_schur(self._P)) is not None:
            return solution
        return flow(Y0) if size <= 1e-9 else None

    def polished(self, Y: np.ndarray) -> np.ndarray:
        """One Newton step on a steady state. It regains the digits that doubling loses in the slow modes."""
        quadratic = np.zeros_like(Y) if self._P is None else Y @ self._P
        residual = 2 * symmetric_part(self._H @ Y) + self._Q - quadratic @ Y
        return symmetric_part(Y + scipy.linalg.solve_continuous_lyapunov(self._H - quadratic, -residual))

    def _by_schur(self, P: np.ndarray) -> np.ndarray | None:
        size = len(self._H)
        hamiltonian = np.block([[self._H.T, -P * self._unit], [-self._Q / self._unit, -self._H]])
        try:
            _, Z, stable = scipy.linalg.schur(hamiltonian, sort=lambda real, imaginary: real < -1e-13 * self.rate)
        except np.linalg.LinAlgError:
            return None
        return symmetric_part(_solve(Z[:size, :size].T, Z[size:, :size].T)) * self._unit if stable == size else None
