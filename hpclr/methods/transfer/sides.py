"""A basis for both sides: the states that the inputs reach, and those that the outputs see.

Galerkin projection on it matches the response and its slope at each pole, so the error is the product of the two
sides' errors. A pole is factorised once for both.
"""

from __future__ import annotations

import itertools

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.task import State, Task
from hpclr.equations.transfer import Ports
from hpclr.krylov.basis import START_DEFLATION, whole_basis
from hpclr.krylov.dissipation import is_dissipative
from hpclr.krylov.modes import LEAST_SEARCH, ModeSearch, random_state
from hpclr.krylov.poles import SLOTS
from hpclr.krylov.space import LEAST_GROWTH, MOST_GROWTH, Demand, KrylovSpace
from hpclr.linalg.block import Block, columns, join, width, zeros
from hpclr.methods.projection.costates import Costates
from hpclr.methods.projection.growth.krylov import KrylovGrowth
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent
from hpclr.small.linear.gauge import Gauge
from hpclr.small.linear.system import Linear, gains
from hpclr.small.matrices import frobenius
from hpclr.solves.iterative import DirectionSolver
from hpclr.solves.metric import Metric
from hpclr.solves.shifted import solver_is_named
from hpclr.verification.resonance import FAINTEST, LONGEST_LIFE
from hpclr.verification.response import ENOUGH_DIGITS

ALWAYS_WHOLE, LARGEST_WHOLE = 400, 3300  # free states up to which the whole space beats the first rounds; takes minutes
FEW = 16  # inputs or outputs; a side with many more than this and than the other is left out
SLOW_MODES = 8  # steps of inverse iteration for the slowest modes that neither side has


