"""Hand a finished iterate to the check on the full matrices.

With varying coefficients, the closed loop is frozen at the last time and at a few snapshots of A. With noise, the
states that it destabilises are sought too. Neither rules out all growth.
"""

from __future__ import annotations

import numpy as np

from hpclr.equations.frozen import Frozen, is_constant
from hpclr.krylov.any_space import AnySpace
from hpclr.krylov.dissipation import is_dissipative
from hpclr.krylov.modes import may_grow
from hpclr.krylov.poles import SLOTS
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import join, width
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.problem import Problem
from hpclr.small.riccati import SmallRiccati
from hpclr.solves.iterative import DirectionSolver, direction_solver
from hpclr.verification.check import all_modes, check
from hpclr.verification.noise import loud_states
from hpclr.verification.report import Report

SCREENED, SEARCHED = 8, 3  # snapshots of A that Gershgorin's theorem is tried on, and of those that it fails on


def check_iterate(problem: Problem, space: AnySpace, iterate: Iterate, seed: int, has_defect: bool) -> Report:
    """Collective. Without `has_defect` only the modes are checked: the growth has measured the defect that counts."""
    task, team, basis, is_fixed = problem.task, problem.form.team, space.basis, problem.form.left.constant

    def checked(frozen: Frozen, equation: SmallRiccati, Y: np.ndarray, allowed: float | None = None) -> Report:
        def solver() -> DirectionSolver:
            return space.solver if is_fixed else direction_solver(frozen.pencil, SLOTS)

        return check(task, frozen, basis, solver, equation, Y, allowed, seed, iterate.idle)

    assert iterate.equation is not None
    last = len(iterate.schedule.checked) - 1
    if isinstance(space.pencil.A, ModalDamping):  # it has no products, but its modes are those of K and M
        H = team.on_root(lambda equation: equation.closed_loop(iterate.final), iterate.equation)
        report = all_modes(task, team.on_root(np.linalg.eigvals, H))
        is_complete, idle = is_dissipative(space.pencil, basis.metric, space.solver, task.span), iterate.idle
        return report._replace(is_complete=is_complete, is_converged=False).with_idle(idle and idle.frequency)
    Y, allowed = team.on_root(lambda: (iterate.final, iterate.solved.measure.allowed[last]))
    report = checked(problem.final, iterate.equation, Y, allowed if has_defect else None)
    if is_constant(problem.form) or basis.is_whole:
        return report

    def at(elapsed: float) -> tuple[SmallRiccati, np.ndarray]:
        return iterate.history.equation.frozen(elapsed)[0], iterate.solved.solution.at(elapsed)

    snapshots = [] if is_fixed else zip(problem.dynamics.times[:SCREENED], problem.dynamics.snapshots, strict=False)
    times = [t for t, pencil in snapshots if may_grow(pencil, task.span)][:SEARCHED]
    missing = [
        report.missing,
        *(checked(Frozen(task.form, t), *team.on_root(at, t - task.start)).missing for t in times),
    ]
    if isinstance(space, KrylovSpace) and (noise := [N for part in problem.noise for N in part.snapshots]):
        missing.append(loud_states(space, noise, seed))
    found = [block for block in missing if block is not None and width(block)]
    return report._replace(is_complete=False, missing=join(found) if found else None)
