"""What a basis may have missed although its solutions agree, where there is noise or the coefficients vary.

1. Growing modes of the closed loop, frozen at the last time and at snapshots of A that Gershgorin's theorem fails on.
   `check.py` searches each.
2. States on which the noise outweighs the damping: x with 2 (σ − Â) x = μ Σ N̂ᵀ N̂ x for a μ below 1.
3. A faint mode that rings for long. `resonance.py` bounds it, for the mean A.
"""

from __future__ import annotations

import numpy as np

from hpclr.equations.task import Task
from hpclr.krylov.modes import may_grow
from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.check import SAME_MODE, Check, Defect, Modes, damped
from hpclr.methods.projection.general.enrichment import DEPTH, UNRESOLVED, Enrichment, Finding
from hpclr.methods.projection.general.problem import GeneralProblem
from hpclr.methods.projection.general.solver import GeneralSolver
from hpclr.methods.projection.problem import ClosedLoopProblem
from hpclr.methods.projection.resonance import closed_loop, unseen_resonance
from hpclr.small.general import GeneralRiccati
from hpclr.small.piecewise import TIME_ROUNDING
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

SCREENED, SEARCHED = 8, 3  # snapshots of A that Gershgorin's theorem is tried on, and of those that it fails on
NOISE_COLUMNS, NOISE_SWEEPS = 4, 6  # of the subspace iteration for 2.
LOUD = 0.5  # 1 / μ from which a state counts; the iteration approaches it from below
COUPLING_PROBES = 8  # for 3.: random vectors give the norm of a residual to within a quarter
FREQUENCIES, RINGING_PROBES = 12, 2  # for the directions against it; each pair costs two products with A


