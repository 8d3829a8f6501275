"""Noise or varying coefficients over a finite horizon: the small equation takes time steps, on rank 0.

    Y' = H Y + Y Hᵀ + Q − Y P Y + Σ N Y Nᵀ

This is the equation of Mena, Ostermann, Pfurtscheller and Piazzola, Numerical low-rank approximation of matrix
differential equations, section 4.3. `small/radau.py` has the method.

While the basis is far from done, the steps are rough, since they only have to show directions. Then they meet the
tolerance, and are tighter in each round. Each round also has other rounding errors. So the change between two rounds
shows the errors of the basis, of the steps and of rounding together.
"""

from __future__ import annotations

import itertools

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH, ROUNDING, TINY
from hpclr.equations.task import State
from hpclr.errors import ConvergenceError
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.qr import kept_count
from hpclr.methods.base import Switch
from hpclr.methods.projection.convergence import SETTLED_ROUNDS, has_stalled
from hpclr.methods.projection.expansion import SHARE
from hpclr.methods.projection.history import MEMORY, History, Moment
from hpclr.methods.projection.iterate import Iterate, Schedule, Solved
from hpclr.methods.projection.measure import Measure, Norms
from hpclr.methods.projection.parts import Extent, Model
from hpclr.methods.projection.problem import Problem, Target
from hpclr.small import stepped
from hpclr.small.matrices import EPS, OVERFLOW, frobenius
from hpclr.small.riccati import Breakdown, Failure
from hpclr.small.rotated import RotatedSolution, principal_axes
from hpclr.small.stepped import Control, SteppedSolution
from hpclr.verification.report import Because

ACCURATE = 10.0  # tolerances that one step may seem to err by: its estimate is of a far lower order than its error
TIGHTENING = 4.0  # from each round to the next accurate one
LOOSEST = 1e-2  # relative error of a step, above which the estimate does not follow its order
ROUGH = 100.0  # tolerances, above which a step only has to show directions
MOST_STEPS, MOST_STEPS_WITH_RESERVE = 20_000, 1000  # in a round; more would take minutes, or longer than the reserve
# The solution moves too much for a basis of this size, that is so many times the rank at any one time, and that heads
# for a size at which a round takes minutes. Short of that, collocation is seldom faster.
MOVING_FROM, MOVING_RATIO, MOVING_GOAL = 300, 6, 1000


