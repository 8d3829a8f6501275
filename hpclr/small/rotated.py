"""A `SteppedSolution` that was found for Uᵀ Y U, as a solution for Y.

If U diagonalises the mean H, and the closed loop stays near that, the steps need no products to transform their
residuals, which are most of their work.
"""

from __future__ import annotations

import numpy as np

from hpclr.small.general import GeneralRiccati, transposed
from hpclr.small.matrices import symmetric_part
from hpclr.small.riccati import SmallSolution
from hpclr.small.stepped import SteppedSolution


def principal_axes(equation: GeneralRiccati) -> np.ndarray:
    """The eigenvectors of the symmetric part of the mean H."""
    matrices, weights = equation.H[0]
    mean = matrices[0] if len(matrices) == 1 else np.tensordot(weights.mean(), matrices, 1)
    return np.linalg.eigh(symmetric_part(mean))[1]


class RotatedSolution(SmallSolution):
    """U Ŷ Uᵀ for the `stepped` Ŷ. It has no error estimates: the caller compares solutions at two tolerances."""

    def __init__(self, stepped: SteppedSolution, U: np.ndarray) -> None:
        self._stepped, self._U = stepped, U
        self.Y = self._back(stepped.Y)

    @property
    def final_slope(self) -> np.ndarray:
        return self._back(self._stepped.final_slope)

    def _back(self, Y: np.ndarray) -> np.ndarray:
        Y = self._U @ Y @ self._U.T
        return (Y + transposed(Y)) / 2

    def at(self, elapsed: float) -> np.ndarray:
        return self._back(self._stepped.at(elapsed))

    def advance(self, Y: np.ndarray, start: float, stop: float) -> np.ndarray:
        return self._back(self._stepped.advance(symmetric_part(self._U.T @ Y @ self._U), start, stop))
