"""Judge each round: go on, add what the check has found, or stop, with the result or with an honest reason."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block
from hpclr.methods.base import Task
from hpclr.methods.krylov.poles import FrequencyResidual
from hpclr.methods.projection.check import Check, Modes
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.evidence import Evidence, from_whole_space
from hpclr.methods.projection.growth import Growth
from hpclr.methods.projection.outputs import ROUNDING_LIMITS
from hpclr.methods.projection.problem import Problem
from hpclr.methods.projection.small_solver import Projected, SmallSolver
from hpclr.parallel import profile
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.obstacles import NEAR_AXIS, axis_frequency
from hpclr.small.riccati import ESCAPES, HAS_NO_LIMIT, OVERFLOWS, Breakdown

LONGEST_LIFE = 1e5  # for a steady state: how much slower an unseen mode may decay than the slowest one in the basis
FAINTEST = 1e-7  # a share of the source below which the residual of the frequency response is noise
SOME_DIGITS = 1e-3  # a relative change above this is not blamed on rounding, unless the stiffness explains it
NOISY = 10.0  # changes within this factor of the rounding error are rounding error
DEFECT_LIMIT = 3.0  # the excess that the defect may show: its estimate comes from one or two random vectors
FIRST_PROBE, NOISY_PROBES = 32, 3  # otherwise, rounding is probed as the basis doubles, and blamed after so many times
MOST_UNPROVEN = 8  # rounds with no solution because of a mode that converges, but cannot be confirmed
MOST_REJECTIONS = 6  # by the check
SAME_BREAKDOWN, SETTLED_ROUNDS = 1e-6, 3  # an escape that moves less than this in so many rounds is that of X itself


class Verdict(NamedTuple):
    excess: np.ndarray  # at each checked time
    is_final: bool = False
    cause: str = ""  # what is to blame if the excess is too large
    modes: Modes | None = None
    missing: Block | None = None  # directions to add to the basis


class Judge:
    """Collective, as are all methods."""

    def __init__(self, task: Task, problem: Problem, growth: Growth, small: SmallSolver) -> None:
        self._task, self._problem, self._growth, self._small = task, problem, growth, small
        self._team = task.form.team
        self.convergence = Convergence()
        self._rejections = 0
        self._added_at: int | None = None  # the round after which growing modes were last added
        self._unproven_rounds = 0
        self._probed_at, self._noisy_probes = FIRST_PROBE // 2, 0
        self._breakdowns: list[float] = []  # the times, or frequencies, of the last rounds with no solution

    def verdict(self, projected: Projected, outcome: np.ndarray | Breakdown, is_invariant: bool) -> Verdict:
        growth, convergence = self._growth, self.convergence
        convergence.record(np.inf if isinstance(outcome, Breakdown) else float(outcome.max()), growth.basis.size)
        if isinstance(outcome, Breakdown):
            self._explain(projected, outcome, is_invariant)
            return Verdict(np.array([np.inf]))
        self._breakdowns = []
        excess = np.zeros_like(outcome) if is_invariant else self._estimate(outcome)
        may_stop = growth.is_exhausted or excess.max() <= 1
        is_suspicious = not may_stop and convergence.has_stalled and self._may_be_rounding(projected)
        is_probe = convergence.has_stalled and growth.basis.size >= 2 * self._probed_at
        if not (may_stop or is_suspicious or is_probe):
            return Verdict(excess)
        rounding = self._small.rounding_excess()
        if rounding.max() > 1 and (may_stop or convergence.changes[-1] < NOISY * rounding.max()):
            measured = self._problem.measured_rounding(growth.basis, projected.rounding)
            rounding, has_changed = self._small.refine(measured)
            if has_changed and not growth.is_exhausted:
                return Verdict(excess)
        is_noise = convergence.changes[-1] < NOISY * rounding.max()
        if is_probe:
            self._probed_at, self._noisy_probes = growth.basis.size, (self._noisy_probes + 1) * is_noise
        if not (may_stop or (is_noise and (is_suspicious or self._noisy_probes >= NOISY_PROBES))):
            return Verdict(excess)
        is_capped = growth.is_exhausted and growth.basis.size >= growth.basis.most and not is_invariant
        cause = self._cap_reached() if is_capped and excess.max() > NOISY * rounding.max() else ROUNDING_LIMITS
        with profile.checking():
            return self._checked(projected, np.maximum(excess, rounding), cause)

    def _cap_reached(self) -> str:
        cap = self._growth.basis.most
        return f"the basis is at its cap of {cap} columns: the solution is not of low rank, or needs more"

    def _estimate(self, changes: np.ndarray) -> np.ndarray:
        is_regular = self._problem.pencil.self_adjoint and not self._growth.has_adapted
        excess = self.convergence.estimate(changes, is_regular)
        return np.maximum(excess, self._unseen_resonance()) if excess.max() <= 1 else excess

    def _unseen_resonance(self) -> float:
        """The most that an undamped mode outside the basis could add. It is faint at first, but rings for long."""
        basis, span, schedule = self._growth.basis, self._task.span, self._small.schedule
        if not (height := self._problem.pencil.height):
            return 0.0
        coupling, start = basis.coupling(self._growth.residual()), self._problem.start_in(basis)

        def excess() -> float:
            residual, life, shares = FrequencyResidual(basis.H, coupling, start), span, np.ones(1)
            if span == np.inf:
                life = LONGEST_LIFE / max(np.abs(residual.ritz_values.real).min(), EPS * frobenius(basis.H))
            else:
                shares = schedule.elapsed[schedule.checked] / span
            excitation = residual.largest(1 / life + 1j * np.geomspace(min(1 / life, height), height, 40))
            if excitation <= FAINTEST * frobenius(start):
                return 0.0
            return self._small.solved.measure.excess_of_size(excitation**2 * life * shares)

        return self._team.on_root(excess)

    def _may_be_rounding(self, projected: Projected) -> bool:
        """Whether the changes are at a level that rounding could explain."""
        span = self._task.span
        is_too_stiff = span < np.inf and self._team.agree(EPS * frobenius(projected.equation.H) * span > SOME_DIGITS)
        return is_too_stiff or self.convergence.changes[-1] * self._task.rtol < SOME_DIGITS

    def _checked(self, projected: Projected, excess: np.ndarray, cause: str) -> Verdict:
        """Accept the solution only if the full matrices agree."""
        growth, small, last = self._growth, self._small, len(self._small.schedule.checked) - 1

        def final_values() -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
            _, solution, measure = small.solved
            Y = solution.Y[last]
            slope = projected.equation.slope(Y) if self._task.span < np.inf else np.zeros_like(Y)
            return Y, slope, projected.equation.closed_loop(Y), measure.allowed[last]

        Y, slope, H, allowed = self._team.on_root(final_values)
        check = Check(self._problem, growth.basis, Y, H, growth.solver, self._task.span)
        may_go_on = growth.basis.size < growth.basis.most and self._rejections < MOST_REJECTIONS
        shown = self._team.agree(check.error(slope, allowed) / allowed)
        if excess.max() <= DEFECT_LIMIT and not shown <= DEFECT_LIMIT:
            self._rejections += 1
            if may_go_on and not growth.is_exhausted:
                return Verdict(np.maximum(excess, shown))
            excess, cause = (
                np.maximum(excess, shown),
                "the residual on the full matrices shows an error that more columns do not remove",
            )
        modes = check.modes(seed=self._rejections)
        is_marginal = self._task.span == np.inf and self._team.agree(modes.rightmost.real > -NEAR_AXIS * frobenius(H))
        if is_marginal and (error := self._evidence(projected).against_steady_state()):
            raise error
        if modes.missing is None or (self._adding_was_idle() and not modes.is_unstable):
            return Verdict(excess, True, cause, modes)
        if may_go_on:
            self._rejections, self._added_at = self._rejections + 1, len(self.convergence.changes)
            return Verdict(excess, missing=modes.missing)
        if growth.basis.size == self._problem.layout.size and not modes.is_unstable:
            return Verdict(excess, True, cause, modes)
        cause = f"the closed loop has a growing mode near {modes.rightmost:.3g} that the solution does not account for"
        if modes.rightmost.real < 0:
            cause = "the closed loop grows in ways that the basis cannot follow: the problem is too sensitive"
        return Verdict(np.full_like(excess, np.inf), True, cause, modes)

    def _adding_was_idle(self) -> bool:
        """Whether growing modes have been added before, and the data turned out not to excite them."""
        return self._added_at is not None and max(self.convergence.changes[self._added_at :]) <= 1

    def _evidence(self, projected: Projected) -> Evidence:
        V = self._growth.basis.V
        return Evidence(self._task, self._problem, projected.equation, V, self._problem.metric @ V)

    def _explain(self, projected: Projected, breakdown: Breakdown, is_invariant: bool) -> None:
        """Raise if the breakdown is that of the whole equation. Most are flaws of a basis that is still too small."""
        evidence, equation = self._evidence(projected), projected.equation
        error = evidence.against_steady_state() if breakdown.kind == HAS_NO_LIMIT else None
        error = evidence.of_blow_up(breakdown) if breakdown.kind == OVERFLOWS else error
        if error:
            raise error
        self._unproven_rounds = 0 if evidence.unproven is None else self._unproven_rounds + 1
        if self._unproven_rounds == MOST_UNPROVEN:
            raise ConvergenceError(
                f"the projected equation {breakdown.kind} because of an eigenvalue near {evidence.unproven:.3g}, and "
                "rounding hides whether A has it: the problem is too sensitive"
            )
        if breakdown.kind == ESCAPES:
            self._breakdowns.append(breakdown.elapsed)
        elif breakdown.kind == HAS_NO_LIMIT:
            self._breakdowns.append(
                self._team.on_root(lambda: equation.may_escape and axis_frequency(equation)) or np.nan
            )
        recent = self._breakdowns[-SETTLED_ROUNDS:]
        if is_invariant or (len(recent) == SETTLED_ROUNDS and np.ptp(recent) <= SAME_BREAKDOWN * recent[-1]):
            raise from_whole_space(self._task, equation, breakdown)
        if self._growth.is_exhausted:
            raise ConvergenceError(
                f"the projected equation {breakdown.kind} with {self._growth.basis.size} basis vectors, the most that "
                "can be had, and no mode of the system explains it"
            )
