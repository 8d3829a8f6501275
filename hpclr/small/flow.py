"""The flow of Y' = H Y + Y Hᵀ + Q − Y P Y: the map from Y at the start of an interval to Y at its end. It is

    Y ↦ Q̂ + Φ Y (I + Ĝ Y)⁻¹ Φᵀ.

Over a short time Φ, Q̂ and Ĝ come from the exponential of the Hamiltonian. The map composed with itself has the same
form, so each doubling reaches twice as far (Anderson, International Journal of Control 28, 1978).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpclr.small.matrices import EPS, flushed, inverse, right_divided, symmetric_part
from hpclr.small.riccati import SmallRiccati

TAYLOR_DEGREE = 16
# The norm up to which the first term that is left out, beside the linear one, is below the unit roundoff.
TAYLOR_REACH = (EPS / 2 * math.factorial(TAYLOR_DEGREE + 1)) ** (1 / TAYLOR_DEGREE)


@dataclass(frozen=True)
class Flow:
    """Y ↦ centre + Q + Φ Z (I + G Z)⁻¹ Φᵀ, where Z = Y − centre. G is None for a Lyapunov equation.

    `offset` is diag(Φ) − 1, to more digits than Φ can hold. Without it, a slow state beside a fast one would lose
    a digit in every three doublings. `amplification` estimates the factor by which forming and applying the map
    magnifies rounding errors: the largest of the condition numbers inverted, and of the squared entries of Φ.
    """

    Phi: np.ndarray
    offset: np.ndarray
    Q: np.ndarray
    G: np.ndarray | None
    centre: np.ndarray | float = 0.0
    amplification: float = 1.0

    @property
    def is_linear(self) -> bool:
        return self.G is None

    def apply(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new Y, and the transition matrix of the closed loop on the way there."""
        Z = Y - self.centre
        if not Z.any():
            return self.centre + self.Q, self.Phi
        transition = self.Phi if self.G is None else right_divided(self.Phi, _plus_identity(Z @ self.G))
        return self.centre + symmetric_part(self.Q + transition @ Z @ self.Phi.T), transition

    def margin(self, Y: np.ndarray) -> float:
        """The least eigenvalue of I + Z G. It starts at 1, and passes 0 when the solution escapes to infinity."""
        if self.G is None:
            return 1.0
        ZG = (Y - self.centre) @ self.G
        if not np.isfinite(ZG).all():
            return -np.inf
        norm = float(np.linalg.norm(ZG, 1))  # if it is small, it bounds the eigenvalues well enough
        return 1 - norm if norm < 0.25 else 1 + float(np.linalg.eigvals(ZG.astype(float)).real.min())

    def doubled(self) -> Flow:
        """The flow over twice the time."""
        Phi, Q, G = self.Phi, self.Q, self.G
        if G is None:
            square, offset = product_near_identity(Phi, self.offset, Phi, self.offset)
            return Flow(
                square, offset, symmetric_part(Q + Phi @ Q @ Phi.T), None, 0.0, self._amplification(square, 1.0)
            )
        W, W_offset, condition = _inverse_near_identity(Q @ G)
        WPhi, WPhi_offset = product_near_identity(W, W_offset, Phi, self.offset)
        square, offset = product_near_identity(Phi, self.offset, WPhi, WPhi_offset)
        return Flow(
            square,
            offset,
            symmetric_part(Q + Phi @ (W @ Q) @ Phi.T),
            symmetric_part(G + Phi.T @ (G @ WPhi)),
            self.centre,
            self._amplification(square, condition),
        )

    def centred_at(self, Y: np.ndarray) -> Flow:
        """The same map, expanded about Y. Its Φ is the closed loop's, which stops growing once Y stabilises it."""
        Z = Y - self.centre
        if self.G is None:
            return Flow(self.Phi, self.offset, symmetric_part(self.Q + self.Phi @ Z @ self.Phi.T) - Z, None, Y)
        W, W_offset, _ = _inverse_near_identity(Z @ self.G)
        Phi, offset = product_near_identity(self.Phi, self.offset, W, W_offset)
        return Flow(Phi, offset, symmetric_part(self.Q + Phi @ Z @ self.Phi.T) - Z, symmetric_part(self.G @ W), Y)

    def _amplification(self, Phi: np.ndarray, condition: float) -> float:
        return float(np.max([self.amplification, condition, np.abs(Phi).max() ** 2]))  # NaN stays NaN


def short_flow(equation: SmallRiccati, length: float) -> Flow:
    """The flow over a `length` of at most `TAYLOR_REACH` / `equation.rate`, exact to rounding."""
    size = len(equation.H)
    N = exponential_less_identity(length * equation.hamiltonian())
    W, offset, _ = _inverse_near_identity(N[:size, :size])
    G = None if equation.is_linear else symmetric_part(W @ N[:size, size:])
    return Flow(W.T, offset, symmetric_part(N[size:, :size] @ W), G)


def cayley_flow(equation: SmallRiccati, pole: float) -> Flow:
    """The midpoint rule over the time 2 / `pole`. It has the same steady states, however long that is.

    Doubling it is the structure-preserving algorithm of Chu, Fan and Lin (Linear Algebra Appl. 396, 2005).
    """
    identity = np.eye(len(equation.H))
    shifted = pole * identity - equation.H
    resolvent = inverse(shifted).T
    QR, RP = equation.Q @ resolvent, resolvent @ equation.P
    W = 2 * pole * inverse(shifted + QR @ equation.P)
    return Flow(W - identity, np.diag(W) - 2, symmetric_part(W @ QR), symmetric_part(RP @ W))


def exponential_less_identity(M: np.ndarray) -> np.ndarray:
    """exp(M) − I by Taylor's series, in six products (Paterson and Stockmeyer, SIAM J. Comput. 2, 1973)."""
    powers = [M, M @ M]
    powers += [powers[1] @ M, powers[1] @ powers[1]]

    def group(done: int) -> np.ndarray:
        return sum(power / math.factorial(done + k) for k, power in enumerate(powers, 1))  # type: ignore[return-value]

    result = group(TAYLOR_DEGREE - 4)
    for done in range(TAYLOR_DEGREE - 8, -1, -4):
        result = group(done) + powers[3] @ result
    return flushed(result)


def _inverse_near_identity(N: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """(I + N)⁻¹, its offset and its condition number."""
    W = inverse(_plus_identity(N.copy()))
    condition = float(np.linalg.norm(W, 1) * (1 + np.linalg.norm(N, 1)))
    terms = W * N.T
    return W, _reconciled(W, -terms.sum(axis=1), np.abs(terms).sum(axis=1)), condition


def product_near_identity(
    left: np.ndarray, left_offset: np.ndarray, right: np.ndarray, right_offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The product and its offset. The offset of a matrix is its diagonal less 1, as in `Flow`."""
    result, terms = flushed(left @ right), left * right.T
    np.fill_diagonal(terms, left_offset + right_offset + left_offset * right_offset)
    sizes = np.abs(terms).sum(axis=1) + np.abs(left_offset) + np.abs(right_offset)
    return result, _reconciled(result, terms.sum(axis=1), sizes)


def _reconciled(matrix: np.ndarray, offset: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Make the diagonal and `offset` agree. The offset is better where the `sizes` of its terms are small."""
    is_better, diagonal = sizes < 0.5, np.diag(matrix).copy()
    np.fill_diagonal(matrix, np.where(is_better, 1 + offset, diagonal))
    return np.where(is_better, offset, diagonal - 1)


def _plus_identity(N: np.ndarray) -> np.ndarray:
    N.flat[:: len(N) + 1] += 1
    return N
