"""The linear-quadratic regulator, as a Riccati equation that runs forward in the time s = −t."""

from __future__ import annotations

from typing import Any

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Coefficient, Difference
from hpclr.equations.control import Feedback, Weights, checked_weights, weighted_square
from hpclr.equations.definite import Signs
from hpclr.equations.functions import of_time
from hpclr.equations.kinds import Equation, noise_terms, source_term
from hpclr.equations.side import Side
from hpclr.equations.terms import Drift, Quadratic
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.team import Comm

WEIGHT_NAMES = ("B", "C", "Q", "R", "cross")


class Regulator(Equation):
    """−Eᵀ X' E = Aᵀ X E + Eᵀ X A + Cᵀ Q C − (Eᵀ X B + S) R⁻¹ (Eᵀ X B + S)ᵀ + Σ Nᵀ X N, back from X(T)."""

    def __init__(
        self, A: Any, weights: tuple[Any, ...], E: Any, terminal: Any, noise: Any, comm: Comm, gain_only: bool = False
    ) -> None:
        super().__init__(of_time(A, "A", -1), E, terminal, comm)
        self._weights = [of_time(*given, -1, is_square=False) for given in zip(weights, WEIGHT_NAMES, strict=True)]
        self._noise, self._gain_only = noise, bool(gain_only)

    def form(self, t0: float) -> Form:
        side = Side(self._A, self._E, self._comm, t0, transposed=True)
        layout, signs = side.layout, Signs(side.layout)
        B, C, Q, R, S = self._weights
        state_weight = Coefficient(lambda C, Q: weighted_square(C, Q, "CQ", layout, transposed=True), C, Q)
        weights = Coefficient(lambda *values: checked_weights(layout, *values), B, state_weight, R, S)
        source = state_weight if S is None else Coefficient(_reduced_weight, weights)
        terms = [
            *noise_terms(self._noise, side, dual=True),
            source_term(source, signs.watch, side, side),
            Quadratic(Coefficient(lambda w: signs.watch(LowRank(w.B, w.R_inverse)), weights)),
        ]
        if S is not None:
            terms.append(Drift(Coefficient(lambda w: LowRank(side.solve_mass(w.S), -w.R_inverse, w.B), weights)))
        return Form("lqr", side, side, terms, self._X0, True, signs, Feedback(side, weights, self._gain_only))


def _reduced_weight(weights: Weights) -> LowRank | Difference:
    """Q − S R⁻¹ Sᵀ."""
    assert weights.S is not None
    part = LowRank(weights.S, weights.R_inverse)
    return weights.Q - part if isinstance(weights.Q, LowRank) else Difference(weights.Q, part)
