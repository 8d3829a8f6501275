"""Choose a method, and say why."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.equations.terms import Source
from hpclr.methods.base import Method, Task
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.projection.method import Projection
from hpclr.methods.projection.problem import obstacle
from hpclr.methods.splitting.method import Strang

WIDEST_SOURCE = 64  # a Q that is given as a matrix counts as low-rank up to here


@dataclass(frozen=True)
class Auto:
    """The command line's `--steps` and `--rank` can narrow the choice."""

    steps: int | None = None
    max_rank: int | None = None

    def choose(self, task: Task) -> tuple[Method, str]:
        """Collective."""
        form, steps, max_rank = task.form, self.steps, self.max_rank
        if task.span == np.inf:
            return Projection(max_rank=max_rank), "a steady state"
        if form.left.propagator or form.right.propagator:
            return Strang(steps=steps, max_rank=max_rank), "A is known only by its propagator"
        reason = obstacle(form) or ("a number of steps is given" if steps else "")
        for Q in [] if reason else form.coefficients(Source, task.start):
            if form.factors(Q, WIDEST_SOURCE)[1] > 1e-13:
                reason = "Q is not of low rank"
        if reason:
            return Collocation(steps=steps, max_rank=max_rank), reason
        return Projection(max_rank=max_rank), "the coefficients are constant and Q has low rank"
