"""X acts on the costates z = Eᵀ x. With M for the metric, a basis V stands for the costates in the span of M V."""

from __future__ import annotations

from dataclasses import dataclass

from hpclr.equations.side import with_mass
from hpclr.linalg.block import Block, LinearMap
from hpclr.solves.mass import Mass
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil


@dataclass(frozen=True)
class Costates:
    """All methods are collective."""

    mass: Mass | None
    metric: Metric

    def from_state(self, z: Block) -> Block:
        """M⁻¹ z."""
        return self.mass.solve_once(z) if self.mass and self.metric.by_mass else self.metric.scaled(z, -2)

    def as_directions(self, x: Block) -> Block:
        """M⁻¹ Eᵀ x: the directions that stand for the solutions x of a transposed system."""
        return x if self.metric.by_mass else self.from_state(self.mass.E.T @ x if self.mass else x)

    def moved(self, pencil: Pencil, block: Block) -> Block:
        """(E⁻¹ A)ᵀ M block, for the A of `pencil`."""
        return pencil.A.T @ block if self.metric.by_mass else pencil.transposed_times(self.metric @ block)

    def weighted(self, weight: LinearMap, block: Block) -> Block:
        """E weight M block. Where the weight is E⁻¹ Q E⁻ᵀ and M is E, no solve with E is needed."""
        if self.metric.by_mass:
            return with_mass(weight, self.mass) @ block
        product = weight @ (self.metric @ block)
        return self.mass.E @ product if self.mass else product

    def in_metric(self, weight: LinearMap, block: Block) -> Block:
        """M weight M block."""
        return self.weighted(weight, block) if self.metric.by_mass else self.metric @ (weight @ (self.metric @ block))
