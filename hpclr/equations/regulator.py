"""The two Riccati equations with a gain: the regulator, which runs forward in the time s = −t, and the filter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpclr.equations.aliases import DynamicsLike, ValueLike
from hpclr.equations.base import Form
from hpclr.equations.coefficients import Chain, Coefficient
from hpclr.equations.control import Feedback, Weights, checked_weights, reduced_weight, small_weight, weighted_square
from hpclr.equations.definite import Signs
from hpclr.equations.descriptor import warn_of_direct_noise
from hpclr.equations.functions import of_time
from hpclr.equations.kinds import Equation, noise_terms, source_term
from hpclr.equations.outputs import Outputs
from hpclr.equations.side import Side
from hpclr.equations.terms import Drift, Quadratic, Term
from hpclr.errors import InputError
from hpclr.linalg.block import LinearMap, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import MatrixLike, is_function_of_time
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Comm
from hpclr.small.matrices import symmetric_part

WEIGHT_NAMES = ("B", "C", "Q", "R", "cross")
CANCELLED = 1e-14  # an output's weight counts as zero if the feedthrough reduces it by this factor


@dataclass(frozen=True, kw_only=True)
class Objective(Feedback):
    """A regulator's feedback, outputs and reference. The `weights` include what the feedthrough D adds to the cost."""

    outputs: Coefficient[Outputs]
    reference: Coefficient[np.ndarray] | None

    def with_weights(self, weights: Coefficient[Weights]) -> Objective:
        outputs = Coefficient(lambda outputs, w: outputs.with_direct(w.direct), self.outputs, weights)
        return replace(self, weights=weights, outputs=outputs)


class Regulator(Equation):
    """−Eᵀ X' E = Aᵀ X E + Eᵀ X A + Cᵀ Q C − (Eᵀ X B + S) R⁻¹ (Eᵀ X B + S)ᵀ + Σ Nᵀ X N, back from X(T).

    A feedthrough D adds Cᵀ Q D to S and Dᵀ Q D to R.
    """

    _direction = -1

    def __init__(
        self,
        A: DynamicsLike,
        weights: tuple[object, ...],
        E: MatrixLike | None,
        terminal: ValueLike | None,
        noise: object,
        comm: Comm,
        gain_only: bool = False,
        D: object = None,
        reference: object = None,
    ) -> None:
        super().__init__(A, E, terminal, comm)
        self._weights = [of_time(*given, -1, is_square=False) for given in zip(weights, WEIGHT_NAMES, strict=True)]
        self._D, self._reference = of_time(D, "D", -1, False), of_time(reference, "the reference", -1, False)
        self._noise, self._gain_only = noise, bool(gain_only)

    def form(self, t0: float) -> Form:
        side = self._side(t0)
        layout, signs = side.layout, Signs(side.layout)
        B, C, Q, R, S = self._weights
        outputs = Coefficient(lambda *values: Outputs(layout, *values), C, Q, self._D)
        weights = Coefficient(lambda *values: _weights(layout, *values), B, outputs, R, S)
        D = outputs(t0).feedthrough(width(weights(t0).B))
        has_feedthrough = D is not None and (D.any() or is_function_of_time(self._D))
        if S is None and not has_feedthrough:
            source = Coefficient(lambda outputs: outputs.state_weight, outputs)
        elif S is None and outputs(t0).thin:
            source = Coefficient(_weight_beyond_feedthrough, outputs, weights)
        else:
            source = Coefficient(reduced_weight, weights)
        terms = [*noise_terms(self._noise, side, dual=True), *_riccati_terms(source, weights, side, signs)]
        if S is not None or has_feedthrough:
            terms.append(Drift(Coefficient(lambda w: LowRank(side.solve_mass(w.S), -w.R_inverse, w.B), weights)))
        elif D is not None:  # system objects come with D = 0
            weights = Coefficient(lambda w: replace(w, S=None), weights)
        reference = None if self._reference is None else Coefficient(outputs(t0).reference, self._reference)
        objective = Objective(side, weights, self._gain_only, outputs=outputs, reference=reference)
        return Form("lqr", side, side, terms, self._X0, True, signs, objective)


