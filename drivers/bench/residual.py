"""One measure of a steady state for all solvers."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse


def residual(model: Path, U: np.ndarray, S: np.ndarray, is_lyapunov: bool = False) -> float:
    """‖Aᵀ X E + Eᵀ X A + Cᵀ C − Eᵀ X B Bᵀ X E‖ / ‖Cᵀ C‖ for X = U S Uᵀ, or that of the Gramian of B."""
    matrices = scipy.io.loadmat(model)
    A, B, C = (matrices[name].astype(float) for name in "ABC")
    E = matrices["E"] if "E" in matrices else scipy.sparse.identity(len(B))
    A, E, source, gain = (A, E, B, 0 * S) if is_lyapunov else (A.T, E.T, C.T, S @ (U.T @ B))
    middle = scipy.linalg.block_diag(np.block([[-gain @ gain.T, S], [S, 0 * S]]), np.eye(source.shape[1]))
    R = np.linalg.qr(np.hstack([E @ U, A @ U, source]), mode="r")
    return float(np.linalg.norm(R @ middle @ R.T) / np.linalg.norm(source.T @ source))
