"""The basis where Q or X0 is not of low rank.

The sensors see only the states of a Krylov space of Aᵀ and Cᵀ. So the mean and the likelihood need Q and X0 only in
their products with that space, and the states that those products drive. Each round takes random samples of both.
"""

from __future__ import annotations

import numpy as np

from hpclr.equations.transfer import Ports
from hpclr.krylov.basis import START_DEFLATION
from hpclr.krylov.poles import responses
from hpclr.linalg.block import columns, join, zeros
from hpclr.linalg.qr import dominant_range
from hpclr.methods.filtering.small_model import Filter
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent
from hpclr.methods.transfer.sides import BothSides


class WideSides(BothSides):
    """Collective, as are all methods."""

    def __init__(self, problem: Filter, most: int) -> None:
        self._problem, self._known = problem, join([problem.B, problem.x0])
        super().__init__(problem.task, Ports(zeros(problem.x0.layout), problem.sensor_range(most), []), most)
        self.basis.extend(self._known, START_DEFLATION)

    def grow(self, iterate: Iterate, worst: float) -> Extent:
        before = self.basis.size
        super().grow(iterate, worst)
        if not self.basis.is_whole:
            self._follow_the_noise(max(self.basis.size - before, before // 20, 1))
        return Extent.after_round(self.basis, self.basis.size >= self.basis.most, self.basis.size == before)

    def _follow_the_noise(self, count: int) -> None:
        basis, pencil, problem, team = self.basis, self.pencil, self._problem, self._team
        span = problem.task.span
        seen = team.on_root(responses, basis.H.T, basis.inner(self._ports.outputs), span, count)
        costates = basis.metric @ (basis.V @ seen)
        products = [matrix @ costates for matrix in (problem.noise, problem.X0)]
        for product in products:
            basis.extend(product)
        drivers = np.hstack([_evened(basis.coordinates(block)) for block in (*products, self._known)])
        y = team.on_root(responses, basis.H, drivers, span, 2 * count)
        rows = pencil.A @ (basis.V @ y) - pencil.times_mass(basis.V @ (basis.H @ y))
        poles = self.solver.poles
        solved = join(self.solver.solve(poles, [rows] * len(poles)))
        leading = dominant_range(basis.metric.scaled(basis.outside(solved)))[0]
        basis.extend(basis.metric.scaled(columns(leading, slice(2 * count)), -1))


def _evened(coordinates: np.ndarray) -> np.ndarray:
    return coordinates / (np.linalg.norm(coordinates) or 1)
