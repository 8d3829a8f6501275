"""Projection with noise or varying coefficients: one basis for the whole horizon.

With X = V Y Vᵀ, and each coefficient as a sum of snapshots with weights in time (expansion.py), each round

    integrates Y' = H Y + Y Hᵀ + Q − Y P Y + Σ N Y Nᵀ                    general_solver.py
    estimates the error from the defect, and adds its leading directions    enrichment.py

While that estimate is large the steps are rough, since they only have to show directions. Then they meet the tolerance,
and are tighter in each round, so that the change of Y shows the errors of the basis, the steps and rounding together.
Last, guards.py looks for what the basis has not seen. For a steady state, noisy_steady.py solves the small equation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, join, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import kept_count
from hpclr.methods.base import Step, Task
from hpclr.methods.fallback import FirstRun
from hpclr.methods.projection.breakdowns import SETTLED_ROUNDS
from hpclr.methods.projection.check import Modes
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.general.enrichment import Enrichment, Finding
from hpclr.methods.projection.general.guards import Guards
from hpclr.methods.projection.general.noisy_steady import NoisySteadySolver
from hpclr.methods.projection.general.problem import GeneralProblem
from hpclr.methods.projection.general.solver import GeneralSolver
from hpclr.methods.projection.judge import DEFECT_LIMIT, MOST_REJECTIONS
from hpclr.methods.projection.outputs import ACCEPTED, ROUNDING_LIMITS, WholeHorizonRun, finish
from hpclr.methods.projection.problem import LEAST_FACTORED
from hpclr.parallel import profile
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import OVERFLOW, frobenius
from hpclr.small.riccati import OVERFLOWS, Breakdown

ACCURATE = 10.0  # tolerances in a step; its estimate is of a far lower order than its error
TIGHTENING = 4.0  # from each round to an accurate one
LEAST_LOOSENESS = 1e-6  # tighter steps than these are not what an error comes of
NEARLY_DONE = 2.0  # the expected excess from which the steps are accurate
MOST_UNDERRATED = 10.0  # the factor by which the error, above all of the gain, may exceed what the defect shows
GOOD_ENOUGH = ACCEPTED - 1  # for a change, which is the error of the round before; compression takes the rest
MOST_IDLE_ROUNDS = 5  # accurate ones that do not halve the least change, although the defect is small
MOST_STEPS, MOST_STEPS_WITH_RIVAL = 20_000, 1000  # in a round; more would take minutes, or longer than the rival
# The solution moves too much for a basis of this size, that is so many times the rank at any one time, and that heads
# for a size at which a round takes minutes. Short of that, collocation is seldom faster.
MOVING_FROM, MOVING_RATIO, MOVING_GOAL = 300, 6, 1000


class GeneralRun(WholeHorizonRun, FirstRun):
    """`is_whole` takes the whole space for the basis. With `has_rival`, it gives up where a stepper does better."""

    def __init__(self, task: Task, most: int, max_rank: int | None, is_whole: bool, has_rival: bool) -> None:
        super().__init__(task)
        self._max_rank, self._is_whole, self._has_rival = max_rank, is_whole, has_rival
        self._problem = GeneralProblem(task, max(most, min(task.form.shape[0], LEAST_FACTORED)))
        self._growth = Enrichment(self._problem, most, task.span)
        most_steps = MOST_STEPS_WITH_RIVAL if has_rival else MOST_STEPS
        self._small = (
            GeneralSolver(task, self._problem.breaks, most_steps) if task.span < np.inf else NoisySteadySolver(task)
        )
        self._looseness = np.inf
        self._defects = Convergence()
        self._changes: list[float] = []  # of the rounds since the last breakdown
        self._breakdowns = self._rejections = self._added_at = self._idle = 0

    def advance(self, index: int) -> Step:
        growth, basis, small = self._growth, self._growth.basis, self._small
        if not basis.size:
            self._begin()
        equation, self._looseness = self._problem.equation(basis), self._next_looseness()
        outcome = small.solve_in(basis, equation, self._looseness, seed=len(self._defects.changes))
        finding = growth.examine(equation, small.history, self._defects.is_slow)
        self._defects.record(finding.excess, basis.size)
        if isinstance(outcome, Breakdown):
            self._after_breakdown(outcome, equation, finding)
            return self._step(basis.size, 1.0)
        if self._breakdowns:
            outcome, self._breakdowns = outcome + np.inf, 0
        self._changes.append(float(outcome.max()))
        if self._looseness > ACCURATE:
            growth.take(finding.directions)
        elif step := self._judge(equation, outcome, finding):
            return step
        self._require_one_basis()
        return self._round_step(finding.excess * self.task.rtol)

    def _begin(self) -> None:
        basis, problem = self._growth.basis, self._problem
        self._growth.begin(self._is_whole)
        lost = basis.metric.scaled(basis.outside(problem.start)).norm() if basis.size == basis.most else 0.0
        if lost > max(0.1 * self.task.rtol, 1e-12) * basis.metric.scaled(problem.start).norm() and not self._is_whole:
            raise ConvergenceError(f"the data at all times need more than {basis.most} columns, the cap of the basis")

    def _round_step(self, error: float) -> Step:
        V, last = self._growth.basis.V, len(self._small.schedule.checked) - 1
        own = None if self._small.Y is None else self._small.Y[last]

        def X() -> LowRank:
            Y: Any = self.form.team.agree(own)
            return self.form.tidy(LowRank(V, np.pad(Y, (0, width(V) - len(Y)))))

        return replace(self._step(width(V), error), _X=X)

    def _next_looseness(self) -> float:
        """The error of a step, in tolerances. It follows the error that the basis is expected to leave."""
        basis, defects = self._growth.basis, self._defects.changes
        accurate = float(np.clip(self._looseness / TIGHTENING, LEAST_LOOSENESS, ACCURATE))
        is_near = self._looseness <= ACCURATE and defects[-1] <= MOST_UNDERRATED
        if is_near or self._growth.is_exhausted or self.task.span == np.inf:
            return accurate
        if basis.size == basis.most:
            return accurate if defects else ACCURATE * TIGHTENING
        if len(defects) < 2 or not self._changes:
            return np.inf
        rate = defects[-1] / (max(defects[-2:]) or 1.0)
        # The change of a round is about the error of the round before, unless it is that of the rough steps.
        expected = rate * np.clip(rate * self._changes[-1], defects[-1], MOST_UNDERRATED * defects[-1])
        return accurate if expected <= NEARLY_DONE else ACCURATE * TIGHTENING * expected / NEARLY_DONE

    def _judge(self, equation: GeneralRiccati, changes: np.ndarray, finding: Finding) -> Step | None:
        """The last step or, after the basis has grown, nothing."""
        growth, basis = self._growth, self._growth.basis
        is_capped = growth.is_exhausted and basis.size == basis.most < basis.V.shape[0]
        is_closed = growth.is_exhausted or finding.excess == 0
        excess = changes if is_closed else self._defects.estimate(changes, is_regular=False)
        # The change says nothing of a basis that has not grown.
        excess = np.maximum(excess, finding.excess * (DEFECT_LIMIT if is_capped else 1))
        has_gained = changes.max() < min(self._changes[-2 - self._idle : -1], default=np.inf) / 2
        self._idle = 0 if has_gained or (finding.excess > 1 and not is_closed) else self._idle + 1
        is_stuck = self._idle >= MOST_IDLE_ROUNDS or (is_capped and changes.max() <= max(finding.excess, 1))
        if not (excess.max() <= GOOD_ENOUGH or is_stuck):
            growth.take(finding.directions)
            return None
        cause, has_failed = ROUNDING_LIMITS, excess.max() > ACCEPTED
        if is_capped:
            cause = f"the basis is at its cap of {basis.most} columns: the solution is not of low rank, or needs more"
        with profile.checking():
            guards = Guards(self.task, self._problem, growth, self._small)
            ringing = guards.ringing()
            if ringing.excess > 1 and not has_failed and self._takes(ringing.directions, finding):
                return None
            modes = guards.modes(equation, self._rejections)
        was_idle = self._rejections > 0 and max(self._changes[self._added_at :], default=0) <= GOOD_ENOUGH
        if modes.missing is not None and (modes.is_unstable or not (was_idle or has_failed)):
            may_go_on = self._rejections < MOST_REJECTIONS and basis.size < basis.most
            self._rejections, self._added_at = self._rejections + 1, len(self._changes)
            if may_go_on and self._takes(modes.missing, finding):
                return None
            if modes.is_unstable or not may_go_on:
                excess, cause = excess + np.inf, "the closed loop grows in ways that the basis cannot follow"
        return self._finish(np.maximum(excess, ringing.excess), cause, guards, modes)

    def _takes(self, directions: Block, finding: Finding) -> bool:
        self._growth.take(join([directions, finding.directions]))
        self._idle = 0
        return not self._growth.is_exhausted

    def _finish(self, excess: np.ndarray, cause: str, guards: Guards, modes: Modes) -> Step:
        basis = self._growth.basis
        details: dict[str, Any] = {"linear_solver": "LAPACK"}
        if not self._is_whole:
            details = {
                "basis": basis.size,
                "linear_solver": self._growth.solver.description,
                "unseen_growth": "ruled out" if modes.is_complete else "none found",
            }
        del self._growth.solver  # frees the factorisations before the results take their room
        result = finish(self.task, basis.V, self._small, excess, cause, self._max_rank)
        self.is_beyond_help = result.is_rank_capped
        with profile.checking():
            result.residual = guards.residual(result.last_state)
        result.rightmost_pole, result.details = modes.rightmost, details
        return replace(self._conclude(result, basis.size), _X=lambda: result.outputs[-1].X)

    def _after_breakdown(self, breakdown: Breakdown, equation: GeneralRiccati, finding: Finding) -> None:
        """Grow the basis, or raise if that will not help. Many breakdowns are flaws of a basis that is too small."""
        growth, basis = self._growth, self._growth.basis
        self._changes, self._breakdowns, self._rejections = [], self._breakdowns + 1, 0
        self._looseness, is_final = np.inf, growth.is_exhausted or basis.size == basis.most
        if isinstance(self._small, NoisySteadySolver):
            self._small.explain(self._problem, basis, equation, finding.excess, is_final)
        elif is_final or (self._breakdowns >= SETTLED_ROUNDS and (finding.excess <= 1 or self._has_rival)):
            raise self._ending(breakdown)
        growth.take(finding.directions)
        if growth.is_exhausted:
            growth.grow(is_slow=self._breakdowns > SETTLED_ROUNDS)

    def _ending(self, breakdown: Breakdown) -> ConvergenceError:
        t = self.task.physical(breakdown.elapsed)
        if breakdown.kind == OVERFLOWS:
            return ConvergenceError(f"the computed solution blew up: it passes {OVERFLOW:.0e} by t = {t:.3g}")
        return ConvergenceError(
            f"the step size collapsed near t = {t:.3g}: the solution escapes to infinity there, as it may where a "
            "weight is indefinite, or is too sensitive to rounding"
        )

    def _require_one_basis(self) -> None:
        size = self._growth.basis.size
        if not self._has_rival or self._is_whole or size < MOVING_FROM:
            return
        if self.form.team.agree(self._defects.forecast()) < MOVING_GOAL:
            return

        def rank() -> int:
            _, solution, measure = self._small.solved
            spectra = [np.sort(np.abs(np.linalg.eigvalsh(Y)))[::-1] for Y in solution.Y]
            shares = measure.allowed / np.maximum(measure.sizes, measure.allowed)
            return max(
                kept_count(values, share * frobenius(values)) for values, share in zip(spectra, shares, strict=True)
            )

        if size > MOVING_RATIO * (largest := self.form.team.on_root(rank)):
            raise ConvergenceError(f"the solution moves too much for one basis: {size} columns for the rank {largest}")

    def progress(self) -> float:
        return self._defects.progress(self.task.rtol)

    def state(self) -> dict[str, Any]:
        Y, allowed_gain = self.form.team.agree((self._small.Y, self._small.allowed_gain))
        return self._growth.state() | {
            "Y": Y,
            "allowed_gain": allowed_gain,
            "looseness": self._looseness,
            "defects": self._defects.changes,
            "sizes": self._defects.sizes,
            "changes": self._changes,
            "counts": [self._breakdowns, self._rejections, self._added_at, self._idle, self._growth.is_exhausted],
        }

    def restore(self, state: dict[str, Any]) -> None:
        if "V" not in state:  # a time stepper had taken over
            return
        self._growth.restore(state, len(state["defects"]) + 1)
        self._small.Y, self._small.allowed_gain = state["Y"], state["allowed_gain"]
        self._looseness, self._defects.sizes = state["looseness"], state["sizes"]
        self._defects.changes, self._changes = state["defects"], state["changes"]
        self._breakdowns, self._rejections, self._added_at, self._idle, self._growth.is_exhausted = state["counts"]
