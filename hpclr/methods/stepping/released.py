"""Read the states in checkpoints of the first two releases, whose adaptive steps had units of their own."""

from __future__ import annotations

import numpy as np

from hpclr.equations.coefficients import scaled_factor
from hpclr.equations.side import Side
from hpclr.equations.task import Task
from hpclr.equations.terms import Quadratic, Source
from hpclr.linalg.lowrank import LowRank
from hpclr.solves.metric import Metric
from hpclr.units.units import Scaling, Units


def from_own_units(task: Task, X: LowRank) -> LowRank:
    """Collective. Such a checkpoint is resumed in the user's units."""
    left = _units(task, task.form.left)
    return Scaling(left, left if task.form.right is task.form.left else _units(task, task.form.right)).results([X])[0]


def _units(task: Task, side: Side) -> Units:
    form, t0 = task.form, task.start
    sinks = [scaled_factor(P) for P in form.coefficients(Quadratic, t0) if isinstance(P, LowRank)]
    sources = [scaled_factor(Q) for Q in form.coefficients(Source, t0) if isinstance(Q, LowRank) and sinks]
    weights = Metric(side.pencil(t0), *sources[:1], *sinks[: len(sources)]).weights if side.is_assembled(t0) else None
    if weights is not None:
        largest, inverse_smallest = form.team.max([weights.max(initial=0), (1 / weights).max(initial=0)])
        if largest * inverse_smallest >= 100:
            factors = 2.0 ** np.round(np.log2(weights * inverse_smallest))
            return Units(factors, 1 / factors, False)
    return Units.plain(side.layout)
