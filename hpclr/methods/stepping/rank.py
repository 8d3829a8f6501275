"""Tell the user at once when X stops being of low rank, since the rest of the run may then take very long."""

from __future__ import annotations

import warnings

import numpy as np

from hpclr.equations.task import Task
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import kept_count
from hpclr.small.matrices import frobenius

HIGH_RANK = 400  # from here on, a time stepper takes hours
ALWAYS_CHEAP = 100  # up to this rank a solve is quick on any grid that is not much wider


class RankWatch:
    """Warns once, at the `limit`: the rank at which the factors outgrow the whole grid, or a solve becomes slow."""

    def __init__(self, task: Task) -> None:
        self._form, self._accuracy, (rows, columns) = task.form, task.accuracy, task.form.shape
        # Routing has already weighed the rank of a Lyapunov or Riccati equation.
        is_general = task.form.name in ("semilinear", "sylvester")
        self.limit = min(max(rows * columns // (rows + columns), ALWAYS_CHEAP), HIGH_RANK) if is_general else rows

    def rank_of(self, core: np.ndarray) -> int:
        """The rank within the tolerance, of an X whose factors are orthonormal. Not collective."""
        return kept_count(np.linalg.svd(core, compute_uv=False), self._accuracy.of_X(frobenius(core)))

    def look_at(self, t: float, X: LowRank) -> None:
        """Collective."""
        if X.rank > self.limit:
            self.see(t, self._form.team.on_root(self.rank_of, X.S))

    def see(self, t: float, rank: int) -> None:
        if rank <= self.limit:
            return
        self.limit, shape = max(self._form.shape), "{:,} × {:,}".format(*self._form.shape)
        if self._form.team.rank == 0:
            warnings.warn(
                f"X is not of low rank at t = {t:.3g}: it has the rank {rank} or more, on a grid of {shape}. The solve "
                "goes on, but a looser rtol, a shorter span or a solver on the whole grid may be much faster",
                RuntimeWarning,
                stacklevel=1,
            )
