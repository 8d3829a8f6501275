"""Rounds of ADI steps, until three estimates agree that what X lacks is within the tolerance.

1. Each earlier residual went on to add some multiple of its norm to X and to the gain. The largest such multiple,
   times the present residual, predicts the error.
2. A projection on the latest columns (outlook.py) shows no more, also after a solve with a pole next to zero has
   brought out the slowest modes.
3. Where modes can oscillate, the residual is too small to hide one that rings `LONGEST_LIFE` times as long.
"""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.coefficients import scaled_factor
from hpclr.equations.frozen import source_in_factors
from hpclr.equations.task import State, Task
from hpclr.errors import ConvergenceError
from hpclr.krylov.modes import random_state
from hpclr.krylov.poles import SLOTS, columns_per_pole, damping, outer_poles, spread_poles
from hpclr.linalg.block import Block, join, random_block, width
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.adi.finish import Finish
from hpclr.methods.adi.iteration import Iteration
from hpclr.methods.adi.outlook import Outlook, outlook
from hpclr.methods.base import Step, Switch, WholeHorizonRun
from hpclr.methods.cost import Expenses
from hpclr.methods.projection.problem import Problem
from hpclr.methods.projection.wanted.solution import metric_for_X
from hpclr.small.matrices import EPS, frobenius
from hpclr.solves.iterative import direction_solver
from hpclr.solves.ksp import ROUGH_RTOL
from hpclr.solves.shifted import PolynomialSolver
from hpclr.verification.defect import PROBES
from hpclr.verification.report import Because
from hpclr.verification.resonance import FAINTEST, LONGEST_LIFE

WINDOW = 64  # the latest columns, on which the outlook projects
LEAST_PER_POLE = 28  # columns, that earn a pole's part of the outlook where its factorisation is cheap
FLATTENING = 0.25  # poles are placed against this power of the modes' errors, since the small ones must fall too
MARGIN = 0.3  # of each tolerance; compression takes most of the rest
WELL_APART = 0.7  # the least damping of one pole at another, for both to share a step without loss of digits
MOST_DOUBTS = 5  # rounds that only the outlook asks for
LEAST_BATCH = 600  # new columns before a compression, or as many as are kept
MOST_COLUMNS = 6000  # ever made; a system that needs more is lightly damped, and better served by projection
FIRST_LOOK, PATIENCE = 0.1, 2.0  # times that or d: columns before a forecast counts, and the most that it may foresee


