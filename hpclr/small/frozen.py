"""(s − 𝓛) Z = R for 𝓛 Z = H Z + Z Hᵀ and many complex shifts s, from one decomposition of H.

The solves only precondition an iteration. So ill-conditioned eigenvectors will do, and so will the symmetric part of an
H that is nearly symmetric. Where the eigenvectors are too ill-conditioned, those of a randomly blurred H seldom are.
The Schur form is the last resort, since its solves are several times slower.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from hpclr.small.general import mix, transposed
from hpclr.small.lyapunov import solve_triangular
from hpclr.small.matrices import diagonalise, frobenius, symmetric_part

WORST_CONDITION = 3e5  # of the eigenvectors; a solve loses its square in accuracy
BLUR = 0.005  # of the shift
SLIGHT_SKEW = 0.1  # beside the shifted symmetric part; to ignore it slows the iteration by about as much


def _blur(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, size)) * (BLUR / np.sqrt(size))


class FrozenLyapunov:
    """For shifts of about the size `shift`. `abscissa` is the largest real part of an eigenvalue of H.

    `log_norm` is that of its symmetric part.
    """

    def __init__(self, H: np.ndarray, shift: float) -> None:
        self.H, self.shift = H, shift
        self._triangle: np.ndarray | None = None
        self._pairs = 0
        values, vectors = np.linalg.eigh(symmetric_part(H))
        self.log_norm = float(values[-1])
        scaled = vectors / np.sqrt(shift / 2 + np.maximum(-values, 0))
        self.is_rough = frobenius(scaled.T @ (H - H.T) @ scaled) / 2 <= SLIGHT_SKEW
        if self.is_rough:
            self._out, self._in = vectors, vectors.T
        elif found := diagonalise(H, WORST_CONDITION) or diagonalise(H + shift * _blur(len(H)), WORST_CONDITION):
            values = self._in_real_form(*found)
        else:
            self._triangle, self._out = scipy.linalg.rsf2csf(*scipy.linalg.schur(H))
            values, self._in = np.diag(self._triangle), self._out.conj().T
        self._sums, self.abscissa = values[:, None] + values, float(values.real.max())

    def _in_real_form(self, values: np.ndarray, vectors: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """Real and imaginary parts of the pairs, then the real vectors: a complex product costs four real ones."""
        upper, real = values.imag > 0, values.imag == 0
        self._pairs = int(upper.sum())
        self._out = np.hstack([vectors[:, upper].real, -vectors[:, upper].imag, vectors[:, real].real])
        self._in = np.vstack([duals[upper].real, duals[upper].imag, duals[real].real])
        return np.concatenate([values[upper], values[upper].conj(), values[real]])

    def solver(self, shifts: np.ndarray, into: np.ndarray, back: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """For real stacks, R ↦ the real part of `back` (`shifts` − 𝓛)⁻¹ `into` R. Both matrices mix a stack."""
        W, dual, factors = self._out, self._in, 1 / (shifts[:, None, None] - self._sums)
        first, second = slice(self._pairs), slice(self._pairs, 2 * self._pairs)

        def in_eigenvectors(R: np.ndarray) -> np.ndarray:
            modal = mix(into.astype(factors.dtype), dual @ R @ dual.T)
            sides = (modal, transposed(modal)) if self._pairs else ()
            for rows in sides:
                turned = 1j * rows[:, second]
                np.subtract(rows[:, first], turned, out=rows[:, second])
                rows[:, first] += turned
            modal *= factors
            for rows in sides:
                difference = rows[:, second] - rows[:, first]
                rows[:, first] += rows[:, second]
                np.multiply(difference, 1j, out=rows[:, second])
            return W @ np.ascontiguousarray(mix(back, modal).real) @ W.T

        def in_schur_vectors(R: np.ndarray) -> np.ndarray:
            modal = dual @ mix(into, R) @ dual.T
            for shift, part in zip(shifts, modal, strict=True):
                shifted = shift / 2 * np.eye(len(W)) - self._triangle
                solve_triangular(shifted, shifted, part)
            return mix(back, W @ modal @ W.T).real

        return in_eigenvectors if self._triangle is None else in_schur_vectors
