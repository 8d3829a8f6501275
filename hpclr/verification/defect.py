"""By how much an X misses its equation: R = A X Eᵀ + E X Aᵀ + E G(X) Eᵀ − E X' Eᵀ, on the full matrices."""

from __future__ import annotations

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.frozen import Frozen
from hpclr.equations.terms import Noise, between
from hpclr.linalg.block import Block, columns, join, random_block, width
from hpclr.linalg.lowrank import LowRank, total

PROBES = 8  # random vectors give the norm of a matrix to within a quarter


def defect_times(frozen: Frozen, X: LowRank, slope: LowRank, block: Block) -> Block:
    """Collective. R times the block. `slope` is X'."""
    pencil = frozen.pencil
    W = pencil.mass.E.T @ block if pencil.mass else block
    both = X @ join([W, pencil.A.T @ block])
    XW, XAW = (columns(both, part) for part in (slice(width(W)), slice(width(W), None)))
    return pencil.A @ XW + pencil.times_mass(XAW + frozen.form.G(frozen.t, X, W) - slope @ W)


def sampled_residual(frozen: Frozen, X: LowRank, slope: LowRank, horizon: float) -> float:
    """Collective. About ‖R‖, relative to the largest of the source, X' and X / `horizon`."""
    pencil, probe = frozen.pencil, random_block(frozen.layout, PROBES, seed=14)
    W = pencil.mass.E.T @ probe if pencil.mass else probe
    terms = sum((Q @ W for Q in frozen.sources), 0 * W), slope @ W, X @ W * (1 / horizon)
    scale = max(pencil.times_mass(term).norm() for term in terms)
    return defect_times(frozen, X, slope, probe).norm() / (scale or 1.0)


def steady_residual(frozen: Frozen, X: LowRank, source: LowRank) -> float:
    """Collective. ‖R‖ relative to the source, exactly, since users compare it with that of other solvers."""
    pencil, U, S = frozen.pencil, X.U, X.S
    image = pencil.A @ U + pencil.times_mass(frozen.drift @ U) if frozen.drift else pencil.A @ U
    Q = LowRank(pencil.times_mass(source.U), source.S)
    core = np.block([[-S @ between(U, frozen.P, U) @ S, S], [S, np.zeros_like(S)]])
    noise = [LowRank(N.A @ U, S) for N in frozen.form.coefficients(Noise, frozen.t)]
    return total([LowRank(join([pencil.times_mass(U), image]), core), Q, *noise]).norm() / (Q.norm() or 1.0)


def sylvester_residual(form: Form, X: LowRank, source: LowRank) -> float:
    """Collective. As `steady_residual`, for A X Fᵀ + E X Bᵀ + Σ C X Dᵀ + G = 0."""
    left, right = form.left.pencil(0), form.right.pencil(0)
    G = LowRank(left.times_mass(source.U), source.S, right.times_mass(source.V))
    pairs = [(left.A @ X.U, right.times_mass(X.V)), (left.times_mass(X.U), right.A @ X.V)]
    pairs += [(C(0).A @ X.U, D(0).A @ X.V) for C, D in (term.factors for term in form.products)]
    return total([*(LowRank(U, X.S, V) for U, V in pairs), G]).norm() / (G.norm() or 1.0)
