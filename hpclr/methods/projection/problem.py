"""The large problem as projection sees it: constant factors, and how they look in a basis."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.coefficients import scaled_factor
from hpclr.equations.terms import Drift, Noise, Quadratic, Source, between
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, join, width
from hpclr.linalg.lowrank import LowRank, total, zero
from hpclr.methods.base import Task
from hpclr.methods.projection.basis import Basis, Map
from hpclr.methods.projection.reduced import Reduced
from hpclr.small.matrices import symmetric_part
from hpclr.solves.metric import Metric


def obstacle(form: Form) -> str:
    """Why projection does not apply to an equation, or nothing if it does."""
    if not form.symmetric or not all(isinstance(term, Source | Quadratic | Drift | Noise) for term in form.terms):
        return "the equation is not a Lyapunov or Riccati equation"
    if any(isinstance(term, Noise) for term in form.terms):
        return "the equation has noise terms"
    if form.depends_on_time:
        return "the coefficients vary in time"
    if not form.left.is_assembled(0):
        return "A is matrix-free"
    return ""


class Problem:
    """Collective, as are all methods."""

    def __init__(self, task: Task, most: int) -> None:
        form = self._form = task.form
        layout, self.pencil = form.left.layout, form.left.pencil(0)
        sources = [form.factors(Q, most) for Q in form.coefficients(Source, 0)]
        self.X0, rest = form.factors(form.X0, most)
        for name, share in (("the initial value", rest), *(("Q", share) for _, share in sources)):
            if share > 0.1 * task.rtol + 1e-13:
                raise ConvergenceError(f"{name} is not of low rank: {most} columns leave out {share:.1e} of its norm")
        self.Q = total([zero(layout), *(Q for Q, _ in sources)])
        self.P: Any = next(iter(form.coefficients(Quadratic, 0)), None)
        self.drift: LowRank | None = next(iter(form.coefficients(Drift, 0)), None)
        self.start = join([self.Q.U, self.X0.U, *([self.drift.U] if self.drift else [])])
        horizon = task.span  # the initial value counts as a source spread over the span
        self._weighted_start = join([scaled_factor(self.Q), scaled_factor(self.X0) * horizon**-0.5])

    def basis(self, most: int) -> Basis:
        form, pencil = self._form, self.pencil
        sink = scaled_factor(self.P) if isinstance(self.P, LowRank) else None
        metric = Metric(pencil, self._weighted_start, sink)
        tracked: dict[str, Map] = {}
        if metric.weights is not None:
            tracked["norm"] = lambda V: V
        if form.feedback and (mass := pencil.mass):
            tracked["gain"] = lambda V: mass.E.T @ (mass.E @ V)
        if self.P is not None and sink is None:
            tracked["P"] = self.P.__matmul__
        return Basis(pencil, metric, most, tracked)

    def start_in(self, basis: Basis) -> np.ndarray:
        return basis.coordinates(self._weighted_start)

    def reduced(self, basis: Basis) -> Reduced:
        V, H = basis.V, basis.H
        # The start block lies in the basis's first columns, but for rounding errors.
        F, Z, L = np.split(basis.coordinates(self.start), np.cumsum([width(self.Q.U), width(self.X0.U)]), axis=1)
        if self.drift:
            H = H + L @ self.drift.S @ (self.drift.V.T @ V)
        P = basis.grams.get("P")
        if isinstance(self.P, LowRank):
            G = V.T @ self.P.U
            P = G @ self.P.S @ G.T
        return Reduced(
            H,
            symmetric_part(F @ self.Q.S @ F.T),
            P if P is None else symmetric_part(P),
            symmetric_part(Z @ self.X0.S @ Z.T),
        )

    def gain_data(self, basis: Basis) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None] | None:
        """What `Measure` needs: Kᵀ = E V (Y b + s), so the Gram matrix of E V, b and s."""
        if not self._form.feedback:
            return None
        weights = self._form.feedback.weights(0)
        cross = basis.coordinates(self.drift.U) @ weights.R_inverse if self.drift else None
        return basis.grams.get("gain", basis.grams.get("norm")), basis.V.T @ weights.B @ weights.R_inverse, cross

    def residual(self, X: LowRank) -> float:
        """The Frobenius norm of the algebraic equation's left side at X, relative to that of its constant term."""
        U, S, rank = X.U, X.S, X.rank
        image: Block = self.pencil.A @ U
        if self.drift:
            image = image + self.pencil.times_mass(self.drift @ U)
        Q = LowRank(self.pencil.times_mass(self.Q.U), self.Q.S)
        quadratic = np.zeros((rank, rank)) if self.P is None else -S @ between(U, self.P, U) @ S
        rest = LowRank(
            join([self.pencil.times_mass(U), image]), np.block([[quadratic, S], [S, np.zeros((rank, rank))]])
        )
        return (rest + Q).norm() / (Q.norm() or 1.0)
