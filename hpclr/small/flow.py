"""The exact solution of Y' = H Y + Y Hᵀ + Q − Y P Y over one interval, as a map of its initial value.

    Y ↦ Q̂ + Φ Y (I + Ĝ Y)⁻¹ Φᵀ

Over a short time Φ, Q̂ and Ĝ come from the exponential of the Hamiltonian. The map composed with itself has the same
form, so each doubling reaches twice as far (Anderson, International Journal of Control 28, 1978).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpclr.small.matrices import EPS, frobenius, inverse, right_divided, symmetric_part
from hpclr.small.riccati import SmallRiccati

TAYLOR_DEGREE = 16
TAYLOR_REACH = 0.75  # the norm up to which that degree is exact to rounding
INCREMENT_NOISE = 16 * EPS  # of Y
LOW_RANK = 0.3  # up to this share of the order, updates cost less than whole steps
SUBNORMAL = 1e-152  # products of smaller entries are subnormal, and slow


@dataclass(frozen=True)
class Flow:
    """Y ↦ centre + Q + Φ Z (I + G Z)⁻¹ Φᵀ, where Z = Y − centre. G is None for a Lyapunov equation.

    `offset` is diag(Φ) − 1, to more digits than Φ can hold. Without it, a slow state beside a fast one would lose
    a digit in every three doublings. `strain` is about the factor by which making and using the map magnifies rounding.
    """

    Phi: np.ndarray
    offset: np.ndarray
    Q: np.ndarray
    G: np.ndarray | None
    centre: np.ndarray | float = 0.0
    strain: float = 1.0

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

    def repeated(self, Y: np.ndarray, count: int) -> list[np.ndarray]:
        """Y after each of `count` steps. Empty if the first step's increment is not of low rank.

        All increments have the rank of the first, so a step is an update of low rank (Chandrasekhar's recursion).
        """
        flow = self.centred_at(Y)
        values, vectors = np.linalg.eigh(flow.Q.astype(float))
        kept = np.abs(values) > INCREMENT_NOISE * max(frobenius(Y), frobenius(values))
        if kept.sum() > LOW_RANK * len(Y):
            return []
        Z, S, Phi, G, states = vectors[:, kept], np.diag(values[kept]), flow.Phi, flow.G, []
        for _ in range(count):
            Y = Y + Z @ S @ Z.T
            states.append(Y)
            moved = Phi @ Z
            if G is not None and len(S):
                GZ = G @ Z
                S = symmetric_part(right_divided(S, _plus_identity(Z.T @ GZ @ S)))
                update = S @ GZ.T
                Phi, G = Phi - moved @ update, G - GZ @ update
            Z = moved
        return states

    def margin(self, Y: np.ndarray) -> float:
        """The least eigenvalue of I + Z G. It starts at 1, and passes 0 when the solution escapes to infinity."""
        return 1.0 if self.G is None else _margin((Y - self.centre) @ self.G)

    def doubled(self) -> Flow:
        Phi, Q, G = self.Phi, self.Q, self.G
        if G is None:
            square, offset = product_near_identity(Phi, self.offset, Phi, self.offset)
            return Flow(square, offset, symmetric_part(Q + Phi @ Q @ Phi.T), None, 0.0, self._strain(square, 1.0))
        W, W_offset, condition = _inverse_near_identity(Q @ G)
        WPhi, WPhi_offset = product_near_identity(W, W_offset, Phi, self.offset)
        square, offset = product_near_identity(Phi, self.offset, WPhi, WPhi_offset)
        return Flow(
            square,
            offset,
            symmetric_part(Q + Phi @ (W @ Q) @ Phi.T),
            symmetric_part(G + Phi.T @ (G @ WPhi)),
            self.centre,
            self._strain(square, condition),
        )

    def centred_at(self, Y: np.ndarray) -> Flow:
        """The same map. Its Φ is now that of the closed loop, which stops growing once Y has stabilised it."""
        Z = Y - self.centre
        if self.G is None:
            return Flow(self.Phi, self.offset, symmetric_part(self.Q + self.Phi @ Z @ self.Phi.T) - Z, None, Y)
        W, W_offset, _ = _inverse_near_identity(Z @ self.G)
        Phi, offset = product_near_identity(self.Phi, self.offset, W, W_offset)
        return Flow(Phi, offset, symmetric_part(self.Q + Phi @ Z @ self.Phi.T) - Z, symmetric_part(self.G @ W), Y)

    def _strain(self, Phi: np.ndarray, condition: float) -> float:
        return float(np.max([self.strain, condition, np.abs(Phi).max() ** 2]))  # NaN stays NaN


def short_flow(equation: SmallRiccati, length: float) -> Flow:
    """For a `length` of at most `TAYLOR_REACH` / `equation.rate`."""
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
    """Taylor's series in six products, by Paterson and Stockmeyer's grouping."""
    powers = [M, M @ M]
    powers += [powers[1] @ M, powers[1] @ powers[1]]

    def group(done: int) -> np.ndarray:
        return sum(power / math.factorial(done + k) for k, power in enumerate(powers, 1))  # type: ignore[return-value]

    result = group(TAYLOR_DEGREE - 4)
    for done in range(TAYLOR_DEGREE - 8, -1, -4):
        result = group(done) + powers[3] @ result
    return _flushed(result)


def _inverse_near_identity(N: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """(I + N)⁻¹, its offset and its condition number."""
    W = inverse(_plus_identity(N.copy()))
    condition = float(np.linalg.norm(W, 1) * (1 + np.linalg.norm(N, 1)))
    terms = W * N.T
    return W, _settled(W, -terms.sum(axis=1), np.abs(terms).sum(axis=1)), condition


def product_near_identity(
    left: np.ndarray, left_offset: np.ndarray, right: np.ndarray, right_offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The product and its offset."""
    result, terms = _flushed(left @ right), left * right.T
    np.fill_diagonal(terms, left_offset + right_offset + left_offset * right_offset)
    sizes = np.abs(terms).sum(axis=1) + np.abs(left_offset) + np.abs(right_offset)
    return result, _settled(result, terms.sum(axis=1), sizes)


def _settled(matrix: np.ndarray, offset: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Make the diagonal and `offset` agree. The offset is better where the `sizes` of its terms are small."""
    is_better, diagonal = sizes < 0.5, np.diag(matrix).copy()
    np.fill_diagonal(matrix, np.where(is_better, 1 + offset, diagonal))
    return np.where(is_better, offset, diagonal - 1)


def _margin(ZG: np.ndarray) -> float:
    if not np.isfinite(ZG).all():
        return -np.inf
    norm = float(np.linalg.norm(ZG, 1))
    return 1 - norm if norm < 0.25 else 1 + float(np.linalg.eigvals(ZG.astype(float)).real.min())


def _plus_identity(N: np.ndarray) -> np.ndarray:
    N.flat[:: len(N) + 1] += 1
    return N


def _flushed(matrix: np.ndarray) -> np.ndarray:
    matrix[np.abs(matrix) < SUBNORMAL] = 0
    return matrix
