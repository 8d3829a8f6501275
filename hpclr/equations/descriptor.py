"""An equation with a singular E, restricted to the finite deflating subspace. Its size stays d.

The state of a regulator is x + Z u, where x moves in that subspace and the constraints give Z. In terms of x, the cost
has the weights Q, S + Q Z and R + Zᵀ Q Z + Zᵀ S + Sᵀ Z. See Bender and Laub, IEEE Trans. Automat. Control 32 (1987).
"""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np

from hpclr.equations.coefficients import Coefficient
from hpclr.equations.control import Feedback, Weights, inverse_weight, reduced_weight
from hpclr.equations.definite import Signs
from hpclr.equations.side import InverseMass, Side, require_consistent, without_mass
from hpclr.equations.terms import Drift, Noise, Quadratic, Source, Term
from hpclr.errors import AccuracyWarning, InputError
from hpclr.linalg.block import Block, LinearMap, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Chain
from hpclr.small.matrices import symmetric_part
from hpclr.solves.descriptor.mass import SingularMass


def structure_line(mass: SingularMass) -> str:
    """Collective. Describe a descriptor system in one line: its index, and how many unknowns are free."""
    layout = mass.E.layout
    facts = [f"{mass.dimension:,} of {layout.size:,} unknowns are free"]
    if mass.hidden:
        facts.append(f"E has {mass.hidden:,} more null vector{'s' * (mass.hidden > 1)} than zero rows")
    if mass.pins:
        first = layout.team.max(np.flatnonzero(mass.pins.columns.is_pivot).max(initial=-layout.size) + layout.start)
        others = f" and {mass.pins.columns.number - 1:,} more" * (mass.pins.columns.number > 1)
        facts.append(f"unknown {int(first) + 1}{others} pinned to 0, as the equations leave a constant undetermined")
    return f"descriptor system of index {mass.index}: {'; '.join(facts)}"


def restricted_terms(
    name: str, side: Side, terms: list[Term], feedback: Feedback | None, signs: Signs
) -> tuple[list[Term], Feedback | None]:
    """Collective. Rewrite the terms of G and the feedback in the free states. Sources are multiplied by E⁻ already."""
    mass = side.singular
    if mass is None or name in ("semilinear", "sylvester"):
        raise InputError(
            f"E is singular, which is supported for Lyapunov, Riccati and LQR problems, but not for a {name} equation"
        )
    if any(isinstance(term, Noise) for term in terms):
        raise InputError("E is singular, and hpclr does not solve descriptor systems with noise terms")
    sources = [term for term in terms if isinstance(term, Source)]
    if feedback is None:
        sinks = [Coefficient(lambda P: _folded(P, mass), t.coefficient) for t in terms if isinstance(t, Quadratic)]
        return [*sources, *map(Quadratic, sinks)], None

    given = feedback.weights
    whole = Coefficient(lambda w: _with_feedthrough(w, mass.T, not given.constant), given) if name == "lqr" else given
    weights = Coefficient(lambda w: _folded_weights(w, mass), whole)
    feedback = feedback.with_weights(weights)
    quadratic = Quadratic(Coefficient(lambda w: signs.watch(LowRank(w.B, w.R_inverse)), weights))
    if not any(isinstance(term, Drift) for term in terms) and (
        name != "lqr" or (whole.constant and whole(0).S is None)
    ):
        return [*sources, quadratic], feedback
    if name == "lqr" and not (whole.constant and whole(0).S is given(0).S):
        reduced = Coefficient(lambda w: signs.watch(reduced_weight(w)), whole)
        sources = [Source(Coefficient(lambda Q: without_mass(Q, side, side, once=True), reduced))]
    drift = Drift(Coefficient(lambda w: LowRank(mass.solve(w.S), -w.R_inverse, w.B), weights))
    return [*sources, quadratic, drift], feedback


def _folded(P: LinearMap, mass: SingularMass) -> LinearMap:
    """The quadratic coefficient P, with the constrained unknowns that it reads expressed by the free ones."""
    require_consistent(P, mass.T)
    return LowRank(mass.E.T @ mass.T.solve(P.U), P.S) if isinstance(P, LowRank) else P


