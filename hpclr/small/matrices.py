"""Functions of the small, dense matrices that every rank holds."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

EPS = float(np.finfo(float).eps)
OVERFLOW = 1e140  # a little beyond this, squares of entries overflow
UNDERFLOW = 1e-150  # and a little below this they underflow

Eigensystem = tuple[np.ndarray, np.ndarray, np.ndarray]  # eigenvalues, eigenvectors and their inverse


def frobenius(small: np.ndarray) -> float:
    """The Frobenius norm, safe from overflow and underflow."""
    return float(scipy.linalg.norm(small.ravel(), check_finite=False)) if small.size else 0.0


def symmetric_part(small: np.ndarray) -> np.ndarray:
    return (small + small.T) / 2


def flushed(small: np.ndarray) -> np.ndarray:
    """Set the tiniest entries to zero, in place: their products would be subnormal, which makes BLAS slow."""
    small[np.abs(small) < UNDERFLOW] = 0
    return small


def congruence(Z: np.ndarray, symmetric: np.ndarray) -> np.ndarray:
    """Z `symmetric` Zᵀ. Half of the matrix and its transpose give the whole, for three quarters of the work."""
    if not Z.size:
        return np.zeros((len(Z), len(Z)))
    half = np.array(symmetric, order="C")
    half.flat[:: len(half) + 1] /= 2
    product = scipy.linalg.blas.dtrmm(1.0, half.T, Z, side=1) @ Z.T
    return product + product.T


def is_symmetric(small: np.ndarray) -> bool:
    """True if it is symmetric up to the rounding of the products that made it."""
    return frobenius(small - small.T) <= 1e-14 * frobenius(small)


def is_semidefinite(small: np.ndarray) -> bool:
    """True if it is positive semidefinite up to rounding, whatever the units of its rows and columns."""
    small = small.astype(float)
    diagonal = np.diag(small)
    slack = 100 * len(small) * EPS * (np.abs(diagonal) + EPS * np.abs(diagonal).max(initial=0))
    return not small.any() or scipy.linalg.lapack.dpotrf(small + np.diag(slack))[1] == 0


def semidefinite_root(M: np.ndarray) -> np.ndarray | None:
    """F with F Fᵀ = M up to rounding in each entry, with the fewest columns. None if M is indefinite."""
    if not M.any():
        return np.zeros((len(M), 0))
    scale = np.sqrt(np.abs(np.diag(M)))
    scale = np.maximum(scale, EPS * scale.max())[:, None]
    scaled, slack = M / scale / scale.T, 4 * len(M) * EPS
    F = leading_root(scaled, slack)
    return F * scale if np.abs(scaled - F @ F.T).max() <= 2 * slack else None


def leading_root(M: np.ndarray, least: float) -> np.ndarray:
    """The columns of a pivoted Cholesky factor, for as long as a diagonal entry above `least` is left."""
    triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(M, tol=least, lower=1)
    rank *= M.diagonal().max(initial=0) > least  # LAPACK always takes the first
    return np.tril(triangle[:, :rank])[np.argsort(pivots)]


def symmetric_root(M: np.ndarray) -> np.ndarray:
    """A square F with F Fᵀ = M, less any negative part. The units of M's rows do not count."""
    scale = np.sqrt(np.abs(np.diag(M)))[:, None]
    values, vectors = np.linalg.eigh(symmetric_part(M / (safe := np.where(scale > 0, scale, 1)) / safe.T))
    return scale * vectors * np.sqrt(np.maximum(values, 0))


def balancing(small: np.ndarray) -> np.ndarray:
    """Powers of two d for which diag(d)⁻¹ `small` diag(d) has rows and columns of like norms."""
    return scipy.linalg.lapack.dgebal(small, scale=1, permute=0)[3]


def inverse(small: np.ndarray) -> np.ndarray:
    """The inverse, or NaN if the matrix is singular or has overflowed, as one from a poor projection may."""
    if small.dtype != float:  # LAPACK has no extended precision; Newton's iteration supplies the digits
        W = inverse(small.astype(float)).astype(small.dtype)
        for _ in range(2):
            W += W @ (np.eye(len(W)) - small @ W)
        return W
    factors, pivots, failed = scipy.linalg.lapack.dgetrf(small.T)
    if failed:
        return small * np.nan
    return scipy.linalg.lapack.dgetri(factors, pivots, lwork=64 * len(small), overwrite_lu=True)[0].T


def right_divided(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """`numerator` times the `inverse` of `denominator`."""
    if denominator.dtype != float:
        return numerator @ inverse(denominator)
    _, _, transposed, failed = scipy.linalg.lapack.dgesv(denominator.T, numerator.T)
    return transposed.T * np.nan if failed else transposed.T


def left_singular_vectors(wide: np.ndarray) -> np.ndarray:
    """All left singular vectors, by descending singular value, in a third of the time of an SVD.

    A Gram matrix holds only half the digits, so the vectors that it leaves in doubt are sorted out by a second one.
    """
    wide = wide / (np.abs(wide).max(initial=0) or 1.0)
    values, vectors = (part[..., ::-1].copy() for part in np.linalg.eigh(wide @ wide.T))
    doubtful = values < np.sqrt(EPS) * values[0]
    if doubtful.sum() > 1:
        rest = vectors[:, doubtful].T @ wide
        vectors[:, doubtful] = (vectors[:, doubtful] @ np.linalg.eigh(rest @ rest.T)[1])[:, ::-1]
    return vectors


def expm(small: np.ndarray) -> np.ndarray:
    """The matrix exponential; NaN if the matrix is not finite."""
    if not np.isfinite(small).all():
        return small * np.nan
    # From order 400 on, SciPy 1.10's dense expm is wrong by a percent for norms near 2. Its older twin is sound.
    return (scipy.linalg.expm if len(small) < 400 else scipy.sparse.linalg.expm)(small)


def eig(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and right eigenvectors, as real arrays if all are real. NumPy 2.5 always gives complex ones."""
    values, vectors = np.linalg.eig(H)
    return (values, vectors) if values.imag.any() else (values.real.copy(), vectors.real.copy())


def diagonalise(H: np.ndarray, worst_condition: float) -> Eigensystem | None:
    """The eigensystem of H. None if an eigenvalue's condition number reaches `worst_condition`."""
    if is_symmetric(H):
        values, vectors = np.linalg.eigh((H + H.T) / 2)
        return values, vectors, vectors.T
    try:
        values, vectors = eig(H)
        duals = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    return (values, vectors, duals) if max(map(frobenius, duals)) < worst_condition else None