class Guards:
    """Collective, as are all methods."""

    def __init__(self, task: Task, problem: GeneralProblem, growth: Enrichment, small: GeneralSolver) -> None:
        self._task, self._problem, self._growth, self._small = task, problem, growth, small
        self._team, self._size = task.form.team, problem.layout.size
        self._final: ClosedLoopProblem = problem
        if task.form.depends_on_time:  # just before the end, where a coefficient may jump
            end = task.times[-1] - TIME_ROUNDING * max(abs(task.start), abs(task.times[-1]))
            self._final = problem.frozen(end)

    def modes(self, equation: GeneralRiccati, seed: int) -> Modes:
        """With the pole of the last time, and all directions that the basis lacks."""
        task, dynamics = self._task, self._problem.dynamics
        found = [self._frozen_modes(self._final, task.span, equation, seed)]
        if self._growth.basis.size == self._size:
            return found[0]._replace(is_complete=True, missing=None)
        suspects = [
            t
            for t, pencil in zip(dynamics.times[:SCREENED], dynamics.snapshots, strict=False)
            if not task.form.left.constant and may_grow(pencil, task.span)
        ]
        found += [
            self._frozen_modes(self._problem.frozen(t), t - task.start, equation, seed) for t in suspects[:SEARCHED]
        ]
        loud = join([self._loud_states(seed, is_outside) for is_outside in (False, True)])
        missing = [modes.missing for modes in found if modes.missing is not None] + ([loud] if width(loud) else [])
        is_complete = found[0].is_complete and not task.form.depends_on_time and not self._problem.noise
        return found[0]._replace(is_complete=is_complete, missing=join(missing) if missing else None)

    def _frozen_modes(self, frozen: ClosedLoopProblem, elapsed: float, equation: GeneralRiccati, seed: int) -> Modes:
        growth = self._growth

        def loop() -> tuple[np.ndarray, np.ndarray]:
            Y = self._small.solved.solution.at(elapsed)
            return Y, equation.just_before(elapsed).closed_loop(Y)

        Y, H = self._team.on_root(loop)
        if growth.basis.size == self._size:
            pole = self._team.on_root(lambda: complex(max(np.linalg.eigvals(H), key=lambda value: value.real)))
            return Modes(complex(pole.real, abs(pole.imag)), True)
        solver = growth.solver if self._task.form.left.constant else ShiftedSolver(frozen.pencil, SLOTS, exact=False)
        return Check(frozen, growth.basis, Y, H, solver, self._task.span).modes(seed)

    def _loud_states(self, seed: int, is_outside: bool) -> Block:
        """Those that the basis holds could hide the others, so they are also sought outside it."""
        problem, basis, solver = self._problem, self._growth.basis, self._growth.solver
        metric = basis.metric
        x = metric.scaled(random_block(problem.layout, NOISE_COLUMNS if problem.noise else 0, seed=50 + seed), -1)
        pole = self._team.agree(outer_poles(problem.pencil.radius, self._task.span)[0])
        sizes = np.zeros(0)
        for _ in range(NOISE_SWEEPS if problem.noise else 0):
            pushed = sum((self._outweighing(N, x) for part in problem.noise for N in part.snapshots), x * 0.0)
            [x] = solver.solve([pole], [pushed])
            directions, sizes = dominant_range(metric.scaled(basis.outside(x) if is_outside else x), rtol=UNRESOLVED)
            x = metric.scaled(directions, -1)
            if not width(x):
                break
        is_new = column_norms(metric.scaled(basis.outside(x))) > SAME_MODE
        return columns(x, self._team.agree((sizes > LOUD) & is_new))

    def _outweighing(self, N: Pencil, x: Block) -> Block:
        """E N̂ᵀ N̂ x / 2, with the transpose that belongs to the metric."""
        metric, image = self._problem.metric, (N @ x) * 0.5
        return N.A.T @ image if metric.by_mass else N.times_mass(metric.scaled(N.transposed_times(metric @ image), -2))

    def ringing(self, equation: GeneralRiccati) -> Finding:
        """The most that an undamped mode outside the basis could add, and directions that would lower that."""
        problem, growth, span, schedule = self._problem, self._growth, self._task.span, self._small.schedule
        basis, pencil = growth.basis, problem.pencil
        if basis.size == self._size or not (height := pencil.skew_height):
            return Finding(0.0, columns(basis.V, slice(0)))
        start, [coupling] = problem.start_in(basis), growth.beyond([pencil], COUPLING_PROBES)
        shares = np.ones(1) if span == np.inf else schedule.elapsed[schedule.checked] / span

        def loop() -> tuple[np.ndarray, np.ndarray]:
            if span < np.inf:
                return basis.H, start
            return closed_loop(basis.H, start, equation.frozen(span)[0], self._small.solved.solution.at(span))

        def bound() -> float:
            H, source = loop()
            size = unseen_resonance(H, coupling.T / np.sqrt(COUPLING_PROBES), source, span, height)
            return self._small.solved.measure.excess_of_size(size * shares)

        if (excess := self._team.on_root(bound)) <= 1:
            return Finding(excess, columns(basis.V, slice(0)))

        def responses() -> np.ndarray:
            (H, source), low = loop(), 1 / span or outer_poles(pencil.radius, span)[0].real
            probes = source @ np.random.default_rng(0).standard_normal((source.shape[1], RINGING_PROBES))
            points = low + 1j * np.geomspace(min(low, height), height, FREQUENCIES)
            return np.hstack([damped(H, s, probes) for s in points])

        y = self._team.on_root(responses)
        residual = pencil.A @ (basis.V @ y) - pencil.times_mass(basis.V @ (basis.H @ y))
        leading = columns(dominant_range(residual, rtol=DEPTH)[0], slice(SLOTS))
        poles = growth.solver.poles
        return Finding(
            excess, join([*growth.solver.solve(poles, [leading] * len(poles)), problem.form.left.solve_mass(leading)])
        )

    def residual(self, X: LowRank) -> float:
        """Of X at the last time, with the coefficients themselves."""
        slope = LowRank(self._growth.basis.V, self._team.on_root(lambda: self._small.solved.solution.final_slope))
        return Defect(self._final, X, slope).relative_norm(self._task.span)
