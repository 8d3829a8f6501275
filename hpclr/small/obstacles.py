"""Eigenvectors that could leave a small Riccati equation without a solution: undamped, and hidden from B or C.

They are only suspects: the caller must confirm them on the full matrices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.small.matrices import EPS, frobenius
from hpclr.small.riccati import SmallRiccati

MOST_SUSPECTS = 3
NEAR_AXIS = 1e-7  # of the norm of H: rounding moves a double eigenvalue this far
DISTINCT = 1e3  # eigenvalues that are closer than this many rounding errors may be one


class Suspect(NamedTuple):
    vector: np.ndarray
    partner: np.ndarray  # the eigenvector on the other side
    gap: float  # to the nearest other eigenvalue, which bounds the error of the vector


def undamped_modes(H: np.ndarray, hidden_from: np.ndarray, on_axis: bool) -> list[Suspect]:
    """Eigenvectors of H right of the imaginary axis, or `on_axis`, that are most nearly orthogonal to some columns."""
    lengths = np.linalg.norm(hidden_from, axis=0)
    columns = hidden_from[:, lengths > 0] / lengths[lengths > 0]
    suspects = _suspects(H, H, columns, on_axis)
    if suspects and columns.size:
        # No feedback moves a hidden mode, and a random one parts it from the others of the same eigenvalue.
        feedback = np.random.default_rng(0).standard_normal(columns.shape) * (frobenius(H) / len(H))
        suspects += _suspects(H, H + feedback @ columns.T, columns, on_axis)
    return suspects


def _suspects(H: np.ndarray, loop: np.ndarray, columns: np.ndarray, on_axis: bool) -> list[Suspect]:
    scale = frobenius(H) or 1.0
    values, left, right = scipy.linalg.eig(loop, left=True)
    is_near = np.abs(values.real) <= NEAR_AXIS * scale
    candidates = np.flatnonzero((is_near | ((values.real > 0) & (not on_axis))) & (values.imag >= 0))

    def rank_of_suspicion(index: int) -> tuple[bool, float, float]:
        is_damped = values[index].real < -DISTINCT * EPS * scale
        return is_damped, frobenius(columns.T @ right[:, index]), -values[index].real

    suspects = []
    for index in sorted(candidates.tolist(), key=rank_of_suspicion)[:MOST_SUSPECTS]:
        distances = np.abs(values - values[index])
        gap = float(distances[distances > DISTINCT * EPS * scale].min(initial=scale))
        suspects.append(Suspect(right[:, index], left[:, index], gap))
        if is_near[index]:  # a Jordan block on the axis has no accurate eigenvector but at its exact eigenvalue
            shift = 1j * values[index].imag if values[index].imag > NEAR_AXIS * scale else 0.0
            vector = _null_vector(np.vstack([H - shift * np.eye(len(H)), scale * columns.T]))
            suspects.append(Suspect(vector, left[:, index], gap))
    return suspects


def _null_vector(tall: np.ndarray) -> np.ndarray:
    """The right singular vector of the least singular value, as in the Popov–Belevitch–Hautus test."""
    R = np.asarray(np.linalg.qr(tall, mode="r"))
    diagonal, floor = np.diag(R), EPS**2 * (frobenius(R) or 1.0)
    np.fill_diagonal(R, np.where(np.abs(diagonal) < floor, floor, diagonal))
    vector = np.random.default_rng(0).standard_normal(len(R))
    for transposed in "CNCN":
        vector = scipy.linalg.solve_triangular(R, vector, trans=transposed, check_finite=False)
        vector = vector / frobenius(vector)
    return vector


def axis_frequency(equation: SmallRiccati) -> float | None:
    """An ω for which i ω is surely an eigenvalue of the Hamiltonian. There is then no stabilising solution.

    Its eigenvalues come in mirror pairs about the imaginary axis, so one with no neighbour lies on the axis.
    """
    K = equation.in_units(equation.balanced_units()).hamiltonian()
    values, left, right = scipy.linalg.eig(K, left=True)
    errors = EPS * frobenius(K) / np.maximum(np.abs(np.einsum("ij,ij->j", left.conj(), right)), 1e-300)
    for index in np.flatnonzero((np.abs(values.real) <= 10 * errors) & (values.imag > 0)):
        if np.sum(np.abs(values - values[index]) <= DISTINCT * errors[index]) == 1:
            return float(values[index].imag)
    return None
