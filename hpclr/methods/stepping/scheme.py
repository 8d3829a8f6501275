"""What the time steppers share: the interface of a one-step scheme, and a run with equal steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpclr.equations.task import State, Task
from hpclr.errors import BadValue, InputError, NotFinite
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Output, Run, Step
from hpclr.methods.stepping.collapse import unstable_step
from hpclr.methods.stepping.rank import RankWatch
from hpclr.small.matrices import frobenius

NOISE = 1e-14  # a share of ‖X‖ below this is rounding error of the factorisations, and is always cut off
PROMISED = 10  # tolerances of error; a larger loss is worth a warning
MOST_COLUMNS = 1000  # beyond this X is not of low rank in any useful sense
PROBES = 4  # random columns, enough for the order of magnitude of a norm
# An X₀ that is given as a matrix is factorised well beyond the cap on the rank, to learn what the cap cuts off.
START_RANK_FACTOR, START_RANK_RANGE = 3, (500, 1500)
START_COPIES = 6  # of the factor, which that factorisation holds at once


class StepTolerance(NamedTuple):
    """One step may err by `rtol` ‖X‖ + `atol`, and leave out the share `cut` of that."""

    rtol: float
    atol: float
    cut: float

    def allowed(self, norm: float) -> float:
        return self.rtol * norm + self.atol

    def negligible(self, norm: float) -> float:
        return max(self.cut * self.allowed(norm), NOISE * norm)


class Trial(NamedTuple):
    """`X` has orthonormal factors, or is None if the step failed outright."""

    X: LowRank | None
    error: float  # of the time discretisation
    lost: float = 0.0  # what did not fit under the cap on the rank
    fault: str = ""  # if the step failed for a value of the user's function: what was wrong with it


def failing_safely(step: Callable[[], Trial]) -> Trial:
    """A step that overflows has only failed."""
    try:
        return step()
    except NotFinite as error:
        return Trial(None, np.inf, fault=str(error) if isinstance(error, BadValue) else "")


class Scheme(ABC):
    """A one-step method, for `EqualSteps` or `AdaptiveSteps` to drive. All methods are collective."""

    order: int  # the estimated error of a step of size h goes like h to this power
    caution = 1.0  # the local tolerance to start with, as a share of the global one
    most: int  # the cap on the rank
    details: dict[str, str]

    @abstractmethod
    def attempt(self, t: float, h: float, X: LowRank, accuracy: StepTolerance) -> Trial:
        """A step with an error estimate."""

    @abstractmethod
    def step(self, t: float, h: float, X: LowRank, accuracy: StepTolerance, first: bool) -> Trial:
        """One of a row of equal steps. It may leave a part for the next step or for `finish` to do."""

    def finish(self, t: float, h: float, X: LowRank) -> LowRank:
        """X at the time t, from the state that `step` has left."""
        return X

    def left_out(self, t: float, X: LowRank, elapsed: float) -> float:
        """Roughly what the cap on the rank has cost at time t, beyond what the steps have reported."""
        return 0.0


def weighted_rank(X: LowRank) -> int:
    """The rank of a state, without the columns of no weight that a scheme may carry after the others."""
    return min(int(np.count_nonzero(X.S.any(axis=1))), X.rank)


def initial_state(task: Task, most: int) -> tuple[LowRank, float]:
    """Collective. X₀ at rank `most` or less, and the norm of what that leaves out."""
    if task.span == np.inf:
        raise InputError("a time stepper cannot reach a steady state; use the method auto or projection")
    form = task.form
    lowest, highest = START_RANK_RANGE
    wanted = max(START_RANK_FACTOR * most, lowest)
    whole, rest = form.factors(form.X0, min(wanted, task.most_columns(START_COPIES, highest)))
    whole = form.tidy(whole)
    X = form.tidy(whole, max_rank=most) if whole.rank > most else whole
    sizes = np.diag(whole.S)
    found_share = np.sqrt(max(1 - rest**2, 1e-6))  # of ‖X₀‖; the floor only keeps the quotient finite
    return X, form.team.agree(frobenius(sizes[X.rank :]) + frobenius(sizes) * rest / found_share)


class EqualSteps(Run):
    """`steps` equal steps. Each output falls on the nearest one."""

    def __init__(self, task: Task, scheme: Scheme, steps: int) -> None:
        super().__init__(task)
        self._scheme, self._steps, self.details = scheme, steps, scheme.details
        self._X, self._lost = initial_state(task, scheme.most)
        self._h, self._done = task.span / steps, 0
        self._worst_loss = 0.0  # to the cap on the rank, as a share of X at an output
        nearest = np.floor((task.times - task.start) / self._h + 0.5 + 1e-9).astype(int)  # a tie goes to the later step
        self._output_steps = np.unique(nearest)
        self.times = np.array([self._time(step) for step in self._output_steps])
        self._accuracy, self._watch = StepTolerance(task.rtol, task.atol, 1 / steps), RankWatch(task)

    def _time(self, step: int) -> float:
        return float(
            self.task.times[-1] if step == self._steps else self.task.start + self.task.span * step / self._steps
        )

    def advance(self, index: int) -> Step:
        trial = self._scheme.step(self._time(self._done), self._h, self._X, self._accuracy, self._done == 0)
        if trial.X is None:
            which = f"step {self._done + 1} of {self._steps}"
            raise unstable_step(self.form, which, self._time(self._done), self._h, self._X, trial.fault)
        X = self._X = trial.X
        self._lost, self._done = max(self._lost, trial.lost), self._done + 1
        t, size = self._time(self._done), frobenius(X.S)
        self._watch.look_at(t, X)
        return Step(
            t,
            self._h,
            weighted_rank(X),
            trial.error / size if size else 0.0,
            lambda: self._scheme.finish(t, self._h, X),
        )

    def output(self, index: int) -> Output | None:
        if self._done < self._output_steps[index]:
            return None
        t = self._time(self._done)
        X = self._scheme.finish(t, self._h, self._X) if self._done else self._X
        size, lost = X.norm(), max(self._lost, self._scheme.left_out(t, X, t - self.task.start))
        if self.form.team.agree(lost > PROMISED * self.task.accuracy.of_X(size)):
            self._worst_loss = max(self._worst_loss, self.form.team.agree(lost / max(size, lost)))
        if self._worst_loss and self._done == self._steps:
            self.warning = self._rank_warning(t, X)
        self._lost = 0.0
        return Output(X, self.form.feedback.gain(t, X) if self.form.feedback else None, np.nan)

    def _rank_warning(self, t: float, X: LowRank) -> str:
        """The warning that the rank limits the accuracy. It gives a figure unless the steps may err far more."""
        loss = self._worst_loss
        if not (is_telling := PROMISED * loss > 1):
            trial = self._scheme.attempt(t - self._h, self._h, X, self._accuracy)
            is_telling = self.form.team.agree(self._steps * trial.error < PROMISED / 2 * loss * X.norm())
        figure = f" to about {loss:.0e} at the worst output" if is_telling else ""
        return f"rank {self._scheme.most} limits the accuracy{figure}; raise it, or leave the rank to the tolerance"

    def progress(self) -> float:
        return self._done / self._steps

    def state(self) -> State:
        return {"X": self._X, "done": self._done, "lost": self._lost, "worst_loss": self._worst_loss}

    def restore(self, state: State) -> None:
        self._X, self._done, self._lost = state["X"], state["done"], state["lost"]
        self._worst_loss = state.get("worst_loss", 0.0)
