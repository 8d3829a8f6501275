"""Constant coefficients, and the gain alone is wanted: the basis grows on two sides.

    states    the rational Krylov space of (σ E − A)⁻ᵀ and B, which the inputs reach
    gain      (σ E − A)⁻¹ (A V Y + Q V − E V (H Y + Vᵀ Q V)) ζ, for samples ζ of the closed loop's response (probes.py)

The error of the gain is a product of the two sides' residuals, so each round serves both. They share their poles and
their factorisations.
"""

from __future__ import annotations

import math

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.task import State, Task
from hpclr.krylov.basis import START_DEFLATION
from hpclr.krylov.poles import FREQUENCIES, Resolvent, outer_poles
from hpclr.krylov.space import Demand, KrylovSpace
from hpclr.linalg.block import Block, column_norms, columns, join, width
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.growth.probes import Probes, draw_probes
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent, Finding, Growth
from hpclr.methods.projection.wanted.gain import WantedGain
from hpclr.small.matrices import EPS, frobenius

GROWTH = 0.15  # of the basis in a round, by corrections to the gain
LEAST_CORRECTIONS = 8  # or two for each input; with fewer, the change would say little about the error


class GainGrowth(Growth):
    def __init__(self, task: Task, wanted: WantedGain, space: KrylovSpace) -> None:
        self._task, self._team, self._wanted, self._space = task, task.form.team, wanted, space
        self._states, self._trend = space.transposed(), Convergence()  # of the states' residual
        inputs, mass = join([wanted.B, wanted.observed]), self._states.pencil.mass
        norms = column_norms(inputs)
        start = columns(inputs, norms > 0) * (1 / norms[norms > 0])
        start = mass.solve_once(start) if mass else start
        self._states.serve(Demand(start, start, {}))
        self._taken = self._least_states = 0  # the states in the basis, and those that a checkpoint had
        self._size, self._is_corrected = 0, False  # of the basis after the last round; whether that served the gain

    @property
    def _poles(self) -> list[complex]:
        pencil = self._space.pencil
        return self._space.solver.poles or self._team.agree(outer_poles(pencil.radius, self._task.span))

    def grow(self, iterate: Iterate) -> Extent:
        basis = self._space.basis
        self._is_corrected = iterate.equation is not None and basis.size == self._size
        if self._is_corrected:
            self._add_corrections(iterate, max(2 * width(self._wanted.B), LEAST_CORRECTIONS, int(GROWTH * basis.size)))
        # The fixed poles are complete after the second round.
        while self._add_states() and (len(self._trend.sizes) < 2 or self._taken < self._least_states):
            pass
        is_capped, is_closed = basis.size >= basis.most, self._is_corrected and basis.size == self._size
        self._size, self._is_corrected = basis.size, self._is_corrected or is_capped
        is_invariant = basis.is_whole or (is_closed and not is_capped)
        return Extent(basis.size, is_capped, is_capped or is_closed, 0.0 if is_invariant else None)

    def _add_states(self) -> bool:
        """Grow the Krylov space of the states by one round. Returns whether it has grown."""
        space, basis, before = self._states, self._states.basis, self._taken
        space.grow(lambda residual, columns: space.next_poles(residual, columns, self._trend.is_slow))
        coupling, source = basis.coupling(space.residual()), space.source

        def squared_residual() -> float:
            residual = Resolvent(basis.H, source)
            sizes = np.abs(residual.ritz_values) + TINY
            points = 1 / space.horizon + 1j * np.geomspace(sizes.min(), sizes.max(), FREQUENCIES)
            return (residual.largest_residual(coupling, points) / (frobenius(source) or 1.0)) ** 2

        self._trend.record(self._team.on_root(squared_residual), basis.size)
        self._space.basis.extend(
            self._wanted.costates.as_directions(columns(basis.V, slice(before, None))), START_DEFLATION
        )
        self._taken = basis.size
        return basis.size > before

    def _probes(self, iterate: Iterate, count: int) -> Probes:
        equation, times, poles = iterate.equation, iterate.schedule.times, self._poles
        assert equation is not None
        Y = np.zeros((len(times), *equation.H.shape)) if iterate.breakdown or iterate.Y is None else iterate.Y
        return self._team.on_root(draw_probes, equation, Y, times, poles, count)

    def _add_corrections(self, iterate: Iterate, most: int) -> None:
        basis, probes = self._space.basis, self._probes(iterate, math.ceil(most / len(self._poles)))
        corrections = join(self._space.solver.solve(self._poles, self._gain_residuals(probes)))
        directions, _ = dominant_range(basis.metric.scaled(basis.outside(corrections)), rtol=np.sqrt(EPS))
        basis.extend(basis.metric.scaled(columns(directions, slice(most)), -1))

    def overlooked(self, iterate: Iterate) -> Finding:
        """The correction to the gain that the residuals of both sides ask for, from two samples for each pole."""
        wanted, basis, pencil = self._wanted, self._space.basis, self._space.pencil
        if basis.is_whole or not self._is_corrected:
            return Finding(0.0 if basis.is_whole else np.inf)
        probes = self._probes(iterate, 2)
        residual = wanted.costates.moved(pencil, basis.V @ probes.states) - basis.metric @ (
            basis.V @ (basis.H.T @ probes.states)
        )
        states = self._damped(self._states, self._split(probes, residual), probes.decay)
        sources = [
            join([residual, wanted.weighted("Q0", basis.outside(wanted.costates.as_directions(x)))])
            for residual, x in zip(self._gain_residuals(probes), states, strict=True)
        ]
        error = pencil.times_mass(join(self._damped(self._space, sources, probes.decay))).norm()
        return Finding(self._team.on_root(lambda: error / iterate.solved.measure.allowed_gain))

    def _damped(self, space: KrylovSpace, sources: list[Block], decay: float) -> list[Block]:
        """Solves with the open loop, each cut to the size that it could have in a closed loop with this `decay`."""
        poles, results = self._poles, []
        for pole, source, x in zip(poles, sources, space.solver.solve(poles, sources), strict=True):
            size = space.pencil.times_mass(x).norm() * (pole.real + decay)
            results.append(x * min(source.norm() / size, 1.0) if size else x)
        return results

    def _split(self, probes: Probes, block: Block) -> list[Block]:
        return [columns(block, probes.bands == band) for band in range(len(self._poles))]

    def _gain_residuals(self, probes: Probes) -> list[Block]:
        """For each pole, E times what the basis lacks of Â V Y ζ + Q M V ζ, and of the terminal value's part."""
        wanted, basis, pencil = self._wanted, self._space.basis, self._space.pencil
        parts = {"Q0": probes.states, "X0": probes.terminal}
        inside = basis.H @ probes.costates + sum(basis.grams[name] @ parts[name] for name in wanted.weights)
        residual = pencil.A @ (basis.V @ probes.costates) - pencil.times_mass(basis.V @ inside)
        return self._split(
            probes, sum((wanted.weighted(name, basis.V @ parts[name]) for name in wanted.weights), residual)
        )

    def add(self, directions: Block) -> bool:
        return self._space.add(directions)

    def state(self) -> State:
        return self._space.state() | {"states": self._taken}

    def restore(self, state: State) -> None:
        """The space of states is grown again, which takes solves but no small equations."""
        self._least_states = state["states"]
        self._space.restore(state)
