"""A regulator's system as the user wrote it, E x' = A x + B u, in the user's time."""

from __future__ import annotations

import functools

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.descriptor import admissible_state
from hpclr.equations.regulator import Objective
from hpclr.equations.side import Side
from hpclr.errors import InputError
from hpclr.linalg.block import Block, FactorLike, as_block
from hpclr.simulation.sdirk import Instant


class Plant:
    """The closed loop and the cost of a regulator's `form`, whose time runs backwards. All methods are collective."""

    def __init__(self, form: Form) -> None:
        assert isinstance(form.feedback, Objective)
        self.form, self.objective, self.layout = form, form.feedback, form.left.layout
        self.units = form.left.units.rows  # the user's states are these times ours

    @functools.cached_property
    def _side(self) -> Side:
        dual = self.form.left
        return dual.with_matrices(lambda A: A.T, dual.mass and dual.mass.T)

    def require_entries(self, t: float, purpose: str) -> None:
        if not self.form.left.is_assembled(-t):
            raise InputError(f"{purpose} needs the entries of A")

    def state(self, x0: FactorLike, t: float) -> Block:
        """x0 checked, in balanced units, and put on the constraints."""
        x = as_block(x0, "x0", self.layout) * (1 / self.units)
        if x.shape[1] != 1:
            raise InputError(f"x0 has {x.shape[1]} columns, but must be one vector")
        dual = self.form.left.singular
        return admissible_state(x, dual.T, self.objective.weights(-t).direct) if dual else x

    def whole_state(self, t: float, x: Block, u: np.ndarray) -> Block:
        """x in the user's units, with the part that the constraints of a singular E tie to the input."""
        Z = self.objective.weights(-t).direct
        return (x if Z is None else x + Z @ u) * self.units

    def follows_derivatives(self, t: float) -> bool:
        """Whether the state has a further part with u', which `whole_state` lacks."""
        return self.objective.weights(-t).derivatives > 0

    def times_mass(self, x: Block) -> Block:
        mass = self.form.left.mass
        return mass.E.T @ x if mass else x

    def terminal_cost(self, x: Block, T: float) -> float:
        z, final, reference = self.times_mass(x), self.objective.final, self.objective.reference
        cost = z.T @ (self.form.X0 @ z)
        if final and reference:
            cost += final.weighted(reference(-T)).T @ (reference(-T) - 2 * final.of(x, np.zeros((0, 1))))
        return cost.item()

    def loop(self, t: float, gain: Block, feedforward: np.ndarray) -> Instant:
        """The coefficients at the time t under u = feedforward − gainᵀ x."""
        rate = functools.partial(self._rate, t)
        return Instant(self._side.pencil(-t), self.objective.weights(-t).B, gain, feedforward, None, rate)

    def products(self, t: float, x: Block, u: np.ndarray) -> np.ndarray:
        """xᵀ Q x + uᵀ R u with the cross terms, for all pairs of columns: the rate of cost without a reference."""
        weights = self.objective.weights(-t)
        products = x.T @ (weights.Q @ x) + u.T @ weights.R @ u
        if weights.S is None:
            return products
        cross = (x.T @ weights.S) @ u
        return products + cross + cross.T

    def _rate(self, t: float, x: Block, u: np.ndarray) -> float:
        rate = self.products(t, x, u)
        if self.objective.reference:
            outputs, r = self.objective.outputs(-t), self.objective.reference(-t)
            rate = rate + outputs.weighted(r).T @ (r - 2 * outputs.of(x, u))
        return rate.item()