class BothSides:
    """Collective, as are all methods. A self-adjoint pencil or one side alone needs one Krylov space, others two."""

    def __init__(self, task: Task, ports: Ports, most: int, is_whole: bool = False) -> None:
        pencil = self.pencil = task.form.left.pencil(task.start)
        self._task, self._ports, self._team = task, ports, task.form.team
        B, C, _ = ports
        C = pencil.mass.T.solve_once(C) if pencil.mass and width(C) else C
        self._starts = [
            zeros(B.layout) if width(side) > max(3 * width(other), FEW) and width(other) else side
            for side, other in ((B, C), (C, B))
        ]
        space = KrylovSpace(pencil, Metric(pencil, B, ports.outputs), pencil.dimension if is_whole else most, task.span)
        self.spaces, self.basis = [space], space.basis
        self.is_complete = False  # whether it is known that all modes outside the basis decay
        self._has_searched = self._may_hide_a_peak = False
        if is_whole or (pencil.dimension <= ALWAYS_WHOLE and not solver_is_named()):
            self._fill()
        elif (pencil.self_adjoint and width(B)) or not width(C):
            space.serve(Demand(start := join(self._starts), start, {}))
            self.basis, self._growth = space.basis, KrylovGrowth(task, space)
        else:
            self.spaces.append(space.transposed())
            self.basis, self._taken = space.basis.emptied(), [0, 0]
            for each, start in zip(self.spaces, self._starts, strict=True):
                each.serve(Demand(start, start, {}))

    @property
    def solver(self) -> DirectionSolver:
        return self.spaces[0].solver

    def _fill(self) -> None:
        self.basis, self.is_complete = whole_basis(self.pencil, self.basis.metric), True

    def grow(self, iterate: Iterate, worst: float) -> Extent:
        dimension, before = self.pencil.dimension, self.basis.size
        expected = min(self._team.agree(iterate.trend.forecast()), 2 * before)
        if dimension <= min(2 * expected, LARGEST_WHOLE) and not (self.basis.is_whole or solver_is_named()):
            self._fill()
        if self.basis.is_whole:
            return Extent(dimension, True, True, 0.0)
        if len(self.spaces) == 1:
            return self._growth.grow(iterate)
        self._step_both(iterate)
        is_capped, is_stuck = self.basis.size >= self.basis.most, self.basis.size == before
        return Extent.after_round(self.basis, is_capped, is_stuck)

    def _step_both(self, iterate: Iterate) -> None:
        served = [space for space, start in zip(self.spaces, self._starts, strict=True) if width(start)]
        leader, trend = served[0], iterate.trend
        size, residuals = leader.basis.size, [space.residual() for space in served]
        if not width(residuals[0]):  # that side is complete, and with it the response
            served = []
        remaining = (
            (self._team.agree(trend.forecast()) - self.basis.size) / 4 if trend.is_slow or leader.has_adapted else 0
        )
        remaining = np.inf if self._may_hide_a_peak else remaining  # the trend knows nothing of that
        goal = size + max(int(np.clip(remaining, LEAST_GROWTH * size, MOST_GROWTH * size)), 1)
        poles = itertools.cycle(chosen := leader.next_poles(residuals[0], goal - size, trend.is_slow))
        while served and leader.basis.size < goal:
            now = list(itertools.islice(poles, min(SLOTS, len(chosen))))
            leading = slice(min(filter(None, map(width, residuals)), default=0))  # the wider side gains less a column
            if not [space.step(now, columns(R, leading)) for space, R in zip(served, residuals, strict=True)][0]:
                break
            residuals = [space.residual() for space in served] if leader.basis.size < goal else []
        costates = Costates(self.pencil.mass, self.basis.metric)
        for side, space in enumerate(self.spaces):
            new, self._taken[side] = columns(space.basis.V, slice(self._taken[side], None)), space.basis.size
            if width(new) and width(self._starts[side]):
                self.basis.extend(costates.as_directions(new) if side else new, START_DEFLATION)

    def unseen(self, gauge: Gauge, system: Linear) -> float:
        """In tolerances, the highest peak that a weakly damped mode outside the basis could have.

        Its residue is at most the product of both sides' residuals at its frequency.
        """
        if self.basis.is_whole or len(self.spaces) == 1 or not self.pencil.height:
            return 0.0
        sides = [
            (space.basis.H, space.source, space.basis.coupling(space.residual())) if width(start) else None
            for space, start in zip(self.spaces, self._starts, strict=True)
        ]

        def error(height: float) -> float:
            life = LONGEST_LIFE / max(np.abs(system.poles.real[~system.is_undamped]).min(initial=np.inf), TINY)
            chosen, residuals = np.flatnonzero(gauge.frequencies <= height), []
            for side, whole in zip(sides, (system.B, system.C.T), strict=True):
                found = np.broadcast_to(np.linalg.qr(whole, mode="r"), (len(chosen), min(whole.shape), whole.shape[1]))
                if side:
                    found = Linear(*side, np.zeros((len(side[2]), side[1].shape[1]))).response(
                        gauge.frequencies[chosen]
                    )
                    found = found * (gains(found) > FAINTEST * frobenius(side[1]))[:, None, None]
                residuals.append(np.nan_to_num(found))
            pairs = [
                gains(residuals[0] @ right[chosen]) * gains(left[chosen] @ residuals[1].swapaxes(1, 2))
                for left, right in gauge.weights
            ]
            return float(life * np.max(pairs, initial=0))

        found = self._team.on_root(error, self.pencil.skew_height)
        self._may_hide_a_peak = found > 1 / ENOUGH_DIGITS**2
        return found

    def take_hidden_modes(self, with_slowest: bool) -> bool:
        """Search once for modes that grow, which neither side need see. Returns whether the basis has grown."""
        before, pencil, metric, poles = self.basis.size, self.pencil, self.basis.metric, self.solver.poles
        if self._has_searched or self.basis.is_whole or not poles:
            return False
        self._has_searched, self.is_complete = True, is_dissipative(pencil, metric, self.solver, np.inf)
        if not self.is_complete:
            search = ModeSearch(pencil, metric, self.solver, pencil.radius, np.inf, seed=0)
            search.explore(poles, LEAST_SEARCH)
            self.is_complete = search.is_complete
            if len(search.growing) and search.settle():
                self.add(search.growing_directions())
        x = random_state(pencil, metric, 1)
        for _ in range(SLOW_MODES * with_slowest):
            size = self.basis.size
            if not self.add(self.solver.solve(poles[:1], [pencil.times_mass(self.basis.outside(x))])[0]):
                break
            x = self.solver.solve(poles[:1], [pencil.times_mass(columns(self.basis.V, slice(size, size + 1)))])[0]
        return self.basis.size > before

    def add(self, directions: Block) -> bool:
        return self.spaces[0].add(directions) if len(self.spaces) == 1 else self.basis.extend(directions) > 0

    def release(self) -> None:
        self.spaces[0].release()

    def state(self) -> State:
        return {"sides": [space.state() for space in self.spaces], "V": self.basis.V if len(self.spaces) > 1 else None}

    def restore(self, state: State) -> None:
        for space, own in zip(self.spaces, state["sides"], strict=True):
            space.restore(own)
        self.basis, self._taken = self.spaces[0].basis, [space.basis.size for space in self.spaces]
        if state["V"] is not None:
            self.basis = self.basis.emptied()
            self.basis.restore(state["V"])
