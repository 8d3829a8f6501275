"""The traits of a problem that decide on its method. Each is measured when it is first needed, and only once."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.frozen import LOW_RANK, is_constant
from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.krylov.basis import whole_identity
from hpclr.krylov.poles import SLOTS
from hpclr.linalg.block import LinearMap
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.linalg.sparse import SparseMatrix
from hpclr.routing.obstacles import Obstacle, obstacle
from hpclr.routing.rank import is_of_high_rank, telling_times
from hpclr.solves.backends import PREFIX
from hpclr.solves.choice import Choice
from hpclr.solves.shifted import solver_is_named

ALWAYS_DENSE, LARGEST_DENSE = 160, 3300  # d up to which the dense route beats projection's first rounds; takes minutes
ALWAYS_WHOLE, LARGEST_WHOLE = 40, 200  # the same two, where the small equation needs time steps
MOST_PHASE = 150.0  # radians; projection must step through each, while collocation takes A exactly
DECAYED = 10.0  # powers of e
COLUMNS_PER_SOURCE = 20  # of a basis, even for diffusion
SMALL_BASIS = 1e-8  # down to this tolerance, diffusion needs so few columns that its small equation costs little


@dataclass(frozen=True)
class Auto:
    """The command line's `--steps` and `--rank`, which narrow the choice of a method."""

    steps: int | None = None
    max_rank: int | None = None


class Traits:
    """The properties of a problem that decide on its method. Reading a property is collective."""

    def __init__(self, task: Task, auto: Auto) -> None:
        self._task, self._form = task, task.form
        self.has_steps, self.has_rank_cap = bool(auto.steps), bool(auto.max_rank)
        self.is_steady, self.is_riccati, self.is_constant = (
            task.span == np.inf,
            task.form.is_riccati,
            is_constant(task.form),
        )
        self.has_propagator = bool(task.form.left.propagator or task.form.right.propagator)
        self.wants_gain_only = bool(task.form.feedback and task.form.feedback.gain_only)
        self.is_small = task.form.dimension <= (ALWAYS_DENSE if self.is_constant else ALWAYS_WHOLE)
        self.has_named_solver = solver_is_named()
        self.obstacle = functools.cache(lambda method: obstacle(method, task))

    def suits(self, method: str) -> bool:
        """True if the method can solve the problem, and fast enough for `auto` to choose it."""
        largest = LARGEST_DENSE if self.is_constant or self.is_steady else LARGEST_WHOLE
        return not ((method == "dense" and self._form.dimension > largest) or self.obstacle(method))

    @property
    def needs_entries(self) -> bool:
        """Whether projection lacks the entries of a matrix, or its transpose."""
        lacks = Obstacle.MATRIX_FREE, Obstacle.NOISE_MATRIX_FREE, Obstacle.NO_TRANSPOSE
        return self.obstacle("projection") in lacks

    @functools.cached_property
    def _source_rank(self) -> float:
        """The largest rank of the source over time, or inf if that is not low."""
        return max(self._rank(self._form.coefficients(Source, t)) for t in telling_times(self._task))

    @functools.cached_property
    def _data_rank(self) -> float:
        return self._source_rank + self._rank([self._form.X0])

    def _rank(self, matrices: list[LinearMap]) -> float:
        found = [self._form.factors(matrix, LOW_RANK) for matrix in matrices]
        return sum(np.inf if lost > ROUNDING else factors.rank for factors, lost in found)

    @property
    def has_wide_source(self) -> bool:
        return self._source_rank == np.inf

    @property
    def has_wide_data(self) -> bool:
        return self._data_rank == np.inf

    @property
    def has_data_near_d(self) -> bool:
        """Whether a basis would soon fill the whole space."""
        return COLUMNS_PER_SOURCE * self._data_rank > self._form.dimension

    @functools.cached_property
    def has_high_rank(self) -> bool:
        """True if X seems to have a high rank."""
        return is_of_high_rank(self._task)

    @property
    def gain_is_cheaper(self) -> bool:
        """Whether a basis for the gain alone, which grows with the inputs, is narrower than one for X."""
        if self.is_small or not (self.suits("gain-projection") and self._form.feedback):
            return False
        if not self.is_constant:
            return self.has_wide_data
        data = [self._form.X0, *self._form.coefficients(Source, self._task.start)]
        columns = sum(matrix.rank if isinstance(matrix, LowRank) else np.inf for matrix in data)
        return self.has_rank_cap or columns > 2 * self._form.feedback.weights(self._task.start).B.shape[1]

    @property
    def is_beyond_X(self) -> bool:
        """Whether X can be had neither in low rank nor densely, and nobody insists on it."""
        may_drop_X = self.wants_gain_only or not self.has_rank_cap
        rings = isinstance(self._form.left.pencil(self._task.start).A, ModalDamping) if self.is_constant else False
        return may_drop_X and not self.suits("dense") and (rings or self.has_high_rank)

    @property
    def favours_adi(self) -> bool:
        """True if ADI should be faster. It takes up to twice the solves of projection, but has no small equation."""
        pencil = self._form.left.pencil(self._task.start)
        if self._task.residual:
            return True
        # It cuts X in its whole norm, which the algebraic unknowns of a singular E may rule.
        if pencil.singular or pencil.structure:
            return False
        assert isinstance(pencil.A, SparseMatrix)
        # Its solves are part of its answer, so none can be rough.
        is_factorised = Choice(pencil.A, SLOTS, PREFIX).first != "multigrid"
        return is_factorised and (not (pencil.self_adjoint or pencil.symmetric_core) or self._task.rtol < SMALL_BASIS)

    @property
    def oscillates_fast(self) -> bool:
        """Whether a mode of a small A turns many times before it has decayed or the span ends."""
        task, pencil = self._task, self._form.left.pencil(self._task.start)
        if self._form.shape[0] > ALWAYS_DENSE or task.jumps:
            return False
        values = self._form.team.on_root(np.linalg.eigvals, (pencil @ whole_identity(pencil.layout)).gather())
        return (np.abs(values.imag) / np.maximum(-values.real / DECAYED, 1 / task.span)).max() > MOST_PHASE
