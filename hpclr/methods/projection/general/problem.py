"""An equation with noise or varying coefficients as projection sees it: snapshots, and their projection on a basis."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from hpclr.equations.coefficients import scaled_factor
from hpclr.equations.task import Task
from hpclr.equations.terms import Drift, Noise, Quadratic, Source, between
from hpclr.krylov.basis import Basis
from hpclr.linalg.block import Block, join, width
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.projection.general.expansion import GENERIC, Expander, Expansion
from hpclr.methods.projection.problem import ClosedLoopProblem, Problem
from hpclr.small.general import GeneralRiccati, Series
from hpclr.small.matrices import symmetric_part
from hpclr.small.piecewise import ONE
from hpclr.solves.pencil import Pencil


class GeneralProblem(Problem):
    """Collective, as are all methods. `pencil` has the mean of A, and `start` the factors of the data at all times."""

    _sources: list[Expansion]
    _drifts: list[Expansion]

    def __init__(self, task: Task, most: int, smallness: float = 1.0) -> None:
        """The coefficients are fitted closely enough for a gain of this `smallness` beside ‖X‖ ‖B‖."""
        super().__init__(task, most, task.start + (GENERIC * task.span if task.span < np.inf else 0.0))
        self._expand(replace(task, rtol=task.rtol * smallness))
        self._task = task
        self._factored = [[self.factors(Q, "Q") for Q in part.snapshots] for part in self._sources]
        factors = [Q for part in self._factored for Q in part]
        drifts = [L.U for part in self._drifts for L in part.snapshots]
        self.start = self._data = join([self.X0.U, *(Q.U for Q in factors), *drifts])
        self._weighted_start = join([scaled_factor(self.X0) * task.span**-0.5, *map(scaled_factor, factors)])
        pencils = self.dynamics.snapshots
        self.pencil = pencils[0]
        if self.dynamics.weights is not ONE:
            shares = self.form.team.agree(self.dynamics.weights.mean())
            mean = sum(share * pencil.A.rows for share, pencil in zip(shares, pencils, strict=True))
            self.pencil = Pencil(SparseMatrix(self.layout, mean), self.pencil.mass)

    def _expand(self, task: Task) -> None:
        form, mass = self.form, self.pencil.mass
        expander = Expander(task, form.team.agree(self.pencil.radius) if form.depends_on_time else 0.0)
        w = np.ones((self.layout.local_size, 1)) if self.metric.weights is None else self.metric.weights
        rows = 1 / (SparseMatrix(self.layout, abs(mass.E.rows)) @ Block(self.layout, 1 / w)).local if mass else w

        def expanded(kind: type, name: str, left: np.ndarray, right: np.ndarray) -> list[Expansion]:
            return [expander.expand(part, name, left, right, kind is Source) for part in form.functions(kind)]

        self.dynamics = expander.expand(form.left.pencil, "A", rows, 1 / w)
        self.noise = expanded(Noise, "a noise matrix", rows, 1 / w)
        nothing = [Expansion([zero(self.layout)], ONE, [task.start])]
        self._sources = expanded(Source, "the source term", w, w) or nothing
        [self._quadratic] = expanded(Quadratic, "the quadratic term", 1 / w, 1 / w) or nothing
        self._drifts = expanded(Drift, "the cross weight", w, 1 / w)

    @property
    def breaks(self) -> list[float]:
        parts = [self.dynamics, self._quadratic, *self.noise, *self._sources, *self._drifts]
        return sorted({t for part in parts for t in part.weights.edges[1:-1]})

    @property
    def pencils(self) -> list[Pencil]:
        """The snapshots of A and then of each N. These alone lead out of a basis that holds the `start`."""
        return [pencil for part in (self.dynamics, *self.noise) for pencil in part.snapshots]

    def frozen(self, t: float) -> ClosedLoopProblem:
        return Problem(self._task, self.layout.size, t)

    def basis(self, most: int) -> Basis:
        tracked = self.tracked()
        tracked.pop("P", None)
        return Basis(self.pencil, self.metric, most, tracked, self.pencils)

    def equation(self, basis: Basis) -> GeneralRiccati:
        """For Y in X = V Y Vᵀ."""
        V, projections = basis.V, iter(basis.projections)
        H, *noise = (
            Series(np.array([next(projections) for _ in part.snapshots]), part.weights)
            for part in (self.dynamics, *self.noise)
        )
        coordinates, done = basis.coordinates(self._data), 0

        def left_factor(X: LowRank) -> np.ndarray:
            """Of the next part of the start block."""
            nonlocal done
            done += width(X.U)
            return coordinates[:, done - width(X.U) : done]

        def inside(X: LowRank) -> np.ndarray:
            F = left_factor(X)
            return symmetric_part(F @ X.S @ F.T)

        Y0 = inside(self.X0)
        Q = [
            Series(np.array([inside(Q) for Q in factors]), part.weights)
            for part, factors in zip(self._sources, self._factored, strict=True)
        ]
        drifts = [
            Series(np.array([left_factor(L) @ L.S @ (L.V.T @ V) for L in part.snapshots]), part.weights)
            for part in self._drifts
        ]
        G, cores = _factored(self._quadratic.snapshots, V)
        return GeneralRiccati([H, *drifts], Q, G, Series(cores, self._quadratic.weights), noise, Y0, self.form.definite)


def _factored(snapshots: list[Any], V: Block) -> tuple[np.ndarray, np.ndarray]:
    """Collective. G, and for each snapshot P the core S with Vᵀ P V = G S Gᵀ."""
    is_thin = all(isinstance(P, LowRank) for P in snapshots)
    if not is_thin or (len(snapshots) > 1 and sum(P.rank for P in snapshots) > width(V)):
        return np.eye(width(V)), np.array([symmetric_part(between(V, P, V)) for P in snapshots])
    cores = [scipy.linalg.block_diag(*(P.S * (j == k) for k, P in enumerate(snapshots))) for j in range(len(snapshots))]
    return V.T @ join([P.U for P in snapshots]), np.array(cores)
