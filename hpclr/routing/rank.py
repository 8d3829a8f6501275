"""Guess, for the price of a few solves, whether X has a rank that a solver could hold."""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.krylov.poles import outer_poles
from hpclr.linalg.block import Block, LinearMap, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import Factorised
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.stepping.rank import HIGH_RANK
from hpclr.small.matrices import frobenius
from hpclr.small.steps import GENERIC
from hpclr.solves.iterative import direction_solver

SAMPLES, TESTS = 24, 6  # random columns: to span the leading part of a matrix, and to measure the rest


def telling_times(task: Task) -> list[float]:
    """The times at which to look at the source. One that varies may vanish at either end of the span."""
    is_varying = task.span < np.inf and not all(Q.constant for Q in task.form.functions(Source))
    return [task.start, task.start + GENERIC * task.span, task.times[-1]] if is_varying else [task.start]


def is_of_high_rank(task: Task) -> bool:
    """Collective. Guess whether X has a high rank, from X₀ and from Q after one shifted solve."""
    return any(_seems_high(task, t) for t in telling_times(task))


def _seems_high(task: Task, t: float) -> bool:
    form, pencil = task.form, task.form.left.pencil(t)
    probe = random_block(form.left.layout, SAMPLES + TESTS, seed=21)
    if task.span < np.inf and _may_be_wide(task, form.X0, form.X0) and _decays_slowly(form.X0 @ probe, task.rtol):
        return True
    Q = next(iter(form.coefficients(Source, t)), None)
    if Q is None or not _may_be_wide(task, Q, form.feedback.weights(t).Q if form.feedback else Q):
        return False
    pole = form.team.agree(outer_poles(pencil.radius, task.span)[0])
    # Q acts on Eᵀ x, so these samples are as smooth on a graded mesh as on an even one.
    samples = pencil.times_mass(Q @ (pencil.mass.E.T @ probe if pencil.mass else probe))
    return _decays_slowly(direction_solver(pencil, slots=1).solve([pole], [samples])[0], task.rtol)


def _may_be_wide(task: Task, matrix: LinearMap, as_given: LinearMap) -> bool:
    """False if the matrix surely has a low rank. The rank of a full array is tested, since that is cheap."""
    team = task.form.team
    if isinstance(matrix, LowRank):
        return matrix.rank > HIGH_RANK
    if isinstance(as_given, SparseMatrix) and team.max(np.diff(as_given.rows.indptr).max(initial=0)) > HIGH_RANK:
        return task.form.factors(matrix, HIGH_RANK)[1] > ROUNDING
    return team.sum(np.count_nonzero((as_given @ random_block(task.form.left.layout, 1, seed=22)).local)) > HIGH_RANK


def _decays_slowly(samples: Block, rtol: float) -> bool:
    """Whether the singular values, continued as a power of their number, leave more than `rtol` beyond `HIGH_RANK`."""
    R = Factorised(samples).R[:, SAMPLES:]
    half, full = (frobenius(R[rank:]) / (frobenius(R) or 1.0) for rank in (SAMPLES // 2, SAMPLES))
    return full > rtol and full * (full / half) ** np.log2(HIGH_RANK / SAMPLES) > rtol
