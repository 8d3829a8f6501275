"""Ritz vectors of a structure: the block Lanczos method on (K + σ D + σ² M)⁻¹ M, from the deflections under its loads.

See Wilson, Yuan and Dickens, Earthquake Engineering and Structural Dynamics 10 (1982). One real factorisation serves
until the error lies at frequencies far from its pole.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from hpclr.equations.task import State
from hpclr.krylov.basis import DEFLATION, START_DEFLATION
from hpclr.krylov.poles import SLOTS, columns_per_pole
from hpclr.krylov.space import LEAST_GROWTH, MOST_GROWTH
from hpclr.krylov.structure.basis import StructureBasis
from hpclr.krylov.structure.energy import Energy
from hpclr.krylov.structure.ritz import soft_modes
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width, zeros
from hpclr.linalg.qr import dominant_range
from hpclr.linalg.structure import Pieces
from hpclr.solves.iterative import DirectionSolver, direction_solver
from hpclr.solves.pencil import Pencil

LEADING = 1e-2  # of the largest part of a defect: smaller ones wait for a later round
REACH = 4.0  # a pole serves the frequencies within this factor of it about as well as one at their place would
LEAST_STEPS = 2  # in a round: with one, the change says little about the error


class StructureSpace:
    """Collective, as are all methods. The counterpart of a `KrylovSpace`, for a pencil and its transpose at once."""

    def __init__(self, pencil: Pencil, energy: Energy, most: int, horizon: float) -> None:
        self.pencil, self.horizon, self.structure, self._energy = pencil, horizon, energy.structure, energy
        self._soft = soft_modes(energy)
        self.basis = StructureBasis(pencil, energy, self._soft, most)
        self.poles, self._placed_at, self._steps, self.sources = [energy.shift], 0, 0, 0
        self._newest = zeros(self.structure.layout)  # the shapes from which the Lanczos method goes on
        self.is_proportional = self.structure.rayleigh is not None  # then those steps alone reach every response

    @classmethod
    def of(cls, pencil: Pencil, most: int, horizon: float, rtol: float) -> StructureSpace | None:
        """A space for this pencil, or None unless the pencil is that of a structure with a symmetric K."""
        energy = Energy.of(pencil.structure, horizon, rtol, SLOTS) if pencil.structure else None
        return cls(pencil, energy, most, horizon) if energy else None

    @functools.cached_property
    def solver(self) -> DirectionSolver:
        """For σ E − A."""
        return self._energy.solver if self.structure.D.symmetric else direction_solver(self.pencil, SLOTS)

    @functools.cached_property
    def is_damped(self) -> bool:
        return self._energy.is_passive(np.inf)

    @property
    def residual_rank(self) -> int:
        return width(self._newest)

    def release(self) -> None:
        vars(self).pop("solver", None)
        self._energy.solver.release()

    def take(self, loads: Block, states: Block, is_transposed: bool = False) -> None:
        """Start from the response to the right sides `loads`, and span the `states`, of the pencil or its transpose."""
        structure = self.structure.T if is_transposed else self.structure
        (p, v, _), (x, y, _) = structure.split(loads, are_rows=True), structure.split(states)
        forces = join([v, structure.loads, *([p, x] if structure.is_dual else [])])
        given = join([y, *([] if structure.is_dual else [p, x])])
        new = join([self._energy.displacement(columns(forces, column_norms(forces) > 0)), given])
        self._newest = join([self._newest, self._extended(new, START_DEFLATION)])
        self.sources = self.sources or self.residual_rank

    def add(self, directions: Block) -> bool:
        """Take in directions that a check has found. Returns whether any of them is new."""
        before = self.basis.shapes.size
        self.take(zeros(directions.layout), directions)
        return self.basis.shapes.size > before

    def absorb(self, directions: Block, velocities_only: bool = False) -> None:
        """Add directions to the basis, as `add` does, but do not continue the Lanczos method from them."""
        if velocities_only:
            self._extended(self.structure.split(directions).velocities, START_DEFLATION)
            return
        newest = self._newest
        self.add(directions)
        self._newest = newest

    def _extended(self, block: Block, drop: float = DEFLATION) -> Block:
        shapes = self.basis.shapes
        before = shapes.size
        if width(block):
            shapes.extend(block, drop)
        return columns(shapes.V, slice(before, None))

    def take_lowest_modes(self, steps: int) -> bool:
        """Lanczos steps from a random shape, for modes in which no load has a part. Returns whether any is new."""
        before, M = self.basis.shapes.size, self.structure.M
        x = self.basis.shapes.outside(random_block(self.structure.layout, 1, seed=19))
        for _ in range(steps):
            x = self._extended(self._energy.displacement(M @ x))
        return self.basis.shapes.size > before

    def goal(self, columns: float) -> int:
        """The number of shapes after a round that is to add about so many `columns` to V."""
        size = self.basis.shapes.size
        count = max(np.clip(columns / 2, LEAST_GROWTH * size, MOST_GROWTH * size), LEAST_STEPS * self.sources)
        return min(size + max(int(count), 1), self.basis.shapes.most)

    def restart(self, defects: Sequence[Block], frequency: float, most: int) -> None:
        """Go on from the leading responses, up to `most` for each defect, which is at about this `frequency`.

        The first is a right side for the pencil, and a second for its transpose.
        """
        shapes, poles, found = self.basis.shapes, self._next_poles(1), []
        for defect, structure in zip(defects, (self.structure, self.structure.T), strict=False):
            p, v, _ = structure.split(defect, are_rows=True)
            force = join([p, v * frequency]) if structure.is_dual else v
            force = shapes.metric.scaled(force - structure.M @ (shapes.V @ (shapes.V.T @ force)), -1)
            leading = shapes.metric.scaled(columns(dominant_range(force, rtol=LEADING)[0], slice(most)))
            found.append(self._extended(self._energy.solver.displacements(poles, [leading])[0]))
        self._newest = join(found)

    def grow(self, goal: int) -> None:
        """Steps of the Lanczos method, up to about so many shapes. Then the basis is brought up to date."""
        shapes, solver = self.basis.shapes, self._energy.solver
        while shapes.size < goal and width(self._newest):
            poles, inertia = self._next_poles(min(solver.at_once, len(self.poles))), self.structure.M @ self._newest
            found = [self._extended(solution) for solution in solver.displacements(poles, [inertia] * len(poles))]
            self._newest = max(reversed(found), key=width)
        if not shapes.size:  # the solution may be zero, in any basis
            self._extended(self._energy.displacement(random_block(self.structure.layout, 1)))
        self.basis.update()

    def _next_poles(self, count: int) -> list[float]:
        self._steps += count
        return [self.poles[step % len(self.poles)] for step in range(self._steps - count, self._steps)]

    def affordable_poles(self, next_shapes: int, to_come: float) -> int:
        """How many factorisations would pay, with so many shapes in the next round and in all that are `to_come`."""
        earning = max(columns_per_pole(self.structure.layout.size), self.sources, 1)
        if min(self.basis.shapes.size - self._placed_at, to_come) < earning:
            return 0
        return min(max(next_shapes // earning, 1), self._energy.slots - 1)

    def place_poles(self, places: Sequence[float]) -> None:
        """Add a pole at each place that has none nearby. If no slot is free, drop the oldest pole but the first."""
        for place in places:
            if all(max(place / pole, pole / place) > REACH for pole in self.poles):
                kept = self.poles[1:][len(self.poles) == self._energy.slots :]
                self.poles, self._placed_at = [self.poles[0], *kept, place], self.basis.shapes.size
                self._steps = len(self.poles) - 1

    def state(self) -> State:
        shapes, soft = join([self.basis.shapes.V, self._newest]), self._soft
        V = self.structure.join(Pieces(0 * shapes, shapes, np.zeros((self.structure.added, width(shapes)))))
        counts = [width(soft.vectors), soft.rigid, self.residual_rank, self._placed_at, self._steps]
        return {"V": V, "ritz": counts, "real_poles": self.poles[1:]}

    def restore(self, state: State) -> None:
        shapes = self.structure.split(state["V"]).velocities
        soft, rigid, newest, self._placed_at, self._steps = state["ritz"]
        self.poles, size = [self.poles[0], *state["real_poles"]][: self._energy.slots], width(shapes) - newest
        self._soft = self._soft._replace(vectors=columns(shapes, slice(soft)), rigid=rigid)
        self.basis = self.basis.restored(self._soft, columns(shapes, slice(soft, size)))
        self._newest = columns(shapes, slice(size, None))
