"""The parts that the projection loop is put together from. All their methods are collective.

No part inherits state. What one learns in a round reaches the others through the `Iterate`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hpclr.equations.task import State
from hpclr.krylov.any_space import AnyBasis, AnySpace
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Result
from hpclr.methods.projection.iterate import Iterate
from hpclr.small.riccati import Breakdown
from hpclr.verification.report import Because, Report


class Extent(NamedTuple):
    """Where the basis stands after it has grown."""

    size: int
    is_capped: bool  # it has as many columns as it may have
    is_exhausted: bool  # another round would have the same basis
    leak: float | None = None  # if it spans an invariant subspace: the residual that rounding has left
    is_regular: bool = False  # the error falls by the same factor in every round, as for diffusion with fixed poles

    @classmethod
    def after_round(cls, basis: AnyBasis, is_capped: bool, is_stuck: bool) -> Extent:
        """A basis that has stopped growing below its cap is invariant."""
        is_invariant = basis.is_whole or (is_stuck and not is_capped)
        return cls(basis.size, is_capped, is_capped or is_stuck, 0.0 if is_invariant else None)

    @property
    def is_invariant(self) -> bool:
        return self.leak is not None


class Finding(NamedTuple):
    """An error, in tolerances, and directions that would lower it."""

    error: float
    directions: Block | None = None


class Verdict(NamedTuple):
    errors: np.ndarray  # estimated, in tolerances, at each checked time
    report: Report | None = None  # of the check, which only the last round has passed through
    shortfall: Because | None = None  # what is to blame if the errors are too large


class Growth(Protocol):
    """How the basis grows."""

    def grow(self, iterate: Iterate) -> Extent:
        """Begin a round."""

    def estimate(self, iterate: Iterate) -> float | None:
        """The error that this round's defect shows, in tolerances, if the basis grows along the defect."""
        return None

    def overlooked(self, iterate: Iterate) -> Finding:
        """An error that the changes between rounds cannot show. It is asked for once those are small."""
        return Finding(0.0)

    def add(self, directions: Block) -> bool:
        """Take in directions that a check has found. Returns whether any of them is new."""

    def state(self) -> State:
        """For a checkpoint. All parts share one dictionary, whose keys belong to the format."""

    def restore(self, state: State) -> None:
        """A key may be missing from the checkpoint of an earlier release."""


class Model(Protocol):
    """The small equation: how it is formed in the basis, and how it is solved."""

    is_rough: bool = False  # this round's solution serves only to find directions

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        """Give the `iterate` this round's `basis` and `equation`, and call its `update`.

        If the basis grows along the defect, it also needs the solution's `history`.
        """

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        """Handle a breakdown of the small equation, which a larger basis usually mends.

        Raise if the full equation has no solution either, or if more columns could not decide that.
        """

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        """The error from rounding and from the small solver, in tolerances, once all is done to bring it below `goal`.

        Also returns whether that has improved the solution.
        """

    def reason_to_leave(self, iterate: Iterate) -> Because | None:
        """Why one of the task's reserves would be faster."""
        return None

    def state(self) -> State:
        """As for `Growth`."""
        return {}

    def restore(self, state: State) -> None:
        return None


class Wanted(Protocol):
    """What the basis is for."""

    def residual(self, iterate: Iterate) -> float:
        """The relative residual of the steady state so far, as the option `residual` defines it."""
        return 0.0

    def preview(self, iterate: Iterate) -> Callable[[], LowRank | None]:
        """For callbacks: X so far, at the last time. Not collective, but calling its value is."""
        return lambda: None

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        """What the user gets."""


class Parts(NamedTuple):
    model: Model
    wanted: Wanted
    growth: Growth
    check: Callable[[Iterate, int], Report]  # on the full matrices, with a seed for its random vectors
    spaces: Sequence[AnySpace]  # whose linear solvers the result names; none on the dense route
