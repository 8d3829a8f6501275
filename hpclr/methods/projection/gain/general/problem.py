"""A regulator with noise or varying coefficients whose state weight and terminal value are known only by products."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hpclr.equations.task import Task
from hpclr.krylov.basis import Basis
from hpclr.linalg.block import Block, join, random_block, zeros
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.methods.projection.gain.problem import GainProblem, TwoSided
from hpclr.methods.projection.general.problem import GeneralProblem
from hpclr.small.general import GeneralRiccati, Series
from hpclr.small.matrices import symmetric_part

NORM_PROBES, NORM_SWEEPS = 2, 4  # of the power method, for the norm of a weight


class GeneralGainProblem(TwoSided, GeneralProblem):
    """Collective, as are all methods. The `weights` are the snapshots of Q, and then the terminal value."""

    def __init__(self, task: Task, observed: Block | None, smallness: float) -> None:
        super().__init__(task, task.form.shape[0], smallness)
        self.observed = observed or zeros(self.layout)
        [source] = self._sources
        self.source_names = [f"Q{index}" for index in range(len(source.snapshots))]
        self.weights = dict(zip(self.source_names, source.snapshots, strict=True)) | self._terminal_weight()
        self.largest_source = max(map(self._norm, self.source_names))
        self.terminal_norm = self._norm("X0") if "X0" in self.weights else 0.0
        self.input_times = [t - task.start for t in self._quadratic.times]  # B at these spans B at all times
        inputs = join([P.U for P in self._quadratic.snapshots])
        self.start = self._weighted_start = self._first_directions(inputs, [self.start])

    def factors(self, matrix: Any, name: str) -> LowRank:
        """No weight is factorised."""
        return zero(self.layout)

    def _norm(self, name: str) -> float:
        """In the metric."""
        x, size = random_block(self.layout, NORM_PROBES, seed=23), 0.0
        for _ in range(NORM_SWEEPS):
            x = self.metric.scaled(self._in_metric(name, self.metric.scaled(x * (1 / x.norm()), -1)), -1)
            if not (size := x.norm()):
                break
        return size

    def frozen(self, t: float) -> GainProblem:
        return GainProblem(self.form, t=t)

    def equation(self, basis: Basis) -> GeneralRiccati:
        Q = np.array([symmetric_part(basis.grams[name]) for name in self.source_names])
        Y0 = symmetric_part(basis.grams.get("X0", 0 * basis.H))
        return replace(super().equation(basis), Q=[Series(Q, self._sources[0].weights)], Y0=Y0)
