"""Projection for the gain alone, as a method. Users ask for it by `gain_only`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.equations.task import Task
from hpclr.methods.base import Method, Run
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.fallback import Fallback
from hpclr.methods.projection.gain.general.run import GeneralGainRun
from hpclr.methods.projection.gain.result import GainOnlyRun
from hpclr.methods.projection.gain.run import GainRun
from hpclr.methods.projection.method import MOST_COLUMNS, Dense, DenseThenCollocation
from hpclr.methods.projection.problem import general_obstacle, obstacle


def applies_to(task: Task) -> bool:
    """Collective. To a regulator or a filter that projection could serve if its weights had low rank."""
    return bool(task.form.feedback) and not general_obstacle(task)


@dataclass(frozen=True, kw_only=True)
class GainProjection(Method):
    max_basis: int | None = None
    name = "gain-projection"

    def start(self, task: Task) -> Run:
        return self._first(task)

    def _first(self, task: Task) -> GainOnlyRun:
        most = min(self.max_basis or task.most_columns(3, MOST_COLUMNS), task.form.shape[0])
        return GeneralGainRun(task, most) if obstacle(task.form) else GainRun(task, most)


@dataclass(frozen=True, kw_only=True)
class GainProjectionThenDense(GainProjection):
    """As `ProjectionThenDense`."""

    def start(self, task: Task) -> Run:
        may_step = obstacle(task.form) and task.span < np.inf
        return Fallback(task, lambda: self._first(task), DenseThenCollocation() if may_step else Dense())


@dataclass(frozen=True, kw_only=True)
class GainProjectionThenCollocation(GainProjection):
    """As `ProjectionThenCollocation`."""

    def start(self, task: Task) -> Run:
        return Fallback(task, lambda: self._first(task), Collocation())
