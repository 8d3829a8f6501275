"""Which method runs: the user's, that of `Auto`, or the one for the gain alone."""

from __future__ import annotations

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.methods.backward_euler.method import BackwardEuler
from hpclr.methods.base import Method
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.projection.gain.method import (
    GainProjection,
    GainProjectionThenCollocation,
    GainProjectionThenDense,
    applies_to,
)
from hpclr.methods.projection.method import Dense, Projection
from hpclr.methods.projection.problem import obstacle
from hpclr.routing.auto import ALWAYS_DENSE, ALWAYS_WHOLE, WIDE_SOURCE, Auto, has_data_of_low_rank, may_be_dense
from hpclr.routing.rank import HIGH_RANK, is_of_high_rank
from hpclr.storage.checkpoint import Checkpoint, stored_method


def choose(given: Method | Auto | None, task: Task, checkpoint: Checkpoint | None) -> tuple[Method, str]:
    """Collective. The method and, unless the user has named it, the reason."""
    form = task.form
    is_asked = bool(form.feedback and form.feedback.gain_only)
    resumed = stored_method(checkpoint, form.team)
    if isinstance(given, Projection) and is_asked and applies_to(task) and resumed != Projection.name:
        return GainProjection(max_basis=given.max_basis), ""
    if isinstance(given, Method):
        _require_support(given, form)
        return given, ""
    auto = given or Auto()
    if applies_to(task):
        if resumed == GainProjection.name:
            return _for_the_gain(task), "it wrote the checkpoint"
        if not (resumed or auto.steps) and (reason := _why_the_gain_alone(task, auto, is_asked)):
            return _for_the_gain(task), reason
    method, reason = auto.choose(task, resumed)
    is_wide = reason == WIDE_SOURCE or (isinstance(method, Collocation) and reason.endswith("not of low rank"))
    if is_wide and is_of_high_rank(task):
        reason += f"; X seems to need a rank above {HIGH_RANK}, so expect a long run that may miss the tolerance"
    return method, reason


def _why_the_gain_alone(task: Task, auto: Auto, is_asked: bool) -> str:
    """Collective. Nothing if X is to be computed."""
    is_general = bool(obstacle(task.form))
    if task.form.dimension <= (ALWAYS_WHOLE if is_general else ALWAYS_DENSE):
        return ""
    if is_general and has_data_of_low_rank(task):  # X then takes a narrower basis than the gain alone
        return ""
    if is_asked:
        return "only the gain is asked for"
    if auto.max_rank or may_be_dense(task) or not is_of_high_rank(task):
        return ""
    return "X is not of low rank and too large to be dense, so only the gain is computed"


def _for_the_gain(task: Task) -> Method:
    """Collective. With the reserve that X would have, if that is of any use."""
    form = task.form
    if may_be_dense(task) and not (form.left.singular and form.depends_on_time):
        return GainProjectionThenDense()
    may_step = obstacle(form) and task.span < np.inf and not form.left.singular
    return GainProjectionThenCollocation() if may_step and not is_of_high_rank(task) else GainProjection()


def _require_support(method: Method, form: Form) -> None:
    is_varying = isinstance(method, Dense) and form.depends_on_time
    if form.left.singular and (is_varying or isinstance(method, Collocation | BackwardEuler)):
        what = "a singular E" + " with coefficients that vary" * is_varying
        raise InputError(f"the method {method.name} does not support {what}; use auto, projection or strang")
