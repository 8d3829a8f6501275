"""The coefficients of a Lyapunov or Riccati equation at one time, and its data as low-rank factors."""

from __future__ import annotations

import functools

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.base import Form
from hpclr.equations.side import Side
from hpclr.equations.task import Task
from hpclr.equations.terms import Drift, Noise, Quadratic, Source
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, LinearMap, join, random_block
from hpclr.linalg.graph import reachable
from hpclr.linalg.lowrank import LowRank, total, truncate, zero
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import EPS, frobenius

LOW_RANK = 64  # a weight that is given as a matrix counts as being of low rank up to here
ASK_FOR_MODES = "for the variance and the leading modes of X, pass --modes"
SLACK = 1.2  # between a norm and its estimate from random probes


def is_constant(form: Form) -> bool:
    """Whether there is neither noise nor a coefficient that varies in time."""
    return not (form.depends_on_time or form.functions(Noise))


class Frozen:
    """X' = Â X + X Âᵀ + Q − X P X + Σ N X Nᵀ at the time t, with Â = E⁻¹ A + `drift`. Collective, as are all methods.

    Q is the sum of the `sources`. These and P are a `LowRank`, or anything with `@`. A cross weight gives the drift.
    """

    def __init__(self, form: Form, t: float = 0.0) -> None:
        self.form, self.layout, self.pencil, self.t = form, form.left.layout, form.left.pencil(t), t
        self.sources = form.coefficients(Source, t)
        self.P = next(iter(form.coefficients(Quadratic, t)), zero(self.layout))
        self.is_linear = isinstance(self.P, LowRank) and not self.P.rank
        self.drift: LowRank | None = next(iter(form.coefficients(Drift, t)), None)

    @functools.cached_property
    def excited(self) -> np.ndarray:
        """For this rank's rows, whether the data reach that state. Over a finite horizon, X is zero on the others."""
        A, mass = self.pencil.A, self.pencil.mass
        if not (isinstance(A, SparseMatrix) and is_constant(self.form)):  # noise, or other times, may lead anywhere
            return np.ones(self.layout.local_size, dtype=bool)
        probe = random_block(self.layout, 1, seed=13)
        images = [M @ probe for M in (*self.sources, self.form.X0, self.drift) if M is not None]
        return reachable([A, mass.E] if mass else [A], np.count_nonzero(join(images).local, axis=1) > 0)

    def feedback(self, X: LowRank) -> LowRank:
        """L in the closed loop E⁻¹ A − L, which is X P less the drift."""
        P, lost = self.form.factors(self.P, LOW_RANK)
        if lost > ROUNDING:
            return truncate(LowRank(X.U, X.S, self.P @ X.U), np.sqrt(EPS))
        gain = X @ P.U @ P.S
        return LowRank(gain - self.drift.U @ self.drift.S if self.drift else gain, None, P.U)


def data_in_factors(task: Task, matrix: LinearMap, name: str, most: int) -> LowRank:
    """Collective. A source or X₀, at a rank of up to `most`. It raises if that leaves out more than the tolerance."""
    form, allowed = task.form, task.accuracy.of_data
    most = min(max(most, 3 * LOW_RANK), *form.shape)  # under a low cap on the basis, that cap should get the blame
    X, lost = form.factors(matrix, min(most, LOW_RANK))
    if lost > ROUNDING and most > LOW_RANK:
        # No further column takes more than the least one so far, so a flat spectrum is known to be too wide.
        sizes = np.abs(np.diag(X.S))
        least_share = (SLACK * sizes.min() / frobenius(sizes)) ** 2 * max(1 - lost**2, len(sizes) / form.shape[0])
        least_lost = form.team.agree(np.sqrt(max((lost / SLACK) ** 2 - (most - len(sizes)) * least_share, 0.0)))
        X, lost = (X, least_lost) if least_lost > allowed else form.factors(matrix, most)
    if lost > allowed:
        raise ConvergenceError(
            f"{name} is not of low rank: {most} columns leave out {lost:.1e} of its norm, or more"
            + ("; if you need only the gain, pass --gain-only" if form.feedback else "")
            + (f"; {ASK_FOR_MODES}" if form.name == "lyapunov" else "")
        )
    return X


def source_in_factors(task: Task, t: float, most: int) -> LowRank:
    """Collective. The sum of all sources at the time t, as `data_in_factors` gives them."""
    form = task.form
    nothing, name = (
        (zero(form.left.layout), "Q") if form.symmetric else (zero(form.left.layout, form.right.layout), "G")
    )
    return total([nothing, *(data_in_factors(task, Q, name, most) for Q in form.coefficients(Source, t))])


def gain_per_X(side: Side, inputs: Block) -> float:
    """Collective. About ‖E‖ ‖B R⁻¹‖ for these `inputs`: the most by which an error of X can be larger in the gain."""
    return inputs.norm() * (side.layout.team.max(side.mass.E.row_sums().max(initial=0)) if side.mass else 1.0)
