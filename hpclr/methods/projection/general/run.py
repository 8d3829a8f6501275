"""Projection with noise or varying coefficients: one basis for the whole horizon.

With X = V Y Vᵀ, and each coefficient as a sum of snapshots with weights in time (expansion.py), each round

    integrates Y' = H Y + Y Hᵀ + Q − Y P Y + Σ N Y Nᵀ                       solver.py, or noisy_steady.py
    estimates the error from the defect, and finds its leading directions    enrichment.py
    stops, or lets the basis take those                                      judge.py

A basis that has converged is often twice as wide as the space which Y occupies over the horizon (history.py). It is
then pruned to that, once, before the accurate rounds, whose cost is the cube of its size.

The equation is that of Mena, Ostermann, Pfurtscheller and Piazzola, Numerical low-rank approximation of matrix
differential equations, section 4.3.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hpclr.equations.task import Task
from hpclr.linalg.block import Block, width
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Step
from hpclr.methods.projection.general.enrichment import Enrichment
from hpclr.methods.projection.general.guards import Guards
from hpclr.methods.projection.general.noisy_steady import NoisySteadySolver
from hpclr.methods.projection.general.problem import GeneralProblem
from hpclr.methods.projection.general.rounds import MOST_STEPS, Rounds
from hpclr.methods.projection.general.solver import GeneralSolver
from hpclr.methods.projection.judge import Verdict
from hpclr.methods.projection.outputs import finish
from hpclr.methods.projection.problem import LEAST_FACTORED
from hpclr.parallel import profile

MOST_STEPS_WITH_RIVAL = 1000  # in a round; more would take longer than the rival
LEAST_PRUNED = 150  # columns; in a smaller basis the steps cost less than the round that pruning adds
WORTH_PRUNING = 0.65  # the share that may stay: the rounds then cost a quarter, but there is one more of them
# The solution moves too much for a basis of this size, that is so many times the rank at any one time, and that heads
# for a size at which a round takes minutes. Short of that, collocation is seldom faster.
MOVING_FROM, MOVING_RATIO, MOVING_GOAL = 300, 6, 1000


class GeneralRun(Rounds):
    """`is_whole` takes the whole space for the basis. With `has_rival`, it gives up where a stepper does better."""

    def __init__(self, task: Task, most: int, max_rank: int | None, is_whole: bool, has_rival: bool) -> None:
        self._most, self._max_rank, self._is_whole, self._has_rival = most, max_rank, is_whole, has_rival
        super().__init__(task)

    def _parts(self, smallness: float) -> tuple[GeneralProblem, Enrichment, GeneralSolver, Guards]:
        task, most_steps = self.task, MOST_STEPS_WITH_RIVAL if self._has_rival else MOST_STEPS
        problem = GeneralProblem(task, max(self._most, min(task.form.shape[0], LEAST_FACTORED)), smallness)
        growth = Enrichment(problem, self._most, task.span)
        small = GeneralSolver(task, problem.breaks, most_steps) if task.span < np.inf else NoisySteadySolver(task)
        return problem, growth, small, Guards(task, problem, growth, small)

    def _go_on(self, missing: Block, error: float) -> Step:
        if not self._prunes():  # else the directions are of little use, without those that have gone
            self._growth.take(missing)
        return self._round_step(error)

    def _prunes(self) -> bool:
        basis = self._growth.basis
        if not self._judge.may_prune or basis.size < LEAST_PRUNED or basis.is_whole:
            return False
        W = self._small.narrowed(basis.coordinates(self._problem.start), int(WORTH_PRUNING * basis.size))
        if W is not None:
            self._growth.keep(W)
            self._judge.note_pruning()
        return W is not None

    def _round_step(self, error: float) -> Step:
        V, last = self._growth.basis.V, len(self._small.schedule.checked) - 1
        own = None if self._small.Y is None else self._small.Y[last]

        def X() -> LowRank:
            Y: Any = self.form.team.agree(own)
            return self.form.tidy(LowRank(V, np.pad(Y, (0, width(V) - len(Y)))))

        return replace(self._step(width(V), error), _X=X)

    def _finish(self, verdict: Verdict) -> Step:
        basis, modes = self._growth.basis, verdict.modes
        assert modes is not None
        details: dict[str, Any] = {"linear_solver": "LAPACK"}
        if not self._is_whole:
            details = {"basis": basis.size, "linear_solver": self._growth.solver.description} | modes.details
        self._growth.release()
        result = finish(self.task, basis.V, self._small, verdict.excess, verdict.cause, self._max_rank)
        with profile.checking():
            result.residual = self._guards.residual(result.last_state)
        self.is_beyond_help = result.is_rank_capped
        step = self._conclude(replace(result, rightmost_pole=modes.rightmost, details=details), basis.size)
        return replace(step, _X=lambda: result.outputs[-1].X)

    def reason_to_leave(self) -> str:
        """For collocation, whose basis moves with the solution."""
        size, defects = self._growth.basis.size, self._judge.defects
        if self._is_whole or size < MOVING_FROM or self.form.team.agree(defects.forecast()) < MOVING_GOAL:
            return ""
        rank = self._small.largest_rank()
        is_moving = 0 < MOVING_RATIO * rank < size
        return f"the solution moves too much for one basis: {size} columns for the rank {rank}" if is_moving else ""
