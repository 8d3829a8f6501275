"""Y' = H Y + Y Kᵀ + p(s) for small matrices, solved exactly for a polynomial p through five equidistant nodes."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from hpclr.small.matrices import Eigensystem, expm
from hpclr.small.steps import halvings

NODES = 5
FACTORIALS = np.array([math.factorial(n) for n in range(NODES + 20)], dtype=float)

# DERIVATIVES[i, m, j]: the m-th derivative, at node i, of the Lagrange polynomial of node j (unit spacing).
DERIVATIVES = np.array(
    [
        FACTORIALS[:NODES, None] * np.linalg.inv(np.vander(np.arange(NODES) - i, increasing=True))
        for i in range(NODES - 1)
    ]
)


def _phi(z: np.ndarray) -> np.ndarray:
    """φ₀ … φ₅ of each entry: upwards from exp for large ones, downwards from a series for small ones."""
    small = np.abs(z) < 1.5
    phi = np.empty((NODES + 1, *z.shape), dtype=z.dtype)
    phi[0], divisor = np.exp(z), np.where(small, 1, z)
    for n in range(NODES):
        phi[n + 1] = (phi[n] - 1 / FACTORIALS[n]) / divisor
    near, value = z[small], 0
    for n in range(len(FACTORIALS) - 1, 0, -1):
        value = value * near + 1 / FACTORIALS[n]
        if n <= NODES:
            phi[n][small] = value
    return phi


class ModalFlow:
    """In the eigenvectors of H and K every entry of Y has its own scalar equation.

    Y is real, so one of each conjugate pair of K's eigenvectors is enough, and products with those are real ones.
    """

    def __init__(self, left: Eigensystem, right: Eigensystem, spacing: float) -> None:
        self._left, self._spacing = left, spacing
        values, vectors, duals = right
        kept = values.imag >= 0
        self._phi = _phi(spacing * (left[0][:, None] + values[kept]))
        self._type = self._phi.dtype
        weighted = vectors[:, kept].conj() * np.where(values[kept].imag > 0, 2, 1)
        self._into, self._back = (np.ascontiguousarray(M, self._type).view(float) for M in (duals[kept].T, weighted))

    def march(self, Y0: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Y at all nodes, from Y0 at the first and from p at all."""
        modal = self._left[2] @ (np.concatenate([Y0[None], values]) @ self._into).view(self._type)
        Y, result = modal[0], np.empty_like(modal[2:])
        for node, derivatives in enumerate(np.tensordot(self._spacing * DERIVATIVES, modal[1:].view(float), 1)):
            Y = result[node] = self._phi[0] * Y + (self._phi[1:] * derivatives.view(self._type)).sum(axis=0)
        return np.concatenate([Y0[None], (self._left[1] @ result).view(float) @ self._back.T])


class DoublingFlow:
    """For H or K without good eigenvectors: Taylor's series on a short interval, doubled up to the node spacing."""

    def __init__(self, H: np.ndarray, K: np.ndarray, spacing: float) -> None:
        reach = spacing * float(np.linalg.norm(H, 1) + np.linalg.norm(K, 1))
        self._levels = halvings(reach)
        self._spacing, self._short = spacing, 0.5**self._levels
        self._H, self._K = H * spacing * self._short, K * spacing * self._short
        self._flows = [(expm(self._H), expm(self._K))]
        for _ in range(self._levels):
            self._flows.append(tuple(F @ F for F in self._flows[-1]))

    @staticmethod
    def _shift(distance: float) -> np.ndarray:
        """Takes a polynomial's derivatives at 0 to those at `distance`."""
        return np.triu(scipy.linalg.toeplitz(distance ** np.arange(NODES) / FACTORIALS[:NODES]))

    def march(self, Y0: np.ndarray, values: np.ndarray) -> np.ndarray:
        derivatives = np.tensordot(DERIVATIVES[0], values, 1)
        # integrals[m] solves the equation from zero, with the m-th derivative of p as its source.
        term, integrals = np.zeros_like(values), np.zeros_like(values)
        for n in range(1, 17):
            term = (self._H @ term + term @ self._K.T) / n
            if n <= NODES:
                term[: NODES - n + 1] += derivatives[n - 1 :] * (self._spacing * self._short**n / FACTORIALS[n])
            integrals += term
        for level, (F, G) in enumerate(self._flows[:-1]):
            integrals = F @ integrals @ G.T + np.tensordot(self._shift(self._short * 2**level), integrals, 1)
        F, G = self._flows[-1]
        result = [Y0]
        for node in range(NODES - 1):
            result.append(F @ result[-1] @ G.T + np.tensordot(self._shift(float(node))[0], integrals, 1))
        return np.array(result)
