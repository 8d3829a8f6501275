"""The two Riccati equations with a gain: the regulator, which runs forward in the time s = −t, and the filter."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpclr.equations.aliases import DynamicsLike, ValueLike
from hpclr.equations.base import Form, initial_value
from hpclr.equations.coefficients import Coefficient
from hpclr.equations.control import Feedback, Weights, checked_weights, reduced_weight, small_weight, tall_factor
from hpclr.equations.definite import Signs
from hpclr.equations.descriptor import warn_of_direct_noise
from hpclr.equations.functions import of_time, require_constant
from hpclr.equations.kinds import Equation, noise_matrices, source_term
from hpclr.equations.outputs import Outputs, sized
from hpclr.equations.side import FindUnits, Matrices, Side, plain_units, without_mass
from hpclr.equations.terms import Drift, Noise, Quadratic, Term
from hpclr.errors import InputError
from hpclr.linalg.block import LinearMap, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Chain, Diagonal, Difference
from hpclr.linalg.operators import MatrixLike, is_function_of_time
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Comm
from hpclr.small.matrices import symmetric_part
from hpclr.units.find import Terms
from hpclr.units.units import Scaling

WEIGHT_NAMES = ("B", "C", "Q", "R", "cross")
FINAL_FEEDTHROUGH = (
    "--terminal-Q weights y(T), which the input could set at no cost through the feedthrough D; "
    "leave out that weight or D"
)
CANCELLED = 1e-14  # an output's weight counts as zero if the feedthrough reduces it by this factor


@dataclass(frozen=True, kw_only=True)
class Objective(Feedback):
    """A regulator's feedback, outputs and reference. The `weights` include what the feedthrough D adds to the cost."""

    outputs: Coefficient[Outputs]
    reference: Coefficient[np.ndarray] | None
    final: Outputs | None = None  # y(T) with its weight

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
        terminal_Q: object = None,
    ) -> None:
        super().__init__(A, E, terminal, comm)
        self._weights = [of_time(*given, -1, is_square=False) for given in zip(weights, WEIGHT_NAMES, strict=True)]
        self._D, self._reference = of_time(D, "D", -1, False), of_time(reference, "the reference", -1, False)
        self._noise, self._gain_only, self._terminal_Q = noise, bool(gain_only), terminal_Q

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        matrices = self._matrices(t0)
        layout, (B, C, Q, R, S) = matrices.layout, self._weights
        outputs = Coefficient(lambda C, Q, D: Outputs(layout, C, Q, D, self._gain_only), C, Q, self._D)
        weights = Coefficient(lambda *values: _weights(layout, *values), B, outputs, R, S)
        D = outputs(t0).feedthrough(width(weights(t0).B))
        has_feedthrough = D is not None and bool(D.any() or is_function_of_time(self._D))
        if S is None and not has_feedthrough:
            source = Coefficient(lambda outputs: outputs.state_weight, outputs)
            weights = Coefficient(lambda w: replace(w, S=None), weights)  # system objects come with D = 0
        elif S is None and outputs(t0).thin:
            source = Coefficient(_weight_beyond_feedthrough, outputs, weights)
        else:
            source = Coefficient(reduced_weight, weights)
        X0, final = initial_value(self._X0, layout, is_terminal=True), self._final_outputs(layout, t0, has_feedthrough)
        noise = noise_matrices(self._noise, layout, dual=True)
        others = [Coefficient(lambda y: y.state_weight, final)] if final else []
        parts = _Parts(matrices, find, source, weights, Terms(others, (), noise, X0), S is not None or has_feedthrough)
        side, scaling = parts.side, parts.scaling
        reference = None if self._reference is None else Coefficient(outputs(t0).reference, self._reference)
        outputs, final = Coefficient(lambda y: y.in_units(scaling), outputs), final and final.in_units(scaling)
        objective = Objective(side, parts.weights, self._gain_only, outputs=outputs, reference=reference, final=final)
        form = Form("lqr", side, side, parts.terms, X0, True, parts.signs, objective)
        if final:
            assert isinstance(form.feedback, Objective)
            if (Z := form.feedback.weights(t0).direct) and final.sees(Z):
                raise InputError(FINAL_FEEDTHROUGH)
            form.X0 = _sum(form.X0, without_mass(parts.signs.watch(final.state_weight), side, side, once=True))
        return form

    def _final_outputs(self, layout: Layout, t0: float, has_feedthrough: bool) -> Outputs | None:
        """y(T) with its weight `terminal_Q`."""
        if self._terminal_Q is None:
            return None
        require_constant(self._terminal_Q, "terminal_Q")
        if has_feedthrough:
            raise InputError(FINAL_FEEDTHROUGH)
        C = self._weights[1]
        try:
            return Outputs(layout, C(t0) if is_function_of_time(C) else C, self._terminal_Q, None, self._gain_only)
        except InputError as error:
            raise InputError(re.sub(r"\bQ\b", "--terminal-Q", str(error))) from None


