"""Grow the basis: each round adds (σ E − A)⁻¹ R for a few poles σ, where R spans the residual of the basis so far.

The poles begin as a fixed ladder, which is factorised once. If that converges slowly, they adapt to the Ritz values,
and each serves until it has earned its factorisation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpclr.krylov.basis import START_DEFLATION
from hpclr.krylov.poles import SLOTS, columns_per_pole, greedy_poles, ladder, outer_poles, responses, tangents
from hpclr.linalg.block import Block, join, random_block, width
from hpclr.methods.projection.problem import Problem
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.obstacles import NEAR_AXIS
from hpclr.solves.iterative import direction_solver
from hpclr.solves.ksp import ROUGH_RTOL
from hpclr.solves.shifted import PolynomialSolver

GROWTH = 0.1  # the least growth of the basis in a round; with less, the change would say little about the error
INVARIANT = 1e3 * EPS  # a residual below this share of H is rounding error
# Where convergence is slow, a round goes this share of the way to the forecast, but grows the basis by at most STRIDE.
CAUTION, STRIDE = 0.5, 0.4
MOST_FUTILE = 3  # attempts in a row to pick among the directions of the residual, as with sources of white noise
MANY, WORTH_NARROWING = 8, 0.8  # it pays to pick among so many directions, if no more than this share is kept

FIRST_ITERATIVE = 1e-6  # of the spectral radius: the lowest pole, until Ritz values ask for a lower one
BELOW_SLOWEST = 30.0  # a still lower pole brings no more, and makes an iteration on a singular A stall

Closing = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


class Growth:
    """Collective, as are all methods. On rank 0, `closed` gives the loop and its source, from H and the start block."""

    def __init__(self, problem: Problem, most: int, horizon: float, closed: Closing = lambda *loop: loop) -> None:
        self._problem, self._horizon, self._team, self._closed = problem, horizon, problem.layout.team, closed
        self.basis = problem.basis(most)
        self.solver = direction_solver(problem.pencil, SLOTS)
        self._poles: list[complex] = []
        self._adapted_at = 0  # the basis size when the poles last adapted; 0 while they are the ladder
        self._residual_rank = 0
        self._rounds = self._futile = 0
        self._has_strangers = False  # directions that do not come from the data
        self._was_iterative = False  # the errors of such solves stay in the basis after a change to factors
        self.was_narrowed = False  # in the last round, whose change then does not show all of the error
        self.is_exhausted = False  # at the cap, or with nothing left to add

    @property
    def has_adapted(self) -> bool:
        return self._adapted_at > 0

    def _take_start(self) -> None:
        if self.basis.size == 0:
            self._residual_rank = self.basis.extend(self._problem.start, START_DEFLATION)
        if self.basis.size == 0:  # the solution may be zero, in any basis
            self._residual_rank = self.basis.extend(random_block(self._problem.layout, 1))

    def grow(self, is_slow: bool, forecast: float = 0.0, may_narrow: bool = False, accuracy: float = 0.0) -> None:
        """One round of poles, or more if that adds too little. `forecast` is the size that will probably do.

        With `may_narrow`, each pole takes only the directions of the residual that matter most at its frequency.
        An iterative solver may stop at the relative residual `accuracy`.
        """
        basis = self.basis
        self._take_start()
        before, self.was_narrowed = basis.size, False
        wanted = CAUTION * (forecast - before) if is_slow or self.has_adapted else 0.0
        goal = min(before + max(1, int(np.clip(wanted, GROWTH * before, STRIDE * before))), basis.most)
        poles: list[complex] = []
        is_rough = accuracy > 0 and self._may_be_rough()
        while basis.size < goal and width(residual := self._weightiest_residual() if is_rough else self.residual()):
            poles = poles or self._next_poles(residual, goal - basis.size, is_slow)
            right_sides = self._tangents(residual, poles) if may_narrow else [residual] * len(poles)
            with self.solver.aiming_at(accuracy if is_rough else min(accuracy, ROUGH_RTOL)):
                solutions = join(self.solver.solve(poles, right_sides))
            self._was_iterative |= self._is_iterative
            # If the solves bring nothing new, the pole at infinity does.
            if not (basis.extend(solutions) or basis.extend(self._problem.form.left.solve_mass(residual))):
                break
        self._rounds += 1
        self.is_exhausted = basis.size in (before, basis.most)

    def _tangents(self, residual: Block, poles: list[complex]) -> list[Block]:
        if width(residual) < MANY or self._futile >= MOST_FUTILE:
            return [residual] * len(poles)
        coupling, start = self.basis.coupling(residual), self._problem.start_in(self.basis)
        directions = self._team.on_root(lambda: [tangents(self.basis.H, coupling, start, pole) for pole in poles])
        if sum(W.shape[1] for W in directions) > WORTH_NARROWING * len(poles) * width(residual):
            self._futile += 1
            return [residual] * len(poles)
        self.was_narrowed, self._futile = True, 0
        return [residual @ W for W in directions]

    def add(self, directions: Block) -> bool:
        """Take in what the check has found. Whether any of it is new."""
        added = self.basis.extend(directions, START_DEFLATION)
        self._residual_rank += min(added, SLOTS)
        self._has_strangers = True
        return added > 0

    def residual(self) -> Block:
        """The directions in which A V leaves the span of E V."""
        return self.basis.residual(self._residual_rank)[0]

    @property
    def _is_iterative(self) -> bool:
        return isinstance(self.solver, PolynomialSolver) and self.solver.is_iterative

    def _may_be_rough(self) -> bool:
        """Not once there are modes that grow or that the data miss: they would magnify the errors."""
        if not (self._is_iterative or self._was_iterative) or self._has_strangers:
            return False
        H = self.basis.H
        return self._team.on_root(
            lambda: np.linalg.eigvals(H).real.max() < 1 / self._horizon + NEAR_AXIS * frobenius(H)
        )

    def _weightiest_residual(self) -> Block:
        """Rough solves leave residuals of their own. So those that count in X are mended before they come to rule."""
        start = self._problem.start_in(self.basis)

        def samples(count: int) -> np.ndarray:
            H, source = self._closed(self.basis.H, start)
            return responses(H, source, self._horizon, count)

        found = self.basis.residual(self._residual_rank, samples)[0]
        return found if width(found) else self.residual()

    def leak(self) -> float | None:
        """If the basis spans an invariant subspace that holds the start block, the residual that rounding has left."""
        basis = self.basis
        if basis.is_whole:
            return 0.0
        if not self.is_exhausted or self._residual_rank >= basis.most:
            return None
        leak = basis.residual(self._residual_rank)[1]
        return leak if self._team.agree(leak <= INVARIANT * frobenius(basis.H)) else None

    def _next_poles(self, right_sides: Block, wanted: int, is_slow: bool) -> list[complex]:
        basis, problem = self.basis, self._problem
        low, high = self._team.agree(outer_poles(problem.pencil.radius, self._horizon))
        if not self._poles:
            self._poles = [max(low.real, FIRST_ITERATIVE * high.real), high] if self._is_iterative else [low, high]
        elif self._rounds and not self.has_adapted and self._is_iterative:  # its new poles cost next to nothing
            slowest = self._slowest_rate()
            self._poles = ladder([max(low.real, min(slowest, high.real) / BELOW_SLOWEST), high], slowest)
        elif self._rounds == 1 and len(self._poles) == 2:
            self._poles = ladder([low, high], self._slowest_rate())
        earning = SLOTS * columns_per_pole(problem.layout.size)
        if (is_slow or self.has_adapted) and basis.size - self._adapted_at >= earning:
            share = -(-max(wanted, earning) // (SLOTS * width(right_sides)))
            data = basis.H, basis.coupling(right_sides), problem.start_in(basis), self._horizon
            self._poles = self._team.on_root(greedy_poles, *data, SLOTS * share, share)
            self._adapted_at = basis.size
        return self._poles

    def _slowest_rate(self) -> float:
        H = self.basis.H
        return self._team.on_root(lambda: np.abs(np.linalg.eigvals(self._closed(H, H[:, :0])[0])).min())

    def state(self) -> dict[str, Any]:
        return {
            "V": self.basis.V,
            "poles": [[pole.real, pole.imag] for pole in self._poles],
            "renewed_at": self._adapted_at,
            "block_size": self._residual_rank,
            "strangers": self._has_strangers,
        }

    def restore(self, state: dict[str, Any], rounds: int) -> None:
        self.basis.restore(state["V"])
        self._poles = [complex(real, imaginary) if imaginary else real for real, imaginary in state["poles"]]
        self._adapted_at, self._residual_rank, self._rounds = state["renewed_at"], state["block_size"], rounds
        self._has_strangers = state.get("strangers", False)
