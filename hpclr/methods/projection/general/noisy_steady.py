"""The steady state with noise: the solver of its small equation, and the evidence that there is none.

`small/mean_square.py` solves H Y + Y Hᵀ + Q − Y P Y + Σ N Y Nᵀ = 0, or finds a second moment that grows. The basis is
then enriched for that moment, until its factor of growth has settled and its defect is small.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import Basis
from hpclr.methods.projection.breakdowns import SETTLED_ROUNDS
from hpclr.methods.projection.evidence import Evidence, no_steady_state
from hpclr.methods.projection.general.history import History, Moment
from hpclr.methods.projection.general.problem import GeneralProblem
from hpclr.methods.projection.general.solver import GeneralSolver
from hpclr.methods.projection.small_solver import NEWTON_MARGIN, Projected, Solved
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import frobenius
from hpclr.small.mean_square import Unstable, solve_mean_square
from hpclr.small.riccati import Breakdown, Failure

FAITHFUL = 1e-3  # the error of a growing second moment, and the spread of its factor, beside the factor's excess over 1
MOST_BREAKDOWNS = 30  # rounds with no solution
PATIENCE, LARGEST_SEARCH = 5, 150  # after so many of them, a basis of this size without evidence ends the search
# Searches that find neither a solution nor evidence. A factor that is below 1, or the same as before, blames rounding,
# which more columns seldom mend, so of those there are only as many as the patience allows.
MOST_VAIN = 10


class NoisySteadySolver(GeneralSolver):
    """Collective, as are all methods. Where there is no solution, the `history` holds the second moment that grows."""

    def __init__(self, task: Task, breaks: Sequence[float] = (), most_steps: int = 0) -> None:
        super().__init__(task, breaks, most_steps)
        self._unstable = Unstable()
        self._factors: list[float] = []
        self._vain, self._last_factor = 0.0, np.nan

    def _solve_and_compare(self, projected: Projected, insist: bool) -> np.ndarray | Breakdown:
        changes = super()._solve_and_compare(projected, insist)
        if isinstance(changes, Breakdown):
            return changes
        solution: Any = self.solved.solution
        return np.maximum(changes, self.solved.measure.excess(solution.correction[None]))

    def _solve(self, projected: Projected, care: int) -> Solved | Breakdown:
        general: Any = projected.equation
        guess = None if self.Y is None else np.pad(self.Y[0], (0, len(general.Y0) - len(self.Y[0])))
        equation, noise = general.frozen(0.0)
        found = solve_mean_square(equation, noise, NEWTON_MARGIN * self._task.rtol, guess)
        norms, axes = projected.norms, np.eye(len(general.Y0))
        if isinstance(found, Unstable):
            self._unstable, self.history = found, History([], general.Y0[:, :0], axes)
            if found.Y is not None:
                allowed = FAITHFUL * np.clip(1 - 1 / max(found.factor, TINY), FAITHFUL, 1) * frobenius(found.Y)
                self.history.moments.append(Moment(0.0, found.Y, (1 / allowed, 0.0)))
            return Breakdown(Failure.HAS_NO_LIMIT)
        measure, size = self._measure(norms, found.Y), frobenius(found.Y)
        shares = 1 / (self._relative(norms, size) * size + TINY), 1 / self.allowed_gain
        self.history = History(
            [Moment(0.0, found.Y[0], shares)] if size else [], self._gain_directions(norms, len(axes)), axes
        )
        return Solved(projected, found, measure)

    def explain(
        self, problem: GeneralProblem, basis: Basis, equation: GeneralRiccati, defect: float, is_final: bool
    ) -> None:
        """Raise if the last breakdown is that of the whole equation, or if no more can be learnt."""
        factor, is_evident, is_vain = self._team.agree(self._unstable[1:])
        evidence = Evidence(self._task, problem, equation.frozen(0.0)[0], basis.V, basis.metric @ basis.V)
        if not is_evident and (error := evidence.against_stability()):
            raise error
        self._factors.append(factor if is_evident else np.nan)
        recent = self._factors[-SETTLED_ROUNDS:]
        is_settled = len(recent) == SETTLED_ROUNDS and np.ptp(recent) <= FAITHFUL * (factor - 1)
        if is_evident and defect <= 1 and (is_settled or is_final):
            fault, cause = ("stable", "the noise returns")
            if not problem.is_linear:
                fault = "stabilisable" if self._task.is_regulator else "detectable"
                cause = "under any feedback, to working precision, the noise returns"
            raise no_steady_state(
                f"the system is not mean-square {fault}: {cause} {factor:.4g} times the variance that decays"
            )
        is_repeated = abs(factor - self._last_factor) <= FAITHFUL * factor
        self._vain += is_vain * (MOST_VAIN / PATIENCE if factor < 1 or is_repeated else 1)
        self._last_factor = factor
        is_large = not is_evident and len(self._factors) >= PATIENCE and basis.size > LARGEST_SEARCH
        is_hopeless = is_large or self._vain >= MOST_VAIN
        if is_final or is_hopeless or len(self._factors) >= MOST_BREAKDOWNS:
            raise ConvergenceError(
                f"no mean-square stabilising solution was found in a basis of size {basis.size}, and no proof "
                "that there is none: the system may be at the edge of stability, or too sensitive to rounding"
            )
