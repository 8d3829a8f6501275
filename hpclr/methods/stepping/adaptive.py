"""Step-size control that checks its own global error.

Local control says little about the error at an output time. So a second, coarser solution runs beside the first, the
two are compared at each output, and the run starts over with tighter steps if they differ by too much.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import TINY, Output, Run, Step, Task
from hpclr.methods.krylov.modes import growth_of
from hpclr.methods.stepping.scheme import Accuracy, Scheme, initial_state, weighted_rank
from hpclr.methods.stepping.units import Units
from hpclr.small.matrices import frobenius

COARSER = 24.0  # the ratio of the two local tolerances
BETTER = 4.0  # the fine solution is trusted to be this much better than the coarse one
MOST_ATTEMPTS = 5


@dataclass(frozen=True)
class _Track:
    t: float
    h: float
    X: LowRank
    reference: float = 0.0  # a floor for ‖X‖ in the relative tolerance, while X grows out of nothing


class AdaptiveSteps(Run):
    """The steps are taken in balanced units, and verified in the user's."""

    def __init__(self, task: Task, make_scheme: Callable[[Task], Scheme]) -> None:
        super().__init__(task)
        self._units = Units(task.form, task.start)
        balanced = replace(task, form=self._units.form)
        self._scheme = scheme = make_scheme(balanced)
        self.details = scheme.details
        self._X0, self._lost_at_start = initial_state(balanced, scheme.most)
        # What is cut off now must still be negligible after the stiff part has amplified it.
        sides = dict.fromkeys(side for side in (balanced.form.left, balanced.form.right) if not side.propagator)
        self._growth = max((growth_of(side.pencil(task.start), task.span) for side in sides), default=1.0)
        self._tightening, self._cut = scheme.caution, (self._growth * self._units.spread) ** -2
        self._start_over()

    def _start_over(self) -> None:
        task = self.task
        first_gap = task.times[task.times > task.start][0] - task.start
        # An irrational share, so that a periodic source cannot hide between the nodes.
        self._fine = self._coarse = _Track(task.start, first_gap / np.e, self._X0)
        self._lost = self._lost_at_start  # to the cap on the rank
        self._lost_share = self._lost / max(frobenius(self._X0.S), TINY)
        self._largest_cut = self._largest_gain = 0.0
        self._gain_errors: list[float] = []
        self._result: Output | None = None

    def advance(self, index: int) -> Step:
        target, before = float(self.times[index]), self._fine.t
        self._fine, error = self._step(self._fine, target, fine=True)
        while self._coarse.t < self._fine.t and not self.failure:
            self._coarse, _ = self._step(self._coarse, target, fine=False)
        track = self._fine
        if track.t == target:
            self._verify(index)
        return Step(
            track.t,
            track.t - before,
            weighted_rank(track.X),
            error,
            lambda: self.form.tidy(self._units.original(track.X)),
        )

    def _step(self, track: _Track, target: float, fine: bool) -> tuple[_Track, float]:
        task, scheme = self.task, self._scheme
        factor = self._tightening * (1 if fine else COARSER)
        # Accuracy far beyond what the cap on the rank has already cost would be wasted.
        rtol = min(
            max(task.rtol * factor, 0.01 * self._lost_share, 1e-14), 1e-3 * (1 if fine else COARSER) * self._tightening
        )
        h, reference, growth = track.h, track.reference, 4.0
        while True:
            pieces = np.ceil((target - track.t) / h * (1 - 1e-9))
            size = (target - track.t) / pieces if pieces <= 2 else h
            if size < 1e-14 * max(task.span, abs(track.t)) and pieces > 1:
                raise ConvergenceError(
                    f"the step size collapsed after {(track.t - task.start) / task.span:.1%} of the interval, at "
                    f"‖X‖ = {frobenius(track.X.S):.1e}: the solution blows up there, or G is not finite"
                )
            cut = self._cut * max(0.3 * size / task.span, 1e-3)
            accuracy = Accuracy(rtol, task.atol * factor + rtol * reference + TINY, cut)
            trial = scheme.attempt(track.t, size, track.X, accuracy)
            if trial.X is None:
                h, growth = size / 4, 1.0
                continue
            norm, error = self.form.team.agree((frobenius(trial.X.S), trial.error))
            change = 0.85 * (accuracy.allowed(norm) / max(error, TINY)) ** (1 / scheme.order)
            change = change if error else np.inf
            if error <= accuracy.allowed(norm):
                break
            h, growth = size * max(change, 0.15), 1.0
            if error < norm:
                reference = max(reference, 0.01 * norm)
        if fine:
            self._lost += trial.lost
            self._lost_share += trial.lost / max(norm, TINY)
            self._largest_cut = max(self._largest_cut, accuracy.negligible(norm))
        t = target if pieces == 1 else track.t + size
        next_size = max(size * min(change, growth), h if change > 1 else 0.0)
        return _Track(t, next_size, trial.X, 0.0 if pieces == 1 else reference), error / max(norm, TINY)

    def _verify(self, index: int) -> None:
        """Estimate the global error at an output time, and start over if it is too large."""
        task, form = self.task, self.form
        X, coarse = (self._units.original(track.X) for track in (self._fine, self._coarse))
        norm = X.norm()
        lost = min(self._lost * self._growth**2, self._lost_share * norm * self._units.spread**2)
        difference = 0.0 if self.failure else X.distance(coarse) / BETTER
        gain = form.feedback.gain(self._fine.t, X) if form.feedback else None
        excess = max(difference / task.allowed(norm), self._gain_excess(gain, coarse, index))
        # Both solutions lose what is cut off. That matters once X has shrunk to the size of earlier cuts.
        overcut = self._largest_cut / task.allowed(norm) if self._cut * task.rtol > 1e-12 else 0.0
        excess, overcut, capped = form.team.agree((excess, overcut, lost > task.allowed(norm)))
        if capped and not self.failure:
            self.failure = f"the solution needs a rank above {self._scheme.most}, the cap"
        elif max(excess, overcut) > 1 and not self.failure:
            if self.attempt + 1 < MOST_ATTEMPTS and task.rtol * self._tightening > 1e-13:
                self._tightening /= min(10 * excess, 1e4) if excess > 1 else 1
                self._cut /= 1e4 * overcut if overcut > 1 else 1
                self.attempt += 1
                self._start_over()
                return
            self.failure = "tighter steps do not reduce the error enough: the problem is too sensitive to rounding"
        error = max(difference + lost, task.allowed(norm) * max(excess, 0.3))
        if self.failure and self._result is not None:
            error = max(error, self._result.error * norm)
        self._result = Output(self._compressed(X, norm, gain), gain, error / max(norm, TINY) if norm else 0.0)

    def _gain_excess(self, gain: Block | None, coarse: LowRank, index: int) -> float:
        """The gain's error over its tolerance. That rests on its largest norm, known only at the last output."""
        if gain is None or self.form.feedback is None or self.failure:
            return 0.0
        self._largest_gain = max(self._largest_gain, gain.norm())
        self._gain_errors.append((gain - self.form.feedback.gain(self._fine.t, coarse)).norm() / BETTER)
        is_last = index == len(self.times) - 1
        return (
            max(self._gain_errors) / (self.task.rtol * self._largest_gain + TINY) if is_last and self.task.rtol else 0.0
        )

    def _compressed(self, X: LowRank, norm: float, gain: Block | None) -> LowRank:
        for share in (0.3, 1e-2, 1e-4):
            shorter = self.form.tidy(X, atol=share * self.task.allowed(norm))
            if gain is None or self.form.feedback is None:
                return shorter
            if (gain - self.form.feedback.gain(self._fine.t, shorter)).norm() <= 0.3 * self.task.rtol * gain.norm():
                return shorter
        return self.form.tidy(X)

    def output(self, index: int) -> Output | None:
        if self._fine.t != self.times[index]:
            return None
        if self._fine.t > self.task.start:
            return self._result
        X = self.form.tidy(self._units.original(self._X0))
        gain = self.form.feedback.gain(self._fine.t, X) if self.form.feedback else None
        self._largest_gain = gain.norm() if gain else 0.0
        if self._lost > self.task.allowed(X.norm()):
            self.failure = f"the initial value has a rank above {self._scheme.most}, the cap"
        return Output(X, gain, self._lost_share)

    def progress(self) -> float:
        return (self._fine.t - self.task.start) / self.task.span

    _SCALARS = ("tightening", "cut", "lost", "lost_share", "largest_cut", "largest_gain", "gain_errors")

    def state(self) -> dict[str, Any]:
        tracks = {"fine": vars(self._fine), "coarse": vars(self._coarse)}
        last_error = self._result.error if self._result else None
        return {name: getattr(self, f"_{name}") for name in self._SCALARS} | tracks | {"last_error": last_error}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self._SCALARS:
            setattr(self, f"_{name}", state[name])
        self._fine, self._coarse = _Track(**state["fine"]), _Track(**state["coarse"])
        if state["last_error"] is not None:
            self._result = Output(self._fine.X, None, state["last_error"])
