"""A block rational Krylov space, together with the factorisations that grow it.

Each step adds (σ E − A)⁻¹ R for a few poles σ, where R spans the residual A V − E V H of the basis so far. The poles
begin as a fixed geometric sequence, which is factorised once. If that converges slowly they adapt to the Ritz values,
after Druskin and Simoncini, Systems & Control Letters 60 (2011).

A space belongs to a pencil, not to a solve. It can `serve` one equation after another, and its `transposed` twin
shares its factorisations.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.equations.task import State
from hpclr.krylov.basis import START_DEFLATION, Basis, Map, whole_basis
from hpclr.krylov.poles import SLOTS, columns_per_pole, greedy_poles, ladder, outer_poles
from hpclr.linalg.block import Block, LinearMap, join, random_block, width, zeros
from hpclr.small.matrices import EPS, frobenius
from hpclr.solves.iterative import DirectionSolver, direction_solver
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil

# A round grows the basis by a share between these. With less, the change in the solution says little about its error.
LEAST_GROWTH, MOST_GROWTH = 0.1, 0.4
INVARIANT = 1e3 * EPS  # a residual below this share of H is rounding error
FIRST_ITERATIVE = 1e-6  # of the spectral radius: multigrid's lowest pole, until Ritz values ask for a lower one
BELOW_SLOWEST = 30.0  # a still lower pole brings no more, and makes multigrid stall on a singular A


class Demand(NamedTuple):
    """What an equation needs of a space."""

    start: Block  # the basis must span these columns
    source: Block  # the same columns, each as large as its part in the solution
    tracked: dict[str, Map]  # symmetric matrices M, for which the basis is to keep Vᵀ M V
    initial: Block | None = None  # the columns of `start` that stand for a value at the start, not for a source
    weights: Mapping[str, LinearMap] = {}  # for the gain alone: Q and X₀, which some of the `tracked` stand for
    observed: Block | None = None  # and the columns z for which zᵀ X z is wanted


class KrylovSpace:
    """Collective, as are all methods. The basis has up to `most` columns, and the `horizon` sets the lowest pole."""

    def __init__(self, pencil: Pencil, metric: Metric, most: int, horizon: float) -> None:
        self.pencil, self.horizon, self._team = pencil, horizon, pencil.layout.team
        self.basis = Basis(pencil, metric, most, {})
        self.poles: list[complex] = []
        self.residual_rank = 0  # in exact arithmetic, the number of columns that did not come from a step
        self.has_additions = False  # directions that come neither from the data nor from steps
        self._source = zeros(pencil.layout)
        self._twin: KrylovSpace | None = None  # the space that holds the factorisations, if it is another
        self._adapted_at = 0  # the size of the basis when the poles last adapted; 0 before that
        self._rounds = 0

    def serve(self, demand: Demand, pencils: Sequence[Pencil] = ()) -> None:
        """Take in the data of an equation, and keep up the projections of its `pencils`. The basis so far stays."""
        V, self._source = self.basis.V, demand.source
        self.basis = self.basis.emptied(demand.tracked, pencils)
        self.basis.restore(V)
        self.residual_rank += self.basis.extend(demand.start, START_DEFLATION)
        if not self.basis.size:  # the solution may be zero, in any basis
            self.residual_rank = self.basis.extend(random_block(self.pencil.layout, 1))

    def transposed(self) -> KrylovSpace:
        """An empty space for (Aᵀ, Eᵀ). A pole that either space has factorised serves both."""
        pencil = self.pencil.T
        other = KrylovSpace(pencil, Metric(pencil), self.basis.most, self.horizon)
        other._twin, other.poles, other._rounds = self, self.poles, self._rounds
        return other

    @functools.cached_property
    def _solver(self) -> DirectionSolver:
        return direction_solver(self.pencil, SLOTS)

    @property
    def solver(self) -> DirectionSolver:
        return self._twin.solver.T if self._twin else self._solver

    def release(self) -> None:
        """Free the factorisations. They are made again if the space grows further."""
        vars(self).pop("_solver", None)

    @property
    def has_adapted(self) -> bool:
        return self._adapted_at > 0

    @property
    def source(self) -> np.ndarray:
        """The coordinates of `Demand.source`."""
        return self.basis.coordinates(self._source)

    def residual(self, samples: Callable[[int], np.ndarray] | None = None) -> Block:
        """The directions in which A V leaves the span of E V. See `Basis.residual`."""
        return self.basis.residual(self.residual_rank, samples)[0]

    def leak(self) -> float | None:
        """If the basis spans an invariant subspace that holds the data, the residual that rounding has left."""
        basis = self.basis
        if basis.is_whole or self.residual_rank >= basis.most:
            return 0.0 if basis.is_whole else None
        leak = basis.residual(self.residual_rank)[1]
        return leak if self._team.agree(leak <= INVARIANT * frobenius(basis.H)) else None

    def grow(
        self,
        choose_poles: Callable[[Block, int], list[complex]],
        columns: float = 0.0,
        residual: Callable[[], Block] | None = None,
    ) -> bool:
        """One round of steps, for about `columns` new ones. Returns whether the basis can grow no further.

        `choose_poles(residual, columns)` is called once. `residual()` may pick the directions that count most.
        """
        basis, before, poles = self.basis, self.basis.size, list[complex]()
        goal = min(before + max(1, int(np.clip(columns, LEAST_GROWTH * before, MOST_GROWTH * before))), basis.most)
        while basis.size < goal and width(R := (residual or self.residual)()):
            poles = poles or choose_poles(R, goal - basis.size)
            now, poles = poles[:SLOTS], poles[SLOTS:] + poles[:SLOTS]
            if not self.step(now, R):
                break
        return basis.size in (before, basis.most)

    def step(self, poles: Sequence[complex], R: Block) -> bool:
        """Add the solves with the residual R. Returns whether the basis has grown."""
        if not width(R):
            return False
        basis, mass, solutions = self.basis, self.pencil.mass, join(self.solver.solve(poles, [R] * len(poles)))
        # If the solves bring nothing new, the pole at infinity does.
        return bool(basis.extend(solutions) or basis.extend(mass.solve(R) if mass else R))

    def next_poles(
        self, residual: Block, columns: int, is_slow: bool = False, loop: Callable[[], np.ndarray] | None = None
    ) -> list[complex]:
        """The poles for a round that is to add `columns` columns. On rank 0, `loop` gives the projected closed loop."""
        basis, is_multigrid = self.basis, self.solver.is_iterative
        low, high = (pole.real for pole in self._team.agree(outer_poles(self.pencil.radius, self.horizon)))
        if not self.poles:
            self.poles = [max(low, FIRST_ITERATIVE * high) if is_multigrid else low, high]
        elif not self.has_adapted and (is_multigrid or self._rounds == 1):  # multigrid's new poles cost next to nothing
            slowest = self._team.on_root(lambda: np.abs(np.linalg.eigvals(loop() if loop else basis.H)).min())
            self.poles = ladder([max(low, min(slowest, high) / BELOW_SLOWEST) if is_multigrid else low, high], slowest)
        earning = SLOTS * columns_per_pole(self.pencil.layout.size)
        if (is_slow or self.has_adapted) and width(residual) and basis.size - self._adapted_at >= earning:
            share = -(-max(columns, earning) // (SLOTS * width(residual)))
            data = basis.H, basis.coupling(residual), self.source, self.horizon
            self.poles, self._adapted_at = self._team.on_root(greedy_poles, *data, SLOTS * share, share), basis.size
        self._rounds += 1
        return self.poles

    def add(self, directions: Block) -> bool:
        """Take in directions that a check has found. Returns whether any of them is new."""
        added = self.basis.extend(directions, START_DEFLATION)
        self.residual_rank, self.has_additions = self.residual_rank + min(added, SLOTS), True
        return added > 0

    def replace_basis(self, V: Block) -> None:
        self.basis = self.basis.emptied()
        self.basis.restore(V)
        self._adapted_at = min(self._adapted_at, self.basis.size)

    def clear(self) -> None:
        """Empty the basis for other data. The factorisations stay, and so do the poles unless they have adapted."""
        self.basis, self.residual_rank, self.has_additions = self.basis.emptied({}), 0, False
        if self.has_adapted:
            self.poles, self._adapted_at, self._rounds = [], 0, 0

    def fill(self) -> None:
        """Take the whole space for the basis."""
        self.basis = whole_basis(self.pencil, self.basis.metric, self.basis)

    def state(self) -> State:
        return {
            "V": self.basis.V,
            "poles": [[pole.real, pole.imag] for pole in self.poles],
            "renewed_at": self._adapted_at,
            "block_size": self.residual_rank,
            "strangers": self.has_additions,
            "rounds": self._rounds,
        }

    def restore(self, state: State) -> None:
        self.replace_basis(state["V"])
        self.poles = [complex(real, imaginary) if imaginary else real for real, imaginary in state.get("poles", [])]
        self._adapted_at, self._rounds = state.get("renewed_at", 0), state.get("rounds", 1)
        self.residual_rank = state.get("block_size", self.residual_rank)
        self.has_additions = state.get("strangers", False)
