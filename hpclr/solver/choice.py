"""Which method runs: the user's, that of `Auto`, or the one for the gain alone."""

from __future__ import annotations

from hpclr.equations.base import Form
from hpclr.errors import InputError
from hpclr.methods.backward_euler.method import BackwardEuler
from hpclr.methods.base import Method, Task
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.projection.gain.method import GainProjection, GainProjectionThenDense, applies_to
from hpclr.methods.projection.method import Dense, Projection
from hpclr.methods.projection.whole_space import fits
from hpclr.solver.auto import ALWAYS_DENSE, LARGEST_DENSE, WIDE_SOURCE, Auto
from hpclr.solver.checkpoint import Checkpoint, stored_method
from hpclr.solver.rank import HIGH_RANK, is_of_high_rank


def choose(given: Method | Auto | None, task: Task, checkpoint: Checkpoint | None) -> tuple[Method, str]:
    """Collective. The method and, unless the user has named it, the reason."""
    form = task.form
    is_asked = bool(form.feedback and form.feedback.gain_only)
    if isinstance(given, Projection) and is_asked and applies_to(form):
        return GainProjection(max_basis=given.max_basis), ""
    if isinstance(given, Method):
        _require_support(given, form)
        return given, ""
    auto, resumed, size = given or Auto(), stored_method(checkpoint, form.team), form.dimension
    may_be_dense = size <= LARGEST_DENSE and fits(task)
    for_the_gain = GainProjectionThenDense() if may_be_dense else GainProjection()
    if resumed == GainProjection.name and applies_to(form):
        return for_the_gain, "it wrote the checkpoint"
    if not (resumed or auto.steps) and size > ALWAYS_DENSE and applies_to(form):
        if is_asked:
            return for_the_gain, "only the gain is asked for"
        if not (auto.max_rank or may_be_dense) and is_of_high_rank(task):
            return for_the_gain, "X is not of low rank and too large to be dense, so only the gain is computed"
    method, reason = auto.choose(task, resumed)
    is_wide = reason == WIDE_SOURCE or (isinstance(method, Collocation) and reason.endswith("not of low rank"))
    if is_wide and is_of_high_rank(task):
        if is_asked and not (resumed or auto.max_rank or applies_to(form)):
            raise InputError(
                "the gain alone needs constant coefficients and no noise, and X, from which it would otherwise come, "
                f"seems to need a rank above {HIGH_RANK}; weight fewer outputs, or ask for collocation and expect hours"
            )
        reason += f"; X seems to need a rank above {HIGH_RANK}, so expect a long run that may miss the tolerance"
    return method, reason


def _require_support(method: Method, form: Form) -> None:
    is_varying = isinstance(method, Dense) and form.depends_on_time
    if form.left.singular and (is_varying or isinstance(method, Collocation | BackwardEuler)):
        what = "a singular E" + " with coefficients that vary" * is_varying
        raise InputError(f"the method {method.name} does not support {what}; use auto, projection or strang")
