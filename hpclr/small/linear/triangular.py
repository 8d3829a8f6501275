"""A = Z T Z⁻¹ with a triangular T, or a diagonal one where the eigenvectors allow: resolvents and Gramians."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from hpclr.small.matrices import UNDERFLOW, balancing, diagonalise, is_symmetric

WORST_CONDITION = 300.0  # of an eigenvalue; beyond this, Schur vectors are worth their higher cost
AT_ONCE = 4e6  # entries of a work array
LEAF = 16  # rows that back substitution takes one by one


class Triangular:
    """`T` is None if it is the diagonal matrix of the `values`."""

    def __init__(self, A: np.ndarray) -> None:
        scale = np.ones((len(A), 1)) if is_symmetric(A) else balancing(A)[:, None]
        # With coupled states side by side, no rounding error passes from one uncoupled part to another.
        order = np.argsort(connected_components(A != 0, directed=False)[1], kind="stable")
        balanced, back = (A / scale * scale.T)[np.ix_(order, order)], np.argsort(order)
        self.T: np.ndarray | None = None
        self.values: np.ndarray
        if found := diagonalise(balanced, WORST_CONDITION) if len(A) else (np.zeros(0), A, A):
            self.values, Z, inverse = found
        else:
            self.T, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced))
            self.values, inverse = np.diag(self.T).copy(), Z.conj().T
        self.Z: np.ndarray = scale * Z[back]
        self.inverse: np.ndarray = inverse[:, back] / scale.T

    def response(self, B: np.ndarray, C: np.ndarray, points: np.ndarray) -> np.ndarray:
        """C (s − A)⁻¹ B at each of the points s, stacked."""
        B, C, found = self.inverse @ B, C @ self.Z, np.empty((len(points), len(C), B.shape[1]), complex)
        count = max(int(AT_ONCE / max(B.size, 1)), 1)
        with np.errstate(all="ignore"):
            for first in range(0, len(points), count):
                s = points[first : first + count]
                if self.T is None:
                    X = (1 / (s - self.values[:, None]))[:, :, None] * B[:, None]
                else:
                    X = np.repeat(B[:, None], len(s), axis=1)
                    _substitute(self.T, np.repeat(s, B.shape[1]), X.reshape(len(B), -1))
                found[first : first + count] = np.tensordot(C, X, 1).swapaxes(0, 1)
        return found

    def gramian_factors(self, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Real square roots of both Gramians of a stable A. Unlike the Gramians, they keep small Hankel values."""
        flipped = None if self.T is None else self.T.conj().T[::-1, ::-1]
        reached = self.Z @ _hammarling(self.T, self.values, self.inverse @ B)
        seen = _hammarling(flipped, self.values.conj()[::-1], (C @ self.Z).conj().T[::-1])
        return real_factor(reached), real_factor(self.inverse.conj().T @ seen[::-1])


def real_factor(F: np.ndarray) -> np.ndarray:
    """A real R, at most square, for which R Rᵀ is the real part of F Fᴴ."""
    return np.transpose(np.linalg.qr((np.hstack([F.real, F.imag]) if np.iscomplexobj(F) else F).T, mode="r"))


def _substitute(T: np.ndarray, shifts: np.ndarray, X: np.ndarray) -> None:
    """Overwrite each column x with (s − T)⁻¹ x, for its own shift s. Halving turns the work into matrix products."""
    if len(T) <= LEAF:
        for row in reversed(range(len(T))):
            X[row] = (X[row] + T[row, row + 1 :] @ X[row + 1 :]) / (shifts - T[row, row])
        return
    half = len(T) // 2
    _substitute(T[half:, half:], shifts, X[half:])
    X[:half] += T[:half, half:] @ X[half:]
    _substitute(T[:half, :half], shifts, X[:half])


def _hammarling(T: np.ndarray | None, values: np.ndarray, B: np.ndarray) -> np.ndarray:
    """U with T U Uᴴ + U Uᴴ Tᴴ + B Bᴴ = 0 (Hammarling, IMA Journal of Numerical Analysis 2, 1982)."""
    scale = np.abs(B).max(initial=0) or 1.0
    B, U = B.astype(values.dtype) / scale, np.zeros((len(B), len(B)), values.dtype)
    shifted = None if T is None else np.array(T, order="F")
    for j in reversed(range(len(B))):
        if (length := np.linalg.norm(B[j])) < UNDERFLOW:
            continue
        U[j, j] = length / np.sqrt(-2 * values[j].real)
        direction, sums = B[j] / U[j, j], values + values[j].conj()
        U[:j, j] = -B[:j] @ direction.conj()
        if shifted is None:
            U[:j, j] /= sums[:j]
        else:  # the whole triangle, as a part of it would have to be copied
            np.fill_diagonal(shifted, sums)
            right_side = np.pad(U[:j, j] - shifted[:j, j] * U[j, j], (0, len(B) - j))
            U[:j, j] = scipy.linalg.blas.ztrsv(shifted, right_side)[:j]
        B[:j] -= np.outer(U[:j, j], direction)
    return U * scale
