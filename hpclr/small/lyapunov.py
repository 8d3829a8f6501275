"""H Y + Y Hᵀ + C = 0, by the Schur form of H (Bartels and Stewart, Communications of the ACM 15, 1972).

The triangular equation is halved recursively, which turns nearly all of its work into matrix products (Jonsson and
Kågström, ACM Transactions on Mathematical Software 28, 2002).
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hpclr.small.matrices import balancing, is_symmetric, symmetric_part

LEAF = 48  # LAPACK's unblocked solver is as fast as halving up to this order


class LyapunovSolver:
    """Decomposes H once. `abscissa` is the largest real part of its eigenvalues."""

    def __init__(self, H: np.ndarray) -> None:
        self._triangle: np.ndarray | None = None
        self._scale = np.ones((len(H), 1))
        if is_symmetric(H):
            self._real_parts, self._Z = np.linalg.eigh(symmetric_part(H))
        else:
            self._scale = balancing(H)[:, None]
            triangle, self._Z = scipy.linalg.schur(H / self._scale * self._scale.T)
            self._triangle, self._real_parts = triangle, np.diag(triangle)
        self.abscissa = float(self._real_parts.max())

    def eigenvalues(self) -> np.ndarray:
        """Both of a conjugate pair have the positive imaginary part."""
        if self._triangle is None:
            return self._real_parts + 0j
        squares = np.abs(np.diag(self._triangle, 1) * np.diag(self._triangle, -1))
        return self._real_parts + 1j * np.sqrt(np.maximum(np.append(squares, 0), np.append(0, squares)))

    def solve(self, C: np.ndarray) -> np.ndarray:
        """Y with H Y + Y Hᵀ + C = 0, for a symmetric C."""
        Z, scales = self._Z, self._scale * self._scale.T
        rotated = -(Z.T @ (C / scales) @ Z)
        if self._triangle is None:
            rotated /= self._real_parts[:, None] + self._real_parts
        else:
            solve_triangular(self._triangle, self._triangle, rotated)
        return symmetric_part(Z @ rotated @ Z.T) * scales


def solve_triangular(left: np.ndarray, right: np.ndarray, C: np.ndarray) -> None:
    """Overwrite C with the Y of `left` Y + Y `right`ᵀ = C. Both are in real or complex Schur form."""
    if max(C.shape) <= LEAF:
        Y, scale, _ = scipy.linalg.get_lapack_funcs("trsyl", (C,))(left, right.conj(), C, tranb="C")
        C[:] = Y / scale
    elif len(left) < len(right):
        solve_triangular(right, left, C.T)
    else:
        half = len(left) // 2
        half += bool(left[half, half - 1])  # a complex pair stays together
        solve_triangular(left[half:, half:], right, C[half:])
        C[:half] -= left[:half, half:] @ C[half:]
        solve_triangular(left[:half, :half], right, C[:half])
