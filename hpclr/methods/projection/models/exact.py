"""Constant coefficients and no noise: Y' = H Y + Y Hᵀ + Q − Y P Y is solved exactly in time, on rank 0.

`small/horizon.py` and `small/steady.py` have the algorithms. Their only error is that of rounding.
"""

from __future__ import annotations

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.krylov.any_space import AnySpace
from hpclr.methods.cost import Expenses
from hpclr.methods.projection.convergence import SETTLED_ROUNDS
from hpclr.methods.projection.iterate import Iterate, Schedule, Solved
from hpclr.methods.projection.measure import Measure, Norms
from hpclr.methods.projection.parts import Extent, Model
from hpclr.methods.projection.problem import Problem, Target
from hpclr.small import horizon, steady
from hpclr.small.idle import Idle, idle_modes
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.obstacles import NEAR_AXIS, axis_frequency
from hpclr.small.riccati import Breakdown, Failure, Rounding, SmallRiccati
from hpclr.verification.evidence import Evidence, allows_idle, unexplained
from hpclr.verification.report import Because

CLEAR = 10.0  # a sample of the rounding error that is this far from a bound needs no second look
WORTH_MORE_CARE = 4.0  # the factor by which a slower algorithm must reduce the error
RECENT = 1.4  # the growth of the basis over which the error from rounding stays about the same
MOST_UNPROVEN = 8  # rounds with no solution because of a mode that converges, but cannot be confirmed
SAME_BREAKDOWN = 1e-6  # an escape that moves by less than this share, over several rounds, is that of X itself


class ExactSolver:
    """For rank 0 alone. It starts with the fastest algorithm, and stays with a safer one once that has been needed."""

    def __init__(self, task: Task, schedule: Schedule) -> None:
        self._task, self._schedule, self._level = task, schedule, 0
        self._last: np.ndarray | None = None  # the last steady state, from which Newton's method starts
        self.expects_idle = False  # undamped modes that the steady state is to leave alone
        self.idle: Idle | None = None  # those of the last solution

    def solve(self, equation: SmallRiccati, norms: Norms, insist: bool) -> Solved | Breakdown:
        """With `insist`, a breakdown is tried again by another algorithm."""
        self.idle = idle_modes(equation) if self.expects_idle else None
        equation = self.idle.damped(equation) if self.idle else equation
        solved = self._solve(equation, norms, self._level)
        if isinstance(solved, Breakdown) and insist:
            second = self._solve(equation, norms, 0 if self._level else 1)
            return solved if isinstance(second, Breakdown) else second
        return solved

    def _solve(self, equation: SmallRiccati, norms: Norms, level: int) -> Solved | Breakdown:
        accuracy, schedule = self._task.accuracy, self._schedule
        found = (
            steady.solve_steady(equation, accuracy.of_newton, level, self._last)
            if self._task.span == np.inf
            else horizon.solve_horizon(equation, schedule.times, schedule.unit, level)
        )
        if isinstance(found, Breakdown):
            return found
        self._last = found.Y[0]
        return Solved(found, Measure(accuracy, norms, found.Y, len(schedule.checked)))

    def refine(self, iterate: Iterate, equation: SmallRiccati, rounding: Rounding) -> tuple[np.ndarray, bool]:
        """As `Model.own_error`, by ever safer algorithms."""
        first = iterate.solved
        latest: Solved | Breakdown = first
        error = rounding_error(first, rounding)
        for level in range(self._level + 1, steady.LEVELS_OF_CARE if self._task.span == np.inf else len(horizon.CARE)):
            if error.max() <= 1 or (isinstance(latest, Solved) and not latest.solution.may_improve):
                break
            if isinstance(latest := self._solve(equation, first.measure.norms, level), Solved):
                other = rounding_error(latest, rounding)
                if other.max() < max(error.max() / WORTH_MORE_CARE, 1):
                    iterate.solved, iterate.Y, self._level, error = latest, latest.solution.Y, level, other
        return error, iterate.solved is not first


def has_marginal_loop(iterate: Iterate) -> bool:
    """On rank 0 alone. Whether a steady closed loop has a pole that rounding could have moved off the axis."""
    solution = iterate.solved.solution
    if not isinstance(solution, steady.SteadySolution):
        return False
    return solution.solver.abscissa > -NEAR_AXIS * frobenius(solution.equation.H)


def rounding_error(solved: Solved, rounding: Rounding) -> np.ndarray:
    """The rounding error in tolerances: a cheap bound if that is small, or else measured by perturbed solves."""
    solution, measure = solved
    if bounds := solution.error_bounds(rounding):
        worst = np.max([measure.excess(bound) for bound in bounds], axis=0)
        if worst.max() < 1 / CLEAR:
            return worst
    worst = np.zeros(len(solution.Y))
    for count, error in enumerate(solution.errors(rounding)):
        worst = np.maximum(worst, measure.excess(error))
        if not CLEAR ** -(1 if count else 2) < worst.max() < CLEAR:  # one sample may be small by luck
            break
    return worst


