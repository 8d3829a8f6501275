"""The small equation with a basis on each side, over a finite horizon and in the steady state. Rank 0 solves it."""

from __future__ import annotations

import functools

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH, NEGLIGIBLE, ROUNDING
from hpclr.equations.task import State
from hpclr.errors import ConvergenceError, InputError
from hpclr.methods.base import Switch
from hpclr.methods.projection.convergence import SETTLED_ROUNDS
from hpclr.methods.projection.iterate import Iterate, Solved
from hpclr.methods.projection.measure import Measure, Norms
from hpclr.methods.projection.parts import Extent, Model
from hpclr.methods.projection.two_sided import TwoSidedProblem, norms_of
from hpclr.methods.stepping.collapse import collapse
from hpclr.methods.stepping.rank import RankWatch
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.riccati import Breakdown, Failure
from hpclr.small.steps import SHORTEST_STEP
from hpclr.small.two_sided import Preconditioner, steady_state
from hpclr.small.two_sided_decay import growth_rate
from hpclr.small.two_sided_steps import Path, Stepper
from hpclr.verification.report import Because, Cause, Report

LOOSEST = 3e-3  # relative tolerance of a solve that serves only to find directions
BELOW_DEFECT = 0.03  # the share of the last round's defect that the small solver may add
TIGHTENING = 4.0  # from round to round near the end, so that their change shows the small solver's error too
MOST_STEPS, MOST_ENTRIES = 2000, 1e8  # that a path may hold; a time stepper keeps none
MOST_BREAKDOWNS = 10  # rounds in a row; a time stepper comes to a true singularity only once
MOVING_FROM, MOVING_RATIO = 64, 4.0  # a basis this wide that must still grow so many times is left to a time stepper


