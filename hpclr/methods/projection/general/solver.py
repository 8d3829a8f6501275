"""Solve the small equation with noise or varying coefficients, on rank 0, to a tolerance that the caller chooses.

A step may err by `looseness` times what the tolerance allows, in Y and in the gain. `small/radau.py` has the method.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.task import Task
from hpclr.krylov.basis import Basis
from hpclr.linalg.block import join
from hpclr.linalg.qr import kept_count
from hpclr.methods.projection.general.history import NO_HISTORY, History, Moment
from hpclr.methods.projection.measure import GainNorm, Measure, Norms
from hpclr.methods.projection.small_solver import Projected, SmallSolver, Solved
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.riccati import Breakdown, Rounding
from hpclr.small.rotated import RotatedSolution, principal_axes
from hpclr.small.stepped import Control, State, SteppedSolution

TIGHTEST = 1e-13  # local tolerance; below it a step sees only rounding errors
LOOSEST = 1e-2  # and above it the estimate does not follow its order
ROUGH = 100.0  # the looseness below which even that is tightened, so that successive rounds differ
ROUGH_GAIN = 100.0  # above that, the most by which the gain tightens a step: the last may have been next to zero
USUAL_RTOL = 1e-6  # chooses the order of the steps if only atol is given
MEMORY = 1 / 4  # of the span: a defect that lasts so long counts in full
UNOCCUPIED = 0.02  # of the tolerance, for what a narrower basis leaves out: Galerkin's error is tens of times that
HARMLESS = 3.0  # tolerances by which Y may change in a narrower basis, if only through other steps
LEAST_GAIN = 1e-3  # of what the inputs of other times would give: a smaller gain is held to this


class GeneralSolver(SmallSolver):
    """Collective, as are all methods. `history` is that of the last attempt, even if it broke down, on rank 0 only."""

    def __init__(self, task: Task, breaks: Sequence[float], most_steps: int) -> None:
        super().__init__(task)
        self.schedule.times = np.append(self.schedule.times, self._more_times())
        self.breaks, self._most_steps = breaks, most_steps
        self.history = NO_HISTORY
        self.allowed_gain = np.inf  # by the last solution
        self._inputs, self._crosses = None, None
        if feedback := task.form.feedback:
            times = task.start + self.schedule.times if task.span < np.inf else [task.start]
            weights = [feedback.weights(t) for t in times[: 1 if feedback.weights.constant else None]]
            self._count = len(weights)
            self._inputs = join([w.B @ w.R_inverse for w in weights])
            if weights[0].S is not None:
                self._crosses = task.form.left.solve_mass(join([w.S @ w.R_inverse for w in weights if w.S is not None]))

    def _more_times(self) -> list[float]:
        """At which the solution is checked too."""
        return []

    def _norms(self, basis: Basis, gain: GainNorm | None) -> Norms:
        return Norms(basis.grams.get("norm"), gain)

    def solve_in(self, basis: Basis, equation: GeneralRiccati, looseness: float, seed: int) -> np.ndarray | Breakdown:
        """As `solve`, with errors of `looseness` tolerances in each step. Each `seed` gives other rounding errors."""
        gain, mass = None, self._task.form.left.mass
        if self._inputs is not None:
            self._B = np.array(np.hsplit(basis.V.T @ self._inputs, self._count))
            self._cross = (
                0 * self._B
                if self._crosses is None
                else np.array(np.hsplit(basis.coordinates(self._crosses), self._count))
            )
            gain = GainNorm(basis.grams.get("gain", basis.grams.get("norm")), _envelope(self._B), 0.0)
        is_whole = basis.size == basis.V.shape[0]
        rounding = Rounding(EPS + (mass.solve_error if mass else 0.0), 0.0 if is_whole else 2 * EPS, 0.0)
        self._looseness = looseness
        posed: Any = equation.perturbed(rounding, seed)
        return self.solve(Projected(posed, self._norms(basis, gain), rounding))

    def _solve(self, projected: Projected, care: int) -> Solved | Breakdown:
        equation: Any = projected.equation
        norms, size, self.history = projected.norms, len(equation.Y0), NO_HISTORY
        # In the whole space, states that are separate should stay so.
        U = np.eye(size) if size == self._task.form.shape[0] else principal_axes(equation)
        stepped = self._stepped(equation, norms, U)
        outcome: Solved | Breakdown | None = stepped.breakdown
        if outcome is None:
            found = RotatedSolution(stepped, U)
            outcome = Solved(projected, found, self._measure(norms, found.Y))
        self.history = History(self._moments(stepped.take_states(), norms), self._gain_directions(norms, size), U)
        return outcome

    def _stepped(self, equation: GeneralRiccati, norms: Norms, U: np.ndarray) -> SteppedSolution:
        return SteppedSolution(equation.rotated(U), self.schedule.times, self._control(norms, U))

    def narrowed(self, data: np.ndarray, most: int) -> np.ndarray | None:
        """W of up to `most` columns such that V W serves as well as V, if there is one. `Y` is then for V W."""

        def narrow() -> np.ndarray | None:
            W, (projected, solution, measure) = self.history.occupied(data, UNOCCUPIED), self.solved
            if not 0 < W.shape[1] <= most:
                return None
            # A direction in which Y is faint can feed one in which it is not, so only a solution shows that W serves.
            equation: Any = projected.equation
            stepped = self._stepped(equation, projected.norms, W)
            if stepped.breakdown or not measure.excess(W @ stepped.Y @ W.T - solution.Y).max() <= HARMLESS:
                return None
            self.Y = stepped.Y
            return W

        return self._team.on_root(narrow)

    def gain_magnification(self) -> float:
        """The most by which an error of X is a larger excess in the gain, which may be small beside X and B."""
        inputs = 0.0 if self._inputs is None else self._inputs.norm()

        def magnification() -> float:
            (_, norms, _), solution, measure = self.solved
            if not norms.gain:
                return 1.0
            size = len(solution.Y[0])
            stretch = norms.gain.of(np.eye(size)) / norms.of(np.eye(size))
            return max(float(measure.allowed.max()) * stretch * inputs / self.allowed_gain, 1.0)

        return self._team.on_root(magnification)

    def smallness(self) -> float:
        """Of the last gain, beside ‖X‖ ‖B‖."""
        return 1 / self.gain_magnification()

    def largest_rank(self) -> int:
        """Of Y at one time, to the tolerance."""

        def rank(Y: np.ndarray) -> int:
            sizes = np.sort(np.abs(np.linalg.eigvalsh(Y)))[::-1]
            return kept_count(sizes, (self._task.rtol or USUAL_RTOL) * frobenius(sizes))

        return self._team.on_root(lambda: 0 if self.Y is None else max(map(rank, self.Y)))

    def state(self) -> dict[str, Any]:
        return self._team.agree({"Y": self.Y, "allowed_gain": self.allowed_gain})

    def restore(self, state: dict[str, Any]) -> None:
        self.Y, self.allowed_gain = state["Y"], state["allowed_gain"]

    def _measure(self, norms: Norms, Y: np.ndarray) -> Measure:
        outputs = len(self.schedule.checked)
        measure = Measure(self._task, norms, Y, outputs)
        if (gain := norms.gain) and self._task.rtol:
            largest = max(map(gain.of, (Y @ self._B + self._cross)[:outputs]))
            self.allowed_gain = measure.allowed_gain = max(self._task.rtol * largest, LEAST_GAIN * measure.allowed_gain)
        return measure

    def _relative(self, norms: Norms, size: float) -> float:
        """The tolerance for a Y of this Frobenius norm, as a share of it."""
        stretch = 1.0 if norms.R is None else frobenius(norms.R) ** 2
        return float(self._task.accuracy.of_X(size * stretch) / max(size * stretch, TINY))

    def _control(self, norms: Norms, U: np.ndarray) -> Control:
        looseness, gain, allowed_gain = self._looseness, norms.gain, self.allowed_gain
        loosest = LOOSEST * min(looseness / ROUGH, 1)
        most_stricter = ROUGH_GAIN if looseness > ROUGH else np.inf

        def excess(error: np.ndarray, size: float) -> float:
            relative = np.clip(looseness * self._relative(norms, size), TIGHTEST, loosest)
            own = frobenius(error) / (relative * size + TINY)
            if not gain or looseness == np.inf:
                return own
            of_gain = gain.of(U @ (error @ (U.T @ gain.B))) / (looseness * allowed_gain)
            return max(own, min(of_gain, own * min(relative / TIGHTEST, most_stricter)))

        return Control(
            excess, float(np.clip(looseness * (self._task.rtol or USUAL_RTOL), TIGHTEST, loosest)), self._most_steps
        )

    def _moments(self, states: list[State], norms: Norms) -> list[Moment]:
        """A state counts by how long it lasts, beside the time since the start."""
        elapsed, moments = self.schedule.elapsed, []
        earliest = self.schedule.times[len(self.schedule.checked) :].min()
        for before, (t, Y, size, _) in itertools.pairwise(states):
            share = np.sqrt(min((t - before.t) / max(min(t, MEMORY * elapsed[-1]), earliest), 1))
            if size > TINY / EPS:
                moments.append(Moment(t, Y, (share / (self._relative(norms, size) * size), share / self.allowed_gain)))
        return moments

    def _gain_directions(self, norms: Norms, size: int) -> np.ndarray:
        gain = norms.gain
        return gain.B * (gain.of(np.eye(size)) / np.sqrt(size)) if gain else np.zeros((size, 0))


def _envelope(stack: np.ndarray) -> np.ndarray:
    """B with ‖Y B‖ ≥ ‖Y Bₖ‖ for all Y and each Bₖ of the stack, and with equality if they are all the same."""
    if len(stack) == 1 or not stack.any():
        return stack[0]
    U, sizes, W = np.linalg.svd(np.hstack(list(stack)), full_matrices=False)
    kept = sizes > len(stack) * EPS * sizes[0]
    return U[:, kept] * sizes[kept] * max(np.linalg.norm(part, 2) for part in np.hsplit(W[kept], len(stack)))