class SteppedModel(Model):
    def __init__(self, problem: Problem, target: Target, space: KrylovSpace, schedule: Schedule) -> None:
        self._problem, self._target, self._space, self._schedule = problem, target, space, schedule
        self._task, self._team = problem.task, problem.form.team
        self._has_stepper = "collocation" in problem.task.reserves
        self._step_tolerance = np.inf  # the error that one step may have, in tolerances
        self._allowed_gain = np.inf  # by the last solution; on rank 0
        self._breakdowns = 0  # rounds in a row
        self._solves = 0  # seeds the rounding errors

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        self._step_tolerance = self._next_tolerance(iterate, extent)
        self.is_rough = self._step_tolerance > ACCURATE
        self._solve(iterate)
        self._breakdowns = self._breakdowns + 1 if iterate.breakdown else 0

    def _next_tolerance(self, iterate: Iterate, extent: Extent) -> float:
        """The tolerance for this round's time steps.

        It is at most `ACCURATE` if the round may be the last, and otherwise in proportion to the expected error.
        """
        defects, last = iterate.trend.errors, np.inf if self._breakdowns else self._step_tolerance
        accurate = min(last / TIGHTENING, ACCURATE)
        was_pruned = defects and extent.size < iterate.trend.sizes[-1]
        if extent.is_exhausted or ((last <= ACCURATE or was_pruned) and defects[-1] <= ACCURATE):
            return accurate
        if extent.is_capped:
            return accurate if defects else ACCURATE * TIGHTENING
        if len(defects) < 2 or self._breakdowns or not iterate.changes:
            return np.inf
        # The last change is the error of the round before, so it shows by how much a defect understates the error.
        before = max(defects[-2:]) or 1.0
        expected = defects[-1] ** 2 / before * np.clip(iterate.changes[-1] / before, 1, ACCURATE)
        return accurate if expected <= ENOUGH else ACCURATE * TIGHTENING * expected / ENOUGH

    def _solve(self, iterate: Iterate) -> None:
        basis = iterate.basis = self._space.basis
        equation, self._solves = self._problem.equation(basis, self._target), self._solves + 1
        norms, posed = self._target.norms(basis, equation), self._problem.perturbed(equation, basis, self._solves)
        iterate.equation = equation.frozen(self._task.span)[0]

        def integrate(U: np.ndarray) -> SteppedSolution:
            return SteppedSolution(posed.rotated(U), self._schedule.times, self._control(norms, U))

        def solve() -> Solved | Breakdown:
            vars(iterate).pop("history", None)  # its memory is needed
            # In the whole space, states that are separate should stay so.
            U = np.eye(basis.size) if basis.size == basis.V.shape[0] else principal_axes(posed)
            steps = integrate(U)
            outcome: Solved | Breakdown | None = steps.breakdown
            if outcome is None:
                found = RotatedSolution(steps, U)
                outcome = Solved(found, Measure(self._task.accuracy, norms, found.Y, len(self._schedule.checked)))
                self._allowed_gain = outcome.measure.allowed_gain
            inputs = norms.gain.scaled_B if norms.gain else U[:, :0]
            moments = self._moments(steps.take_states(), norms)
            iterate.history = History(
                equation, moments, inputs, U, lambda W: None if (S := integrate(W)).breakdown else S.Y
            )
            return outcome

        iterate.update(solve)

    def _control(self, norms: Norms, U: np.ndarray) -> Control:
        accuracy, tolerance, gain, allowed_gain = (
            self._task.accuracy,
            self._step_tolerance,
            norms.gain,
            self._allowed_gain,
        )
        loosest = max(LOOSEST * min(tolerance / ROUGH, 1), ROUNDING)  # this falls too, so that successive rounds differ
        most_stricter = ROUGH if tolerance > ROUGH else np.inf  # for the gain: the last may have been next to zero

        def excess(error: np.ndarray, size: float) -> float:
            relative = np.clip(tolerance * norms.relative(accuracy, size), ROUNDING, loosest)
            own = frobenius(error) / (relative * size + TINY)
            if not gain or tolerance == np.inf:
                return own
            of_gain = gain.of(U @ (error @ (U.T @ gain.B))) / (tolerance * allowed_gain)
            return max(own, min(of_gain, own * min(relative / ROUNDING, most_stricter)))

        most_steps = MOST_STEPS_WITH_RESERVE if self._has_stepper else MOST_STEPS
        return Control(excess, float(np.clip(tolerance * accuracy.nominal, ROUNDING, loosest)), most_steps)

    def _moments(self, states: list[stepped.State], norms: Norms) -> list[Moment]:
        """Weight the Y of each step by the step's length, relative to the time since the start."""
        earliest, moments = self._schedule.times[len(self._schedule.checked) :].min(), []
        for before, (t, Y, size, _) in itertools.pairwise(states):
            share = np.sqrt(min((t - before.t) / max(min(t, MEMORY * self._task.span), earliest), 1))
            shares = share / (norms.relative(self._task.accuracy, size) * size), share / self._allowed_gain
            moments.append(Moment(t, Y, shares if size > TINY / EPS else (0.0, 0.0)))
        return moments

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        is_settled = self._breakdowns >= SETTLED_ROUNDS and (iterate.shown <= 1 or self._has_stepper)
        if is_settled or extent.is_exhausted or extent.is_capped:
            raise self._ending(breakdown)

    def _ending(self, breakdown: Breakdown) -> ConvergenceError:
        t = self._task.physical(breakdown.elapsed)
        if breakdown.kind is Failure.OVERFLOWS:
            return ConvergenceError(f"the computed solution blew up: it passes {OVERFLOW:.0e} by t = {t:.3g}")
        return ConvergenceError(
            f"the step size collapsed near t = {t:.3g}: the solution escapes to infinity there, as it may where a "
            "weight is indefinite, or is too sensitive to rounding"
        )

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        """Bound the steps' error by the last round's change. If that is too large, solve again with tighter steps."""
        problem, errors = self._problem, list[float]()
        # A fit of the coefficients also serves a somewhat smaller gain.
        is_refitted = problem.form.depends_on_time and iterate.gain_ratio < SHARE / ACCEPTED * problem.fitted_for
        if is_refitted:
            problem.fit(iterate.gain_ratio)
            self._space.serve(self._target.demand(), problem.pencils)

        def estimate() -> np.ndarray:
            # Changes that have stalled may be random, so a sudden fall after them must be confirmed.
            earlier = [*iterate.changes, *errors][:-1]
            return np.maximum(iterate.change, earlier[-1] / TIGHTENING if has_stalled(earlier) else 0.0)

        while (estimate().max() > goal or (is_refitted and not errors)) and not has_stalled(errors):
            self._step_tolerance /= TIGHTENING
            self._solve(iterate)
            if iterate.breakdown:
                raise self._ending(iterate.breakdown)
            errors.append(float(iterate.change.max()))
        return estimate(), is_refitted or len(errors) > 1

    def reason_to_leave(self, iterate: Iterate) -> Because | None:
        """Leave for collocation, whose basis moves with the solution, if this basis is far wider than the rank of Y."""
        size = self._space.basis.size
        if self._space.basis.is_whole or size < MOVING_FROM or self._team.agree(iterate.trend.forecast()) < MOVING_GOAL:
            return None

        def rank(Y: np.ndarray) -> int:
            sizes = np.sort(np.abs(np.linalg.eigvalsh(Y)))[::-1]
            return kept_count(sizes, self._task.accuracy.nominal * frobenius(sizes))

        largest = self._team.on_root(lambda: 0 if iterate.Y is None else max(map(rank, iterate.Y)))
        return Because(Switch.MOVES, (size, largest)) if 0 < MOVING_RATIO * largest < size else None

    def state(self) -> State:
        counts = {"breakdowns": self._breakdowns, "solves": self._solves}
        return counts | {"looseness": self._step_tolerance, "allowed_gain": self._team.agree(self._allowed_gain)}

    def restore(self, state: State) -> None:
        self._step_tolerance, self._allowed_gain = state["looseness"], state["allowed_gain"]
        self._breakdowns, self._solves = state.get("breakdowns", 0), state.get("solves", len(state["defects"]))
