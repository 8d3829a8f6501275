"""Choose a method, and say why."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.krylov.poles import SLOTS
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.adi.method import ADIThenProjection, ADIThenProjectionThenDense, adi_obstacle
from hpclr.methods.base import Method
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.projection.method import (
    Dense,
    DenseThenCollocation,
    Projection,
    ProjectionThenCollocation,
    ProjectionThenDense,
)
from hpclr.methods.projection.problem import (
    NEGLIGIBLE,
    NO_TRANSPOSE,
    WIDEST,
    general_obstacle,
    has_transpose,
    obstacle,
    whole_identity,
)
from hpclr.methods.projection.whole_space import fits
from hpclr.methods.splitting.method import Strang
from hpclr.routing.rank import telling_times
from hpclr.solves.backends import PREFIX
from hpclr.solves.choice import Choice
from hpclr.solves.second_order import SecondOrder
from hpclr.solves.shifted import solver_is_named

ALWAYS_DENSE = 160  # up to this d, the dense route takes less than the first rounds of projection
LARGEST_DENSE = 3300  # and here it takes some minutes
ALWAYS_WHOLE, LARGEST_WHOLE = 40, 200  # the same two, where the small equation needs time steps
MOST_PHASE = 150.0  # radians; projection must step through each, while collocation takes A exactly
DECAYED = 10.0  # powers of e
COLUMNS_PER_SOURCE = 20  # of a basis, even for diffusion
SMALL_BASIS = 1e-8  # down to this tolerance, diffusion needs so few columns that its small equation costs little
WIDE_SOURCE = "Q is not of low rank"


@dataclass(frozen=True)
class Auto:
    """The command line's `--steps` and `--rank` can narrow the choice."""

    steps: int | None = None
    max_rank: int | None = None

    def choose(self, task: Task, resumed: str = "") -> tuple[Method, str]:
        """Collective. `resumed` names the method of a checkpoint, which goes on whatever would be chosen today."""
        form, steps, max_rank = task.form, self.steps, self.max_rank
        is_steady, size = task.span == np.inf, form.dimension
        if (form.left.propagator or form.right.propagator) and not is_steady:
            return Strang(steps=steps, max_rank=max_rank), "A is known only by its propagator"
        in_time = Strang if form.left.singular else Collocation
        stepper = Projection(max_rank=max_rank) if is_steady else in_time(steps=steps, max_rank=max_rank)
        if is_steady and not form.symmetric:
            return stepper, "a steady state"
        if reason := general_obstacle(task) or ("a number of steps is given" if steps else ""):
            return stepper, reason
        if reason := obstacle(form):
            return self._with_noise_or_variation(task, resumed, reason)
        is_within_reach = may_be_dense(task)
        projection = (ProjectionThenDense if is_within_reach else Projection)(max_rank=max_rank)
        adi = (ADIThenProjectionThenDense if is_within_reach else ADIThenProjection)(max_rank=max_rank)
        for method in (projection, stepper, adi):
            if resumed == method.name:
                return method, "it wrote the checkpoint"
        by_cost = is_within_reach and not solver_is_named()
        if by_cost and size <= ALWAYS_DENSE:
            return Dense(max_rank=max_rank), "the coefficients are constant and d is small"
        if not has_transpose(form):
            return Dense(max_rank=max_rank) if is_within_reach and is_steady else stepper, NO_TRANSPOSE
        sources = [form.factors(Q, WIDEST) for Q in form.coefficients(Source, task.start)]
        is_wide = any(lost > NEGLIGIBLE for _, lost in sources)
        if is_within_reach:
            X0, lost = form.factors(form.X0, WIDEST)
            columns = X0.rank + sum(Q.rank for Q, _ in sources)
            if is_wide or lost > NEGLIGIBLE or (by_cost and COLUMNS_PER_SOURCE * columns > size):
                return Dense(max_rank=max_rank), "the rank of the data is not small beside d"
        if is_wide:
            return stepper, "a steady state" if is_steady else WIDE_SOURCE
        if not adi_obstacle(task) and _adi_is_faster(task):
            return adi, "a steady state, and Q has low rank"
        return projection, "the coefficients are constant and Q has low rank"

    def _with_noise_or_variation(self, task: Task, resumed: str, reason: str) -> tuple[Method, str]:
        form, max_rank, is_steady = task.form, self.max_rank, task.span == np.inf
        if form.left.singular:
            return Projection(max_rank=max_rank), f"{reason}, and E is singular"
        stepper = Collocation(max_rank=max_rank)
        dense = (Dense if is_steady else DenseThenCollocation)(max_rank=max_rank)
        projection = (Projection if is_steady else ProjectionThenCollocation)(max_rank=max_rank)
        for method in (stepper, dense, projection):
            if resumed == method.name:
                return method, "it wrote the checkpoint"
        if form.shape[0] <= ALWAYS_DENSE and not (is_steady or task.jumps) and _phase(task) > MOST_PHASE:
            return stepper, f"{reason}, and A oscillates fast"
        if form.shape[0] <= ALWAYS_WHOLE and not solver_is_named():
            return dense, f"{reason}, and d is small"
        if has_data_of_low_rank(task):
            return projection, f"{reason}, and the data have low rank"
        return (
            dense if may_be_dense(task) else projection if is_steady else stepper,
            f"{reason}, and the data are not of low rank",
        )


def may_be_dense(task: Task) -> bool:
    """Collective."""
    needs_steps = obstacle(task.form) and task.span < np.inf
    return task.form.dimension <= (LARGEST_WHOLE if needs_steps else LARGEST_DENSE) and fits(task)


def has_data_of_low_rank(task: Task) -> bool:
    """Collective."""
    data = [task.form.X0, *(Q for t in telling_times(task) for Q in task.form.coefficients(Source, t))]
    return not any(task.form.factors(matrix, WIDEST)[1] > NEGLIGIBLE for matrix in data)


def _adi_is_faster(task: Task) -> bool:
    """Collective. It takes up to twice the solves of projection, but has no small equation."""
    pencil = task.form.left.pencil(task.start)
    if task.residual:
        return True
    # ADI cuts X in its whole norm, which the algebraic unknowns of a singular E may rule.
    if task.form.left.singular or SecondOrder.of(pencil):
        return False
    assert isinstance(pencil.A, SparseMatrix)
    # ADI's solves are part of its answer, so none can be rough.
    if Choice(pencil.A, SLOTS, PREFIX).first == "multigrid":
        return False
    return not pencil.self_adjoint or task.rtol < SMALL_BASIS


def _phase(task: Task) -> float:
    """Collective. The most that a mode of a small A turns, at the start, before it has decayed or the span ends."""
    pencil = task.form.left.pencil(task.start)
    values = task.form.team.on_root(np.linalg.eigvals, (pencil @ whole_identity(pencil.layout)).gather())
    return float((np.abs(values.imag) / np.maximum(-values.real / DECAYED, 1 / task.span)).max())