def _folded_weights(weights: Weights, mass: SingularMass) -> Weights:
    S = weights.S and mass.E @ mass.solve(weights.S)
    require_consistent(LowRank(weights.B), mass.T)
    return dataclasses.replace(weights, B=mass.E.T @ mass.T.solve(weights.B), S=S)


def _with_feedthrough(weights: Weights, system: SingularMass, always: bool) -> Weights:
    """The weights for x where the state is x + Z u. They get a cross weight if the cost depends on Z u, or `always`."""
    Q, S = weights.Q, weights.S
    if S is not None:
        require_consistent(LowRank(S), system.T)

    def seen(Z: Block) -> np.ndarray:
        by_Q = Q.S @ (Q.U.T @ Z) if isinstance(Q, LowRank) else (Q @ Z).local
        return by_Q if S is None else np.vstack([by_Q, S.T @ Z])

    Z, (order, hidden_order) = system.direct_response(weights.B, seen, lambda Z: Z.local)
    if order > 0:
        raise InputError(
            f"the output depends on {'the derivative' if order == 1 else f'derivatives up to order {order}'} of the "
            "input, through the constraints of the singular E, so no state feedback is optimal; leave that output or "
            "that input out"
        )
    weights = dataclasses.replace(weights, direct=Z, derivatives=max(hidden_order, 0))
    if order < 0 and not always:
        return weights
    cross = Q @ Z if S is None else Q @ Z + S
    R = symmetric_part(weights.R + Z.T @ cross + (0 if S is None else S.T @ Z))
    R_inverse = Z.layout.team.on_root(inverse_weight, R, "R, with the feedthrough of the constraints,")
    return dataclasses.replace(weights, R=R, R_inverse=R_inverse, S=cross)


def warn_of_direct_noise(weights: Weights, mass: SingularMass) -> None:
    """Collective. Warn if the constraints pass a filter's process noise (`weights.Q`) directly to its measurements."""
    noise = weights.Q @ random_block(mass.E.layout, 2, seed=37)
    _, [order] = mass.direct_response(noise, lambda Z: weights.B.T @ Z)
    if order >= 0 and noise.layout.team.rank == 0:
        message = (
            "process noise reaches the measurements directly, through the constraints of the singular E; X and the "
            "gain leave out that part, so the filter is not the optimal one"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=5)


def admissible_value(X0: LinearMap, name: str, mass: SingularMass, is_terminal: bool) -> LinearMap:
    """Collective. Project X₀ on the constraints, and warn if it breaks them; for a terminal value, if Eᵀ X E does."""
    if isinstance(X0, LowRank) and not X0.rank:
        return X0
    probe = random_block(mass.E.layout, 2, seed=33)
    sample = X0 @ (mass.E.T @ probe if is_terminal else probe)
    _warn_if(mass.is_broken_by(sample, algebraic=not is_terminal), name, sample)
    if isinstance(X0, LowRank):
        return LowRank(mass.solve_once(mass.E @ X0.U), X0.S)
    projector = Chain(InverseMass(mass), mass.E)
    return Chain(projector, X0, projector.T)


def admissible_state(x: Block, system: SingularMass, Z: Block | None) -> Block:
    """Collective. Project x₀ on the free states. Warn if it breaks the constraints, for every input u in x + Z u."""
    free, given = system.project(x), x
    if Z is not None:
        gram, overlaps = Z.T @ Z, Z.T @ (x - free)
        given = x - Z @ x.layout.team.on_root(lambda: np.linalg.lstsq(gram, overlaps, rcond=None)[0])
    _warn_if(system.is_broken_by(x) and system.is_broken_by(given), "x0", x)
    return free


def _warn_if(is_broken: bool, name: str, states: Block) -> None:
    if is_broken and states.layout.team.rank == 0:
        message = f"{name} breaks the constraints of the singular E, and was projected on them"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
