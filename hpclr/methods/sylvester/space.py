"""The rational Krylov space on one side of X. Each round adds (σ E − A)⁻¹ times its residual, for a few poles σ."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpclr.krylov.basis import AT_ONCE, Basis
from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.linalg.block import Block, columns, join, random_block, width
from hpclr.linalg.qr import EPS, Factorised
from hpclr.small.steady_sylvester import best_poles
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

GROWTH = 0.15  # the least growth in a round; with less, the change would say little about the error
START_DEFLATION = 20 * EPS  # the start block is data, not the result of a solve
TWIST = 1.2345678901234567  # multiplying by it changes every rounding


class Space:
    """Collective, as are all methods. `start` is G's factor on this side, and `most` the cap on the columns."""

    def __init__(self, pencil: Pencil, start: Block, most: int) -> None:
        self.pencil, self._start, self._team = pencil, start, pencil.layout.team
        self.metric = Metric(pencil)
        self.solver = ShiftedSolver(pencil, SLOTS, exact=False)
        self.basis = Basis(pencil, self.metric, most, {})
        self._poles: list[complex] = self._team.agree(outer_poles(pencil.radius, np.inf))
        # If G is zero, so is X, in any basis.
        self._rank = self.basis.extend(start, START_DEFLATION) or self.basis.extend(random_block(pencil.layout, 1))
        self._update_residual()

    def _update_residual(self) -> None:
        self._residual = self.basis.residual(self._rank)[0]

    @property
    def is_invariant(self) -> bool:
        """Up to rounding, so that this side causes no error."""
        size = self.basis.size
        return size == self.pencil.layout.size or (not width(self._residual) and self._rank < self.basis.most)

    @property
    def is_capped(self) -> bool:
        return self.basis.size == self.basis.most and not self.is_invariant

    def adapt(self, K: np.ndarray, Y: np.ndarray) -> None:
        """Choose new poles. K is the projection on the other side, and Y's rows belong to this one."""
        if not self.is_invariant:
            count = max(SLOTS, int(GROWTH * self.basis.size / width(self._residual)))
            residual = self.basis.coupling(self._residual) @ Y
            self._poles = self._team.on_root(best_poles, self.basis.H, K, residual, count)

    def grow(self) -> None:
        basis, waiting = self.basis, self._poles
        goal = min(basis.size + max(1, int(GROWTH * basis.size)), basis.most)
        while basis.size < goal and not self.is_invariant:
            poles, waiting = waiting[:SLOTS], waiting[SLOTS:] or self._poles
            solutions = join(self.solver.solve(poles, [self._residual] * len(poles)))
            mass = self.pencil.mass
            # If the solves bring nothing new, the pole at infinity does. If not, the residual is rounding error.
            if basis.extend(solutions) or basis.extend(mass.solve(self._residual) if mass else self._residual):
                self._update_residual()
            else:
                self._residual = columns(self._residual, slice(0))

    def projected(self, twisted: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """E⁻¹ A and the start block in the basis. If `twisted`, they are computed anew, with other roundings."""
        if not twisted:
            return self.basis.H, self.basis.coordinates(self._start)
        H, _, skew = self.basis.recomputed(TWIST)
        start = self.basis.coordinates(self._start * TWIST) / TWIST
        return H - skew @ H, start - skew @ start

    def norm_factor(self) -> np.ndarray:
        """R with ‖V y‖ = ‖R y‖ in the user's units."""
        return np.eye(self.basis.size) if self.metric.weights is None else Factorised(self.basis.V).R

    def state(self) -> dict[str, Any]:
        return {"poles": [[pole.real, pole.imag] for pole in self._poles], "block_size": self._rank}

    def restore(self, V: Block, state: dict[str, Any]) -> None:
        self.basis = Basis(self.pencil, self.metric, max(self.basis.most, width(V)), {})
        for first in range(0, width(V), AT_ONCE):
            self.basis.append(columns(V, slice(first, first + AT_ONCE)))
        self._poles = [complex(real, imaginary) if imaginary else real for real, imaginary in state["poles"]]
        self._rank = state["block_size"]
        self._update_residual()
