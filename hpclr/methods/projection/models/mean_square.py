"""The steady state with noise, H Y + Y Hᵀ + Q − Y P Y + Σ N Y Nᵀ = 0, on rank 0.

`small/mean_square.py` finds the mean-square stabilising solution, or else a second moment that grows. The basis then
grows along that moment's defect, until its factor of growth has settled. That is the evidence against a steady state.
"""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import TINY
from hpclr.errors import ConvergenceError
from hpclr.krylov.space import KrylovSpace
from hpclr.methods.projection.convergence import SETTLED_ROUNDS
from hpclr.methods.projection.history import History, Moment
from hpclr.methods.projection.iterate import Iterate, Solved
from hpclr.methods.projection.measure import Measure
from hpclr.methods.projection.parts import Extent, Model
from hpclr.methods.projection.problem import Problem, Target
from hpclr.small.matrices import frobenius
from hpclr.small.mean_square import Unstable, solve_mean_square
from hpclr.small.riccati import Breakdown, Failure
from hpclr.small.steady import SteadySolution
from hpclr.verification.evidence import Evidence, no_steady_state

FAITHFUL = 1e-3  # the error of a growing second moment, and the spread of its factor, beside the factor's excess over 1
MOST_BREAKDOWNS = 30  # rounds with no solution
PATIENCE, LARGEST_SEARCH = 5, 150  # after so many of them, a basis of this size without evidence ends the search


class MeanSquareModel(Model):
    def __init__(self, problem: Problem, target: Target, space: KrylovSpace) -> None:
        self._problem, self._target, self._space = problem, target, space
        self._task, self._team = problem.task, problem.form.team
        self._unstable = Unstable()  # on rank 0
        self._factors: list[float] = []  # of growth, in each round with no solution; NaN where it is not evident
        self._vain, self._last_factor = 0.0, np.nan

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        self._solve(iterate, seed=2 * len(iterate.changes))

    def _solve(self, iterate: Iterate, seed: int) -> None:
        """Each `seed` gives other rounding errors, so that the change between two solves shows those too."""
        basis, accuracy = self._space.basis, self._task.accuracy
        general = self._problem.equation(basis, self._target)
        norms, identity = self._target.norms(basis, general), np.eye(basis.size)
        iterate.basis, (iterate.equation, noise) = basis, self._problem.perturbed(general, basis, seed).frozen(0.0)
        equation = iterate.equation

        def solve() -> Solved | Breakdown:
            guess = None if iterate.Y is None else np.pad(iterate.final, (0, basis.size - len(iterate.final)))
            found = solve_mean_square(equation, noise, accuracy.of_newton, guess)
            if isinstance(found, Unstable):
                self._unstable, iterate.history = found, History(general, [], identity[:, :0], identity)
                if found.Y is not None:
                    allowed = FAITHFUL * np.clip(1 - 1 / max(found.factor, TINY), FAITHFUL, 1) * frobenius(found.Y)
                    iterate.history.moments.append(Moment(0.0, found.Y, (1 / allowed, 0.0)))
                return Breakdown(Failure.HAS_NO_LIMIT)
            measure, size = Measure(accuracy, norms, found.Y, 1), frobenius(found.Y)
            moment = Moment(
                0.0, found.Y[0], (1 / (norms.relative(accuracy, size) * size + TINY), 1 / measure.allowed_gain)
            )
            inputs = norms.gain.scaled_B if norms.gain else identity[:, :0]
            iterate.history = History(general, [moment] if size else [], inputs, identity)
            return Solved(found, measure)

        iterate.update(solve)

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        """The larger of the last round's change and Newton's last correction. A large change is measured again."""
        if iterate.change.max() > goal:
            self._solve(iterate, seed=2 * len(iterate.changes) + 1)

        def correction() -> np.ndarray:
            solution, measure = iterate.solved
            assert isinstance(solution, SteadySolution)
            return measure.excess(solution.correction[None])

        return np.maximum(iterate.change, self._team.on_root(correction)), False

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        basis, frozen, is_final = iterate.basis, self._problem.final, extent.is_exhausted or extent.is_capped
        assert iterate.equation is not None
        factor, is_evident, is_vain = self._team.agree(self._unstable[1:])
        if not is_evident:
            Evidence(self._task, frozen, iterate.equation, basis.V, basis.metric @ basis.V).require_stabilisable()
        self._factors.append(factor if is_evident else np.nan)
        recent = self._factors[-SETTLED_ROUNDS:]
        is_settled = len(recent) == SETTLED_ROUNDS and np.ptp(recent) <= FAITHFUL * (factor - 1)
        if is_evident and iterate.shown <= 1 and (is_settled or is_final):
            fault, cause = "stable", "the noise returns"
            if not frozen.is_linear:
                fault = "stabilisable" if self._task.is_regulator else "detectable"
                cause = "under any feedback, to working precision, the noise returns"
            raise no_steady_state(
                f"the system is not mean-square {fault}: {cause} {factor:.4g} times the variance that decays"
            )
        # A search may find neither a solution nor evidence. It counts half while more columns could mend that, and in
        # full if its factor is below 1 or the same as before, since rounding is then to blame.
        is_rounding = factor < 1 or abs(factor - self._last_factor) <= FAITHFUL * factor
        self._vain, self._last_factor = self._vain + is_vain * (1.0 if is_rounding else 0.5), factor
        is_large = not is_evident and len(self._factors) >= PATIENCE and basis.size > LARGEST_SEARCH
        if is_final or is_large or self._vain >= PATIENCE or len(self._factors) >= MOST_BREAKDOWNS:
            raise ConvergenceError(
                f"no mean-square stabilising solution was found in a basis of size {basis.size}, and no proof "
                "that there is none: the system may be at the edge of stability, or too sensitive to rounding"
            )
