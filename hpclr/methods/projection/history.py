"""A solution at many times, weighted by what an error would cost there, and the directions that it occupies.

Those are the leading left singular vectors of [w₁ Y(t₁), w₂ Y(t₂), …], the proper orthogonal decomposition of the
history. They are found from a random sketch, as in Halko, Martinsson and Tropp, SIAM Review 53 (2011).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpclr.linalg.qr import kept_count
from hpclr.small.general import GeneralRiccati

MEMORY = 1 / 4  # of the span: a defect that lasts so long counts in full


class Moment(NamedTuple):
    t: float  # since the start
    Y: np.ndarray
    shares: tuple[float, float]  # an error of norm one in X, and one in the gain, counts as so many tolerances


class History(NamedTuple):
    equation: GeneralRiccati
    moments: list[Moment]
    inputs: np.ndarray  # an error of Y, times this, is about that of the gain
    axes: np.ndarray  # U, which is orthogonal: the moments hold Uᵀ Y U
    solve_in: Callable[[np.ndarray], np.ndarray | None] = lambda W: None  # Y at the checked times, in the basis V W

    def occupied(self, data: np.ndarray, tolerances: float) -> np.ndarray:
        """Orthonormal columns that span those of `data` and, but for so many `tolerances`, Y at all moments."""
        size, rng = len(self.axes), np.random.default_rng(len(self.axes))
        plain = rng.standard_normal((size, size))
        along_inputs = self.axes.T @ self.inputs @ rng.standard_normal((self.inputs.shape[1], size))
        sketch = np.zeros((size, size))
        for _, Y, (of_X, of_gain) in self.moments:
            sketch += Y @ (of_X * plain + of_gain * along_inputs) * (rng.choice([-1.0, 1.0], size) / np.sqrt(size))
        spanning, others = np.split(np.linalg.qr(data, mode="complete")[0], [data.shape[1]], axis=1)
        W, sizes, _ = np.linalg.svd(others.T @ self.axes @ sketch, full_matrices=False)
        return np.hstack([spanning, others @ W[:, : kept_count(sizes, tolerances)]])
