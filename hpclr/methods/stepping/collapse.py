"""What to tell the user when the step size collapses: a blow-up is named only if the norms show one."""

from __future__ import annotations

from hpclr.equations.base import Form
from hpclr.errors import ConvergenceError

RECENT = 1e8  # in shortest steps: so long before the collapse, an escaping solution was still far from its pole
ENORMOUS_GROWTH = 1e3  # since then; a norm like 1 / (t* − t) grows by some 1e7, and its square root by 3e3
NEAR_OVERFLOW = 1e100  # from here on, a product of X with itself and a coefficient may overflow


class Collapse(ConvergenceError):
    """No step is short enough to be accepted."""


def physical_time(form: Form, t: float) -> float:
    """The regulator's equation runs in the time s = −t."""
    return 0.0 - t if form.name == "lqr" else t


def collapse(form: Form, norms: list[tuple[float, float]], shortest: float, is_finite: bool) -> Collapse:
    """`norms` holds (t, ‖X‖) for the accepted steps, and `is_finite` whether the last attempt gave a result at all."""
    t, norm = norms[-1]
    now = f"t = {physical_time(form, t):.9g}"
    nonzero = [entry for entry in norms if entry[1] > 0] or norms
    recent = [entry for entry in nonzero if entry[0] <= t - RECENT * shortest] or nonzero[:1]

    def growth_since(then: float, before: float) -> str:
        return f"‖X‖ grew from {before:.1e} at t = {physical_time(form, then):.9g} to {norm:.1e} at {now}"

    if norm > ENORMOUS_GROWTH * recent[-1][1]:
        return Collapse(
            f"the solution blows up near t = {physical_time(form, t):.6g}: {growth_since(*recent[-1])}, "
            "where the step size collapsed"
        )
    if norm > max(NEAR_OVERFLOW, ENORMOUS_GROWTH * nonzero[0][1]):
        return Collapse(f"the solution blew up: {growth_since(*nonzero[0])}, and the next step overflows")
    if is_finite:
        finding, advice = "miss the tolerance", "check G and the coefficients for a jump or a singularity there"
    else:
        finding, advice = "are unstable or not finite", "check that G and the coefficients are finite there"
    return Collapse(
        f"the step size collapsed at {now}, where ‖X‖ = {norm:.1e}: steps down to {shortest:.0e} {finding}; "
        f"{advice}, and that G is not too stiff"
    )
