"""A `Flow` whose Q̂ = Z Zᵀ and Ĝ = W Wᵀ are of low rank, as they are over short times with few inputs and outputs.

Every step of a Kalman filter has this form. If the state x and white noise w give

    x₁ = Φ₀ x + Z₀ w    and the measurements    W₀ᵀ x + M w + white noise,

then Z = Z₀ (I + Mᵀ M)^(−1/2), W = W₀ (I + M Mᵀ)^(−1/2) and Φ = Φ₀ − Z₀ Mᵀ (I + M Mᵀ)⁻¹ W₀ᵀ. The first step is one of
Gauss collocation, or the midpoint rule, and a doubling joins two. It costs one product of full matrices, not nine
(Chu and Weng, Journal of Computational and Applied Mathematics 277, 2015, keep the same factors for steady states).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpclr.small.flow import TAYLOR_DEGREE, Flow, exponential_less_identity, product_near_identity
from hpclr.small.matrices import EPS, inverse, right_divided, semidefinite_root, symmetric_part
from hpclr.small.riccati import SmallRiccati

STAGES = 7  # of Gauss collocation; its order 14 is exact to rounding within `TAYLOR_REACH`
LEAST_ORDER = 64  # for smaller equations, plain doubling is as fast as any shortcut
WIDEST = 0.35  # columns of a factor, as a share of the order; wider ones save nothing
NOISE = 4 * EPS  # eigenvalues of Z Zᵀ below this share of the largest are cut off
MOST_AMPLIFICATION = 1e4  # of rounding; full matrices bear more, since they keep small entries apart from large ones


class Factors(NamedTuple):
    """Q = F Fᵀ and P = G Gᵀ."""

    F: np.ndarray
    G: np.ndarray

    @classmethod
    def of(cls, equation: SmallRiccati) -> Factors | None:
        """The factors of Q and P. None unless those are semidefinite, and of a rank that makes thin flows pay."""
        size = len(equation.H)
        if size < LEAST_ORDER or equation.H.dtype != float or equation.may_escape:
            return None
        F, root = semidefinite_root(equation.Q), semidefinite_root(equation.S)
        if F is None or root is None or STAGES * max(F.shape[1], root.shape[1]) > 3 * WIDEST * size:
            return None
        return cls(F, equation.G @ root)

    def blurred(self, seed: int) -> Factors:
        """The factors with a random column each, which imitates the error of cutting them to low rank."""
        rng = np.random.default_rng(seed)
        noise = (np.sqrt(EPS) * np.abs(M).max(initial=0) * rng.standard_normal((len(M), 1)) for M in self)
        return Factors(*(np.hstack([M, extra]) if M.size else M for M, extra in zip(self, noise, strict=True)))


@dataclass(frozen=True)
class ThinFlow:
    """As `Flow`, with Q = Z Zᵀ and G = W Wᵀ. Doubling gives a `Flow` once the factors no longer pay."""

    Phi: np.ndarray
    offset: np.ndarray
    Z: np.ndarray
    W: np.ndarray
    amplification: float = 1.0

    @functools.cached_property
    def Q(self) -> np.ndarray:
        return self.Z @ self.Z.T

    @property
    def is_linear(self) -> bool:
        return not self.W.size

    def full(self) -> Flow:
        return Flow(
            self.Phi, self.offset, self.Q, None if self.is_linear else self.W @ self.W.T, 0.0, self.amplification
        )

    def apply(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not Y.any():
            return self.Q, self.Phi
        moved, transition = self.Phi @ Y, self.Phi
        if not self.is_linear:
            weights = right_divided(moved @ self.W, np.eye(self.W.shape[1]) + self.W.T @ Y @ self.W)
            transition = self.Phi - weights @ self.W.T
        return symmetric_part(self.Q + transition @ moved.T), transition

    def centred_at(self, Y: np.ndarray) -> Flow:
        return self.full().centred_at(Y)

    def doubled(self) -> ThinFlow | Flow:
        Phi, Z, W = self.Phi, self.Z, self.W
        if max(Z.shape[1], W.shape[1]) > WIDEST * len(Phi) or not self.amplification < MOST_AMPLIFICATION:
            return self.full().doubled()
        added = _filtered(*product_near_identity(Phi, self.offset, Phi, self.offset), Phi @ Z, Phi.T @ W, W.T @ Z)
        if not added.amplification < MOST_AMPLIFICATION:
            return self.full().doubled()
        factors = _cut(np.hstack([Z, added.Z])), _cut(np.hstack([W, added.W]))
        return ThinFlow(added.Phi, added.offset, *factors, max(self.amplification, added.amplification))


def thin_short_flow(H: np.ndarray, factors: Factors, length: float) -> ThinFlow:
    """`short_flow` in factors, by Gauss collocation. The stage equations are solved by their Neumann series."""
    (F, G), (a, b), scaled = factors, _gauss(), length * H
    Z, W = np.zeros((len(H), STAGES * F.shape[1])), np.zeros((len(H), STAGES * G.shape[1]))
    M, power, root = np.zeros((W.shape[1], Z.shape[1])), np.eye(STAGES), np.sqrt(b)
    seen = G
    for _ in range(TAYLOR_DEGREE + 1):
        Z += np.kron(b @ power / root, F)
        W += np.kron(root * power.sum(axis=1), seen)
        power = power @ a
        M += np.kron(root[:, None] * power / root, G.T @ F)
        F, seen = scaled @ F, scaled.T @ seen
    N = exponential_less_identity(scaled)
    flow = _filtered(N + np.eye(len(H)), np.diag(N), np.sqrt(length) * Z, np.sqrt(length) * W, length * M)
    return ThinFlow(flow.Phi, flow.offset, _cut(flow.Z), _cut(flow.W))


def thin_cayley_flow(H: np.ndarray, factors: Factors, pole: float) -> ThinFlow:
    """`cayley_flow` in factors."""
    resolvent, (F, G) = inverse(pole * np.eye(len(H)) - H), factors
    moved, scale = resolvent @ F, np.sqrt(2 * pole)
    Phi = 2 * pole * resolvent - np.eye(len(H))
    return _filtered(Phi, np.diag(Phi) - 1, scale * moved, scale * resolvent.T @ G, G.T @ moved)


def _filtered(Phi: np.ndarray, offset: np.ndarray, Z: np.ndarray, W: np.ndarray, M: np.ndarray) -> ThinFlow:
    """The flow of one step of the Kalman filter, from Φ₀, Z₀, W₀ and M as in the module's docstring."""
    if not all(np.isfinite(part.sum()) for part in (Z, W, M)):
        return ThinFlow(Phi, offset, Z, W, np.nan)
    condition = 1.0
    if M.size:
        left, sizes, right = np.linalg.svd(M, full_matrices=False)
        Z_part, W_part, shrink = Z @ right.T, W @ left, 1 / np.hypot(1, sizes)
        update = (Z_part * (sizes * shrink**2)) @ W_part.T
        Z, W = Z - (Z_part * (1 - shrink)) @ right, W - (W_part * (1 - shrink)) @ left.T
        Phi, offset, condition = Phi - update, offset - np.diag(update), 1 + sizes[0] ** 2
    return ThinFlow(Phi, offset, Z, W, float(np.max([condition, np.abs(Phi).max() ** 2])))


def _cut(Z: np.ndarray) -> np.ndarray:
    if not Z.size:
        return Z
    values, vectors = np.linalg.eigh(Z.T @ Z)
    return Z @ vectors[:, values > NOISE * values[-1]]


@functools.cache
def _gauss() -> tuple[np.ndarray, np.ndarray]:
    """The Butcher matrix and the weights."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(STAGES)
    integrals = legendre.legval(nodes, legendre.legint(np.eye(STAGES), lbnd=-1)).T
    return integrals @ np.linalg.inv(legendre.legvander(nodes, STAGES - 1)) / 2, weights / 2
