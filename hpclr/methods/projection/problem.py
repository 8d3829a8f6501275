"""A Lyapunov or Riccati equation as projection sees it, and the small equation that it has in a basis.

Each coefficient is a sum of snapshots with weights in time (expansion.py). A constant one has a single snapshot.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.linalg

from hpclr.equations.frozen import Frozen
from hpclr.equations.task import Task
from hpclr.equations.terms import Drift, Noise, Quadratic, Source, between
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.space import Demand, KrylovSpace
from hpclr.linalg.block import Block, LinearMap, join
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.projection.expansion import Expander, Expansion
from hpclr.methods.projection.measure import Norms
from hpclr.small.general import GeneralRiccati, Series
from hpclr.small.matrices import EPS, symmetric_part
from hpclr.small.piecewise import ONE, TIME_ROUNDING
from hpclr.small.riccati import Rounding
from hpclr.small.steps import GENERIC
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil


class Target(Protocol):
    """What is wanted decides how Q and X₀ enter the small equation, and how its errors count. Collective."""

    def demand(self) -> Demand:
        """What the basis must hold and keep up. It is asked again whenever the problem has new snapshots."""

    def data(self, basis: AnyBasis) -> tuple[list[np.ndarray], np.ndarray]:
        """The projections of each source's snapshots, stacked, and that of X₀."""

    def norms(self, basis: AnyBasis, equation: GeneralRiccati) -> Norms: ...


def typical(task: Task) -> Frozen:
    """Collective. The coefficients at a time at which nothing special happens."""
    return Frozen(task.form, task.start + (GENERIC * task.span if task.form.depends_on_time else 0.0))


class Problem:
    """Collective, as are all methods. The `metric` gives the units in which the snapshots' errors are measured."""

    def __init__(self, task: Task, metric: Metric) -> None:
        self.task, self.form, self.metric, self.layout = task, task.form, metric, task.form.left.layout
        self.fit(1.0)

    def fit(self, gain_ratio: float) -> None:
        """Find the snapshots, closely enough for a gain that is so small beside ‖X‖ ‖B R⁻¹‖."""
        task, form, mass = replace(self.task, rtol=self.task.rtol * gain_ratio), self.form, self.form.left.mass
        self.fitted_for = gain_ratio
        rate = form.team.agree(typical(task).pencil.radius) if form.depends_on_time else 0.0
        expander = Expander(task, rate, form.left)
        w = rows = np.ones((self.layout.local_size, 1)) if self.metric.weights is None else self.metric.weights
        if mass and form.depends_on_time:
            rows = 1 / (abs(mass.E) @ Block(self.layout, 1 / w)).local

        def expanded(kind: type, name: str, left: np.ndarray, right: np.ndarray) -> list[Expansion]:
            return [expander.expand(part, name, left, right, kind is Source) for part in form.functions(kind)]

        nothing = [Expansion([zero(self.layout)], ONE, [task.start])]
        self.dynamics = expander.expand(form.left.pencil, "A", rows, 1 / w)
        self.noise = expanded(Noise, "a noise matrix", rows, 1 / w)
        self.sources = expanded(Source, "the source term", w, w) or nothing
        [self.quadratic] = expanded(Quadratic, "the quadratic term", 1 / w, 1 / w) or nothing
        self.drifts = expanded(Drift, "the cross weight", w, 1 / w)

    @property
    def breaks(self) -> list[float]:
        """The times since the start at which a coefficient may not be smooth."""
        parts = [self.dynamics, self.quadratic, *self.noise, *self.sources, *self.drifts]
        return sorted({t for part in parts for t in part.weights.edges[1:-1]})

    @property
    def pencils(self) -> list[Pencil]:
        """The snapshots of A and then of each N. These alone lead out of a basis that holds the data."""
        return [pencil for part in (self.dynamics, *self.noise) for pencil in part.snapshots]

    @property
    def crosses(self) -> list[Block]:
        """The left factors of the drift, which the basis must hold."""
        return [L.U for part in self.drifts for L in part.snapshots]

    @functools.cached_property
    def final(self) -> Frozen:
        """The coefficients just before the end, where one may jump."""
        start, stop = self.task.start, self.task.times[-1]
        return Frozen(self.form, stop - TIME_ROUNDING * max(abs(start), abs(stop)) if stop < np.inf else start)

    def space(self, most: int) -> KrylovSpace:
        """An empty Krylov space, for the mean of A over time."""
        pencils = self.dynamics.snapshots
        pencil = pencils[0]
        if self.dynamics.weights is not ONE:
            shares = self.form.team.agree(self.dynamics.weights.mean())
            mean = sum(share * each.A.rows for share, each in zip(shares, pencils, strict=True))
            pencil = Pencil(SparseMatrix(self.layout, mean), pencil.mass)
        return KrylovSpace(pencil, self.metric, most, self.task.span)

    def equation(self, basis: AnyBasis, target: Target) -> GeneralRiccati:
        """The small equation for Y, where X = V Y Vᵀ."""
        projections, (sources, Y0) = iter(basis.projections), target.data(basis)
        H, *noise = (
            Series(np.array([next(projections) for _ in part.snapshots]), part.weights)
            for part in (self.dynamics, *self.noise)
        )
        Q = [Series(stack, part.weights) for stack, part in zip(sources, self.sources, strict=True)]
        drifts = [
            Series(np.array([basis.coordinates(L.U) @ L.S @ basis.inner(L.V).T for L in part.snapshots]), part.weights)
            for part in self.drifts
        ]
        G, cores = _factored(self.quadratic.snapshots, basis)
        return GeneralRiccati([H, *drifts], Q, G, Series(cores, self.quadratic.weights), noise, Y0, self.form.definite)

    def perturbed(self, equation: GeneralRiccati, basis: AnyBasis, seed: int) -> GeneralRiccati:
        """The small equation, perturbed at random by as much as the rounding errors of its projection."""
        of_solves, is_whole = (
            self.form.left.mass.solve_error if self.form.left.mass else 0.0,
            basis.size == self.layout.size,
        )
        return equation.perturbed(Rounding(EPS + of_solves, 0.0 if is_whole else 2 * EPS, 0.0), seed)


def _factored(snapshots: Sequence[LinearMap], basis: AnyBasis) -> tuple[np.ndarray, np.ndarray]:
    """Collective. G, and for each snapshot P the core S with Vᵀ P V = G S Gᵀ."""
    thin = [P for P in snapshots if isinstance(P, LowRank)]
    if len(thin) < len(snapshots) or (len(thin) > 1 and sum(P.rank for P in thin) > basis.size):
        return np.eye(basis.size), np.array([symmetric_part(between(basis.V, P, basis.V)) for P in snapshots])
    cores = [scipy.linalg.block_diag(*(P.S * (j == k) for k, P in enumerate(thin))) for j in range(len(thin))]
    return basis.inner(join([P.U for P in thin])), np.array(cores)
