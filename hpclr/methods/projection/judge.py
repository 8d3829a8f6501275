"""Judge each round: go on, add what the check has found, or stop, with the result or with an honest reason.

1. The changes between rounds estimate the error of the basis.
2. Once that is small enough, or stalls, the error from rounding is measured.
3. A solution that is then to be the last must pass the check on the full matrices.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import Basis
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.methods.projection.breakdowns import Breakdowns
from hpclr.methods.projection.check import Check, Defect, Modes
from hpclr.methods.projection.convergence import FAR, STALL_ROUNDS, Convergence
from hpclr.methods.projection.evidence import Evidence
from hpclr.methods.projection.growth import Growth
from hpclr.methods.projection.outputs import ACCEPTED, ROUNDING_LIMITS
from hpclr.methods.projection.problem import ClosedLoopProblem, Problem
from hpclr.methods.projection.resonance import unseen_resonance
from hpclr.methods.projection.small_solver import SURELY_SMALL, Projected, SmallSolver
from hpclr.parallel import profile
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.obstacles import NEAR_AXIS
from hpclr.small.riccati import Breakdown, Rounding
from hpclr.solves.iterative import DirectionSolver

NOISY = 10.0  # changes within this factor of the rounding error are rounding error
SOME_DIGITS = 1e-3  # a stalled change below this is blamed on rounding at once, as is one that has a known cause
FIRST_PROBE, NOISY_PROBES = 32, 3  # larger ones only if rounding explains them at so many doublings of the basis
DEFECT_LIMIT = 3.0  # the excess that the defect may show: its estimate comes from one or two random vectors
RECENT = 1.4  # the growth of the basis over which the error from rounding stays about the same
MOST_REJECTIONS = 6  # by the check


class Space(Protocol):
    """What a judge needs of the part that grows the basis."""

    basis: Basis
    solver: DirectionSolver
    is_exhausted: bool


class Verdict(NamedTuple):
    excess: np.ndarray  # at each checked time
    is_final: bool = False
    cause: str = ""  # what is to blame if the excess is too large
    modes: Modes | None = None
    missing: Block | None = None  # directions to add to the basis


class Judge(ABC):
    """Collective, as are all methods. A subclass says how the errors of what is wanted are estimated."""

    enough = 1.0  # the estimated excess at which to stop

    def __init__(self, task: Task, problem: ClosedLoopProblem, space: Space, small: SmallSolver) -> None:
        self._task, self._problem, self._space, self._small = task, problem, space, small
        self._team = task.form.team
        self.convergence, self._breakdowns = Convergence(), Breakdowns(task)
        self._probed_at, self._noisy_probes = FIRST_PROBE // 2, 0
        self._rejections = 0
        self._zero_gains = 0  # rounds in a row
        self._rounding = 0, np.zeros(1)  # the size of the basis when it was last measured, and its excess
        self._residuals: list[float] = []
        self._added_at: int | None = None  # the round after which growing modes were last added

    @abstractmethod
    def _estimate(self, changes: np.ndarray) -> np.ndarray:
        """The excess that the basis leaves, at each checked time."""

    @abstractmethod
    def _measured_rounding(self, assumed: Rounding) -> Rounding:
        """A sharper account of the coefficients' errors, if there is one."""

    @abstractmethod
    def _shown_by_defect(self, check: Check) -> float:
        """The excess that the defect on the full matrices shows."""

    def _meets_residual(self) -> bool:
        """Whether it is as small as the user asks, or falls no further."""
        return True

    def verdict(self, projected: Projected, outcome: np.ndarray | Breakdown, is_invariant: bool) -> Verdict:
        space = self._space
        if isinstance(outcome, Breakdown):
            return self._without_solution(projected, outcome, is_invariant)
        self.convergence.record(float(outcome.max()), space.basis.size)
        self._breakdowns = Breakdowns(self._task)
        excess = np.zeros_like(outcome) if is_invariant else self._estimate(outcome)
        may_stop = space.is_exhausted or (excess.max() <= self.enough and self._meets_residual())
        rounding = self._final_rounding(projected) if may_stop else self._rounding_that_stalls(projected)
        if rounding is None:
            return Verdict(excess)
        cause = ROUNDING_LIMITS
        if space.basis.size >= space.basis.most and not is_invariant and excess.max() > NOISY * rounding.max():
            cap = space.basis.most
            cause = f"the basis is at its cap of {cap} columns: the solution is not of low rank, or needs more"
        with profile.checking():
            return self._checked(projected, np.maximum(excess, rounding), cause)

    def _without_solution(self, projected: Projected, breakdown: Breakdown, is_invariant: bool) -> Verdict:
        size = self._space.basis.size
        self.convergence.record(np.inf, size)
        self._breakdowns.examine(breakdown, projected.equation, self._evidence(projected), is_invariant)
        if self._space.is_exhausted:
            raise ConvergenceError(
                f"the projected equation {breakdown.kind.value} with {size} basis vectors, the most that can be had, and no "
                "mode of the system explains it"
            )
        return Verdict(np.array([np.inf]))

    def _rounding_excess(self, concern: float) -> np.ndarray:
        """It changes slowly with the basis, so a recent one that is far below the `concern` will do."""
        size, (measured_at, excess) = self._space.basis.size, self._rounding
        if not (size <= RECENT * measured_at and excess.max() < SURELY_SMALL * concern):
            self._rounding = size, self._small.rounding_excess()
        return self._rounding[1]

    def _final_rounding(self, projected: Projected, excess: np.ndarray | None = None) -> np.ndarray | None:
        """Its excess, after all refinement. None if that has changed the solution, so that the rounds must go on."""
        excess = self._rounding_excess(1.0) if excess is None else excess
        if excess.max() <= 1:
            return excess
        excess, has_changed = self._small.refine(self._measured_rounding(projected.rounding))
        return None if has_changed and not self._space.is_exhausted else excess

    def _rounding_that_stalls(self, projected: Projected) -> np.ndarray | None:
        """As `_final_rounding`, if rounding is why the changes have stopped falling."""
        is_zero = self._team.on_root(lambda: self._small.solved.measure.gain_has_cancelled)
        self._zero_gains = self._zero_gains + 1 if is_zero else 0
        has_cancelled = self._zero_gains >= STALL_ROUNDS  # its changes are then random, and need not look stalled
        if not (has_cancelled or self.convergence.has_stalled):
            return None
        change, span, size = self.convergence.changes[-1], self._task.span, self._space.basis.size
        if has_cancelled:  # rounding need not explain all of the change, only rule out the tolerance
            change = min(change, NOISY * ACCEPTED)
        is_too_stiff = span < np.inf and self._team.agree(EPS * frobenius(projected.equation.H) * span > SOME_DIGITS)
        is_plausible = is_too_stiff or has_cancelled or change * self._task.rtol < SOME_DIGITS
        is_probe = size >= 2 * self._probed_at
        if not (is_plausible or is_probe):
            return None
        excess: np.ndarray | None = self._rounding_excess(change / NOISY)
        if excess is not None and change < NOISY * excess.max():
            excess = self._final_rounding(projected, excess)
        is_noise = excess is not None and change < NOISY * excess.max()
        if is_probe:
            self._probed_at, self._noisy_probes = size, self._noisy_probes + 1 if is_noise else 0
        return excess if is_noise and (is_plausible or self._noisy_probes >= NOISY_PROBES) else None

    def _checked(self, projected: Projected, excess: np.ndarray, cause: str) -> Verdict:
        space, is_steady = self._space, self._task.span == np.inf
        Y = self._team.on_root(lambda: self._small.solved.solution.at(self._task.span))
        H = self._team.on_root(projected.equation.closed_loop, Y)
        check = Check(self._problem, space.basis, Y, H, space.solver, self._task.span)
        may_go_on = space.basis.size < space.basis.most and self._rejections < MOST_REJECTIONS

        shown = self._team.agree(self._shown_by_defect(check))
        if excess.max() <= DEFECT_LIMIT and not shown <= DEFECT_LIMIT:
            self._rejections += 1
            excess = np.maximum(excess, shown)
            if may_go_on and not space.is_exhausted:
                return Verdict(excess)
            cause = "the residual on the full matrices shows an error that more columns do not remove"

        modes = check.modes(seed=self._rejections)
        is_marginal = is_steady and self._team.agree(modes.rightmost.real > -NEAR_AXIS * frobenius(H))
        if is_marginal and (error := self._evidence(projected).against_steady_state()):
            raise error
        if modes.missing is None or (self._has_all_growth() and not modes.is_unstable):
            return Verdict(excess, True, cause, modes)
        if may_go_on:
            self._rejections, self._added_at = self._rejections + 1, len(self.convergence.changes)
            self._rounding = 0, excess  # growing modes may magnify it
            return Verdict(excess, missing=modes.missing)
        cause = f"the closed loop has a growing mode near {modes.rightmost:.3g} that the solution does not account for"
        if modes.rightmost.real < 0:
            cause = "the closed loop grows in ways that the basis cannot follow: the problem is too sensitive"
        return Verdict(np.full_like(excess, np.inf), True, cause, modes)

    def _has_all_growth(self) -> bool:
        """True for the whole space, or if growing modes were added before and turned out not to be excited."""
        if self._space.basis.is_whole:
            return True
        return self._added_at is not None and max(self.convergence.changes[self._added_at :]) <= 1

    def _evidence(self, projected: Projected) -> Evidence:
        V = self._space.basis.V
        return Evidence(self._task, self._problem, projected.equation, V, self._problem.metric @ V)


