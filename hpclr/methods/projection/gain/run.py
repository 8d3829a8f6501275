"""The gain K = R⁻¹ Bᵀ X E for a state weight or terminal value of any rank.

X is then not of low rank, but K needs X only on the states that B can reach. So one Galerkin basis V is grown, as in
`projection/method.py`, until Y Vᵀ B stops changing, where Y solves the projected equation with all of Vᵀ Q V:

    states   the rational Krylov space of (σ E − A)⁻ᵀ and B
    gain     (σ E − A)⁻¹ (A V Y + Q V − E V (H Y + Vᵀ Q V)) ζ

for probes ζ of the closed loop's response. V Y Vᵀ is no approximation of X, and is not returned.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, width
from hpclr.methods.base import Output, Step, Task
from hpclr.methods.projection.check import Check, Modes
from hpclr.methods.projection.continuous import Continuous
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.evidence import Evidence, from_whole_space
from hpclr.methods.projection.gain.growth import GainGrowth
from hpclr.methods.projection.gain.probes import Probes, draw_probes
from hpclr.methods.projection.gain.problem import GainProblem
from hpclr.methods.projection.growth import START_DEFLATION
from hpclr.methods.projection.judge import DEFECT_LIMIT, MOST_REJECTIONS, NOISY, SAME_BREAKDOWN, SETTLED_ROUNDS
from hpclr.methods.projection.outputs import ACCEPTED, INTERPOLATION, ROUNDING_LIMITS, Result, WholeHorizonRun, gains_of
from hpclr.methods.projection.small_solver import Projected, SmallSolver
from hpclr.parallel import profile
from hpclr.small.matrices import frobenius
from hpclr.small.obstacles import NEAR_AXIS
from hpclr.small.riccati import ESCAPES, HAS_NO_LIMIT, Breakdown
from hpclr.small.samples import Samples, sample

GROWTH = 0.15  # of the basis in a round, by corrections to the gain
LEAST_GROWTH, LEAST_PER_INPUT = 8, 2  # columns
CHOICE = 1.5  # corrections that are computed for each one that is kept
ENOUGH = 2.0  # an excess; the estimate is that of the basis before the last, some three times the present error
CHECK_PROBES = 2  # for each pole


class GainRun(WholeHorizonRun):
    """With `observed` states, their costs are held to the tolerance too, and the finished run's `states` give them."""

    states: Continuous

    def __init__(self, task: Task, most: int, observed: Block | None = None) -> None:
        super().__init__(task)
        self._team, self._most = task.form.team, most
        self._problem = GainProblem(task.form, observed)
        self._growth, self._small = GainGrowth(task, self._problem, most), SmallSolver(task)
        self.convergence = Convergence()
        self._projected: Projected | None = None
        self._has_solution = False
        self._rejections, self._added_at = 0, 0
        self._escapes: list[float] = []

    @property
    def size(self) -> int:
        return self._growth.basis.size

    def advance(self, index: int) -> Step:
        growth, before = self._growth, self.size
        if self._projected is None:
            growth.start()
        else:
            self._grow()
        is_whole = self.size == self.form.shape[0]
        is_exhausted = self.size >= growth.basis.most or (self.size == before and self._projected is not None)
        self._projected = self._problem.project(growth.basis)
        outcome = self._small.solve(self._projected, insist=is_exhausted)
        self._has_solution = not isinstance(outcome, Breakdown)
        self.convergence.record(np.inf if isinstance(outcome, Breakdown) else float(outcome.max()), self.size)
        if isinstance(outcome, Breakdown):
            self._explain(outcome, is_whole, is_exhausted)
            return self._step(self.size, 1.0)
        is_invariant = is_whole or (is_exhausted and self.size < growth.basis.most)
        excess = np.zeros_like(outcome) if is_invariant else self.convergence.estimate(outcome, is_regular=False)
        if result := self._judged(excess, is_exhausted):
            return self._conclude(result, self.size)
        return self._step(self.size, float(excess.max()) * self.task.rtol)

    def _probes(self, count: int) -> Probes:
        def draw() -> Probes:
            assert self._projected is not None
            equation, times = self._projected.equation, self._small.schedule.times
            Y = self._small.solved.solution.Y if self._has_solution else np.zeros((len(times), *equation.H.shape))
            return draw_probes(equation, Y, times, poles, count)

        poles = self._growth.poles
        return self._team.on_root(draw)

    def _grow(self) -> None:
        assert self._projected is not None
        growth = self._growth
        if len(self._projected.equation.H) == self.size:  # or else the check has added modes, which the probes lack
            most = max(LEAST_PER_INPUT * width(self._problem.B), LEAST_GROWTH, int(GROWTH * self.size))
            growth.add_corrections(self._probes(math.ceil(CHOICE * most / len(growth.poles))), most)
        growth.add_states()

    def _explain(self, breakdown: Breakdown, is_whole: bool, is_exhausted: bool) -> None:
        """Raise if the breakdown is that of the whole equation."""
        assert self._projected is not None
        if breakdown.kind == HAS_NO_LIMIT and (error := self._evidence().against_steady_state()):
            raise error
        self._escapes.append(breakdown.elapsed if breakdown.kind == ESCAPES else np.nan)
        recent = self._escapes[-SETTLED_ROUNDS:]
        if is_whole or (len(recent) == SETTLED_ROUNDS and np.ptp(recent) <= SAME_BREAKDOWN * recent[-1]):
            raise from_whole_space(self.task, self._projected.equation, breakdown)
        if is_exhausted:
            raise ConvergenceError(f"the projected equation {breakdown.kind} with {self.size} basis vectors")

    def _evidence(self) -> Evidence:
        assert self._projected is not None
        V = self._growth.basis.V
        return Evidence(self.task, self._problem, self._projected.equation, V, self._problem.metric @ V)

    def _judged(self, excess: np.ndarray, is_exhausted: bool) -> Result | None:
        """The result, unless the basis should grow."""
        assert self._projected is not None
        may_stop, change = is_exhausted or excess.max() <= ENOUGH, self.convergence.changes[-1]
        if not (may_stop or (self.convergence.has_stalled and change * self.task.rtol < 1e-3)):
            return None
        rounding, has_changed = self._small.refine(self._projected.rounding)
        if (has_changed and not is_exhausted) or not (may_stop or change < NOISY * rounding.max()):
            return None
        cap = f"the basis is at its cap of {self._most} columns"
        cause = cap if self.size >= self._most and excess.max() > NOISY * rounding.max() else ROUNDING_LIMITS
        excess, may_go_on = np.maximum(excess, rounding), self.size < self._most and self._rejections < MOST_REJECTIONS
        with profile.checking():
            allowed = self._team.on_root(lambda: self._small.solved.measure.allowed_gain)
            shown = self._team.agree(self._growth.gain_error(self._probes(CHECK_PROBES)) / allowed)
            if excess.max() <= DEFECT_LIMIT < shown and self.size < self.form.shape[0]:
                self._rejections += 1
                if may_go_on and not is_exhausted:
                    return None
                excess, cause = np.maximum(excess, shown), "the residual on the full matrices shows a larger error"
            modes = self._modes()
        was_idle = self._added_at and max(self.convergence.changes[self._added_at :]) <= 1
        if modes.missing and (modes.is_unstable or not was_idle) and self.size < self.form.shape[0]:
            if may_go_on:
                self._rejections, self._added_at = self._rejections + 1, len(self.convergence.changes)
                self._growth.basis.extend(modes.missing, START_DEFLATION)
                return None
            excess, cause = excess + np.inf, "the closed loop has growing modes that the gain does not account for"
        return self._result(excess, cause, modes, shown * self.task.rtol)

    def _modes(self) -> Modes:
        assert self._projected is not None
        last, equation = len(self._small.schedule.checked) - 1, self._projected.equation
        Y = self._team.on_root(lambda: self._small.solved.solution.Y[last])
        H = self._team.on_root(equation.closed_loop, Y)
        check = Check(self._problem, self._growth.basis, Y, H, self._growth.solver, self.task.span)  # type: ignore[arg-type]
        modes = check.modes(self._rejections)
        is_marginal = self.task.span == np.inf and self._team.agree(modes.rightmost.real > -NEAR_AXIS * frobenius(H))
        if is_marginal and (error := self._evidence().against_steady_state()):
            raise error
        return modes

    def _result(self, excess: np.ndarray, cause: str, modes: Modes, residual: float) -> Result:
        task, V, schedule, is_root = self.task, self._growth.basis.V, self._small.schedule, self._team.rank == 0
        solution = self._small.solved.solution if is_root else None

        def sampled() -> Samples:
            assert solution is not None
            excess_at = self._small.solved.measure.excess_at
            return sample(solution, schedule.elapsed, schedule.unit, lambda e, Y: excess_at(Y, e) <= INTERPOLATION)

        with self._team.together():
            samples = sampled() if is_root else Samples([], None)
        gains = gains_of(task, V, samples)
        worst = float(excess[: len(schedule.checked)].max())
        outputs = [Output(None, gain, worst * task.rtol) for gain in gains]
        details = {
            "basis": self.size,
            "linear_solver": self._growth.solver.description,
            "unseen_growth": "ruled out" if modes.is_complete else "none found",
        }
        self.cost = _Cost(task, self._most, self._growth.state())
        self._growth.release()
        self.states = Continuous(task, V, solution, schedule)
        failure, continuous = "" if worst <= ACCEPTED else cause, self.states if task.span < np.inf else None
        return Result(outputs, failure, continuous, False, residual, modes.rightmost, details)

    def progress(self) -> float:
        return self.convergence.progress(self.task.rtol)

    def state(self) -> dict[str, Any]:
        return self._growth.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._growth.restore(state)


class _Cost:
    """zᵀ X(t) z, for which the basis of the gain grows further. Calling it is collective."""

    def __init__(self, task: Task, most: int, state: dict[str, Any]) -> None:
        self._task, self._most, self._state = task, most, state
        self._last: tuple[Block, Continuous] | None = None

    def __call__(self, z: Block, t: float) -> float:
        if not (size := z.norm()):
            return 0.0
        if self._last is None or (self._last[0] - z).norm():
            run = GainRun(self._task, min(self._most + width(self._state["V"]), z.shape[0]), z * (1 / size))
            run.restore(self._state)
            while run.output(0) is None:
                run.advance(0)
            if run.failure:
                raise ConvergenceError(f"the cost from this state did not reach the tolerance: {run.failure}")
            self._last = z, run.states
        return self._last[1].quadratic_form(t, z)
