"""A regulator whose state weight and terminal value are known only by their products, and its projection."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Product
from hpclr.equations.side import InverseMass
from hpclr.krylov.basis import Basis, Map
from hpclr.linalg.block import Block, join, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.projection.measure import GainNorm, Norms
from hpclr.methods.projection.problem import ClosedLoopProblem
from hpclr.methods.projection.small_solver import Projected
from hpclr.small.matrices import EPS, symmetric_part
from hpclr.small.riccati import Rounding, SmallRiccati
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil


class TwoSided(ClosedLoopProblem):
    """Collective, as are all methods. X acts on the states z = Eᵀ x, and V stands for those in the span of M V.

    M is the metric. The costs zᵀ X z from the columns of `observed` are wanted too.
    """

    observed: Block
    weights: dict[str, Any]  # the sources, and the terminal value as "X0" unless it is zero

    def _terminal_weight(self) -> dict[str, Any]:
        X0 = self.form.X0
        return {} if isinstance(X0, LowRank) and not X0.rank else {"X0": X0}

    def from_state(self, z: Block) -> Block:
        """M⁻¹ z."""
        mass = self.pencil.mass
        return mass.solve_once(z) if mass and self.metric.by_mass else self.metric.scaled(z, -2)

    def as_directions(self, x: Block) -> Block:
        """M⁻¹ Eᵀ x."""
        mass = self.pencil.mass
        return x if self.metric.by_mass else self.from_state(mass.E.T @ x if mass else x)

    def moved(self, pencil: Pencil, block: Block) -> Block:
        """(E⁻¹ A)ᵀ M block, for the A of `pencil`."""
        return pencil.A.T @ block if self.metric.by_mass else pencil.transposed_times(self.metric @ block)

    def _first_directions(self, B: Block, crosses: list[Block]) -> Block:
        """With these in the basis, the gain is exact at the end of the horizon, and so is its slope."""
        at_the_end = [weight @ B for weight in self._terminal_weight().values()]
        return join([self.from_state(join([B, self.observed])), *at_the_end, *crosses])

    def weighted(self, name: str, block: Block) -> Block:
        """E weight M block."""
        weight = self.weights[name]
        if self.metric.by_mass and isinstance(weight, Product) and isinstance(weight.factors[0], InverseMass):
            return Product(*weight.factors[1:-1]) @ block if len(weight.factors) == 3 else self._plainly(weight, block)
        return self._plainly(weight, block)

    def _plainly(self, weight: Any, block: Block) -> Block:
        return self.pencil.times_mass(weight @ (self.metric @ block))

    def _in_metric(self, name: str, block: Block) -> Block:
        """M weight M block."""
        if self.metric.by_mass:
            return self.weighted(name, block)
        return self.metric @ (self.weights[name] @ (self.metric @ block))

    def tracked(self) -> dict[str, Map]:
        tracked: dict[str, Map] = {name: functools.partial(self._in_metric, name) for name in self.weights}
        if mass := self.pencil.mass:
            tracked["gain"] = lambda V: mass.E.T @ (mass.E @ V)
        elif self.metric.weights is not None:
            tracked["gain"] = lambda V: V
        return tracked


class GainProblem(TwoSided):
    """Coefficients that vary are frozen at the time `t`."""

    def __init__(self, form: Form, observed: Block | None = None, t: float = 0.0) -> None:
        super().__init__(form, t)
        assert form.feedback is not None
        self.B, self.R_inverse, self.observed = self.P.U, self.P.S, observed or zeros(self.layout)
        self.metric = Metric(self.pencil)
        self.weights = {"Q": self.sources[0]} | self._terminal_weight()

    def start(self) -> Block:
        return self._first_directions(self.B, [self.drift.U] if self.drift else [])

    def basis(self, most: int) -> Basis:
        return Basis(self.pencil, self.metric, most, self.tracked())

    def project(self, basis: Basis) -> Projected:
        H, G, cross = basis.H, basis.V.T @ self.B, np.zeros(1)
        if self.drift:
            cross = basis.coordinates(self.drift.U) @ self.R_inverse
            H = H - cross @ G.T
        Q, Y0 = (symmetric_part(basis.grams.get(name, 0 * H)) for name in ("Q", "X0"))
        norms = Norms(None, GainNorm(basis.grams.get("gain"), G @ self.R_inverse, cross), self.observed.T @ basis.V)
        mass_error = self.pencil.mass.solve_error if self.pencil.mass else 0.0
        rounding = Rounding(0.0, 2 * EPS + mass_error, EPS + mass_error)
        return Projected(SmallRiccati(H, Q, G, self.R_inverse, Y0), norms, rounding)

    def feedback(self, X: LowRank) -> LowRank:
        gain = X @ self.B + self.drift.U if self.drift else X @ self.B
        return LowRank(gain, self.R_inverse, self.B)