class SolutionJudge(Judge):
    """For X and the gain."""

    _problem: Problem
    _space: Growth

    def _estimate(self, changes: np.ndarray) -> np.ndarray:
        is_regular = self._problem.pencil.self_adjoint and not self._space.has_adapted
        excess = self.convergence.estimate(changes, is_regular)
        if self._task.form.feedback and self._space.was_narrowed and not self._space.is_exhausted:
            return np.maximum(excess, self.convergence.changes[-2] / FAR)
        return np.maximum(excess, self._unseen_resonance()) if excess.max() <= 1 else excess

    def _meets_residual(self) -> bool:
        if not (goal := self._task.residual):
            return True
        X = LowRank(self._space.basis.V, self._team.on_root(lambda: self._small.solved.solution.Y[0]))
        self._residuals.append(Defect(self._problem, X, zero(X.U.layout)).sampled_norm(np.inf))
        has_stalled = (
            len(self._residuals) > STALL_ROUNDS and self._residuals[-1] > self._residuals[-STALL_ROUNDS - 1] / 2
        )
        return self._team.agree(has_stalled or self._residuals[-1] <= goal / 2)

    def _unseen_resonance(self) -> float:
        basis, span, schedule = self._space.basis, self._task.span, self._small.schedule
        if not (pencil := self._problem.pencil).height:
            return 0.0
        coupling, start = basis.coupling(self._space.residual()), self._problem.start_in(basis)
        shares = schedule.elapsed[schedule.checked] / span if span < np.inf else np.ones(1)

        def excess(height: float) -> float:
            H, source = self._small.closed(basis.H, start) if span == np.inf else (basis.H, start)
            bound = unseen_resonance(H, coupling, source, span, height)
            return self._small.solved.measure.excess_of_size(bound * shares)

        found = self._team.on_root(excess, pencil.height)
        return found if found <= 1 else self._team.on_root(excess, pencil.skew_height)

    def _measured_rounding(self, assumed: Rounding) -> Rounding:
        return self._problem.measured_rounding(self._space.basis, assumed)

    def _shown_by_defect(self, check: Check) -> float:
        def final_values() -> tuple[np.ndarray, float]:
            (equation, _, _), solution, measure = self._small.solved
            Y = solution.at(self._task.span)
            slope = equation.slope(Y) if self._task.span < np.inf else np.zeros_like(Y)
            return slope, measure.allowed[len(self._small.schedule.checked) - 1]

        slope, allowed = self._team.on_root(final_values)
        return check.error(slope, allowed) / allowed
