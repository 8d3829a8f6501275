"""Projection for the gain alone, as a method. Users ask for it by `gain_only`."""

from __future__ import annotations

from dataclasses import dataclass

from hpclr.equations.base import Form
from hpclr.equations.terms import Noise
from hpclr.methods.base import Method, Run, Task
from hpclr.methods.fallback import Fallback
from hpclr.methods.projection.gain.run import GainRun
from hpclr.methods.projection.method import MOST_COLUMNS, Dense


def applies_to(form: Form) -> bool:
    """Collective. To a regulator with constant coefficients and no noise."""
    is_plain = form.feedback and not form.depends_on_time and not any(isinstance(term, Noise) for term in form.terms)
    return bool(is_plain and form.left.propagator is None)


@dataclass(frozen=True, kw_only=True)
class GainProjection(Method):
    max_basis: int | None = None
    name = "gain-projection"

    def start(self, task: Task) -> Run:
        return GainRun(task, self._most(task))

    def _most(self, task: Task) -> int:
        return min(self.max_basis or task.most_columns(3, MOST_COLUMNS), task.form.shape[0])


@dataclass(frozen=True, kw_only=True)
class GainProjectionThenDense(GainProjection):
    """As `ProjectionThenDense`."""

    def start(self, task: Task) -> Run:
        return Fallback(task, lambda: GainRun(task, self._most(task)), Dense())
