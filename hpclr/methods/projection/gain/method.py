"""Projection for the gain alone, as a method. Users ask for it by `gain_only`."""

from __future__ import annotations

from dataclasses import dataclass

from hpclr.equations.base import Form
from hpclr.equations.terms import Noise
from hpclr.methods.base import Method, Run, Task
from hpclr.methods.projection.gain.run import GainRun
from hpclr.methods.projection.method import MOST_COLUMNS


def applies_to(form: Form) -> bool:
    """Collective. To a regulator with constant, assembled coefficients and no noise."""
    is_plain = form.feedback and not form.depends_on_time and not any(isinstance(term, Noise) for term in form.terms)
    return bool(is_plain and form.left.is_assembled(0))


@dataclass(frozen=True, kw_only=True)
class GainProjection(Method):
    max_basis: int | None = None
    name = "gain-projection"

    def start(self, task: Task) -> Run:
        return GainRun(task, min(self.max_basis or task.most_columns(2, MOST_COLUMNS), task.form.shape[0]))
