"""Step-size control that checks its own global error.

A step of size h with the estimated error e is accepted if e ≤ tol = rtol ‖X‖ + atol, and the next one has the size

    h₊ = SAFETY · h · (tol / e)^(1 / order).

That says little about the error at an output time. So a second, coarser solution runs beside the first, the two are
compared at each output, and the run starts over with tighter steps if they differ by too much.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpclr.accuracy import ROUNDING, TINY
from hpclr.equations.task import State, Task
from hpclr.krylov.modes import growth_of
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Output, Run, Step
from hpclr.methods.breaks import TIGHTEST, coefficient_breaks
from hpclr.methods.gain_curve import GainCurve, GainTracer
from hpclr.methods.pulses import with_all_jumps
from hpclr.methods.stepping.collapse import Collapse, collapse, physical_time
from hpclr.methods.stepping.rank import RankWatch
from hpclr.methods.stepping.released import from_own_units
from hpclr.methods.stepping.scheme import NOISE, Scheme, StepTolerance, Trial, initial_state, weighted_rank
from hpclr.small.matrices import OVERFLOW, frobenius
from hpclr.small.steps import FAILURE_FACTOR, GENERIC, SAME_LENGTH, SHORTEST_STEP, step_factor
from hpclr.verification.report import Because, Cause

# One step.
SAFETY = 0.85  # below the usual one, since a rejected step wastes work on the full matrices
LOOSEST = 1e-3  # local tolerance; with a looser one the estimate does not follow its order
BELOW_LOSS = 0.01  # the local tolerance need not be below this share of what the cap on the rank has cost
REFERENCE_SHARE = 0.01  # of a rejected step's ‖X‖ is a floor for the norm: from X = 0, no shorter step helps
CUT_SHARE = 0.3  # truncation errors add up, so all steps together get this share of the tolerance
SMALLEST_CUT = 1e-3  # but very short steps must not keep noise

# The global error.
COARSER = 24.0  # the ratio of the two local tolerances
BETTER = 4.0  # the fine solution is trusted to be this much better than the coarse one
MOST_ATTEMPTS = 5  # each is at least ten times tighter, and dearer
TIGHTENING_MARGIN, MOST_TIGHTENING = 10, 1e4  # the global error falls more slowly than the local tolerance
CUT_MARGIN = 1e4  # a smaller cut costs only a few columns
OUTPUT_SHARE = 0.3  # of the tolerance, for compressing an output; so no smaller error is reported
GAIN_SHARES = (1e-2, 1e-4)  # tried next, if the gain rests on directions that are small in X


def matched_caution(order: int) -> float:
    """The `Scheme.caution` at which a coarse step aims at the largest error that the comparison lets pass.

    With a looser one, a run starts over whenever the estimates are sharp, which costs far more than shorter steps.
    """
    return BETTER / (COARSER * SAFETY**order)


@dataclass(frozen=True)
class _Track:
    """One of the two solutions. The fields are stored in checkpoints."""

    t: float
    h: float
    X: LowRank
    reference: float = 0.0  # a floor for ‖X‖ in the relative tolerance, while X grows out of nothing


class AdaptiveSteps(Run):
    """Collective. Steps of a `Scheme` whose size follows the tolerance."""

    def __init__(self, task: Task, make_scheme: Callable[[Task], Scheme]) -> None:
        super().__init__(task)
        self._scaling, self._make_scheme = task.form.scaling, make_scheme
        scheme = make_scheme(task)
        self._X0, self._lost_at_start = initial_state(task, scheme.most)
        self.task = with_all_jumps(task, self._X0)
        self._scheme = scheme if self.task.jumps == task.jumps else make_scheme(self.task)
        self.details, self._watch = self._scheme.details, RankWatch(task)
        # What is cut off now must still be negligible after the stiff part has amplified it.
        sides = dict.fromkeys(side for side in (task.form.left, task.form.right) if not side.propagator)
        growth = max((growth_of(side.pencil(task.start), task.span) for side in sides), default=1.0)
        self._growth = min(growth, OVERFLOW)
        self._tightening, self._cut = scheme.caution, self._growth**-2
        self._start_over()

    def _start_over(self) -> None:
        task = self.task
        first_gap = task.times[task.times > task.start][0] - task.start
        # A periodic source must not hide between the nodes of the first step.
        self._fine = self._coarse = _Track(task.start, GENERIC * first_gap, self._X0)
        self._lost = self._lost_at_start  # to the cap on the rank
        self._lost_share = self._lost / max(frobenius(self._X0.S), TINY)
        self._capped_at: float | None = None  # the user's time from which that has been too much
        self._largest_cut = self._largest_gain = 0.0
        self._gain_errors: list[float] = []
        self._result: Output | None = None
        self._forget_norms()

    def _forget_norms(self) -> None:
        """The (t, ‖X‖) of the fine steps only explain a collapse, so checkpoints leave them out."""
        self._norms = [(self._fine.t, self._norm(self._fine.X))]

    def _norm(self, X: LowRank) -> float:
        """‖X‖ in the user's units."""
        return self.form.team.agree(frobenius(X.S)) if self._scaling.is_plain else self._scaling.for_user(X).norm()

    def advance(self, index: int) -> Step:
        target, before = float(self.times[index]), self._fine.t
        self._fine, error = self._step(self._fine, target, fine=True)
        has_check = self._catch_up(target)
        # The coarse solution may escape a little before the true one. Only the fine one is evidence.
        while not has_check and self._fine.t < target:
            self._fine, error = self._step(self._fine, target, fine=True)
        track = self._fine
        if not has_check and self._may_start_over():
            self._tighten(np.inf, 0.0)
        elif not has_check:
            self.failure = (
                "the error cannot be checked: "
                "the coarser run that it is compared with breaks down, as it does just before a blow-up"
            )
            self._verify(index)
        elif track.t == target:
            self._verify(index)
        return Step(
            track.t,
            track.t - before,
            weighted_rank(track.X),
            error,
            lambda: self.form.tidy(track.X),
        )

    def _catch_up(self, target: float) -> bool:
        """Take the coarse solution as far as the fine one. False if its step size collapses."""
        try:
            while self._coarse.t < self._fine.t and not self.failure:
                self._coarse, _ = self._step(self._coarse, target, fine=False)
        except Collapse:
            return False
        return True

    def _tolerances(self, fine: bool) -> tuple[float, float]:
        """The local rtol and atol."""
        looser = 1 if fine else COARSER
        factor = self._tightening * looser
        rtol = max(self.task.rtol * factor, BELOW_LOSS * self._lost_share, NOISE)
        return min(rtol, LOOSEST * looser * self._tightening), self.task.atol * factor

    def _step(self, track: _Track, target: float, fine: bool) -> tuple[_Track, float]:
        """One accepted step towards `target` but across no jump, and its estimated relative error."""
        task, scheme = self.task, self._scheme
        rtol, atol = self._tolerances(fine)
        shortest = SHORTEST_STEP * max(task.span, abs(track.t))
        target = next((t for t in task.coefficient_jumps if track.t + shortest < t < target - shortest), target)
        h, reference, was_rejected = track.h, track.reference, False
        trial, share = Trial(track.X, 0.0), self._scaling.share(track.X)
        while True:
            steps_left = np.ceil((target - track.t) / h * (1 - SAME_LENGTH))
            size = (target - track.t) / steps_left if steps_left <= 2 else h
            if size < shortest and steps_left > 1:
                raise collapse(self.form, self._norms, shortest, trial.X is not None, trial.fault)
            cut = share * self._cut * max(CUT_SHARE * size / task.span, SMALLEST_CUT)
            accuracy = StepTolerance(rtol, atol + rtol * reference + TINY, cut)
            trial = scheme.attempt(track.t, size, track.X, accuracy)
            if trial.X is None:
                if self.form.team.agree(frobenius(track.X.S) > OVERFLOW):  # shorter steps would only crawl on
                    raise collapse(self.form, self._norms, shortest, is_finite=False)
                h, was_rejected = size * FAILURE_FACTOR, True
                continue
            norm, error = self.form.team.agree((frobenius(trial.X.S), trial.error))
            allowed = accuracy.allowed(norm)
            factor = step_factor(error / allowed, scheme.order, SAFETY)
            if error <= allowed:
                break
            h, was_rejected = size * factor, True
            if error < norm:
                reference = max(reference, REFERENCE_SHARE * norm)
        has_landed = steps_left == 1
        t = target if has_landed else track.t + size
        if fine:
            self._watch.look_at(t, trial.X)
            if self._capped_at is None and self._lost + trial.lost > task.accuracy.of_X(norm):
                self._capped_at = physical_time(self.form, t)
                self.news.append(self._rank_failure())
            self._lost += trial.lost
            self._lost_share += trial.lost / max(norm, TINY)
            self._largest_cut = max(self._largest_cut, accuracy.negligible(norm))
            self._norms.append((t, self._norm(trial.X)))
        next_size = size * (min(factor, 1.0) if was_rejected else factor)
        if factor > 1:  # a step that was shortened to land on an output does not shorten the next
            next_size = max(next_size, h)
        return _Track(t, next_size, trial.X, 0.0 if has_landed else reference), error / max(norm, TINY)

    def _verify(self, index: int) -> None:
        """Estimate the global error at an output time, and start over if it is too large."""
        task, form = self.task, self.form
        X, coarse = self._fine.X, self._coarse.X
        norm, whole = self._norm(X), X.norm()
        lost = min(self._lost * self._growth**2, self._lost_share * whole)
        # The relative errors in the user's and in balanced units must both be small.
        differences = self._scaling.for_user(X - coarse).norm(), X.distance(coarse) * norm / (whole or 1.0)
        difference = 0.0 if self.failure else max(differences) / BETTER
        gain = form.feedback.gain(self._fine.t, X) if form.feedback else None
        error_ratio = max(difference / task.accuracy.of_X(norm), self._gain_error_ratio(gain, coarse, index))
        # Both solutions lose what is cut off. That matters once X has shrunk to the size of earlier cuts.
        cut_ratio = self._largest_cut / task.accuracy.of_X(norm) if self._cut * task.rtol > TIGHTEST else 0.0
        error_ratio, cut_ratio, capped = form.team.agree((error_ratio, cut_ratio, lost > task.accuracy.of_X(norm)))
        if capped and not self.failure:
            self.failure = self._rank_failure()
        elif max(error_ratio, cut_ratio) > 1 and not self.failure:
            if self._may_start_over():
                self._tighten(error_ratio, cut_ratio)
                return
            self.failure = (
                "tighter steps do not reduce the error enough: the problem is too sensitive to rounding; loosen rtol"
            )
        error = max(difference + lost, task.accuracy.of_X(norm) * max(error_ratio, OUTPUT_SHARE))
        if self.failure and self._result is not None:
            error = max(error, self._result.error * norm)
        self._result = Output(self._compressed(X, norm, gain), gain, error / max(norm, TINY) if norm else 0.0)

    def _rank_failure(self) -> str:
        t = physical_time(self.form, self._fine.t) if self._capped_at is None else self._capped_at
        return str(Because(Cause.RANK_CAP_AT, (self._scheme.most, t)))

    def _may_start_over(self) -> bool:
        return self.attempt + 1 < MOST_ATTEMPTS and self.task.rtol * self._tightening > ROUNDING

    def _tighten(self, error_ratio: float, cut_ratio: float) -> None:
        """Start over, given the global error and the largest truncation as multiples of the tolerance."""
        if error_ratio > 1:
            self._tightening /= min(TIGHTENING_MARGIN * error_ratio, MOST_TIGHTENING)
        if cut_ratio > 1:
            self._cut /= CUT_MARGIN * cut_ratio
        self.attempt += 1
        self._start_over()

    def _gain_error_ratio(self, gain: Block | None, coarse: LowRank, index: int) -> float:
        """The gain's error over its tolerance. That rests on its largest norm, known only at the last output."""
        if gain is None or self.form.feedback is None or self.failure:
            return 0.0
        self._largest_gain = max(self._largest_gain, self._gain_norm(gain, gain))
        self._gain_errors.append(self._gain_norm(gain - self.form.feedback.gain(self._fine.t, coarse), gain) / BETTER)
        is_last = index == len(self.times) - 1
        return (
            max(self._gain_errors) / (self.task.rtol * self._largest_gain + TINY) if is_last and self.task.rtol else 0.0
        )

    def _gain_norm(self, error: Block, gain: Block) -> float:
        """In the user's units, or more if the error is a larger share of the gain in balanced ones."""
        rows = 1 / self.form.left.units.rows
        return max((error * rows).norm(), error.norm() * (gain * rows).norm() / (gain.norm() or 1.0))

    def _compressed(self, X: LowRank, norm: float, gain: Block | None) -> LowRank:
        """X at the lowest rank that keeps both X and its gain within a share of their tolerances."""
        for share in (OUTPUT_SHARE, *GAIN_SHARES):
            shorter = self.form.tidy(X, atol=share * self.task.accuracy.of_X(norm))
            if gain is None or self.form.feedback is None:
                return shorter
            change = gain - self.form.feedback.gain(self._fine.t, shorter)
            if self._gain_norm(change, gain) <= OUTPUT_SHARE * self.task.rtol * self._gain_norm(gain, gain):
                return shorter
        return self.form.tidy(X)

    def output(self, index: int) -> Output | None:
        if self._fine.t != self.times[index]:
            return None
        if index == len(self.times) - 1:
            self.between = again = _SecondPass(self.task, self._make_scheme, self._tightening, self._cut)
            self.continuous = again if self.form.feedback else None
        if self._fine.t > self.task.start:
            return self._result
        X = self.form.tidy(self._X0)
        gain = self.form.feedback.gain(self._fine.t, X) if self.form.feedback else None
        self._largest_gain = self._gain_norm(gain, gain) if gain else 0.0
        if self._lost > self.task.accuracy.of_X(self._norm(X)):
            self.failure = f"the initial value has a rank above {self._scheme.most}, the cap; allow a higher rank"
        return Output(X, gain, self._lost_share)

    def gain_curve(self, tracer: GainTracer, tightening: float, cut: float) -> GainCurve:
        """Trace the gain along the fine solution alone, with the tolerances that an earlier run has verified."""
        task, feedback = self.task, self.form.feedback
        assert feedback is not None
        self._tightening, self._cut, first_output = tightening, cut, float(task.times[1])
        probe, _ = self._step(self._fine, first_output, fine=True)

        def advance(track: _Track, elapsed: float) -> _Track:
            while track.t < task.start + elapsed:
                # A node is no output, so X is still held to the size that it is about to reach.
                track = replace(track, reference=max(track.reference, probe.reference * (track.t < first_output)))
                track, _ = self._step(track, task.start + elapsed, fine=True)
            self.form.team.collect_garbage()
            return track

        start = replace(self._fine, h=probe.t - task.start)
        return tracer.along(start, advance, lambda track, t: feedback.gain(t, track.X))

    def states(self, tightening: float, cut: float) -> Callable[[float], LowRank]:
        """X at any time from the fine solution alone, with tolerances that an earlier run has verified.

        It keeps the state at each output that it passes, so that no later call takes more than one interval.
        """
        task, tracks = self.task, [self._fine]
        self._tightening, self._cut, self._watch.limit = tightening, cut, max(self.form.shape)

        def advanced(track: _Track, stop: float) -> _Track:
            while track.t < stop:
                track, _ = self._step(track, stop, fine=True)
                self.form.team.collect_garbage()
            return track

        def at(t: float) -> LowRank:
            index = max(int(np.searchsorted(task.times, t)) - 1, 0)
            while len(tracks) <= index:
                tracks.append(advanced(tracks[-1], float(task.times[len(tracks)])))
            X = advanced(tracks[index], t).X
            return self.form.tidy(X, atol=OUTPUT_SHARE * task.accuracy.of_X(self._norm(X)))

        return at

    def progress(self) -> float:
        return (self._fine.t - self.task.start) / self.task.span

    _SCALARS = ("tightening", "cut", "lost", "lost_share", "largest_cut", "largest_gain", "gain_errors")

    def state(self) -> State:
        tracks = {"fine": vars(self._fine), "coarse": vars(self._coarse)}
        rest = {"last_error": self._result.error if self._result else None, "in_own_units": False}
        return {name: getattr(self, f"_{name}") for name in self._SCALARS} | tracks | rest

    def restore(self, state: State) -> None:
        for name in self._SCALARS:
            setattr(self, f"_{name}", state[name])
        self._fine, self._coarse = _Track(**state["fine"]), _Track(**state["coarse"])
        if state.get("in_own_units", True):
            tracks = self._fine, self._coarse
            self._fine, self._coarse = (replace(track, X=from_own_units(self.task, track.X)) for track in tracks)
        self._forget_norms()
        if state["last_error"] is not None:
            self._result = Output(self._fine.X, None, state["last_error"])


@dataclass(frozen=True)
class _SecondPass:
    """A `GainSource`, and X as a function of time.

    A step may span a whole layer or many oscillations, so the times between outputs need steps of their own.
    """

    task: Task
    make_scheme: Callable[[Task], Scheme]
    tightening: float
    cut: float

    @functools.cached_property
    def breaks(self) -> list[float]:
        return coefficient_breaks(self.task)

    @functools.cached_property
    def _states(self) -> Callable[[float], LowRank]:
        return AdaptiveSteps(self.task, self.make_scheme).states(self.tightening, self.cut)

    def __call__(self, t: float) -> LowRank:
        return self._states(t)

    def gain_curve(self, tracer: GainTracer) -> GainCurve:
        return AdaptiveSteps(self.task, self.make_scheme).gain_curve(tracer, self.tightening, self.cut)
