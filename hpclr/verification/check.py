"""The check of a finished solution X = V Y Vᵀ on the full matrices. It knows nothing of how X was found.

1. The error obeys the Lyapunov equation of the closed loop Â, with the defect R as its source. One step of ADI,
   2 σ (σ − Â)⁻¹ R (σ − Â)⁻ᵀ, gives the part of the error that decays at about the rate σ.
2. A search from a random vector looks for growing modes of the closed loop that the basis lacks.
3. A steady closed loop with a pole at the imaginary axis is examined for a mode that forbids any steady state.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable

import numpy as np

from hpclr.equations.frozen import Frozen, is_constant
from hpclr.equations.task import Task
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.dissipation import is_dissipative
from hpclr.krylov.modes import CONVERGED, LEAST_SEARCH, LINE, ModeSearch
from hpclr.krylov.poles import SLOTS, ladder, outer_poles
from hpclr.krylov.structure.basis import StructureBasis
from hpclr.krylov.structure.energy import EnergyMetric
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.small.idle import Idle
from hpclr.small.matrices import EPS, frobenius, is_symmetric, right_divided, symmetric_part
from hpclr.small.obstacles import NEAR_AXIS
from hpclr.small.riccati import SmallRiccati
from hpclr.solves.choice import ALWAYS_DIRECT_BELOW
from hpclr.solves.closed_loop import ClosedLoop
from hpclr.solves.iterative import DirectionSolver
from hpclr.verification.defect import defect_times
from hpclr.verification.evidence import Evidence
from hpclr.verification.report import Because, Cause, Report

SHARE = 1 / 6  # of the solve's sparse solves and factorisations, which the check may repeat
LEAST_LOOK, MOST_LOOK = 2, 6  # columns for the rightmost pole, where growth is already ruled out
ABOVE_NOISE = 30.0  # a defect tells of an error only if it is so much larger than that of a rounded Y
FOR_A_NORM = 1e-3  # the residual of a solve whose size is wanted, where no feedback magnifies its error
SAME_MODE = 0.1  # the angle, and the difference of rates over the horizon, within which two modes are one


def check(
    task: Task,
    frozen: Frozen,
    basis: AnyBasis,
    solver: Callable[[], DirectionSolver],
    equation: SmallRiccati,
    Y: np.ndarray,
    allowed: float | None,
    seed: int | Block,
    idle: Idle | None = None,
) -> Report:
    """Collective. `equation` is the projection of the `frozen` coefficients, and `solver()` is for their σ E − A.

    The defect is measured against the `allowed` error of X, unless that is None. The `seed` starts the search.
    The `idle` modes are damped in `equation`, and are taken to be so in the full loop.
    """
    team, H = task.form.team, task.form.team.on_root(equation.closed_loop, Y)
    damping = idle and LowRank(basis.V @ idle.right, None, basis.dual @ idle.left)
    loop, error = functools.cache(lambda: _Loop(frozen, basis, Y, H, solver(), task.span, damping)), 0.0
    if allowed:
        slope = team.on_root(equation.slope, Y) if task.span < np.inf else np.zeros_like(Y)
        error = team.agree(loop().error(slope, allowed) / allowed)
    report = all_modes(task, team.on_root(np.linalg.eigvals, H)) if basis.is_whole else loop().modes(seed)
    if (
        is_constant(task.form)
        and basis.has_undamped is not False
        and team.agree(is_marginal(task, report, frobenius(H)))
    ):
        Evidence(task, frozen, equation, basis.V, basis.dual).require_steady_state()
    return report._replace(error=error).with_idle(idle and idle.frequency)


def all_modes(task: Task, values: np.ndarray) -> Report:
    """The report on a closed loop of which all eigenvalues are known."""
    pole = complex(values[np.argmax(values.real)])
    pole = complex(pole.real, abs(pole.imag))
    is_unstable = task.span == np.inf and pole.real >= 0
    return Report(0.0, pole, True, None, Because(Cause.NOT_STABILISED, (pole,)) if is_unstable else None)


def is_marginal(task: Task, report: Report, norm: float) -> bool:
    """Whether a steady closed loop of this norm has a pole that rounding could have moved off the imaginary axis."""
    return task.span == np.inf and report.rightmost_pole is not None and report.rightmost_pole.real > -NEAR_AXIS * norm


class _Loop:
    """The closed loop on the full matrices. Collective. `H`, its projection, only helps to choose test vectors."""

    def __init__(
        self,
        frozen: Frozen,
        basis: AnyBasis,
        Y: np.ndarray,
        H: np.ndarray,
        solver: DirectionSolver,
        horizon: float,
        damping: LowRank | None,
    ) -> None:
        self._frozen, self._basis, self._H, self._horizon = frozen, basis, H, horizon
        self._team, self._X = frozen.layout.team, LowRank(basis.V, Y)
        self._ritz_values, slowest = self._team.on_root(_spectrum, H)
        self._hints = basis.V @ slowest
        self._columns, self._new_poles = int(SHARE * solver.work), int(SHARE * solver.factorisations)
        self._may_factorise = bool(self._new_poles) or solver.is_iterative or frozen.layout.size < ALWAYS_DIRECT_BELOW
        self._poles = solver.poles or self._team.agree(ladder(outer_poles(frozen.pencil.radius, horizon), 0.0))
        feedback = frozen.feedback(self._X)
        self._loop = ClosedLoop(frozen.pencil, feedback + damping if damping else feedback, solver)
        # A gain cannot hide growth in a loop that is dissipative, unless the cost has a cross or a negative weight.
        is_plain = frozen.drift is None and (frozen.form.definite or not self._loop.rank)
        self._may_grow = not (is_plain and self._is_dissipative(solver))
        self._relaxed = functools.partial(solver.aiming_at, 0.0 if self._may_grow else FOR_A_NORM)
        self._allowed_to_fail = solver.allowed_to_fail
        # Without growth, the open loop damps as the closed one does, and its solves cost less.
        needs_loop = self._may_grow or (isinstance(basis, StructureBasis) and basis.has_undamped is not False)
        self._solver = self._loop if needs_loop else ClosedLoop(frozen.pencil, zero(frozen.layout), solver)
        if not self._may_grow:
            self._poles = self._poles[: max(self._columns - LEAST_LOOK, 1)]

    def _is_dissipative(self, solver: DirectionSolver) -> bool:
        """Whether the open loop cannot grow: by a proof or, if it is self-adjoint, by a search of the real axis."""
        pencil = self._frozen.pencil
        if is_dissipative(pencil, self._basis.metric, solver, self._horizon):
            return True
        if not pencil.self_adjoint:
            return False
        search = ModeSearch(pencil, self._basis.metric, solver, pencil.radius, self._horizon, seed=0)
        search.explore(self._poles, max(LEAST_SEARCH, self._columns), self._new_poles, until_growth=True)
        self._hints = join([self._hints, search.slowest_directions()])
        return search.is_complete and not len(search.growing)

    def error(self, slope: np.ndarray, allowed: float) -> float:
        """About the norm of the error that the defect shows. `slope` is Y'."""
        basis, poles, rightmost = self._basis, self._poles, self._ritz_values.real.max()
        if self._may_grow and self._horizon < np.inf:  # a lower pole would count growth beyond the horizon
            poles = [pole for pole in poles if pole.real > LINE / self._horizon + 2 * max(rightmost, 0)]
        if not poles:
            return 0.0
        count = 2 if self._columns >= 4 * SLOTS else 1
        start = basis.V.T @ random_block(self._frozen.layout, count, seed=15)
        decay = max(-rightmost, 0.0)  # no part of the error is slower, however low the pole
        weights = self._team.on_root(lambda: [shifted_solution(self._H.T, pole + decay, start) for pole in poles])
        tests = basis.V @ np.hstack(weights)
        if not basis.metric.by_mass:  # E⁻ᵀ times the metric, which otherwise is the identity
            mass, tests = self._frozen.pencil.mass, basis.metric @ tests
            tests = mass.T.solve(tests) if mass else tests
        ends = np.cumsum([0, *(part.shape[1] for part in weights)])

        def sketch(Y: np.ndarray) -> Block:
            return defect_times(self._frozen, LowRank(basis.V, Y), LowRank(basis.V, slope), tests)

        def damped_size(defect: Block) -> float:
            sources = [columns(defect, slice(*pair)) for pair in itertools.pairwise(ends)]
            with self._relaxed():
                solutions = self._solver.solve(poles, sources)
            sizes = [
                2 * (pole.real + decay) * x.norm()
                for pole, source, x in zip(poles, sources, solutions, strict=True)
                if self._solver.solves(pole, source, x)
            ]
            return max(sizes, default=0.0) * np.sqrt(2 / count)  # the error has this block and its transpose

        Y = self._X.S
        size = damped_size(defect := sketch(Y))
        if not self._team.agree(size > allowed):
            return size
        # A non-normal loop magnifies even the defect that comes of storing Y in double precision.
        rounded = Y * (1 + 4 * EPS * symmetric_part(np.random.default_rng(0).standard_normal(Y.shape)))
        return 0.0 if self._team.agree(size < ABOVE_NOISE * damped_size(defect - sketch(rounded))) else size

    def modes(self, seed: int | Block) -> Report:
        """The rightmost pole, and any growth that the basis lacks."""
        frozen, is_steady = self._frozen, self._horizon == np.inf
        if (
            isinstance(self._basis, StructureBasis)
            and not self._may_grow
            and (pole := self._projected_pole(self._basis))
        ):
            return Report(0.0, pole, True)
        search = ModeSearch(
            self._loop.pencil, self._basis.metric, self._solver, frozen.pencil.radius, self._horizon, seed
        )
        if self._may_grow:
            search.explore(self._poles, max(LEAST_SEARCH, self._columns), self._new_poles)
        else:  # only the slowest modes are of interest
            with self._relaxed():
                search.explore(self._poles[:2], int(np.clip(self._columns // 4, LEAST_LOOK, MOST_LOOK)))
        missing, is_unstable = None, False
        if (self._may_grow or is_steady) and not self._accounts_for(search):
            is_unstable = search.settle() and is_steady
            missing = search.growing_directions()
            missing = missing if is_steady else missing * frozen.excited[:, None]
        below = 0.0 if is_steady and not is_unstable else np.inf
        # A pole that decides nothing is not worth a factorisation, if multigrid fails beside it.
        is_only_shown = not is_steady and missing is None
        with self._relaxed(), self._allowed_to_fail() if is_only_shown else contextlib.nullcontext():
            pole, is_converged = search.rightmost(self._hints, self._loop, below, self._may_factorise)
        # The search counts on a vector that is random in the metric, which it cannot draw for an energy.
        is_complete = (search.is_complete and not isinstance(self._basis.metric, EnergyMetric)) or not self._may_grow
        objection = Because(Cause.GROWING_MODE, (pole,)) if is_unstable else None
        return Report(0.0, pole, is_complete, missing if missing and width(missing) else None, objection, is_converged)

    def _projected_pole(self, basis: StructureBasis) -> complex | None:
        """The rightmost pole of a structure's projection, if it has converged and no mode outside seems slower."""
        pencil, pole = self._loop.pencil, self._poles[0]
        value = complex(self._ritz_values[np.argmax(self._ritz_values.real)])
        turned = self._hints @ np.array([[value.real, value.imag], [-value.imag, value.real]])
        [correction] = self._loop.solve([pole], [pencil.A @ self._hints - pencil.times_mass(turned)])
        error = basis.metric.scaled(correction).norm() * abs(pole - value)
        is_sure = error <= CONVERGED * abs(value) and basis.slowest_outside() > -value.real > 0
        return complex(value.real, abs(value.imag)) if self._team.agree(is_sure) else None

    def _accounts_for(self, search: ModeSearch) -> bool:
        """Whether all growth that the search has found is in the basis, at the right rate."""
        if self._horizon == np.inf:
            return not len(search.growing)
        if any(np.abs(self._ritz_values - value).min() * self._horizon > SAME_MODE for value in search.growing):
            return False
        outside = self._basis.outside(search.growing_directions())
        return bool((column_norms(self._basis.metric.scaled(outside)) < SAME_MODE).all())


def _spectrum(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and the real and imaginary parts of the rightmost eigenvector."""
    values, vectors = np.linalg.eigh(H) if is_symmetric(H) else np.linalg.eig(H)
    slowest = vectors[:, np.argmax(values.real)]
    return values, np.column_stack([slowest.real, slowest.imag])


def shifted_solution(H: np.ndarray, pole: complex, start: np.ndarray) -> np.ndarray:
    """(σ − H)⁻¹ start, with real and imaginary parts side by side."""
    if not pole.imag:
        return np.nan_to_num(right_divided(start.T, pole.real * np.eye(len(H)) - H.T).T)
    solution = np.linalg.solve(pole.conjugate() * np.eye(len(H)) - H, start)
    return np.hstack([solution.real, solution.imag])
