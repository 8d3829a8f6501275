"""The diagonal of X, for a Lyapunov equation whose Q or X₀ has full rank.

X is linear in Q and X₀. Each is split into a part of low rank and a rest (linalg/covariance.py), and the rest is
replaced by random samples. A few columns at a time then give an ordinary equation of low rank, and the diagonals of the
solutions add up. The spread between the batches of samples shows the error.
"""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np

from hpclr.accuracy import ACCEPTED, NEGLIGIBLE, TINY
from hpclr.equations.coefficients import Coefficient
from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.errors import AccuracyWarning, ConvergenceError
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, LinearMap, column_norms, columns, width, zeros
from hpclr.linalg.covariance import SplitCovariance
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.table import Table, Variance, few_courses
from hpclr.methods.base import Output, Result
from hpclr.methods.projection.assembly import run_for_X
from hpclr.methods.projection.iterate import Iterate, spread_indices
from hpclr.methods.projection.parts import Verdict, Wanted
from hpclr.methods.projection.wanted.outputs import sample_outputs
from hpclr.parallel.profile import doing

BATCH = 8  # columns of Q, and of X₀, in one solve
LEAST_BATCHES = 6  # of samples, for their spread to tell the error


def diagonals(task: Task, iterate: Iterate) -> Table:
    """Collective. Of V Y Vᵀ at all outputs, in the user's units."""
    team, samples, V = task.form.team, sample_outputs(task, iterate, ()), iterate.basis.V
    states = list[np.ndarray]()

    def few_states() -> np.ndarray:
        rows = np.reshape(samples.states, (len(samples.states), -1))
        courses, mixtures = few_courses(rows, NEGLIGIBLE * task.rtol)
        states.extend((mixtures.T @ rows).reshape(-1, width(V), width(V)))
        return np.array(samples.spread(list(courses))) if states else np.zeros((len(task.times), 0))

    weights = team.on_root(few_states)
    shapes = np.zeros((len(V.local), weights.shape[1]))
    for k, shape in enumerate(shapes.T):
        shape[:] = np.einsum("ij,ij->i", (V @ team.agree(states[k] if states else weights[:0])).local, V.local)
    return Table(V.with_local(shapes * task.form.left.units.columns**2), weights)


class _WantedDiagonal(Wanted):
    """It forms no X. Its `table` has the relative `error`."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        self.table, self.error = diagonals(self._task, iterate), float(verdict.errors.max()) * self._task.rtol

        def least_sizes() -> np.ndarray:
            measure = iterate.solved.measure
            return np.min([each.sizes for each in (measure, *measure.views)], axis=0)

        sizes = self._task.form.team.on_root(least_sizes)
        self.size = float(sizes[sizes > 0].min(initial=sizes.max()))
        if not self.error < 1:
            raise ConvergenceError(f"the variance could not be found: {verdict.shortfall}")
        return Result([Output(None, None, self.error)], None)


class Sampling:
    """Collective, as are all methods. For the equation of `task` with the source Q, at the ascending `times`.

    The `space` lends its factorisations, and loses its basis.
    """

    def __init__(self, task: Task, Q: LinearMap, times: np.ndarray, space: KrylovSpace) -> None:
        own = np.union1d(task.times if task.span == np.inf else [task.start, task.times[-1]], times)
        self._task, self._rows = dataclasses.replace(task, times=own, atol=0.0), np.searchsorted(own, times)
        self._Q, self._space, self.checked = Q, space, spread_indices(len(times))
        self._size = 0.0  # of the largest solution so far, at the time when it is smallest
        self._nothing = Table(zeros(task.form.left.layout), np.zeros((len(times), 0)))

    @doing("sampling the variance")
    def variance(self, seen: Block, rtol: float, taken: Block | None = None, exactness: float = 1.0) -> Variance:
        """To about `rtol`. No sample has a part along the columns of `seen`.

        If the caller will subtract the columns of `taken` from the `checked` rows, the error is that of what remains.
        `exactness` then bounds the relative error of the part that is not sampled.
        """
        team, checked = self._task.form.team, self.checked
        parts = SplitCovariance(self._Q, seen, "Q"), SplitCovariance(self._task.form.X0, seen, "X0")
        rough = NEGLIGIBLE * rtol / ACCEPTED  # for the solves, whose errors do not average out
        fine = min(exactness, rough)
        exact, sampled, squares = self._nothing, self._nothing, np.zeros(len(checked))
        bias = self._task.rtol * column_norms(taken) if taken else 0 * squares
        for first in (firsts := range(0, max(width(part.exact) for part in parts), BATCH)):
            factors = [columns(part.exact, slice(first, first + BATCH)) for part in parts]
            table, error = self._solve(factors, fine, fine / len(firsts))
            exact, bias = exact.plus(table, NEGLIGIBLE * fine), bias + error * column_norms(table.at(checked))
        known, worst = exact.at(checked) - taken if taken else exact.at(checked), 0.0
        bias += fine * column_norms(exact.at(checked))
        for count in range(1, LEAST_BATCHES + int(2 / rtol**2 / BATCH)):  # so many would do for each single entry
            drawn = [part.samples(BATCH, 100 + 2 * count + k, rtol) for k, part in enumerate(parts)]
            table, error = self._solve([block * BATCH**-0.5 for block, _ in drawn], rough, fine)
            sampled, worst = sampled.plus(table, rough), max(worst, error, *(inexact**2 for _, inexact in drawn))
            squares, mean = squares + column_norms(table.at(checked)) ** 2, sampled.at(checked) * (1 / count)
            sizes, wholes = column_norms(mean), column_norms(known + mean) + TINY
            noise = np.sqrt(np.maximum(squares / count - sizes**2, 0) / max(count - 1, 1))
            is_enough = count >= LEAST_BATCHES and (noise <= np.maximum(rtol * wholes, bias)).all()
            if team.agree(is_enough or not sizes.any()):
                break
        self._space.release()
        error = team.agree(float(np.max((noise + bias + worst * sizes) / wholes)))
        if error > ACCEPTED * rtol and team.rank == 0:
            cause = "; the measurements leave little of it, so try a smaller --rtol" if taken else ""
            warnings.warn(f"the variance has a relative error of {error:.1e}{cause}", AccuracyWarning, stacklevel=2)
        return Variance(exact.plus(sampled, NEGLIGIBLE * fine, 1 / count), error)

    def _solve(self, factors: list[Block], rtol: float, of_whole: float) -> tuple[Table, float]:
        """For these factors of Q and X₀. The error may also be `of_whole` times the largest solution so far."""
        noise, spread = factors
        if not width(noise) + width(spread):
            return self._nothing, 0.0
        form = self._task.form.with_terms([Source(Coefficient(lambda: LowRank(noise)))])
        form.X0 = LowRank(spread)
        task, space = dataclasses.replace(self._task, form=form, rtol=rtol, atol=of_whole * self._size), self._space
        space.clear()
        run = run_for_X(task, space.basis.most, given=None if space.pencil.structure else space)
        run.parts = run.parts._replace(wanted=(wanted := _WantedDiagonal(task)))
        while run.output(0) is None:
            run.advance(0)
        self._size = max(self._size, wanted.size)
        return wanted.table._replace(weights=wanted.table.weights[self._rows]), wanted.error