class AdiRun(WholeHorizonRun):
    """The compressed factor of X may have up to `most` columns."""

    def __init__(self, task: Task, most: int, max_rank: int | None) -> None:
        super().__init__(task)
        problem = Problem(task, metric_for_X(task, most))
        pencil, self._most, self._team = problem.final.pencil, most, task.form.team
        solver, P = direction_solver(pencil, SLOTS), problem.final.P
        assert isinstance(solver, PolynomialSolver) and isinstance(P, LowRank)
        R = pencil.times_mass(scaled_factor(source_in_factors(task, 0.0, most)))
        self._iteration = Iteration(pencil, solver, R, scaled_factor(P), random_state(pencil, problem.metric, 0))
        self._finish = Finish(problem, P, self._iteration, most, max_rank)
        self._lowest, self._highest = self._team.agree(outer_poles(pencil.radius, np.inf))
        rows = pencil.mass.E.row_sums()[:, None] if pencil.mass else 1.0
        self._balance = problem.metric.scaled(R.with_local(np.ones((len(R.local), 1)))).local / np.where(rows, rows, 1)
        self._signs = random_block(pencil.layout, PROBES, seed=19) * PROBES**-0.5 * task.form.left.units.columns
        self._sketch = 0 * self._signs  # X times the signs
        self._window: list[Block] = []
        self._made = self._doubts = 0
        self._expenses = Expenses(task, problem.final)
        # For each step: the residual after it, in the user's and in balanced units, and its changes of X and the gain.
        self._log = [[*self._residual_norms(), 0.0, 0.0]]
        self._shortfalls = self._predicted()

    def _norm(self) -> float:
        """About ‖X‖ in the user's units. That is the smaller one, so its tolerance serves for both."""
        return (self._sketch * self.form.left.units.columns).norm()

    def _residual_norms(self) -> tuple[float, float]:
        R = self._iteration.R
        plain, balanced = (
            frobenius(part.T @ part) for part in (R * (1 / self.form.left.units.rows), R * self._balance)
        )
        return self._team.agree((plain, balanced))

    def advance(self, index: int) -> Step:
        iteration = self._iteration
        poles = self._next_poles() if self._made else [self._highest, np.sqrt(self._lowest * self._highest).real]
        with iteration.solver.aiming_at(self._accuracy()):
            self._round(poles)
        if self._excess() <= MARGIN:
            self._remember(*iteration.responses([self._lowest], iteration.R))
            if (excess := max(self._excess(), self._team.agree(self._weights(self._outlook(), False).sum()))) <= MARGIN:
                return self._conclude(self._finish.result(excess, self._norm()), self._made)
            self._doubts += 1
        self._require_hope()
        self._expenses.add_round(2 * WINDOW)
        return self._step(self._made, self._shortfalls[0] * self.task.accuracy.nominal)

    def _accuracy(self) -> float:
        """The relative residual for iterative solves, whose errors no later step mends. 0 is the default."""
        if not (self._iteration.solver.is_iterative and self.form.feedback):
            return 0.0
        return min(self.task.accuracy.of_solves(np.inf, self._finish.gain_ratio()), ROUGH_RTOL)

    def _round(self, poles: list[complex]) -> None:
        is_for_outlook = self._excess() <= MARGIN
        while poles and (is_for_outlook or self._excess() > MARGIN):
            batch = [poles.pop(0)]
            for pole in list(dict.fromkeys(poles)):
                is_apart = damping(pole, np.array(batch)).min() > WELL_APART
                if is_apart and len(batch) < self._iteration.solver.at_once:
                    batch.append(poles.pop(poles.index(pole)))
            self._take(self._team.agree(batch))

    def _take(self, poles: list[complex]) -> None:
        iteration, before = self._iteration, self._iteration.K
        Z = iteration.step(poles)
        self._made += width(Z)
        self._sketch = self._sketch + Z @ (Z.T @ self._signs)
        self._remember(Z)
        self._log.append([*self._residual_norms(), frobenius(Z.T @ Z), self._finish.gain_norm(iteration.K - before)])
        self._shortfalls = self._predicted()
        if iteration.width > max(2 * width(iteration.parts[0]), width(iteration.parts[0]) + LEAST_BATCH):
            self._finish.compress(self._norm())

    def _remember(self, W: Block) -> None:
        self._window.append(W)
        while (
            sum(map(width, self._window[1:])) > max(WINDOW, 2 * width(self._iteration.R)) - width(self._window[0]) / 2
        ):
            del self._window[0]

    def _outlook(self) -> Outlook:
        return outlook(self._iteration, join(self._window))

    def _allowed(self) -> tuple[float, float]:
        """The errors of X and of the gain."""
        return self.task.accuracy.of_X(self._norm()), self._finish.allowed_gain()

    def _predicted(self) -> tuple[float, float, float]:
        """Three estimates, each as a ratio to what is allowed.

        They are for the error that the earlier steps predict, for the residual, and for a hidden, weakly damped mode.
        """
        plain, balanced, *changes = np.array(self._log).T
        if not plain[-1]:
            return 0.0, 0.0, 0.0
        allowed, errors = self._allowed(), []
        for change, tolerance in zip(changes, allowed, strict=True):
            added_since = np.cumsum(change[::-1])[::-1][1:]
            errors.append(np.max(added_since / balanced[:-1], initial=0) * balanced[-1] / tolerance)
        excess = max(errors) if self._made else np.inf
        goal = max(self.task.residual or np.inf, EPS / 20)  # rounding hides any less
        faint = max(allowed[0] / (self._norm() + TINY) / LONGEST_LIFE, FAINTEST**2) / MARGIN
        ringing = balanced[-1] / balanced[0] / faint if self._iteration.pencil.height else 0.0
        return self._team.agree((excess, plain[-1] / plain[0] / goal, ringing))

    def _excess(self) -> float:
        return max(self._shortfalls)

    def _weights(self, modes: Outlook, with_residual: bool) -> np.ndarray:
        """Each mode's part in the excess."""
        for_X, for_gain = self._allowed()
        weights = modes.of_X / for_X + modes.of_K * self._finish.gain_scale / for_gain
        return weights + with_residual * modes.of_residual / (self._log[-1][0] + TINY) * self._excess()

    def _next_poles(self) -> list[complex]:
        modes, count = self._outlook(), width(self._iteration.R)
        errors = np.nan_to_num(self._weights(modes, True)) ** FLATTENING
        if not errors.any():
            raise ConvergenceError("ADI finds no shift that would reduce the residual; use the method projection")
        share = -(-max(columns_per_pole(self.form.shape[0]), LEAST_PER_POLE) // count)
        poles = self._team.on_root(spread_poles, modes.points, errors, SLOTS * max(share, 2), share)
        return [pole for pole in poles for _ in range(max(share // (2 if pole.imag else 1), 1))]

    def _require_hope(self) -> None:
        residuals = np.array(self._log)[:, 1]
        if not residuals[-1] * np.sqrt(EPS) < residuals[0]:  # rounding could no longer take that back
            raise ConvergenceError(
                "the residual of ADI grows, as it does where A is unstable or far from normal; "
                "use the method projection"
            )
        if self._doubts > MOST_DOUBTS:
            raise ConvergenceError("ADI has met a mode that barely decays, if at all; use the method projection")
        if self._made > MOST_COLUMNS or width(self._iteration.parts[0]) > self._most:
            raise ConvergenceError(
                f"after {self._made} columns, ADI has a relative residual of {residuals[-1] / residuals[0]:.1e} and "
                "gives up; loosen rtol, or use the method projection"
            )

    def reason_to_leave(self) -> Because | None:
        """Leave if the dense method would be cheaper, or if ADI is converging too slowly.

        The rate is taken from the later half of the steps, since the residual may first linger or grow.
        """
        budget, least = min(self.form.shape[0], MOST_COLUMNS), np.minimum.accumulate(np.array(self._log)[:, 1])
        for_dense = self._expenses.reason_to_leave(self._made, self._iteration.solver.factorisations, 0.0)
        if for_dense or self._made < FIRST_LOOK * budget:
            return for_dense
        rate, missing = np.log(least[len(least) // 2] / least[-1]) / (self._made / 2), np.log(self._excess() / MARGIN)
        is_slow = self._team.agree(missing > rate * (PATIENCE * budget - self._made))
        return Because(Switch.ADI_IS_SLOW, (self._made,)) if is_slow else None

    def progress(self) -> float:
        residuals, accuracy = np.array(self._log)[:, 1], self.task.accuracy
        return accuracy.progress(residuals.min() / (residuals[0] * accuracy.nominal + TINY))

    def state(self) -> State:
        iteration = self._iteration
        blocks = {"Z": join(iteration.parts), "R": iteration.R, "K": iteration.K, "window": self._window}
        return blocks | {"witness": iteration.probe, "log": np.array(self._log), "columns": self._made}

    def restore(self, state: State) -> None:
        iteration, Z = self._iteration, state["Z"]
        iteration.parts, iteration.R, iteration.K = [*iteration.parts, Z], state["R"], state["K"]
        self._window, self._log, self._made = state["window"], state["log"].tolist(), state["columns"]
        self._sketch, iteration.probe = Z @ (Z.T @ self._signs), state["witness"]
        self._shortfalls = self._predicted()
