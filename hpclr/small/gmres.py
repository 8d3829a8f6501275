"""Restarted GMRES for a linear map of symmetric matrices (Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 1986)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpclr.small.matrices import EPS, frobenius, symmetric_part

KRYLOV_SIZE = 40
STALLED = 0.5  # a restart must at least halve the residual, or the map is nearly singular


def gmres(apply: Callable[[np.ndarray], np.ndarray], C: np.ndarray, accuracy: float) -> np.ndarray | None:
    """W with `apply`(W) = C, up to the share `accuracy` of C. None if the iteration stalls."""
    W, goal = np.zeros_like(C), accuracy * frobenius(C)
    residual, last = C, np.inf
    while not (size := frobenius(residual)) <= goal:
        if not size < STALLED * last:
            return None
        last = size
        vectors, hessenberg = np.empty((KRYLOV_SIZE + 1, C.size)), np.zeros((KRYLOV_SIZE + 1, KRYLOV_SIZE))
        vectors[0] = residual.ravel() / size
        for k in range(1, KRYLOV_SIZE + 1):
            vector = apply(vectors[k - 1].reshape(C.shape)).ravel()
            for _ in range(2):
                overlaps = vectors[:k] @ vector
                vector = vector - overlaps @ vectors[:k]
                hessenberg[:k, k - 1] += overlaps
            hessenberg[k, k - 1] = length = frobenius(vector)
            if not np.isfinite(length):
                return None
            small, first = hessenberg[: k + 1, :k], np.eye(k + 1)[0]
            y = np.linalg.lstsq(small, first, rcond=None)[0]
            if frobenius(small @ y - first) * size <= goal / 2 or length <= EPS * frobenius(small):
                break
            vectors[k] = vector / length
        W = W + size * symmetric_part((y @ vectors[:k]).reshape(C.shape))
        residual = C - apply(W)
    return W
