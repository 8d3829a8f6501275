"""The rational Krylov directions that the basis of a step lacks.

A defect R that lasts for a step h causes an error of about (I / h − E⁻¹ A)⁻¹ R. The new directions are

    (σ E − A)⁻¹ E R,  for a few real poles σ between 1 / h and ‖E⁻¹ A‖,

and the solve with the lowest pole doubles as the error estimate.
"""

from __future__ import annotations

import numpy as np

from hpclr.equations.coefficients import Coefficient
from hpclr.linalg.block import Block, columns, join, width
from hpclr.linalg.qr import EPS, dominant_range, new_directions
from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import MatrixFreeSolver, ShiftedSolver

SLOTS = 6  # poles, and so factorisations, held at once
POLE_RATIO = 8.0  # of neighbouring poles; closer ones give much the same directions
STIFF = 2  # h ‖A‖ below which the defect itself is as good a direction as any solve gives
LOWEST_POLE = 3  # times 1 / h, at most: the rate of the slowest mode that dies out within the step
HIGHEST_POLE_DIVISOR = 6  # a pole also serves modes a few times faster than itself
MOST_DRIFT = 0.2  # of A(t), row by row, before it is factorised again
ROUNDING_DEFECT = 8 * EPS  # of ‖A‖ ‖X‖: the rounding in A X, which no basis removes
IGNORED_DEFECT = 0.3  # of the tolerance: directions of the defect that get no solve
DEFECT_RANGE = 1e-8  # nor do those this far below the largest; the next round finds them
# A new direction is left out if it is small beside the tolerance and the other candidates, or tiny beside the error.
SHARE_OF_TOLERANCE, SHARE_OF_CANDIDATES, SHARE_OF_ERROR = 0.05, 0.01, 1e-5


class Enricher:
    """Turns the defect of a step into an error estimate and new directions. All methods are collective.

    The poles lie on one geometric grid for the whole solve, so a new step size needs no new factorisation.
    """

    def __init__(self, stiff: Coefficient[Pencil], span: float) -> None:
        self._stiff, self._span = stiff, span
        self._pencil: Pencil | None = None
        self._solver: ShiftedSolver | MatrixFreeSolver | None = None

    def prepare(self, t: float, h: float) -> None:
        pencil = self._stiff(t + h / 2)
        if self._pencil is None or (pencil is not self._pencil and self._has_moved(pencil)):
            self._pencil, self._solver = pencil, None
        radius = self._pencil.radius
        self._h, self._poles = h, []
        # Oscillation shrinks the response to a real pole as damping does, but X can resonate with it.
        self._is_damped = h * self._pencil.height <= 1
        if h * radius > STIFF:
            lowest = np.floor(np.log(LOWEST_POLE * self._span / h) / np.log(POLE_RATIO))
            highest = max(lowest, np.ceil(np.log(radius * self._span / HIGHEST_POLE_DIVISOR) / np.log(POLE_RATIO)))
            self._poles = list(POLE_RATIO ** np.unique(np.linspace(lowest, highest, SLOTS).round()) / self._span)

    def _has_moved(self, pencil: Pencil) -> bool:
        """The solves only find directions, so those of a nearby A(t) will do."""
        assert self._pencil is not None
        old, new = self._pencil.A, pencil.A
        if not isinstance(old, SparseMatrix) or not isinstance(new, SparseMatrix):
            return True
        change = SparseMatrix(new.layout, new.rows - old.rows).row_sums()
        return new.layout.team.any((change > MOST_DRIFT * old.row_sums()).any())

    def _solve(self, poles: list[float], block: Block) -> list[Block]:
        pencil = self._pencil
        assert pencil is not None
        if self._solver is None:
            self._solver = (
                ShiftedSolver(pencil, SLOTS, exact=False)
                if isinstance(pencil.A, SparseMatrix)
                else MatrixFreeSolver(pencil)
            )
        return self._solver.solve(poles, [pencil.times_mass(block)] * len(poles)) if poles else []

    def examine(self, V: Block, defect: Block, norm: float, tolerance: float, room: int) -> tuple[float, Block | None]:
        """The error that `defect` causes over the step and, if it exceeds `tolerance`, up to `room` new directions."""
        assert self._pencil is not None
        error = self._h * defect.norm()  # without any damping by A
        if error <= tolerance + ROUNDING_DEFECT * self._h * self._pencil.radius * norm:
            return min(error, tolerance), None
        directions, sizes = dominant_range(defect, atol=IGNORED_DEFECT * tolerance / self._h, rtol=DEFECT_RANGE)
        defect = directions * sizes
        candidates = self._h * defect
        if self._poles:
            [response] = self._solve(self._poles[:1], defect)
            error = min(error, response.norm()) if self._is_damped else error
            if error <= tolerance or not room:
                return error, None
            candidates = join([response, *self._solve(self._poles[1:], defect)])
        small = min(SHARE_OF_TOLERANCE * tolerance, SHARE_OF_CANDIDATES * candidates.norm())
        found = new_directions(V, candidates, atol=small + SHARE_OF_ERROR * error)
        if not width(found):
            found = new_directions(V, directions)
        return error, columns(found, slice(room)) if room and width(found) else None
