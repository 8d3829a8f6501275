"""Tell the user at once when X stops being of low rank, since the rest of the run may then take very long."""

from __future__ import annotations

import warnings

from hpclr.equations.task import Task

HIGH_RANK = 400  # from here on, a time stepper takes hours
ALWAYS_CHEAP = 100  # up to this rank a solve is quick on any grid that is not much wider


class RankWatch:
    """Warns once, at the `limit`: the rank at which the factors outgrow the whole grid, or a solve becomes slow."""

    def __init__(self, task: Task) -> None:
        self._form, (rows, columns) = task.form, task.form.shape
        # Routing has already weighed the rank of a Lyapunov or Riccati equation.
        is_general = task.form.name in ("semilinear", "sylvester")
        self.limit = min(max(rows * columns // (rows + columns), ALWAYS_CHEAP), HIGH_RANK) if is_general else rows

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
