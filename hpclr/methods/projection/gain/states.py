"""The states that the input reaches: the Krylov space that projection would grow for the controllability Gramian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Coefficient
from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.krylov.poles import FrequencyResidual
from hpclr.linalg.block import Block, column_norms, columns
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.growth import Growth
from hpclr.methods.projection.problem import Problem
from hpclr.small.matrices import frobenius

POINTS = 30  # on the imaginary axis


class States:
    """Collective, as are all methods. For the system's own A and E, which the equation has transposed."""

    def __init__(self, task: Task, inputs: Block, most: int) -> None:
        left, self._horizon = task.form.left, task.span
        side = left.with_matrices(lambda A: A.T, left.mass and left.mass.T)
        norms = column_norms(inputs)
        start = columns(inputs, norms > 0) * (1 / norms[norms > 0])
        source = LowRank(side.mass.solve_once(start) if side.mass else start)
        form = Form("lyapunov", side, side, [Source(Coefficient(lambda: source))], None, symmetric=True)
        self._problem = Problem(replace(task, form=form), most)
        self._growth, self._convergence = Growth(self._problem, most, task.span), Convergence()
        self.solver = self._growth.solver

    @property
    def size(self) -> int:
        return self._growth.basis.size

    def grow(self) -> Block:
        """One round. Returns the new states."""
        basis, before = self._growth.basis, self.size
        self._growth.grow(self._convergence.is_slow)
        coupling, start = basis.coupling(self._growth.residual()), self._problem.start_in(basis)
        self._convergence.record(basis.V.layout.team.on_root(self._residual, basis.H, coupling, start), self.size)
        return columns(basis.V, slice(before, None))

    def _residual(self, H: np.ndarray, coupling: np.ndarray, start: np.ndarray) -> float:
        """Squared, as the Gramian's error is."""
        residual = FrequencyResidual(H, coupling, start)
        sizes = np.abs(residual.ritz_values) + 1e-300
        frequencies = np.geomspace(sizes.min(), sizes.max(), POINTS)
        return (residual.largest(1 / self._horizon + 1j * frequencies) / (frobenius(start) or 1.0)) ** 2
