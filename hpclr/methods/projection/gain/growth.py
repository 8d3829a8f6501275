"""Grow the basis on two sides: along the states that the input reaches, and along the gain that they cause.

The error of the gain is a product of the two sides' residuals, so each round serves both. run.py has the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpclr.equations.task import Task
from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.linalg.block import Block, columns, join, random_block, width
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.gain.probes import Probes
from hpclr.methods.projection.gain.problem import GainProblem
from hpclr.methods.projection.gain.states import States
from hpclr.methods.projection.growth import START_DEFLATION
from hpclr.solves.iterative import DirectionSolver, direction_solver

GROWTH = 0.15  # of the basis in a round, by corrections to the gain
LEAST_GROWTH, LEAST_PER_INPUT = 8, 2  # columns; with fewer, the change would say little about the error
CHOICE = 1.5  # corrections that are computed for each one that is kept
FAINT = 1e-3  # a direction below this share of the strongest is left for a later round


class GainGrowth:
    """Collective, as are all methods."""

    def __init__(self, task: Task, problem: GainProblem, most: int) -> None:
        self._problem, self._horizon, pencil = problem, task.span, problem.pencil
        self.basis = problem.basis(most)
        self._states = States(task, join([problem.B, problem.observed]), most)
        is_symmetric = pencil.A.symmetric and (pencil.mass is None or pencil.mass.E.symmetric)
        self.solver = self._states.solver if is_symmetric else direction_solver(pencil, SLOTS)
        self._least_states = 0
        self.is_exhausted = False

    @property
    def poles(self) -> list[complex]:
        """Both sides have the same spectrum."""
        return self._states.solver.poles or self.basis.V.layout.team.agree(
            outer_poles(self._problem.pencil.radius, self._horizon)
        )

    def grow(self, probes: Callable[[list[complex], int], Probes] | None) -> None:
        """One round. `probes(poles, count)` draws them from the last solution, if that was in the present basis."""
        basis, before, is_first = self.basis, self.basis.size, not self._states.size
        if is_first:
            self._start()
        else:
            if probes:
                most = max(LEAST_PER_INPUT * width(self._problem.B), LEAST_GROWTH, int(GROWTH * before))
                self._add_corrections(probes(self.poles, math.ceil(CHOICE * most / len(self.poles))), most)
            self._add_states()
        self.is_exhausted = basis.size >= basis.most or (basis.size == before and bool(probes))

    def add(self, directions: Block) -> None:
        self.basis.extend(directions, START_DEFLATION)

    def _start(self) -> None:
        self.basis.extend(self._problem.start(), START_DEFLATION)
        if not self.basis.size:  # B is zero, and so is the gain, in any basis
            self.basis.extend(random_block(self._problem.layout, 1))
        for _ in range(2):  # the ladder of poles is complete after the second round
            self._add_states()
        while self._states.size < self._least_states and self._add_states():
            pass

    def _add_states(self) -> bool:
        """Whether there were more."""
        states = self._states.grow()
        self.basis.extend(self._problem.as_directions(states), START_DEFLATION)
        return width(states) > 0

    def _add_corrections(self, probes: Probes, most: int) -> None:
        """Up to `most` of the strongest corrections to the gain."""
        metric = self._problem.metric
        corrections = join(self.solver.solve(self.poles, self._split(probes.bands, self._gain_residual(probes))))
        directions, _ = dominant_range(metric.scaled(self.basis.outside(corrections)), rtol=FAINT)
        self.basis.extend(metric.scaled(columns(directions, slice(most)), -1))

    def gain_error(self, probes: Probes) -> float:
        """The norm of the correction to the gain that the residuals of both sides ask for."""
        problem, basis = self._problem, self.basis
        residuals = self._split(probes.bands, self._state_residual(probes.states))
        states = self._damped(self._states.solver, residuals, probes.decay)
        sources = [
            join([residual, problem.weighted("Q", basis.outside(problem.as_directions(x)))])
            for residual, x in zip(self._split(probes.bands, self._gain_residual(probes)), states, strict=True)
        ]
        return problem.pencil.times_mass(join(self._damped(self.solver, sources, probes.decay))).norm()

    def _damped(self, solver: DirectionSolver, sources: list[Block], decay: float) -> list[Block]:
        """Solves with the open loop, each cut to the size that it could have in a closed loop with this `decay`."""
        mass, poles, results = self._problem.pencil.mass, self.poles, []
        for pole, source, x in zip(poles, sources, solver.solve(poles, sources), strict=True):
            size = ((mass.E if solver is self.solver else mass.E.T) @ x if mass else x).norm() * (pole.real + decay)
            results.append(x * min(source.norm() / size, 1.0) if size else x)
        return results

    def _split(self, bands: np.ndarray, block: Block) -> list[Block]:
        return [columns(block, bands == band) for band in range(len(self.poles))]

    def _state_residual(self, states: np.ndarray) -> Block:
        """Âᵀ M V ζ − M V Hᵀ ζ."""
        problem, V = self._problem, self.basis.V
        return problem.moved(problem.pencil, V @ states) - problem.metric @ (V @ (self.basis.H.T @ states))

    def _gain_residual(self, probes: Probes) -> Block:
        """E times the part of Â V Y ζ + Q M V ζ, and of the terminal value's pull, that the basis lacks."""
        problem, basis = self._problem, self.basis
        parts = {"Q": probes.states, "X0": probes.terminal}
        inside = basis.H @ probes.costates + sum(basis.grams[name] @ parts[name] for name in problem.weights)
        residual = problem.pencil.A @ (basis.V @ probes.costates) - problem.pencil.times_mass(basis.V @ inside)
        for name in problem.weights:
            residual = residual + problem.weighted(name, basis.V @ parts[name])
        return residual

    def release(self) -> None:
        """Free the factorisations."""
        del self.solver, self._states

    def state(self) -> dict[str, Any]:
        return {"V": self.basis.V, "states": self._states.size}

    def restore(self, state: dict[str, Any]) -> None:
        """The space of states is grown again, which takes solves but no small equations."""
        self._least_states = state["states"]
        self.basis.restore(state["V"])
