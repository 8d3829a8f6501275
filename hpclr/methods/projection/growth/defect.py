"""Noise or varying coefficients: the basis grows along the error that the defect shows, at all times at once.

Samples of that error come from solution_errors.py or gain_errors.py. Their norm estimates the error of the basis, and
their leading directions join it.

With a varying A, a basis that has converged is often twice as wide as the space that Y occupies over the horizon. It
is then pruned to that space, once, before the accurate rounds, whose cost is the cube of its size.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH, NEGLIGIBLE
from hpclr.equations.task import State
from hpclr.errors import ConvergenceError
from hpclr.krylov.poles import OSCILLATING, SLOTS
from hpclr.krylov.space import LEAST_GROWTH, MOST_GROWTH, KrylovSpace
from hpclr.linalg.block import Block, columns, width, zeros
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.convergence import SETTLED_ROUNDS
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent, Finding, Growth
from hpclr.methods.projection.problem import Problem
from hpclr.small.matrices import EPS

LEAST_ROOM = 3 * SLOTS  # columns that a round may add, however small the basis
DEPTH = 0.01  # directions this far below the first wait for a better solution to confirm them
LEAST_PRUNED = 150  # columns; in a smaller basis the steps cost less than the round that pruning adds
WORTH_PRUNING = 0.65  # the share that may stay: the rounds then cost a quarter, but there is one more of them
UNOCCUPIED = 0.02  # tolerances that a pruned basis may leave out of Y: Galerkin's error is tens of times that


class Sampler(Protocol):
    """Collective."""

    def errors(self, iterate: Iterate, poles: list[complex], count: int) -> Block:
        """Random samples of the error outside the basis, about `count` for each pole. Their norm is in tolerances."""

    def resonance(self, iterate: Iterate) -> Finding:
        """The most that an undamped mode outside the basis could add."""


class DefectGrowth(Growth):
    """`start` has the columns that the basis must keep. With `may_prune`, it may drop others."""

    def __init__(self, problem: Problem, space: KrylovSpace, sampler: Sampler, start: Block, may_prune: bool) -> None:
        self._task, self._team, self._space, self._sampler = problem.task, problem.form.team, space, sampler
        self._start, self._may_prune = start, may_prune and problem.task.span < np.inf
        self._pending = zeros(problem.layout)  # the directions that the last defect showed

    def grow(self, iterate: Iterate) -> Extent:
        space, sizes = self._space, iterate.trend.sizes
        if not sizes:
            self._begin()
        elif not self._prunes(iterate) and width(self._pending):  # after pruning, the directions are of little use
            space.basis.extend(self._pending)
        # The defect of a failed solve may show nothing. Such a round has no change, not even after a checkpoint.
        if [space.basis.size] == sizes[-1:] and min(iterate.changes[-1:], default=np.inf) == np.inf:
            is_slow = len(sizes) > SETTLED_ROUNDS and min(iterate.changes[-SETTLED_ROUNDS - 1 :], default=0) == np.inf
            space.grow(lambda residual, columns: space.next_poles(residual, columns, is_slow))
        basis = space.basis
        return Extent(basis.size, basis.size >= basis.most, [basis.size] == sizes[-1:], 0.0 if basis.is_whole else None)

    def _begin(self) -> None:
        """If the data have few columns, grow the basis by two Krylov rounds with the mean A before Y is known."""
        space, basis = self._space, self._space.basis
        for _ in range(2 if basis.size <= LEAST_ROOM and not basis.is_whole else 0):
            space.grow(space.next_poles)
        if basis.size == basis.most and not basis.is_whole:
            lost, whole = (basis.metric.scaled(part).norm() for part in (basis.outside(self._start), self._start))
            if lost > self._task.accuracy.of_data * whole:
                raise ConvergenceError(
                    f"the source and the initial value, over all times, need more than {basis.most} columns, the cap "
                    "of the basis; allow more columns, or shorten the time span"
                )

    def _prunes(self, iterate: Iterate) -> bool:
        """Drop the directions that Y does not use, if it is time to.

        That happens once, when the defect is small. Until then those directions help the basis to converge.
        """
        space, basis = self._space, self._space.basis
        is_ripe = iterate.equation is not None and not iterate.breakdown and iterate.trend.errors[-1] <= ENOUGH
        if not (self._may_prune and is_ripe) or space.has_additions or basis.size < LEAST_PRUNED or basis.is_whole:
            return False
        if basis.size > iterate.trend.sizes[-1]:
            return False
        data = basis.coordinates(self._start)

        def narrower() -> np.ndarray | None:
            W, (solution, measure) = iterate.history.occupied(data, UNOCCUPIED), iterate.solved
            # A direction in which Y is faint can feed one in which it is not, so only a solution shows that W serves.
            Y = iterate.history.solve_in(W) if 0 < W.shape[1] <= WORTH_PRUNING * basis.size else None
            return W if Y is not None and measure.excess(W @ Y @ W.T - solution.Y).max() <= ACCEPTED else None

        if (W := self._team.on_root(narrower)) is not None:
            space.replace_basis(basis.V @ W)
            iterate.Y, self._may_prune = None, False
        return W is not None

    def estimate(self, iterate: Iterate) -> float:
        space, basis, nothing = self._space, self._space.basis, columns(self._pending, slice(0))
        if basis.is_whole:
            return 0.0
        room = max(int(MOST_GROWTH * basis.size), LEAST_ROOM)
        adapts = space.has_adapted or (iterate.trend.is_slow and self._team.on_root(self._oscillates))
        poles = space.next_poles(space.residual() if adapts else nothing, SLOTS, adapts)[:SLOTS]
        # Together, the poles sample twice as many directions as can be taken. The weakest are the errors of the solves.
        errors = self._sampler.errors(iterate, poles, room // 2)
        directions, sizes = dominant_range(basis.metric.scaled(errors), rtol=np.sqrt(EPS))
        worthwhile = int(np.sum(sizes > max(DEPTH * sizes.max(initial=0), NEGLIGIBLE)))
        taken = np.clip(worthwhile, np.ceil(LEAST_GROWTH * basis.size) + SLOTS, room)
        error, taken = self._team.agree((float(np.linalg.norm(sizes)), int(taken)))
        self._pending = basis.metric.scaled(columns(directions, slice(taken)), -1)
        return error

    def _oscillates(self) -> bool:
        values = np.linalg.eigvals(self._space.basis.H)
        return bool((np.abs(values.imag) > OSCILLATING * (np.abs(values.real) + 1 / self._task.span)).any())

    def overlooked(self, iterate: Iterate) -> Finding:
        return Finding(0.0) if self._space.basis.is_whole else self._sampler.resonance(iterate)

    def add(self, directions: Block) -> bool:
        return self._space.add(directions)

    def state(self) -> State:
        return self._space.state() | {"pending": self._pending, "keeps_all": not self._may_prune}

    def restore(self, state: State) -> None:
        self._space.restore(state)
        self._pending = state.get("pending", self._pending)
        self._may_prune = self._may_prune and not state.get("keeps_all")