class ExactModel(Model):
    def __init__(self, problem: Problem, target: Target, space: AnySpace, schedule: Schedule) -> None:
        self._problem, self._target, self._space, self._team = problem, target, space, problem.form.team
        self._solver, self._expenses = ExactSolver(problem.task, schedule), Expenses(problem.task, problem.final)
        self._solver.expects_idle = allows_idle(problem.task) and bool(space.basis.has_undamped)
        self._leak, self._is_exhausted = 0.0, False
        self._measured = 0, 0, np.zeros(1)  # the last rounding error, after the size and residual rank that it was for
        self._unproven = 0
        self._places: list[float] = []  # of the breakdowns in a row

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        self._leak, self._is_exhausted = extent.leak or 0.0, extent.is_exhausted
        self._solve(iterate)

    def _finds_idle(self, iterate: Iterate) -> bool:
        """Whether the full system proves to have undamped modes that the steady state must leave alone from now on."""
        task, basis = self._problem.task, iterate.basis
        if self._solver.expects_idle or not allows_idle(task) or basis.has_undamped is False:
            return False
        assert iterate.equation is not None
        self._solver.expects_idle = Evidence(
            task, self._problem.final, iterate.equation, basis.V, basis.dual
        ).has_idle()
        return self._solver.expects_idle

    def _solve(self, iterate: Iterate) -> None:
        basis = iterate.basis = self._space.basis
        general = self._problem.equation(basis, self._target)
        equation, norms = general.frozen(0.0)[0], self._target.norms(basis, general)
        iterate.update(lambda: self._solver.solve(equation, norms, insist=self._is_exhausted))
        iterate.idle = self._team.agree(self._solver.idle)
        iterate.equation = iterate.idle.damped(equation) if iterate.idle else equation
        self._expenses.add_round(basis.size)
        if not iterate.breakdown:
            self._unproven, self._places = 0, []

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        task, basis, equation, failure = self._problem.task, iterate.basis, iterate.equation, breakdown.kind.value
        assert equation is not None
        if self._finds_idle(iterate):
            return
        evidence = Evidence(task, self._problem.final, equation, basis.V, basis.dual)
        evidence.explain(breakdown)
        self._unproven = 0 if evidence.unproven is None else self._unproven + 1
        if self._unproven == MOST_UNPROVEN:
            raise ConvergenceError(
                f"the projected equation {failure} because of an eigenvalue near {evidence.unproven:.3g}, and "
                "rounding hides whether A has that eigenvalue too: the problem is too sensitive"
            )
        places = self._places = [*self._places, self._team.on_root(_place, breakdown, equation)][-SETTLED_ROUNDS:]
        if extent.is_invariant or (len(places) == SETTLED_ROUNDS and np.ptp(places) <= SAME_BREAKDOWN * places[-1]):
            raise unexplained(task, equation, breakdown)
        if extent.is_exhausted:
            raise ConvergenceError(
                f"the projected equation {failure} with {basis.size} basis vectors, and the basis cannot grow; no "
                "mode of the system explains it, so the basis may be too small or the problem too sensitive"
            )

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        if self._team.on_root(has_marginal_loop, iterate) and self._finds_idle(iterate):
            self._solve(iterate)
        basis, equation, (size, rank, error) = iterate.basis, iterate.equation, self._measured
        assert equation is not None
        mass = self._problem.form.left.mass
        of_products, of_solves = 0.0, mass.solve_error if mass else 0.0
        if self._space.pencil.singular:  # these errors lie in the fastest states, and projecting once more shows them
            of_products, of_solves = of_solves, 0.0
        unseen = self._leak / (frobenius(basis.H) or 1.0) + of_solves
        # Added modes that grow may magnify the rounding errors, and they raise the residual's rank.
        if not (basis.size <= RECENT * size and rank == self._space.residual_rank and error.max() < goal / CLEAR):
            assumed = Rounding(0.0, 2 * EPS + of_products + unseen, EPS + of_solves)
            error = self._team.on_root(lambda: rounding_error(iterate.solved, assumed))
            self._measured = basis.size, self._space.residual_rank, error
        if error.max() <= max(goal, 1):
            return error, False
        # The errors of smooth or separate parts are often far below the assumed ones.
        sample = self._problem.equation(basis.recomputed(), self._target).frozen(0.0)[0]
        sample = iterate.idle.damped(sample) if iterate.idle else sample
        return self._team.on_root(self._solver.refine, iterate, equation, Rounding(EPS, unseen, of_solves, sample))

    def reason_to_leave(self, iterate: Iterate) -> Because | None:
        forecast = self._team.agree(iterate.trend.forecast())
        return self._expenses.reason_to_leave(self._space.basis.size, self._space.solver.factorisations, forecast)


def _place(breakdown: Breakdown, equation: SmallRiccati) -> float:
    """The time of an escape, or an imaginary eigenvalue of the Hamiltonian. NaN if there is neither."""
    if breakdown.kind is Failure.ESCAPES:
        return breakdown.elapsed
    return (breakdown.kind is Failure.HAS_NO_LIMIT and equation.may_escape and axis_frequency(equation)) or np.nan
