"""A bound on undamped modes outside the basis. They are too faint to show in its changes, but ring for long."""

from __future__ import annotations

import numpy as np

from hpclr.krylov.poles import FrequencyResidual
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.riccati import SmallRiccati

LONGEST_LIFE = 1e5  # for a steady state: how much slower an unseen mode may decay than the slowest one in the basis
FAINTEST = 1e-7  # a share of the source below which the residual of the frequency response is noise
FREQUENCIES = 40


def closed_loop(
    H: np.ndarray, start: np.ndarray, equation: SmallRiccati, Y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H and the start block of the Lyapunov equation that a steady Y solves, with |P| for P. Y may be smaller than H.

    An unseen mode is one of this loop too. The open loop may have seen ones that never decay, as an insulated body has.
    """
    (values, vectors), H, size = np.linalg.eigh(equation.S), H.copy(), len(Y)
    H[:size, :size] = equation.closed_loop(Y)
    fed_back = Y @ equation.G @ (vectors * np.sqrt(np.abs(values)))
    return H, np.hstack([start, np.pad(fed_back, [(0, len(H) - size), (0, 0)])])


def unseen_resonance(H: np.ndarray, coupling: np.ndarray, start: np.ndarray, horizon: float, height: float) -> float:
    """The most that such a mode, of a frequency up to `height`, could add to ‖Y‖ by the horizon."""
    residual, life = FrequencyResidual(H, coupling, start), horizon
    if horizon == np.inf:
        life = LONGEST_LIFE / max(np.abs(residual.ritz_values.real).min(), EPS * frobenius(H))
    excitation = residual.largest(1 / life + 1j * np.geomspace(min(1 / life, height), height, FREQUENCIES))
    return excitation**2 * life if excitation > FAINTEST * frobenius(start) else 0.0
