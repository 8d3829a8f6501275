"""Constant coefficients, and X is wanted: the basis is the rational Krylov space of A and the data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpclr.accuracy import ENOUGH
from hpclr.equations.task import State, Task
from hpclr.krylov.poles import responses
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, width
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent, Finding, Growth
from hpclr.small.matrices import frobenius
from hpclr.small.obstacles import NEAR_AXIS
from hpclr.solves.ksp import ROUGH_RTOL
from hpclr.verification.resonance import unseen_resonance


class KrylovGrowth(Growth):
    def __init__(self, task: Task, space: KrylovSpace) -> None:
        self._task, self._space, self._team = task, space, task.form.team
        self._was_iterative = False  # the errors of such solves stay in the basis after a change to factors
        self._is_invariant = False

    def grow(self, iterate: Iterate) -> Extent:
        task, space, trend = self._task, self._space, iterate.trend
        # Where convergence is slow, a round goes half of the way to the forecast.
        columns = (self._team.agree(trend.forecast()) - space.basis.size) / 2
        self._was_iterative |= space.solver.is_iterative
        is_rough = self._may_be_rough()
        accuracy = self._team.agree(
            task.accuracy.of_solves(min(iterate.changes[-1:], default=np.inf), iterate.gain_ratio)
        )

        def poles(residual: Block, columns: int) -> list[complex]:
            H = space.basis.H
            return space.next_poles(residual, columns, trend.is_slow, lambda: iterate.closed_loop(H, H[:, :0])[0])

        with space.solver.aiming_at(accuracy if is_rough and not task.residual else min(accuracy, ROUGH_RTOL)):
            is_exhausted = space.grow(
                poles,
                columns if trend.is_slow or space.has_adapted else 0.0,
                (lambda: self._weightiest_residual(iterate)) if is_rough else None,
            )
        basis, is_regular = space.basis, space.pencil.self_adjoint and not space.has_adapted
        leak = space.leak() if is_exhausted else None
        self._is_invariant = leak is not None
        return Extent(basis.size, basis.size >= basis.most, is_exhausted, leak, is_regular)

    def _may_be_rough(self) -> bool:
        """True if iterative solves may stop early, as no growing or unexcited mode will magnify their errors."""
        if not self._was_iterative or self._space.has_additions:
            return False
        H, harmless = self._space.basis.H, 1 / self._task.span
        return self._team.on_root(lambda: np.linalg.eigvals(H).real.max() < harmless + NEAR_AXIS * frobenius(H))

    def _weightiest_residual(self, iterate: Iterate) -> Block:
        """The directions of the residual that matter most to X.

        Rough solves add residuals of their own, which would come to dominate the error if they were not corrected.
        """
        space, source = self._space, self._space.source
        found = space.residual(
            lambda count: responses(*iterate.closed_loop(space.basis.H, source), space.horizon, count)
        )
        return found if width(found) else space.residual()

    def overlooked(self, iterate: Iterate) -> Finding:
        space = self._space
        if self._is_invariant:
            return Finding(0.0)
        return Finding(resonance_error(space, iterate, lambda: space.basis.coupling(space.residual())))

    def add(self, directions: Block) -> bool:
        return self._space.add(directions)

    def state(self) -> State:
        return self._space.state()

    def restore(self, state: State) -> None:
        self._space.restore(state)


def resonating_loop(space: KrylovSpace, iterate: Iterate, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On rank 0 alone. A steady state is judged in its closed loop, since A itself may have modes that never decay."""
    return iterate.closed_loop(space.basis.H, source) if space.horizon == np.inf else (space.basis.H, source)


def resonance_error(space: KrylovSpace, iterate: Iterate, coupling: Callable[[], np.ndarray]) -> float:
    """Collective. The most that an undamped mode outside the basis could add to X, in tolerances.

    `coupling()` is g with ‖g y‖ about the norm of the residual of V y.
    """
    pencil, schedule, span = space.pencil, iterate.schedule, space.horizon
    if not pencil.height:
        return 0.0
    g, source = coupling(), space.source
    shares = schedule.elapsed[schedule.checked] / span if span < np.inf else np.ones(1)

    def error(height: float) -> float:
        H, start = resonating_loop(space, iterate, source)
        return iterate.solved.measure.excess_of_size(unseen_resonance(H, g, start, span, height) * shares)

    found = pencil.layout.team.on_root(error, pencil.height)  # the sharper bound on the frequencies costs solves with E
    return found if found <= ENOUGH else pencil.layout.team.on_root(error, pencil.skew_height)