class Filter(Equation):
    """E X' Eᵀ = A X Eᵀ + E X Aᵀ + B Q Bᵀ − E X Cᵀ R⁻¹ C X Eᵀ + Σ N X Nᵀ, whose gain is E X Cᵀ R⁻¹."""

    def __init__(
        self,
        A: DynamicsLike,
        weights: tuple[object, ...],
        E: MatrixLike | None,
        X0: ValueLike | None,
        noise: object,
        comm: Comm,
        gain_only: bool = False,
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._weights = [of_time(*given, is_square=False) for given in zip(weights, WEIGHT_NAMES, strict=False)]
        self._noise, self._gain_only = noise, bool(gain_only)

    def form(self, t0: float) -> Form:
        side = self._side(t0)
        layout, signs = side.layout, Signs(side.layout)
        B, C, Q, R = self._weights
        if C is None:
            raise InputError("the matrix C is missing: a filter needs measurements")
        source = Coefficient(lambda B, Q: weighted_square(B, Q, "BQ", layout, transposed=False), B, Q)

        def sensors(C: object, source: LinearMap, R: object) -> Weights:
            square = weighted_square(C, None, "CR", layout, transposed=True)
            assert isinstance(square, LowRank | Chain)
            tall = square.U if isinstance(square, LowRank) else square.factors[0]
            return checked_weights(layout, tall, source, R, None)

        weights = Coefficient(sensors, C, source, R)
        terms = [*noise_terms(self._noise, side), *_riccati_terms(source, weights, side, signs)]
        if side.singular:
            warn_of_direct_noise(weights(t0), side.singular)
        return Form("kalman", side, side, terms, self._X0, True, signs, Feedback(side, weights, self._gain_only))


def _riccati_terms(
    source: Coefficient[LinearMap], weights: Coefficient[Weights], side: Side, signs: Signs
) -> list[Term]:
    quadratic = Coefficient(lambda w: signs.watch(LowRank(w.B, w.R_inverse)), weights)
    return [source_term(source, signs.watch, side, side), Quadratic(quadratic)]


def _weights(layout: Layout, B: object, outputs: Outputs, R: object, S: object) -> Weights:
    if not outputs.has_feedthrough:
        return checked_weights(layout, B, outputs.state_weight, R, S)
    plain = checked_weights(layout, B, outputs.state_weight, None, S)  # R alone may be singular
    D = outputs.feedthrough(width(plain.B))
    assert D is not None
    QD = outputs.weighted(D)
    total = layout.team.on_root(small_weight, R, "R", width(plain.B)) + symmetric_part(D.T @ QD)
    cross = outputs.spread(QD) if plain.S is None else plain.S + outputs.spread(QD)
    try:
        return checked_weights(layout, plain.B, plain.Q, total, cross)
    except InputError:
        raise InputError("R + Dᵀ Q D is singular, but its inverse is needed") from None


def _weight_beyond_feedthrough(outputs: Outputs, weights: Weights) -> LowRank:
    """Cᵀ Q C − S R⁻¹ Sᵀ for S = Cᵀ Q D. An output that u can cancel at no cost gets a weight of exactly zero."""
    assert outputs.thin
    factor, Q = outputs.thin.U, outputs.thin.S

    def core() -> np.ndarray:
        scale = np.sqrt(np.where(np.diag(Q) != 0, np.abs(np.diag(Q)), 1.0))[:, None]
        values, vectors = np.linalg.eigh((Q - QD @ weights.R_inverse @ QD.T) / scale / scale.T)
        values[np.abs(values) < CANCELLED] = 0
        return symmetric_part(scale * vectors * values @ (scale * vectors).T)

    QD = Q @ outputs.feedthrough(len(weights.R))
    return LowRank(factor, factor.layout.team.on_root(core))
