"""By how much a filter's results differ between two bases. All of it runs on rank 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.accuracy import TINY
from hpclr.methods.projection.iterate import spread_indices
from hpclr.small.linear.filtering import Track
from hpclr.small.matrices import EPS, frobenius


class Norm(NamedTuple):
    """‖V y‖ = ‖R y‖ in some units."""

    R: np.ndarray

    def of_means(self, means: np.ndarray) -> float:
        return float(np.linalg.norm(means @ self.R.T, axis=1).max())

    def change_of_means(self, new: np.ndarray, old: np.ndarray) -> float:
        """Relative to their largest norm."""
        return self.of_means(new - np.pad(old, [(0, 0), (0, len(self.R) - old.shape[1])])) / (self.of_means(new) + TINY)

    def change_of_covariance(self, new: Track, old: Track) -> float:
        """The largest, each relative to its own norm."""
        changes, sizes = [], []
        for k in spread_indices(len(new.means)):
            now, before = self.R @ new.factors[k], self.R[:, : old.means.shape[1]] @ old.factors[k]
            changes.append(frobenius((P := now @ now.T) - before @ before.T))
            sizes.append(frobenius(P))
        return float(np.max(changes / (np.maximum(sizes, EPS * max(sizes)) + TINY)))


def relative_change(norms: list[Norm], new: Track, old: Track, is_wide: bool) -> float:
    """If Q or X0 `is_wide`, the basis holds not the covariance, but only what the measurements take from it."""
    spread = max(abs(new.log_likelihood), np.sqrt(np.isfinite(new.innovations).sum()), 1)  # its terms may cancel
    shares = [abs(new.log_likelihood - old.log_likelihood) / spread]
    for norm in norms:
        shares.append(norm.change_of_means(new.means, old.means))
        shares.append(norm.change_of_means(new.drawn, old.drawn) if is_wide else norm.change_of_covariance(new, old))
    return float(np.max(shares))
