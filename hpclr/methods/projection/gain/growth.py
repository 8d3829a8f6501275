"""Grow the basis on two sides: along the states that the input reaches, and along the gain that they cause."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpclr.linalg.block import Block, columns, join, width
from hpclr.linalg.qr import dominant_range
from hpclr.methods.krylov.basis import AT_ONCE
from hpclr.methods.krylov.poles import SLOTS, greedy_poles, ladder, outer_poles
from hpclr.methods.projection.gain.probes import Probes
from hpclr.methods.projection.gain.problem import GainProblem
from hpclr.methods.projection.growth import LONGEST_WAIT, ROWS_PER_COLUMN, START_DEFLATION
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

FAINT = 1e-3  # a direction below this share of its side's strongest is left for a later round


class GainGrowth:
    """Collective, as are all methods."""

    def __init__(self, problem: GainProblem, most: int, horizon: float) -> None:
        self._problem, self._horizon, self._team = problem, horizon, problem.layout.team
        pencil, mass = problem.pencil, problem.pencil.mass
        self.basis = problem.basis(most)
        self.solver = self._state_solver = ShiftedSolver(pencil, SLOTS, exact=False)
        if not (pencil.A.symmetric and (mass is None or mass.E.symmetric)):
            self._state_solver = ShiftedSolver(Pencil(pencil.A.T, mass and mass.T), SLOTS, exact=False)
        self.poles: list[complex] = []
        self._adapted_at = 0

    @property
    def factorisations(self) -> int:
        return sum(solver.factorisations for solver in {self.solver, self._state_solver})

    def start(self) -> None:
        """Add the start block, and the first states. Those also show the slow end of the spectrum."""
        problem, basis = self._problem, self.basis
        basis.extend(problem.start(), START_DEFLATION)
        if not self.poles:
            outer = self._team.agree(outer_poles(problem.pencil.radius, self._horizon))
            basis.extend(self._as_directions(join(self._state_solver.solve(outer, [problem.B] * 2))))
            self.poles = self._team.on_root(
                lambda: ladder(outer, np.abs(np.linalg.eigvals(basis.H)).min(initial=np.inf))
            )

    def grow(self, probes: Probes, most: int) -> bool:
        """Add up to `most` of the strongest corrections on each side. Whether there was any."""
        basis, states = self.basis, probes.states
        if probes.observed.any():
            states = probes.observed + states / (np.linalg.norm(states) or 1.0)
        corrections = self._as_directions(join(self._state_corrections(probes.bands, states)))
        added = basis.extend(self._strongest(corrections, most))
        old = slice(len(probes.states))
        corrections = join(self.solver.solve(self.poles, self._split(probes.bands, self._gain_residual(probes, old))))
        return added + basis.extend(self._strongest(corrections, most)) > 0

    def gain_error(self, probes: Probes) -> float:
        """The norm of the correction to the gain that both residuals ask for."""
        problem, old = self._problem, slice(len(probes.states))
        states = [self._as_directions(x) for x in self._state_corrections(probes.bands, probes.states)]
        residuals = self._split(probes.bands, self._gain_residual(probes, old))
        sources = [
            join([residual, problem.weighted("Q", self.basis.outside(state))])
            for residual, state in zip(residuals, states, strict=True)
        ]
        return problem.pencil.times_mass(join(self.solver.solve(self.poles, sources))).norm()

    def _split(self, bands: np.ndarray, block: Block) -> list[Block]:
        return [columns(block, bands == band) for band in range(len(self.poles))]

    def _state_residual(self, states: np.ndarray) -> Block:
        """Âᵀ M V ζ − M V Hᵀ ζ."""
        pencil, metric, count = self._problem.pencil, self._problem.metric, states.shape[1]
        both = self.basis.V @ np.hstack([states, self.basis.H.T @ states])
        moved, kept = columns(both, slice(count)), columns(both, slice(count, None))
        return (pencil.A.T @ moved if metric.by_mass else pencil.transposed_times(metric @ moved)) - metric @ kept

    def _state_corrections(self, bands: np.ndarray, states: np.ndarray) -> list[Block]:
        return self._state_solver.solve(self.poles, self._split(bands, self._state_residual(states)))

    def _as_directions(self, x: Block) -> Block:
        """M⁻¹ Eᵀ x."""
        mass = self._problem.pencil.mass
        return x if self._problem.metric.by_mass else self._problem.from_state(mass.E.T @ x if mass else x)

    def _gain_residual(self, probes: Probes, old: slice) -> Block:
        """E times the part of Â V Y ζ + Q M V ζ, and of the terminal value's pull, that the basis lacks."""
        problem, basis = self._problem, self.basis
        parts = {"Q": probes.states, "X0": probes.terminal}
        inside = basis.H[:, old] @ probes.costates + sum(
            basis.grams[name][:, old] @ parts[name] for name in problem.weights
        )
        V = columns(basis.V, old)
        residual = problem.pencil.A @ (V @ probes.costates) - problem.pencil.times_mass(basis.V @ inside)
        for name in problem.weights:
            residual = residual + problem.weighted(name, V @ parts[name])
        return residual

    def _strongest(self, corrections: Block, most: int) -> Block:
        metric = self._problem.metric
        directions, _ = dominant_range(metric.scaled(self.basis.outside(corrections)), rtol=FAINT)
        return metric.scaled(columns(directions, slice(most)), -1)

    def adapt(self, probes: Probes, inputs: np.ndarray) -> None:
        """Move the poles to where the response of the states is worst, once the present ones have earned their cost."""
        problem, basis = self._problem, self.basis
        if basis.size - self._adapted_at < min(2 * problem.layout.size // ROWS_PER_COLUMN, LONGEST_WAIT):
            return
        directions = dominant_range(problem.metric.scaled(self._state_residual(probes.states), -1), rtol=FAINT)[0]
        tests = problem.metric.scaled(directions, -1)
        images = (
            basis.V.T @ (problem.pencil.A @ tests)
            if problem.metric.by_mass
            else basis.coordinates(problem.pencil @ tests)
        )
        coupling = (images - basis.H @ basis.coordinates(tests)).T
        self.poles = self._team.on_root(greedy_poles, basis.H.T, coupling, inputs, self._horizon, 2 * SLOTS)[:SLOTS]
        self._adapted_at = basis.size

    @property
    def has_adapted(self) -> bool:
        return self._adapted_at > 0

    def release(self) -> None:
        """Free the factorisations."""
        del self.solver, self._state_solver

    def state(self) -> dict[str, Any]:
        poles = [[pole.real, pole.imag] for pole in self.poles]
        return {"V": self.basis.V, "poles": poles, "adapted_at": self._adapted_at}

    def restore(self, state: dict[str, Any]) -> None:
        V = state["V"]
        if width(V) > self.basis.most:
            self.basis = self._problem.basis(width(V))
        for first in range(0, width(V), AT_ONCE):
            self.basis.append(columns(V, slice(first, first + AT_ONCE)))
        self.poles = [complex(real, imaginary) if imaginary else real for real, imaginary in state["poles"]]
        self._adapted_at = state["adapted_at"]
