"""Functions of the small, dense matrices that every rank holds."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse.linalg


def frobenius(small: np.ndarray) -> float:
    """The Frobenius norm, safe from overflow and underflow."""
    return float(scipy.linalg.norm(small.ravel(), check_finite=False)) if small.size else 0.0


def symmetric_part(small: np.ndarray) -> np.ndarray:
    return (small + small.T) / 2


def expm(small: np.ndarray) -> np.ndarray:
    """The matrix exponential; NaN if the matrix is not finite."""
    if not np.isfinite(small).all():
        return small * np.nan
    # From order 400 on, SciPy 1.10's dense expm is wrong by a percent for norms near 2. Its older twin is sound.
    return (scipy.linalg.expm if len(small) < 400 else scipy.sparse.linalg.expm)(small)


def diagonalise(H: np.ndarray, worst_condition: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Eigenvalues, eigenvectors and their inverse, unless those are too ill-conditioned."""
    if frobenius(H - H.T) <= 1e-14 * frobenius(H):
        values, vectors = np.linalg.eigh((H + H.T) / 2)
        return values, vectors, vectors.T
    try:
        values, vectors = np.linalg.eig(H)
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    return (values, vectors, inverse) if np.linalg.norm(inverse, axis=1).max() < worst_condition else None
