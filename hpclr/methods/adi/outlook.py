"""What X still lacks, mode by mode, as far as ADI's latest columns show. This places poles and reveals slow modes.

The remaining equation is projected on those columns. A mode w of its closed loop, with the eigenvalue λ and the part
E w cᵀ of the residual's factor, is to add |c|² w wᴴ / (2 |Re λ|) to X.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.krylov.poles import any_modes, mirrored
from hpclr.linalg.block import Block, column_norms, join, width
from hpclr.linalg.qr import require_finite
from hpclr.methods.adi.iteration import Iteration
from hpclr.small.matrices import UNDERFLOW, frobenius, symmetric_part
from hpclr.small.riccati import SmallRiccati
from hpclr.small.steady import rough_steady

DEPENDENT = 1e-11  # of a Gram matrix: smaller eigenvalues have too few digits to give Ritz values


class Outlook(NamedTuple):
    """For each mode, the mirrored eigenvalue and its parts in the errors of X and of K, and in the residual."""

    points: np.ndarray
    of_X: np.ndarray
    of_K: np.ndarray
    of_residual: np.ndarray


def outlook(iteration: Iteration, W: Block) -> Outlook:
    """Collective."""
    pencil, count = iteration.pencil, width(W)
    W = W * (1 / np.maximum(column_norms(W), UNDERFLOW))
    EW = pencil.times_mass(W)
    is_galerkin = pencil.mass is None or pencil.mass.definite
    tested = (W if is_galerkin else EW).T @ join([EW, pencil.A @ W, iteration.K, iteration.R])
    gram, A, K, R = np.split(tested, np.cumsum([count, count, width(iteration.K)]), axis=1)
    grams = (W.T @ W, EW.T @ EW) if pencil.mass else (gram, gram)
    return pencil.layout.team.on_root(_modes, gram, A, K, R, W.T @ iteration.G, grams)


def _modes(
    gram: np.ndarray, A: np.ndarray, K: np.ndarray, R: np.ndarray, G: np.ndarray, grams: tuple[np.ndarray, np.ndarray]
) -> Outlook:
    sizes, T = np.linalg.eigh(symmetric_part(require_finite(gram)))
    T = T[:, sizes > DEPENDENT * sizes[-1]] / np.sqrt(sizes[sizes > DEPENDENT * sizes[-1]])
    H, R, G = require_finite(T.T @ (A - K @ G.T) @ T), T.T @ R, T.T @ G
    if not len(H):
        return Outlook(*np.zeros((4, 0)))
    values, vectors, inverse = any_modes(H)
    if frobenius(R) * frobenius(G) > -values.real.max():  # the feedback that is still to come can move a mode far
        equation = SmallRiccati(H, R @ R.T, G, np.eye(G.shape[1]), 0 * H)
        if not equation.is_linear and (Y := rough_steady(equation)) is not None:
            values, vectors, inverse = any_modes(equation.closed_loop(Y))
    lifted = T @ vectors
    plain, with_mass = (np.abs(np.sum(lifted.conj() * (M @ lifted), axis=0)) for M in grams)
    excited, points = np.linalg.norm(inverse @ R, axis=1) ** 2, mirrored(values, np.inf)
    added = excited / (2 * np.maximum(np.abs(values.real), 1e-12 * np.abs(points)))
    seen = np.linalg.norm(G.T @ vectors, axis=0)
    return Outlook(points, added * plain, added * np.sqrt(with_mass) * seen, excited * with_mass)
