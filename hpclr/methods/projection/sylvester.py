"""The parts for the steady Sylvester equation A X Fᵀ + E X Bᵀ + G = 0, with a constant G of low rank.

With X = V Y Wᵀ there is a Krylov space on each side, and the small equation is H Y + Y Kᵀ + C = 0. The best poles for
one side lie among the negated eigenvalues of the other.
"""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import ACCEPTED
from hpclr.equations.frozen import source_in_factors
from hpclr.equations.task import State, Task
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import Basis
from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, width
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.projection.iterate import Iterate, Solved
from hpclr.methods.projection.measure import Measure
from hpclr.methods.projection.parts import Extent, Finding, Growth, Model, Parts
from hpclr.methods.projection.two_sided import compact, norms_of, serve
from hpclr.methods.projection.wanted.two_sided import WantedTwoSided
from hpclr.small.riccati import Breakdown, Failure, SmallSolution
from hpclr.small.steady_sylvester import best_poles, solve_sylvester
from hpclr.solves.metric import Metric
from hpclr.verification.report import Because, Cause
from hpclr.verification.sylvester import Stability

Spaces = tuple[KrylovSpace, KrylovSpace]


def sylvester_parts(task: Task, most: int, max_rank: int | None) -> Parts:
    """Collective. Each side has up to `most` columns."""
    G = compact(source_in_factors(task, 0.0, most))
    pencils = task.form.left.pencil(0), task.form.right.pencil(0)
    left, right = (KrylovSpace(pencil, Metric(pencil), most, np.inf) for pencil in pencils)
    serve(left, G.U, task.form.left.units)
    serve(right, G.V, task.form.right.units)
    spaces, stability = (left, right), Stability(left, right)
    model, wanted = SylvesterModel(task, spaces, G, stability), WantedTwoSided(task, spaces, G, max_rank)
    return Parts(model, wanted, TwoSidedGrowth(spaces), lambda iterate, seed: stability.check(), spaces)


class TwoSidedGrowth(Growth):
    """Poles are kept while they converge fast. Old ones can stagnate, so only a round with new ones may be the last."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, self._team = spaces, spaces[0].pencil.layout.team
        self._needs_new_poles = self._has_new_poles = False
        self._extent = Extent(0, False, False)

    def grow(self, iterate: Iterate) -> Extent:
        left, right = self._spaces
        self._has_new_poles = len(iterate.changes) == 1 or iterate.trend.is_slow or self._needs_new_poles
        self._needs_new_poles = False
        H, K = left.basis.H, right.basis.H
        Y = self._team.on_root(lambda: np.zeros((0, 0)) if iterate.Y is None else iterate.final)
        Y = np.pad(Y, [(0, len(H) - len(Y)), (0, len(K) - Y.shape[1])])
        are_exhausted = [self._grow(left, K, Y), self._grow(right, H, Y.T)]
        leaks = [space.leak() if is_done else None for space, is_done in zip(self._spaces, are_exhausted, strict=True)]
        capped = [
            space.basis.size
            for space, leak in zip(self._spaces, leaks, strict=True)
            if leak is None and space.basis.size == space.basis.most
        ]
        size, is_regular = (
            max(left.basis.size, right.basis.size),
            left.pencil.self_adjoint and right.pencil.self_adjoint,
        )
        self._extent = Extent(
            size, bool(capped), bool(capped) or all(are_exhausted), None if None in leaks else 0.0, is_regular
        )
        return self._extent

    def _grow(self, space: KrylovSpace, K: np.ndarray, Y: np.ndarray) -> bool:
        """K is the projection on the other side, and Y's rows belong to this one."""

        def poles(residual: Block, columns: int) -> list[complex]:
            if self._has_new_poles:
                left_over, count = space.basis.coupling(residual) @ Y, max(SLOTS, columns // width(residual))
                space.poles = self._team.on_root(best_poles, space.basis.H, K, left_over, count)
            space.poles = space.poles or self._team.agree(outer_poles(space.pencil.radius, np.inf))
            return space.poles

        return space.grow(poles)

    def overlooked(self, iterate: Iterate) -> Finding:
        if self._extent.is_capped:  # a round that the cap has cut short changes little, whatever the error
            return Finding(max(iterate.changes[-2:]))
        self._needs_new_poles = not (self._has_new_poles or self._extent.is_exhausted)
        return Finding(np.inf if self._needs_new_poles else 0.0)

    def add(self, directions: Block) -> bool:
        return False  # its check finds none

    def state(self) -> State:
        left, right = (space.basis.V for space in self._spaces)
        sides = [{key: value for key, value in space.state().items() if key != "V"} for space in self._spaces]
        bases = LowRank(left, np.zeros((width(left), width(right))), right)  # so that each is read with its own rows
        return {"X": bases, "sides": sides, "promising": self._needs_new_poles}

    def restore(self, state: State) -> None:
        for space, V, own in zip(self._spaces, (state["X"].U, state["X"].V), state["sides"], strict=True):
            space.restore(own | {"V": V})
        self._needs_new_poles = state["promising"]


class SylvesterModel(Model):
    """By the method of Bartels and Stewart, Communications of the ACM 15 (1972), on rank 0."""

    def __init__(self, task: Task, spaces: Spaces, G: LowRank, stability: Stability) -> None:
        self._task, self._spaces, self._G, self._stability = task, spaces, G, stability

    def _posed(self, left: Basis, right: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return left.H, right.H, left.coordinates(self._G.U) @ self._G.S @ right.coordinates(self._G.V).T

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        left, right = (space.basis for space in self._spaces)
        posed, norms = self._posed(left, right), norms_of(left, right)

        def solve() -> Solved | Breakdown:
            if (Y := solve_sylvester(*posed)) is None:
                return Breakdown(Failure.HAS_NO_LIMIT)
            solution = SmallSolution()
            solution.Y = Y[None]
            return Solved(solution, Measure(self._task.accuracy, norms, solution.Y, 1))

        iterate.update(solve)

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        if extent.is_exhausted:
            cause = Because(Cause.BASIS_CAP, (extent.size,)) if extent.is_capped else Because(Cause.ROUNDING)
            raise ConvergenceError(f"the projected equation is singular; {self._stability.check().objection or cause}")

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        """Estimate the rounding error by projecting and solving again, with a margin, as this is a single sample."""
        posed = self._posed(*(space.basis.recomputed() for space in self._spaces))

        def difference() -> np.ndarray:
            Y = solve_sylvester(*posed)
            return np.array([np.inf]) if Y is None else ACCEPTED * iterate.solved.measure.excess([Y - iterate.final])

        return self._task.form.team.on_root(difference), False
