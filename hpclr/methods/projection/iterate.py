"""The state of a projection run, which its parts pass to each other, and the times at which it is judged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.equations.task import State, Task
from hpclr.krylov.any_space import AnyBasis
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.history import History
from hpclr.methods.projection.measure import Measure
from hpclr.small.idle import Idle
from hpclr.small.riccati import Breakdown, SmallRiccati, SmallSolution
from hpclr.small.two_sided_steps import Path

MOST_CHECKED = 16  # outputs; of more, those at doubling and at even distances are checked


def spread_indices(count: int) -> np.ndarray:
    """Those of the outputs that stand for all."""
    if count <= MOST_CHECKED:
        return np.arange(count)
    stride = 2 ** int(np.log2(count / 5))
    return np.unique([*2 ** np.arange(stride.bit_length()), *range(0, count, stride), count - 1])


class Schedule:
    """Times since the start. `elapsed` are those of all outputs, and `checked` the indices of some of them.

    The small equation is solved at `times`: first at the checked outputs, and then at early times and the `others`.
    """

    def __init__(self, task: Task, others: Sequence[float] = (), checks_early: bool = True) -> None:
        self.elapsed, count = task.times - task.start, len(task.times)
        self.checked = spread_indices(count)
        self.unit = self.elapsed[-1] / max(count - 1, 1)
        if self.unit < np.inf and np.allclose(np.diff(self.elapsed), self.unit, rtol=1e-10, atol=0):
            self.elapsed = self.unit * np.arange(count)  # a late start leaves rounding in equal gaps
        early = self.elapsed[1] / np.array([16, 4]) if checks_early and self.unit < np.inf else []
        layer = task.layer(early[0]) if len(early) else np.zeros(0)
        self.times = np.concatenate([self.elapsed[self.checked], early, layer, others])


class Solved(NamedTuple):
    solution: SmallSolution
    measure: Measure


class Iterate:
    """The approximation V Y Vᵀ so far, and what the rounds have shown of its error. All methods are collective.

    `solved`, `Y`, `history` and `path` exist on rank 0 only. After a breakdown, the first two are those of an earlier
    round.
    """

    basis: AnyBasis
    solved: Solved
    history: History  # left by the models that take time steps, for a basis that grows along the defect

    def __init__(self, task: Task, schedule: Schedule) -> None:
        self.schedule, self._team = schedule, task.form.team
        self.Y: np.ndarray | None = None  # at each of the schedule's times
        self.equation: SmallRiccati | None = None  # of this round; at the last time, and without its noise
        self.breakdown: Breakdown | None = None
        self.idle: Idle | None = None  # undamped modes that a steady state leaves alone; `equation` damps them
        self.change = np.full(len(schedule.times), np.inf)  # of Y from the round before, in tolerances
        self.changes: list[float] = []  # the largest of those, in each round
        self.trend = Convergence()  # of the defects if each round has one, and else of the changes
        self.path: Path | None = None  # the steps of a model with two bases, even if they have broken down
        self.looseness = np.inf  # the error that such a model's solver may make, in tolerances
        self.shown = 0.0  # the error that the last defect showed, in tolerances
        self.gain_ratio = 0.0 if task.form.feedback else 1.0  # see `Measure`; until it is known, assume the worst

    def update(self, solve: Callable[[], Solved | Breakdown]) -> None:
        """Call `solve` on rank 0, and compare its solution with the last."""

        def compared() -> tuple[Breakdown | None, np.ndarray, float]:
            unknown = np.full(len(self.schedule.times), np.inf)
            if isinstance(found := solve(), Breakdown):
                return found, unknown, self.gain_ratio
            earlier, self.Y, self.solved = self.Y, found.solution.Y, found
            change = unknown if earlier is None or len(earlier) != len(unknown) else found.measure.change_from(earlier)
            return None, change, found.measure.gain_ratio()

        self.breakdown, self.change, self.gain_ratio = self._team.on_root(compared)

    def record(self, size: int, defect: float | None) -> None:
        """End a round, whose basis had this size."""
        self.changes.append(float(self.change.max()))
        self.trend.record(self.changes[-1] if defect is None else defect, size)
        self.shown = defect or 0.0

    @property
    def final(self) -> np.ndarray:
        """On rank 0 alone. Y at the last time."""
        assert self.Y is not None
        return self.Y[len(self.schedule.checked) - 1]

    @property
    def largest(self) -> np.ndarray:
        """On rank 0 alone. Y at the time at which it is largest."""
        assert self.Y is not None
        return self.Y[np.argmax(np.linalg.norm(self.Y, axis=(1, 2)))]

    def closed_loop(self, H: np.ndarray, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On rank 0 alone. H and the source of the Lyapunov equation that a steady Y solves, with |P| for P.

        Both are in the present basis, which may have grown since. Before the first solution the loop stays open.
        """
        if self.Y is None or self.equation is None:
            return H, source
        size, H, (values, vectors) = len(self.equation.H), H.copy(), np.linalg.eigh(self.equation.S)
        Y = np.pad(self.final, (0, size - len(self.final)))
        H[:size, :size] = self.equation.closed_loop(Y)
        fed_back = Y @ self.equation.G @ (vectors * np.sqrt(np.abs(values)))
        return H, np.hstack([source, np.pad(fed_back, [(0, len(H) - size), (0, 0)])])

    def state(self) -> State:
        rounds = {"changes": self.changes, "defects": self.trend.errors, "sizes": self.trend.sizes}
        return rounds | {"Y": self._team.agree(self.Y), "gain_ratio": self.gain_ratio, "solver": self.looseness}

    def restore(self, state: State) -> None:
        self.Y, self.changes = state.get("Y"), list(state.get("changes", []))
        self.gain_ratio, errors = state.get("gain_ratio", self.gain_ratio), list(state.get("defects", self.changes))
        self.looseness = state.get("solver", np.inf)
        self.trend = Convergence(errors, state.get("sizes", [0] * len(errors)))
