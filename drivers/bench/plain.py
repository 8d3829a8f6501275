"""Plain dense solutions in SciPy, as a user would write them: no checks, no estimates, one output."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg


class System:
    """With E divided out: x' = F x + G u, y = C x."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, E: np.ndarray | None = None) -> None:
        self._A, self._B, self.C, self._E = A, B, C, E

    @classmethod
    def read(cls, path: Path) -> System:
        stored = scipy.io.loadmat(path)
        E = _array(stored["E"]) if "E" in stored and stored["E"].size else None
        return cls(*(_array(stored[name]) for name in "ABC"), E)

    def _divided(self) -> tuple[np.ndarray, np.ndarray]:
        if self._E is None:
            return self._A, self._B
        factors = scipy.linalg.lu_factor(self._E)
        return scipy.linalg.lu_solve(factors, self._A), scipy.linalg.lu_solve(factors, self._B)

    def gramian(self) -> np.ndarray:
        F, G = self._divided()
        return scipy.linalg.solve_continuous_lyapunov(F, -G @ G.T)

    def _hamiltonian(self) -> tuple[np.ndarray, np.ndarray, float]:
        F, G = self._divided()
        unit = np.linalg.norm(self.C) / np.linalg.norm(G)
        return np.block([[-F, G @ G.T * unit], [self.C.T @ self.C / unit, F.T]]), G, unit

    def steady_gain(self) -> np.ndarray:
        """By the Schur form of the Hamiltonian, which is several times faster than `solve_continuous_are`."""
        H, G, unit = self._hamiltonian()
        U, V = np.split(scipy.linalg.schur(H, sort="rhp")[1][:, : len(G)], 2)
        return unit * np.linalg.solve(U.T, V.T @ G).T

    def gain(self, T: float) -> np.ndarray:
        """K(0), by the exponential of the Hamiltonian over a short time, and doubling."""
        H, G, unit = self._hamiltonian()
        d, halvings = len(G), max(int(np.ceil(np.log2(T * np.linalg.norm(H, 1) / 4))), 0)
        M = scipy.sparse.linalg.expm(H * (T / 2**halvings))  # SciPy 1.10's dense expm is wrong at these sizes
        inverse = np.linalg.inv(M[:d, :d])
        Phi, X, dual = inverse.T, M[d:, :d] @ inverse, inverse @ M[:d, d:]
        for _ in range(halvings):
            WPhi, WX = np.hsplit(np.linalg.solve(np.eye(d) + X @ dual, np.hstack([Phi, X])), 2)
            Phi, X, dual = Phi @ WPhi, X + Phi @ WX @ Phi.T, dual + Phi.T @ dual @ WPhi
            Phi[np.abs(Phi) < 1e-150] = 0  # subnormal numbers would slow it down unfairly
        return unit * G.T @ X


def _array(matrix: object) -> np.ndarray:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, dtype=float)
