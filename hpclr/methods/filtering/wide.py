"""The basis where Q or X0 is not of low rank.

The sensors see only the states of a Krylov space of Aᵀ and Cᵀ. So the mean and the likelihood need Q and X0 only in
their products with that space, and the states that those products drive.
"""

from __future__ import annotations

from hpclr.equations.transfer import Ports
from hpclr.krylov.basis import DEFLATION, START_DEFLATION
from hpclr.linalg.block import Block, join, zeros
from hpclr.methods.covariance.growth import follow_the_noise
from hpclr.methods.filtering.small_model import Filter, spans
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent
from hpclr.methods.transfer.sides import BothSides


class WideSides(BothSides):
    """Collective, as are all methods."""

    def __init__(self, problem: Filter, most: int) -> None:
        self._matrices, self._known = (problem.noise, problem.X0), join([problem.B, problem.x0])
        super().__init__(problem.task, Ports(zeros(problem.x0.layout), problem.sensor_range(most), []), most)
        self.basis.extend(self._known, START_DEFLATION)
        self._marks = problem.marks()

    def grow(self, iterate: Iterate, worst: float) -> Extent:
        before = self.basis.size
        super().grow(iterate, worst)
        if not self.basis.is_whole:
            count = max(self.basis.size - before, before // 20, 1)
            follow_the_noise(self.spaces[0], self.basis, self._ports.outputs, self._matrices, self._known, count)
        return Extent.after_round(self.basis, self.basis.size >= self.basis.most, self.basis.size == before)

    @property
    def seen(self) -> Block:
        """The costates that the sensors see at some time."""
        W, mass = self.spaces[-1].basis.V, self.pencil.mass
        return mass.E.T @ W if mass else W

    def holds(self, problem: Filter) -> bool:
        """Whether it has the same sensors, and other data that lie in the basis or are multiples of the old."""
        C, outputs = problem.sensor_range(self.basis.most), self._ports.outputs
        if C.shape != outputs.shape or (C - outputs).norm():
            return False
        pairs = zip(self._marks, problem.marks(), strict=True)
        rests = [new for old, new in pairs if not self._team.agree(_is_multiple(old, new))]
        return spans(self.basis, join([problem.B, problem.x0, *rests]))


def _is_multiple(old: Block, new: Block) -> bool:
    return (old * new.norm() - new * old.norm()).norm() < DEFLATION * old.norm() * new.norm()
