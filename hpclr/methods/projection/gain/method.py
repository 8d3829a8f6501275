"""Projection for the gain alone, as a method. Users ask for it by `gain_only`."""

from __future__ import annotations

from dataclasses import dataclass

from hpclr.equations.base import Form
from hpclr.equations.terms import Noise
from hpclr.errors import ConvergenceError
from hpclr.methods.base import Method, Run, Step, Task
from hpclr.methods.projection.cost import Expenses
from hpclr.methods.projection.gain.run import GainRun
from hpclr.methods.projection.method import MOST_COLUMNS, Dense
from hpclr.methods.projection.whole_space import WholeSpace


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
        return _ThenDense(task, self._most(task))


class _ThenDense(GainRun):
    def __init__(self, task: Task, most: int) -> None:
        super().__init__(task, most)
        self._expenses = Expenses(self._problem, task.span)

    def advance(self, index: int) -> Step:
        try:
            step = super().advance(index)
            self._expenses.add_round(step.rank)
            forecast = self._team.agree(self._judge.convergence.forecast())
            if not self.failure and (self.output(0) or not self._expenses.dense_is_cheaper(0, forecast)):
                return step
        except ConvergenceError:
            pass
        reason = "projection failed, or its basis was heading for d"
        self.news.append(f"going over to the dense route: {reason}")
        result, self.cost = WholeSpace(self.task).solve(None), None
        result.details |= {"method": Dense.name, "reason": reason}
        return self._conclude(result, self.form.shape[0])
