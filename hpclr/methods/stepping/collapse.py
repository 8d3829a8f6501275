"""What to tell the user when steps fail. A blow-up is named only if the norms show one."""

from __future__ import annotations

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.terms import Term
from hpclr.errors import ConvergenceError, Error, InputError
from hpclr.linalg.block import random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.small.matrices import frobenius

RECENT = 1e8  # in shortest steps: so long before the collapse, an escaping solution was still far from its pole
ENORMOUS_GROWTH = 1e3  # since then; a norm like 1 / (t* − t) grows by some 1e7, and its square root by 3e3
NEAR_OVERFLOW = 1e100  # from here on, a product of X with itself and a coefficient may overflow


class Collapse(ConvergenceError):
    """No step is short enough to be accepted."""


def physical_time(form: Form, t: float) -> float:
    """The regulator's equation runs in the time s = −t."""
    return 0.0 - t if form.name == "lqr" else t


def collapse(form: Form, norms: list[tuple[float, float]], shortest: float, is_finite: bool, fault: str = "") -> Error:
    """`norms` holds (t, ‖X‖) for the accepted steps, and `is_finite` whether the last attempt gave a result at all.

    `fault` says what was wrong with a value of the user's function in that attempt.
    """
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
    if fault:
        return InputError(fault)
    if is_finite:
        finding, advice = "miss the tolerance", "check G and the coefficients for a jump or a singularity there"
    else:
        finding, advice = "are unstable or not finite", "check that G and the coefficients are finite there"
    return Collapse(
        f"the step size collapsed at {now}, where ‖X‖ = {norm:.1e}: steps down to {shortest:.0e} {finding}; "
        f"{advice}, and that G is not too stiff"
    )


def unstable_step(form: Form, which: str, t: float, h: float, X: LowRank, fault: str) -> ConvergenceError:
    """Collective. The error for one of the user's equal steps, which has failed from X at the time t."""
    where = f"{which}, from t = {physical_time(form, t):.6g} and ‖X‖ = {frobenius(X.S):.1e}, is unstable or not finite"
    terms = [term for term in form.terms if term.depends_on_state]
    culprit = max(terms, key=lambda term: _rate(term, t + h / 2, X), default=None) if not fault else None
    cause = f": {fault}" if fault else f": it is too long for {culprit.name}" if culprit else ""
    return ConvergenceError(
        f"{where}{cause}; take more steps, or leave them to the tolerance, which also shows whether the solution "
        "exists that long"
    )


def _rate(term: Term, t: float, X: LowRank) -> float:
    """Collective. How much the term changes when a little noise is added to X. It is inf if that overflows."""
    left, right = random_block(X.U.layout, 2, seed=33), random_block(X.V.layout, 2, seed=34)
    noise = LowRank(left, None, None if X.V is X.U else right)
    try:
        moved = term.apply(t, X + noise * (1e-3 * (X.norm() or 1.0) / noise.norm()), right)
        return float(np.nan_to_num((moved - term.apply(t, X, right)).norm(), nan=np.inf))
    except ConvergenceError:
        return np.inf
