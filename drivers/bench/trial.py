"""A descriptor system's gain by plain projection in SciPy: fixed poles, no checks, and the answer to say when to stop.

The shifted solves take the whole system. One more factorisation puts each new block back on the constraints.
"""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import splu

from bench import heat, plain

GROWTH = 1.15  # of the basis between two small equations
DEFLATION = 1e-12


class Trial:
    """For index 1 without feedthrough, and for flows. E is symmetric. A and E are held transposed."""

    def __init__(self, path: Path) -> None:
        stored = {name.upper(): value for name, value in scipy.io.loadmat(path).items()}
        self._A, self._E = (scipy.sparse.csc_matrix(stored[name].T) for name in "AE")
        self._B, self._C = (scipy.sparse.csr_matrix(stored[name]).toarray() for name in "BC")

    def _extend(self, W: np.ndarray) -> np.ndarray:
        """Returns the new columns."""
        V, E = self._V, self._E
        for is_first in (True, False):
            W = W - V @ (V.T @ (E @ W))
            values, vectors = np.linalg.eigh(W.T @ (E @ W))
            keep = values > DEFLATION * values.max()
            W = W @ (vectors[:, keep] / np.sqrt(values[keep]))
            W = self._constraints.solve(E @ W) if is_first else W
        self._V = np.hstack([V, W])
        return W

    def run(self, T: float, poles: list[float], reference: np.ndarray, error: float) -> tuple[float, int, float]:
        """The seconds and the columns that it takes to reach that error, and the error reached."""
        start, A, E = time.perf_counter(), self._A, self._E
        algebraic = scipy.sparse.diags(1.0 * (E.diagonal() == 0))
        is_flow = not (algebraic @ A @ algebraic).count_nonzero()
        self._constraints = splu((E + algebraic @ A + is_flow * A @ algebraic).tocsc())
        solvers, outputs = [splu(pole * E - A) for pole in poles], self._C.T
        if not is_flow:  # fold the algebraic columns of C into the others
            outputs = outputs - A @ self._constraints.solve(algebraic @ outputs)
        self._V, solved_at, reached = np.zeros((A.shape[0], 0)), 0, np.inf
        block = self._extend(self._constraints.solve(outputs))
        while not reached <= error:
            for solver in solvers:
                block = self._extend(solver.solve(E @ block))
            if (V := self._V).shape[1] >= GROWTH * solved_at:
                small = plain.System(V.T @ (A.T @ V), V.T @ self._B, outputs.T @ V)
                reached, solved_at = heat.relative(small.gain(T) @ (E @ V).T, reference), V.shape[1]
        return time.perf_counter() - start, solved_at, reached