class Filter(Equation):
    """E X' Eᵀ = A X Eᵀ + E X Aᵀ + B Q Bᵀ − L R Lᵀ + Σ N X Nᵀ, with the gain L = (E X Cᵀ + B cross) R⁻¹."""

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
        self._weights = [of_time(*given, is_square=False) for given in zip(weights, WEIGHT_NAMES, strict=True)]
        self._noise, self._gain_only = noise, bool(gain_only)

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        matrices = self._matrices(t0)
        layout, (B, C, Q, R, cross) = matrices.layout, self._weights
        if C is None:
            raise InputError("the matrix C is missing: a filter needs measurements")
        # The noise enters the dual system as the outputs leave a regulator's.
        noises = Coefficient(lambda B, Q: Outputs(layout, B, Q, None, self._gain_only, "BQ"), B, Q)

        def sensors(C: object, noises: Outputs, R: object, cross: object) -> Weights:
            tall = tall_factor(C, "C", layout, transposed=True)
            S = None if cross is None else noises.spread(sized(cross, "cross", (noises.size, width(tall)), "w by y"))
            return checked_weights(layout, tall, noises.state_weight, R, S)

        weights = Coefficient(sensors, C, noises, R, cross)
        source = (
            Coefficient(lambda w: w.state_weight, noises) if cross is None else Coefficient(reduced_weight, weights)
        )
        X0, noise = initial_value(self._X0, layout), noise_matrices(self._noise, layout)
        parts = _Parts(matrices, find, source, weights, Terms((), (), noise, X0), cross is not None)
        side = parts.side
        if side.singular:
            warn_of_direct_noise(parts.weights(t0), side.singular)
        feedback = Feedback(side, parts.weights, self._gain_only)
        return Form("kalman", side, side, parts.terms, X0, True, parts.signs, feedback)


class _Parts:
    """Collective. What the two equations share: the `side`, the `weights` and the `terms`, in balanced units."""

    def __init__(
        self,
        matrices: Matrices,
        find: FindUnits,
        source: Coefficient[LinearMap],
        weights: Coefficient[Weights],
        others: Terms,
        has_cross: bool,
    ) -> None:
        signs = self.signs = Signs(matrices.layout)
        source = Coefficient(signs.watch, source)
        sink = Coefficient(lambda w: signs.watch(LowRank(w.B, w.R_inverse)), weights)
        sources: list[Callable[[float], LinearMap]] = [
            source,
            *others.sources,
            *[Coefficient(lambda w: w.Q, weights)] * has_cross,
        ]
        units = find(matrices, others._replace(sources=sources, sinks=[sink]))
        side, scaling = self.side, self.scaling = Side(matrices, units), Scaling(units, units)
        self.weights = Coefficient(lambda w: w.in_units(scaling), weights)
        self.terms: list[Term] = [Noise(side.with_mass(N)) for N in others.noise]  # type: ignore[arg-type]
        self.terms += [source_term(source, side, side), Quadratic(Coefficient(scaling.sink, sink))]
        if has_cross:
            drift = Coefficient(lambda w: LowRank(side.solve_mass(w.S), -w.R_inverse, w.B), self.weights)
            self.terms.append(Drift(drift))


def _sum(X: LinearMap, Y: LinearMap) -> LinearMap:
    if isinstance(X, LowRank) and (isinstance(Y, LowRank) or not X.rank):
        return X + Y if isinstance(Y, LowRank) else Y
    return Difference(X, Chain(Diagonal(np.array(-1.0)), Y))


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
