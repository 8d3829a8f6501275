"""The modes that could leave a small Riccati equation without a solution. They are suspects, not yet evidence."""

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
    value: complex
    vector: np.ndarray
    condition: float  # of the eigenvalue
    gap: float  # to the nearest other eigenvalue, which bounds the error of the vector


def undamped_modes(H: np.ndarray, hidden_from: np.ndarray, on_axis: bool) -> list[Suspect]:
    """Eigenpairs of H right of the imaginary axis, or `on_axis`, that are most nearly orthogonal to some columns."""
    scale = frobenius(H) or 1.0
    values, left, right = scipy.linalg.eig(H, left=True)
    conditions = 1 / np.maximum(np.abs(np.einsum("ij,ij->j", left.conj(), right)), 1e-300)
    is_near = np.abs(values.real) <= NEAR_AXIS * scale
    candidates = np.flatnonzero((is_near | ((values.real > 0) & (not on_axis))) & (values.imag >= 0))
    lengths = np.linalg.norm(hidden_from, axis=0)
    columns = hidden_from[:, lengths > 0] / lengths[lengths > 0]

    def rank(index: int) -> tuple[bool, float, float]:
        # Any combination of the eigenvectors of a repeated eigenvalue may be the hidden one.
        is_repeated = np.sum(np.abs(values - values[index]) <= DISTINCT * EPS * scale) > 1
        is_damped = values[index].real < -DISTINCT * EPS * scale
        return is_damped, 0.0 if is_repeated else frobenius(columns.T @ right[:, index]), -values[index].real

    suspects = []
    for index in sorted(candidates, key=rank)[:MOST_SUSPECTS]:
        value = complex(0.0 if on_axis else max(values[index].real, 0.0), values[index].imag)
        distances = np.abs(values - values[index])
        gap = float(distances[distances > DISTINCT * EPS * scale].min(initial=scale))
        vector = _null_vector(
            np.vstack([H - (value if value.imag else value.real) * np.eye(len(H)), scale * columns.T])
        )
        suspects += [Suspect(value, v, float(conditions[index]), gap) for v in (right[:, index], vector)]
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
