"""The basis where A varies. It is the Krylov space of the mean A, with what A at other times adds to the states."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpclr.equations.task import State
from hpclr.krylov.basis import Basis, defect_of
from hpclr.krylov.poles import SLOTS, responses
from hpclr.krylov.space import MOST_GROWTH, Demand
from hpclr.linalg.block import Block, join, zeros
from hpclr.methods.covariance.growth import evened, take_leading
from hpclr.methods.filtering.small_model import Filter
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent
from hpclr.methods.projection.problem import Problem, typical
from hpclr.small.general import Series
from hpclr.solves.iterative import DirectionSolver
from hpclr.solves.metric import Metric


class VaryingSides:
    """Collective, as are all methods. On rank 0, `states(count)` gives random coordinates that the filter has met."""

    def __init__(self, problem: Filter, starts: Block, most: int, states: Callable[[int], np.ndarray | None]) -> None:
        task, self._team, self._states = problem.task, problem.team, states
        self._expanded = Problem(task, Metric(typical(task).pencil, starts, zeros(starts.layout)))
        self.spaces = [space := self._expanded.space(most)]
        self.pencil = space.pencil
        space.serve(Demand(starts, starts, {}), self._expanded.pencils)

    @property
    def basis(self) -> Basis:
        return self.spaces[0].basis

    @property
    def solver(self) -> DirectionSolver:
        return self.spaces[0].solver

    def projection(self) -> Series:
        """Of A, as a function of the time since the start."""
        return Series(np.array(self.basis.projections), self._expanded.dynamics.weights)

    def grow(self, iterate: Iterate, worst: float) -> Extent:
        [space], basis, before = self.spaces, self.basis, self.basis.size
        poles = space.next_poles(space.residual(), SLOTS, iterate.trend.is_slow)[:SLOTS]
        count = max(int(MOST_GROWTH * before), 2 * SLOTS)

        def samples() -> list[np.ndarray]:
            """For each snapshot of A. The responses of the mean A stand for the states between the measurements."""
            met, rng = self._states(count), np.random.default_rng(before)
            drivers = source if met is None else np.pad(met, [(0, before - len(met)), (0, 0)])
            between = responses(basis.H, np.hstack([evened(source), evened(drivers)]), space.horizon, count)
            states = np.hstack([evened(drivers), evened(between)])
            return [states @ rng.standard_normal((states.shape[1], count)) for _ in basis.projections]

        source, rows = space.source, zeros(space.pencil.layout, count)
        for y, pencil, H in zip(self._team.on_root(samples), self._expanded.pencils, basis.projections, strict=True):
            rows = rows + defect_of(pencil, basis.V, H, y)
        take_leading(basis, join(self.solver.solve(poles, [rows] * len(poles))), count)
        return Extent.after_round(basis, basis.size >= basis.most, basis.size == before)

    def add(self, directions: Block) -> bool:
        return self.spaces[0].add(directions)

    def state(self) -> State:
        return self.spaces[0].state()

    def restore(self, state: State) -> None:
        self.spaces[0].restore(state)
