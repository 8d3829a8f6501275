"""Anderson's acceleration of an iteration Z ← Z + correction(Z). For a linear one, it is as fast as GMRES.

See Walker and Ni, SIAM Journal on Numerical Analysis 49 (2011).
"""

from __future__ import annotations

import numpy as np

from hpclr.small.matrices import frobenius


class Anderson:
    """It combines the latest iterates, up to `memory` of them, so that their corrections nearly cancel."""

    def __init__(self, size: int, memory: int = 20) -> None:
        self._changes, self._moves = np.empty((2, memory, size))
        self._gram, self._count = np.zeros((memory, memory)), 0
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def next(self, Z: np.ndarray, correction: np.ndarray) -> np.ndarray:
        residual, improved = correction.ravel(), (Z + correction).ravel()
        last, self._last = self._last, (residual, improved)
        if last is None or not 0 < (length := frobenius(change := residual - last[0])) < np.inf:
            return improved.reshape(Z.shape)
        slot, used = self._count % len(self._gram), slice(min(self._count + 1, len(self._gram)))
        self._changes[slot], self._moves[slot], self._count = (
            change / length,
            (improved - last[1]) / length,
            self._count + 1,
        )
        self._gram[slot, used] = self._gram[used, slot] = self._changes[used] @ self._changes[slot]
        gram = self._gram[used, used]
        weights = np.linalg.solve(gram + 1e-12 * np.eye(len(gram)), self._changes[used] @ residual)
        return (improved - weights @ self._moves[used]).reshape(Z.shape)
