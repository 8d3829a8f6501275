"""Undamped modes that Q does not reach. No steady state stabilises them, and over long horizons Y stays zero on them.

That limit is also the steady state of the equation in which these modes, and no others, are given some damping.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.small.matrices import EPS, frobenius
from hpclr.small.obstacles import DISTINCT, NEAR_AXIS
from hpclr.small.riccati import SmallRiccati

MOST_UNDAMPED = 200  # the work grows like the fourth power of their number
MOST_DOUBT = 1e-9  # of an eigenvector that is said to be orthogonal to something


class Idle(NamedTuple):
    """H − `right` `left`ᵀ damps the modes, of which one has this `frequency`."""

    right: np.ndarray
    left: np.ndarray
    frequency: float

    def damped(self, equation: SmallRiccati) -> SmallRiccati:
        return replace(equation, H=equation.H - self.right @ self.left.T)


def idle_modes(equation: SmallRiccati) -> Idle | None:
    """Find the undamped modes that Q does not reach, or return None.

    This is the staircase algorithm (Van Dooren, IEEE Transactions on Automatic Control 26, 1981), near the axis.
    """
    units = equation.balanced_units()
    balanced = equation.in_units(units)
    H, scale = balanced.H, frobenius(balanced.H) or balanced.rate or 1.0

    def is_undamped(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
        return (np.abs(real) <= DISTINCT * EPS * scale) | (np.hypot(real, imaginary) <= NEAR_AXIS * scale)

    try:
        T, Z, count = scipy.linalg.schur(H.T, sort=is_undamped)
    except np.linalg.LinAlgError:
        return None
    if not 0 < count <= MOST_UNDAMPED:
        return None
    values = np.linalg.eigvals(T)
    is_near = is_undamped(values.real, values.imag)
    gap = np.abs(values[is_near, None] - values[~is_near]).min(initial=scale)
    doubt = min(DISTINCT * EPS * scale / gap, MOST_DOUBT)
    N = _annulled(Z[:, :count], balanced.Q @ Z[:, :count], doubt * frobenius(balanced.Q))
    while N.size and (smaller := _annulled(N, H.T @ N - N @ (N.T @ H.T @ N), DISTINCT * EPS * scale)).size < N.size:
        N = smaller
    rates = np.linalg.eigvals(N.T @ H.T @ N)
    # Rounding splits a double eigenvalue widely, but hardly moves its mean.
    if not N.size or rates.real.max() < -DISTINCT * EPS * scale or _grows(rates, scale):
        return None
    frequency = np.abs(rates[np.argmax(rates.real)].imag)
    return Idle(gap * N * units[:, None], N / units[:, None], float(frequency * (frequency > NEAR_AXIS * scale)))


def _grows(rates: np.ndarray, scale: float) -> bool:
    is_double = np.abs(rates + rates[np.argmax(rates.real)].conj()).min() < rates.real.max()
    return bool(rates.real.max() > DISTINCT * EPS * scale and not is_double)


def _annulled(N: np.ndarray, image: np.ndarray, tolerance: float) -> np.ndarray:
    """The combinations of the columns of N whose `image` is within the tolerance of zero."""
    _, sizes, combinations = np.linalg.svd(image, full_matrices=False)
    return N @ combinations[sizes <= tolerance].T