class TwoSidedModel(Model):
    """Collective, as are all methods. `Iterate.looseness` is the small solver's tolerance, in tolerances."""

    def __init__(self, problem: TwoSidedProblem) -> None:
        self._problem, self._task, self._team = problem, problem.task, problem.form.team
        self._watch, self._rank = RankWatch(problem.task), 0
        self._is_compared = False  # whether the last change is between solutions of different looseness
        self._equation = problem.equation()
        self._breakdowns = 0  # in a row, of bases that had a small defect

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        last, before = min(iterate.trend.errors[-1:], default=np.inf), iterate.looseness
        if extent.is_exhausted or BELOW_DEFECT * last <= 1:
            iterate.looseness = max(min(before / TIGHTENING, 1.0), self._tightest)
        else:
            iterate.looseness = min(BELOW_DEFECT * last, max(LOOSEST / self._task.accuracy.nominal, 1.0))
        self._is_compared = iterate.looseness < before and not extent.is_exhausted
        self._equation = self._problem.equation()
        self._solve(iterate)
        if extent.size > min(self._watch.limit, MOVING_FROM) and not iterate.breakdown:
            ranks = self._team.on_root(lambda: [self._watch.rank_of(Y) for Y in iterate.solved.solution.Y])
            for t, rank in sorted(zip(iterate.schedule.times, ranks, strict=True)):
                self._watch.see(self._task.start + t, rank)
            self._rank = max(ranks)

    @property
    def _tightest(self) -> float:
        return min(ROUNDING / self._task.accuracy.nominal, 1.0)

    def _solve(self, iterate: Iterate) -> None:
        norms = norms_of(*self._problem.bases)

        def solve() -> Solved | Breakdown:
            path = (self._settled if self._problem.is_steady else self._integrated)(iterate, norms)
            iterate.path = path
            if not path.is_complete:
                return Breakdown(Failure.ESCAPES, path.end)
            path.Y = np.array([path.at(t) for t in iterate.schedule.times])
            return Solved(path, Measure(self._task.accuracy, norms, path.Y, len(iterate.schedule.checked)))

        iterate.update(solve)

    def _allowed(self, looseness: float, norms: Norms, Y: np.ndarray, floor: float) -> float:
        """The error that Y may have in its own norm, which differs from that of X if there is a mass matrix."""
        size, accuracy = max(frobenius(Y), floor), self._task.accuracy
        ratio = norms.of(Y) / frobenius(Y) if accuracy.atol and Y.any() else 1.0
        return max(looseness * accuracy.of_X(ratio * size) / ratio, ROUNDING * size)

    def _integrated(self, iterate: Iterate, norms: Norms) -> Path:
        allowed = functools.partial(self._allowed, iterate.looseness, norms)
        stepper = Stepper(self._equation, self._problem.breaks, allowed, self._task.start, iterate.path)
        for count, piece in enumerate(stepper.steps()):
            if count > MOST_STEPS + len(self._problem.breaks) or count * piece.Z.size > MOST_ENTRIES:
                raise ConvergenceError(
                    f"projection has taken {count} time steps up to t = {self._task.start + piece.t:.3g}; "
                    "for a solution that changes so fast, use collocation"
                )
        return stepper.path

    def _settled(self, iterate: Iterate, norms: Norms) -> Path:
        guess, accuracy = np.zeros_like(self._equation.Y0), self._task.accuracy
        if iterate.path:
            guess[: len(iterate.path.Y0), : iterate.path.Y0.shape[1]] = iterate.path.Y0
        tolerance = accuracy.relative(norms.of(guess)) if guess.any() else accuracy.nominal
        goal = NEGLIGIBLE * min(iterate.looseness * tolerance, accuracy.of_newton if accuracy.residual else 1.0)
        Y, error = steady_state(self._equation, guess, max(goal, EPS))
        path = Path(Y)
        path.is_complete, path.error = True, error / accuracy.relative(norms.of(Y))
        return path

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        """Raise if X itself blows up. A poor basis can fake that, so the defect up to the blow-up must be small."""
        self._breakdowns = self._breakdowns + 1 if iterate.shown <= ACCEPTED * iterate.looseness else 0
        if self._breakdowns < SETTLED_ROUNDS and not extent.is_exhausted:
            return
        norms, start = norms_of(*self._problem.bases), self._task.start

        def findings() -> tuple[list[tuple[float, float]], bool, str]:
            assert (path := iterate.path) is not None
            states = [(0.0, path.Y0), *((piece.t + piece.h, piece.Y + piece.Z[-1]) for piece in path.pieces)]
            return [(start + t, norms.of(Y)) for t, Y in states], path.is_finite, path.fault

        sizes, is_finite, fault = self._team.on_root(findings)
        raise collapse(self._problem.form, sizes, SHORTEST_STEP * self._task.span, is_finite, fault)

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        """Estimate the small solver's error from the change of the solution under a tighter tolerance."""
        change, is_solved_again = np.zeros_like(iterate.change), False
        while is_solved_again or not (self._is_compared and iterate.change.max() <= ACCEPTED):
            is_last = iterate.looseness <= self._tightest  # another tolerance still gives other rounding errors
            iterate.looseness = max(iterate.looseness / TIGHTENING**2, self._tightest * (1 + is_last))
            self._solve(iterate)
            change, is_solved_again = iterate.change, True
            if change.max() <= max(goal, ENOUGH) or is_last or iterate.breakdown:
                break
        left = self._team.on_root(lambda: iterate.path.error if iterate.path else np.inf)
        return np.maximum(change, max(left, ROUNDING / self._task.accuracy.nominal)), is_solved_again

    def check(self, iterate: Iterate, seed: int) -> Report:
        """Check that X tends to the steady state, if one is wanted. The growth has measured the defect already."""
        is_whole = all(basis.is_whole for basis in self._problem.bases)
        if not self._problem.is_steady or not (rate := self._team.on_root(growth_rate, self._equation)) >= 0:
            return Report(is_complete=is_whole)
        if is_whole:
            raise InputError(
                f"there is no steady state: X has a mode that does not decay (growth rate {rate:.3g}); give a finite T"
            )
        return Report(objection=Because(Cause.NO_DECAY, (rate,)))

    def slowest_rate(self) -> float:
        """Roughly the slowest rate at which an error of the steady state decays."""
        return self._team.on_root(lambda: float(np.abs(Preconditioner(*self._equation.stiff(0.0)).rates).min()))

    def reason_to_leave(self, iterate: Iterate) -> Because | None:
        size = max(basis.size for basis in self._problem.bases)
        if min(iterate.changes[-MOST_BREAKDOWNS:], default=0) == np.inf and len(iterate.changes) >= MOST_BREAKDOWNS:
            return Because(Switch.BREAKS_DOWN, (MOST_BREAKDOWNS,))
        # The rank of a poor solution is too high, so only an entrywise term, which may well need it, is judged by that.
        moves = size > max(MOVING_FROM, MOVING_RATIO * self._rank * bool(self._problem.form.entrywise))
        is_far = moves and self._team.agree(iterate.trend.forecast()) > MOVING_RATIO * size
        return Because(Switch.MOVES, (size, self._rank)) if is_far and self._rank else None

    def state(self) -> State:
        return {"breakdowns": self._breakdowns}

    def restore(self, state: State) -> None:
        self._breakdowns = state["breakdowns"]
