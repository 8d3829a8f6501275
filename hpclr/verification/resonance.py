"""Bounds on undamped modes outside a basis. Such a mode is too faint to show between two rounds, but rings for long."""

from __future__ import annotations

import numpy as np

from hpclr.krylov.poles import FREQUENCIES, Resolvent
from hpclr.small.matrices import EPS, frobenius

LONGEST_LIFE = 1e5  # for a steady state: how much slower an unseen mode may decay than the slowest one in the basis
FAINTEST = 1e-7  # a share of the source below which the residual of the frequency response is noise


def unseen_resonance(H: np.ndarray, coupling: np.ndarray, start: np.ndarray, horizon: float, height: float) -> float:
    """The most that a mode with a frequency of up to `height` could add to ‖Y‖ by the horizon.

    No mode outside the basis is excited by more than the residual of the projected response at its frequency.
    """
    residual, life = Resolvent(H, start), horizon
    if horizon == np.inf:
        life = LONGEST_LIFE / max(np.abs(residual.ritz_values.real).min(), EPS * frobenius(H))
    excitation = residual.largest_residual(
        coupling, 1 / life + 1j * np.geomspace(min(1 / life, height), height, FREQUENCIES)
    )
    return excitation**2 * life if excitation > FAINTEST * frobenius(start) else 0.0
