"""As `sides.py`, for a structure: the Ritz vectors of its loads and of its sensors."""

from __future__ import annotations

import numpy as np

from hpclr.equations.task import State
from hpclr.equations.transfer import Ports
from hpclr.krylov.basis import OVERSAMPLING
from hpclr.krylov.structure.basis import StructureBasis
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import Block, zeros
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent
from hpclr.methods.transfer.sides import SLOW_MODES
from hpclr.small.linear.gauge import Gauge
from hpclr.small.linear.system import Linear
from hpclr.solves.iterative import DirectionSolver


class RitzSides:
    """Collective, as are all methods."""

    def __init__(self, space: StructureSpace, ports: Ports) -> None:
        self._space, self._ports, self.pencil, self.spaces = space, ports, space.pencil, [space]
        self._team, self._has_searched, nothing = space.structure.team, False, zeros(space.pencil.layout)
        space.take(self.pencil.times_mass(ports.inputs), nothing)
        space.take(ports.outputs, nothing, is_transposed=True)

    @property
    def basis(self) -> StructureBasis:
        return self._space.basis

    @property
    def solver(self) -> DirectionSolver:
        return self._space.solver

    @property
    def is_complete(self) -> bool:
        return self.basis.metric.is_passive

    def grow(self, iterate: Iterate, worst: float) -> Extent:
        """`worst` is the frequency at which the last round has changed the response most, or 0."""
        space, shapes = self._space, self.basis.shapes
        before, remaining = shapes.size, self._team.agree(iterate.trend.forecast()) - self.basis.size
        goal = space.goal(remaining)
        if worst and space.affordable_poles(goal - before, remaining / 2):
            space.place_poles([worst])
        if worst and not space.is_proportional:
            count = max((goal - before) // 2, 1)
            space.restart(self._defects(worst, count + OVERSAMPLING), worst, count)
        space.grow(goal)
        is_capped, is_stuck = shapes.size >= shapes.most, shapes.size == before and bool(iterate.changes)
        return Extent.after_round(self.basis, is_capped, is_stuck)

    def _defects(self, worst: float, count: int) -> list[Block]:
        """The defects of both sides' responses, at random frequencies up to a little beyond the `worst`."""
        basis, pencil, (B, C, _) = self.basis, self.pencil, self._ports
        A = pencil.A.assembled if isinstance(pencil.A, ModalDamping) else pencil.A

        def samples(H: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rng = np.random.default_rng(len(H))
            u, points = rng.standard_normal((start.shape[1], count)), worst * (0.1 + 1j) * rng.uniform(0.3, 1.5, count)
            x = np.column_stack(
                [np.linalg.solve(s * np.eye(len(H)) - H, b).real for s, b in zip(points, (start @ u).T, strict=True)]
            )
            return x, u, H @ x + start @ u

        x, u, slope = self._team.on_root(samples, basis.H, basis.coordinates(B))
        of_inputs = A @ (basis.V @ x) + pencil.times_mass(B @ u - basis.V @ slope)
        x, u, slope = self._team.on_root(samples, basis.H.T, basis.inner(C))
        return [of_inputs, A.T @ (basis.partner @ x) + C @ u - basis.dual @ slope]

    def unseen(self, gauge: Gauge, system: Linear) -> float:
        """No peak goes unseen: the last Ritz vectors stand for all higher modes together, and show their peaks."""
        return 0.0

    def take_hidden_modes(self, with_slowest: bool) -> bool:
        """Add the lowest modes once, if they are asked for. The space holds the rigid and buckled modes already."""
        if self._has_searched or not with_slowest:
            return False
        self._has_searched = True
        return self._space.take_lowest_modes(SLOW_MODES)

    def add(self, directions: Block) -> bool:
        return self._space.add(directions)

    def release(self) -> None:
        self._space.release()

    def state(self) -> State:
        return self._space.state()

    def restore(self, state: State) -> None:
        self._space.restore(state)
