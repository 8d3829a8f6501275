"""The projector-splitting integrator for N' = G(t, N), and its symmetric form (the paper's Algorithms 1 and 2).

From N = U₀ S₀ V₀ᵀ, three equations are solved in turn over the step:

    K' = G(t, K V₀ᵀ) V₀            from U₀ S₀,   and K = U₁ S by QR
    S' = −U₁ᵀ G(t, U₁ S V₀ᵀ) V₀    from that S
    L' = G(t, U₁ Lᵀ)ᵀ U₁           from V₀ Sᵀ,   and L = V₁ S₁ᵀ by QR

The symmetric form takes V₁ = U₁ and S₁ = Lᵀ U₁ instead. Lubich and Oseledets, A projector-splitting integrator for
dynamical low-rank approximation, BIT 54 (2014).

If G = Q − N P N with a Q of low rank, K and L stay in the span of their first values and Q's factors. The same step is
then taken in the coordinates of those spans, where all its stages are small.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.terms import Quadratic, Small, Source
from hpclr.errors import NotFinite
from hpclr.linalg.block import Block, column_norms, columns, join, rotate, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import extended, new_directions, qr
from hpclr.small.matrices import frobenius

STABLE = 2.0  # h times the rate of G. The step for S runs backwards, so this is below the classical 2.8.
UNSTABLE_SHARE = 0.1  # of X: an unstable part of this size is beyond what A can be trusted to damp

State = TypeVar("State", Block, np.ndarray)


def _norm(y: Block | np.ndarray) -> float:
    return y.norm() if isinstance(y, Block) else frobenius(y)


def _integrate(slope: Callable[[int, State], State], y: State, h: float, constant: bool) -> State:
    """One classical Runge–Kutta step. `slope` takes the node: 0, 1, 2 for the start, the middle and the end."""
    k1 = slope(0, y)
    if constant:
        return y + h * k1
    k2 = slope(1, y + h / 2 * k1)
    k3 = slope(1, y + h / 2 * k2)
    k4 = slope(2, y + h * k3)
    # For y' = z y / h, the first difference is the last term of the method, z⁴ y / 24, and the quotient is |z|.
    last_term, size = h / 6 * _norm(k4 - 2 * k3 + k1), _norm(y) + h * _norm(k1)
    if last_term > UNSTABLE_SHARE * size and 2 * _norm(k3 - k2) > STABLE * _norm(k2 - k1):
        raise NotFinite("the Runge–Kutta step is unstable")
    return y + h / 6 * (k1 + k4 + 2 * (k2 + k3))


def projector_step(form: Form, t: float, h: float, X: LowRank, V0: Block, symmetric: bool) -> LowRank:
    """Collective. Advance X, whose factors are orthonormal. V0 is X.V, then columns for the rank to grow in."""
    times = (t, t + h / 2, t + h)
    constant = not form.depends_on_state and not any(term.depends_on_time for term in form.terms)
    if all(isinstance(term, Source | Quadratic) for term in form.terms):
        sources = [
            Q for time in (times if form.depends_on_time else times[:1]) for Q in form.coefficients(Source, time)
        ]
        if all(isinstance(Q, LowRank) for Q in sources) and sum(max(Q.S.shape) for Q in sources) <= width(V0):
            left = _spanning(V0 if symmetric else X.U, [Q.U for Q in sources])
            right = left if symmetric else _spanning(V0, [Q.V for Q in sources])
            K = np.pad(X.S, ((0, width(left) - width(X.U)), (0, width(V0) - width(X.V))))
            G = form.project(times, left, right)
            U1, S, V1 = form.team.on_root(_small_step, G, K, np.eye(width(right), width(V0)), h, constant, symmetric)
            return LowRank(rotate(left, U1), S, None if symmetric else rotate(right, V1))
    return _tall_step(form, times, X, V0, h, constant, symmetric)


def _spanning(V: Block, factors: list[Block]) -> Block:
    """Collective. V, extended to span each column of the `factors`, however small."""
    if not factors:
        return V
    block = join(factors)
    norms = column_norms(block)
    return extended(V, new_directions(V, columns(block, norms > 0) * (1 / norms[norms > 0])))


def _small_step(
    G: list[Small], K: np.ndarray, V0: np.ndarray, h: float, constant: bool, symmetric: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    U1, S = np.linalg.qr(_integrate(lambda node, K: G[node](K @ V0.T) @ V0, K, h, constant))
    S = _integrate(lambda node, S: -U1.T @ G[node](U1 @ S @ V0.T) @ V0, S, h, constant)
    L = _integrate(lambda node, L: G[node](U1 @ L.T).T @ U1, V0 @ S.T, h, constant)
    if symmetric:
        return U1, L.T @ U1, U1
    V1, R = np.linalg.qr(L)
    return U1, R.T, V1


def _tall_step(
    form: Form, times: tuple[float, ...], X: LowRank, V0: Block, h: float, constant: bool, symmetric: bool
) -> LowRank:
    K = X.U @ np.pad(X.S, ((0, 0), (0, width(V0) - width(X.V))))
    K = _integrate(lambda node, K: form.G(times[node], LowRank(K, None, V0), V0), K, h, constant)
    U1, S = qr(K)

    projected = form.project(times, U1, V0)
    S = _integrate(lambda node, S: -projected[node](S), S, h, constant)

    L = _integrate(
        lambda node, L: form.G(times[node], LowRank(U1, None, L), U1, transposed=True), V0 @ S.T, h, constant
    )
    if symmetric:
        return LowRank(U1, L.T @ U1)
    V1, R = qr(L)
    return LowRank(U1, R.T, V1)
