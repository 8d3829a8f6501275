"""(s − 𝓛) Z = R for 𝓛 Z = H Z + Z Hᵀ and many complex shifts s, from one decomposition of H.

The solves only precondition an iteration. So the first of these that is near enough to H will do:

    its diagonal; its symmetric part; its eigenvectors, even if ill-conditioned; those of a randomly blurred H

The Schur form is the last resort, since its solves are several times slower.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from hpclr.small.general import mix, transposed
from hpclr.small.lyapunov import solve_triangular
from hpclr.small.matrices import eig, frobenius, inverse, symmetric_part

WORST_CONDITION = 3e5  # of the eigenvectors; a solve loses its square in accuracy
BLUR = 0.005  # the norm of the random change that parts close eigenvalues, as a share of the shift
SLIGHT = 0.1  # the relative size of a part of H that is left out; the iteration then contracts by about this


def _real_eigenvectors(H: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The eigenvalues, and the right and left vectors, unless those are too ill-conditioned.

    Real and imaginary parts of the pairs come first, then the real vectors: a complex product costs four real ones.
    """
    try:
        values, vectors = eig(H)
    except np.linalg.LinAlgError:
        return None
    upper, real = values.imag > 0, values.imag == 0
    right = np.hstack([vectors[:, upper].real, -vectors[:, upper].imag, vectors[:, real].real])
    left = inverse(right)
    left[: 2 * upper.sum()] /= 2
    if not np.linalg.norm(np.minimum(abs(left), WORST_CONDITION), axis=1).max() < WORST_CONDITION:
        return None
    return np.concatenate([values[upper], values[upper].conj(), values[real]]), right, left


def _is_slight(rest: np.ndarray, diagonal: np.ndarray, shift: float) -> bool:
    """Whether the `rest` of H is negligible beside its `diagonal` and the shift."""
    scales = 1 / np.sqrt(shift / 2 + np.maximum(-diagonal, 0))
    return frobenius(scales[:, None] * rest * scales) <= SLIGHT


class FrozenLyapunov:
    """Solves for shifts of about the size `shift`. `abscissa` is the largest real part of an eigenvalue of H.

    `is_rough` says that a part of H was left out because it is small beside that shift. A much smaller shift then
    needs a new decomposition.
    """

    def __init__(self, H: np.ndarray, shift: float) -> None:
        self.H, self.shift = H, shift
        self._triangle: np.ndarray | None = None
        self._pairs, diagonal, skew = 0, np.diag(H), (H - H.T) / 2
        self._is_diagonal = self.is_rough = _is_slight(H - np.diag(diagonal), diagonal, shift)
        if self._is_diagonal:
            self._sums, self.abscissa = diagonal[:, None] + diagonal, self.log_norm
            return
        if _is_slight(skew, diagonal, shift):  # a first look, which seldom overrates it
            values, vectors = np.linalg.eigh(symmetric_part(H))
            self.is_rough = _is_slight(vectors.T @ skew @ vectors, values, shift)
        if self.is_rough:
            self._out, self._in = vectors, vectors.T
        else:
            values = self._decompose(H, shift)
        self._sums, self.abscissa = values[:, None] + values, float(values.real.max())

    @functools.cached_property
    def log_norm(self) -> float:
        """The largest eigenvalue of the symmetric part of H."""
        return float(np.linalg.eigvalsh(symmetric_part(self.H))[-1])

    def _decompose(self, H: np.ndarray, shift: float) -> np.ndarray:
        """Keep the eigenvectors of H or else its Schur vectors, and return the eigenvalues."""
        for is_blurred in (False, True):
            blur = np.random.default_rng(0).standard_normal(H.shape) * (BLUR / np.sqrt(len(H))) if is_blurred else 0.0
            if found := _real_eigenvectors(H + shift * blur):
                values, self._out, self._in = found
                self._pairs = int(np.sum(values.imag > 0))
                return values
        self._triangle, self._out = scipy.linalg.rsf2csf(*scipy.linalg.schur(H))
        self._in = self._out.conj().T
        return np.diag(self._triangle)

    def solver(self, shifts: np.ndarray, into: np.ndarray, back: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """For real stacks, R ↦ the real part of `back` (`shifts` − 𝓛)⁻¹ `into` R. Both matrices mix a stack."""
        if self._is_diagonal:
            return self._entrywise(shifts, into, back)
        factors = 1 / (shifts[:, None, None] - self._sums)
        W, dual = self._out, self._in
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

    def _entrywise(self, shifts: np.ndarray, into: np.ndarray, back: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """`solver` for a diagonal H. Real and imaginary parts lie side by side, so that all products are real."""
        factors = 1 / (shifts.astype(complex) - self._sums.reshape(-1, 1))
        into, back = (np.array(M, complex, order="C").view(float) for M in (into.T, back.conj()))

        def solve(R: np.ndarray) -> np.ndarray:
            modal = R.reshape(len(R), -1).T @ into
            modal.view(complex)[:] *= factors
            return (back @ modal.T).reshape(-1, *R.shape[1:])

        return solve
