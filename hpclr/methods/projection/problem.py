"""The large equation as projection sees it: constant coefficients in factors, and their projection on a basis."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.coefficients import scaled_factor
from hpclr.equations.task import Task
from hpclr.equations.terms import Drift, Noise, Quadratic, Source
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import Basis, Map
from hpclr.krylov.energy import energy_metric
from hpclr.linalg.block import Block, join, random_block, width
from hpclr.linalg.graph import reachable
from hpclr.linalg.lowrank import LowRank, total, truncate, zero
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.projection.measure import GainNorm, Norms
from hpclr.methods.projection.small_solver import Projected
from hpclr.parallel.layout import Layout
from hpclr.small.matrices import EPS, frobenius, symmetric_part
from hpclr.small.riccati import Rounding, SmallRiccati
from hpclr.solves.metric import Metric

WIDEST = 64  # a weight that is given as a matrix counts as being of low rank up to here
NEGLIGIBLE = 1e-13  # the share of a matrix that its factors may leave out at any tolerance
TWIST = 1.2345678901234567  # multiplying by it changes every rounding
SLACK = 1.2  # between a norm and its estimate from random probes
LOOP_ACCURACY = 1e-8  # of the feedback in the check, where P has no factors
LEAST_FACTORED = 200  # Q and X0 are factorised up to this rank even under a lower cap, to name the cap as the cause
NO_TRANSPOSE = "A is matrix-free, with no transpose"
NOISY, VARYING = "the equation has noise terms", "the coefficients vary in time"


def has_transpose(form: Form) -> bool:
    """Collective. A Krylov basis needs products with Aᵀ."""
    return form.depends_on_time or getattr(form.left.pencil(0).A, "has_transpose", True)


def general_obstacle(task: Task) -> str:
    """Collective. As `obstacle`, but noise and varying coefficients are welcome if their entries are known."""
    form = task.form
    if (reason := obstacle(form)) not in (NOISY, VARYING):
        return reason
    if task.span == np.inf and form.depends_on_time:
        return VARYING
    if not form.left.is_assembled(task.start):
        return "A is known only by its propagator" if form.left.propagator else "A is matrix-free"
    is_assembled = all(isinstance(N.A, SparseMatrix) for N in form.coefficients(Noise, task.start))
    return "" if is_assembled else "a noise matrix is matrix-free"


def obstacle(form: Form) -> str:
    """Why an equation is no Lyapunov or Riccati equation with constant coefficients, or nothing if it is one."""
    if not form.symmetric or not all(isinstance(term, Source | Quadratic | Drift | Noise) for term in form.terms):
        return "the equation is not a Lyapunov or Riccati equation"
    if any(isinstance(term, Noise) for term in form.terms):
        return NOISY
    if form.depends_on_time:
        return VARYING
    if form.left.propagator:
        return "A is known only by its propagator"
    return ""


def whole_identity(layout: Layout) -> Block:
    return Block(layout, np.eye(layout.local_size, layout.size, layout.start), orthonormal=True)


class Coefficients:
    """X' = Â X + X Âᵀ + Q − X P X with Â = E⁻¹ A + drift. Collective, as are all methods.

    The sources Q, and P and X0, are a `LowRank` or anything with `@`. A cross weight gives the drift. Coefficients that
    vary are frozen at the time `t`.
    """

    def __init__(self, form: Form, t: float = 0.0) -> None:
        self.form, self.layout, self.pencil, self.t = form, form.left.layout, form.left.pencil(t), t
        self.sources = form.coefficients(Source, t)
        self.P: Any = next(iter(form.coefficients(Quadratic, t)), zero(self.layout))
        self.is_linear = isinstance(self.P, LowRank) and not self.P.rank
        self.drift: LowRank | None = next(iter(form.coefficients(Drift, t)), None)

    @functools.cached_property
    def excited(self) -> np.ndarray:
        """For this rank's rows, whether the data reach that state. Over a finite horizon, X is zero on the others."""
        A, mass = self.pencil.A, self.pencil.mass
        if not isinstance(A, SparseMatrix) or obstacle(self.form):  # noise, or other times, may lead anywhere
            return np.ones(self.layout.local_size, dtype=bool)
        probe = random_block(self.layout, 1, seed=13)
        images = [M @ probe for M in (*self.sources, self.form.X0, self.drift) if M is not None]
        return reachable([A, mass.E] if mass else [A], np.count_nonzero(join(images).local, axis=1) > 0)


class ClosedLoopProblem(Coefficients, ABC):
    """What the check needs of a problem."""

    metric: Metric

    @abstractmethod
    def feedback(self, X: LowRank) -> LowRank:
        """L in the closed loop E⁻¹ A − L, which is X P less the drift."""


class Problem(ClosedLoopProblem):
    """Q and X0 are factorised, at a rank of up to `most`. Their factors are the `start` of the Krylov space."""

    def __init__(self, task: Task, most: int, t: float = 0.0) -> None:
        super().__init__(task.form, t)
        self._most, self._rtol = most, task.rtol
        self.X0 = self.factors(self.form.X0, "the terminal value" if task.is_regulator else "the initial value")
        self.Q = total([zero(self.layout), *(self.factors(Q, "Q") for Q in self.sources)])
        self.start = join([self.Q.U, self.X0.U, *([self.drift.U] if self.drift else [])])
        # The initial value counts as a source that is spread over the span.
        self._weighted_start = join([scaled_factor(self.Q), scaled_factor(self.X0) * task.span**-0.5])
        self._P_factors, self._P_lost = self._factors(self.P, WIDEST)
        self._mass_error = self.pencil.mass.solve_error if self.pencil.mass else 0.0
        energy = None if obstacle(self.form) else energy_metric(self.pencil, task.span)
        self._product_error = EPS * energy.spread if energy else 0.0
        if self.pencil.singular:  # these errors lie in the fastest states, and projecting once more shows them
            self._product_error, self._mass_error = self._mass_error, 0.0
        self.metric = energy or Metric(self.pencil, self._weighted_start, scaled_factor(self._P_factors))

    def factors(self, matrix: Any, name: str) -> LowRank:
        allowed = 0.1 * self._rtol + NEGLIGIBLE
        X, lost = self._factors(matrix, min(self._most, WIDEST))
        if lost > NEGLIGIBLE and self._most > WIDEST:
            # No further column takes more than the least one so far, so a flat spectrum is known to be too wide.
            sizes = np.abs(np.diag(X.S))
            most_taken = (
                (self._most - len(sizes))
                * (SLACK * sizes.min() / frobenius(sizes)) ** 2
                * max(1 - lost**2, len(sizes) / self.layout.size)
            )
            least_lost = self.layout.team.agree(np.sqrt(max(lost**2 / SLACK**2 - most_taken, 0.0)))
            X, lost = (X, least_lost) if least_lost > allowed else self._factors(matrix, self._most)
        if lost > allowed:
            raise ConvergenceError(
                f"{name} is not of low rank: {self._most} columns leave out {lost:.1e} of its norm, or more"
                + ("; the gain alone can be had with --gain-only" if self.form.feedback else "")
            )
        return X

    def _factors(self, matrix: Any, most: int) -> tuple[LowRank, float]:
        X, lost = self.form.factors(matrix, most)
        if X is matrix or lost > NEGLIGIBLE:
            return X, lost
        # Orthogonalisation errs alike in all rows. One more product restores those of states in small units.
        return LowRank((matrix @ X.U) * (1 / np.diag(X.S)), X.S), lost

    def basis(self, most: int) -> Basis:
        """An empty basis that keeps up the Gram matrices which `project` needs."""
        return Basis(self.pencil, self.metric, most, self.tracked())

    def tracked(self) -> dict[str, Map]:
        tracked: dict[str, Map] = {}
        if self.metric.weights is not None:
            tracked["norm"] = lambda V: V
        if self.pencil.singular:
            tracked["dynamic"] = self.pencil.dynamic_part
        if self.form.feedback and (mass := self.pencil.mass):
            tracked["gain"] = lambda V: mass.E.T @ (mass.E @ V)
        if not isinstance(self.P, LowRank):
            tracked["P"] = self.P.__matmul__
        return tracked

    def start_in(self, basis: Basis) -> np.ndarray:
        """The coordinates of the start block, with each column as large as its part in the source."""
        return basis.coordinates(self._weighted_start)

    def project(self, basis: Basis, leak: float = 0.0) -> Projected:
        """The equation for Y in X = V Y Vᵀ. `leak` is what an invariant subspace lacks of being one."""
        coordinates = basis.coordinates(self.start)
        equation = self._equation(basis.V, basis.H, basis.grams, coordinates, 1.0)
        gain = None
        if self.form.feedback:
            R_inverse = self.form.feedback.weights(0).R_inverse
            cross = coordinates[:, -len(R_inverse) :] @ R_inverse if self.drift else 0.0
            gain = GainNorm(basis.grams.get("gain", basis.grams.get("norm")), equation.G @ R_inverse, cross)
        of_H = 2 * EPS + self._product_error + leak / (frobenius(basis.H) or 1.0)
        rounding = Rounding(0.0, of_H + self._mass_error, EPS + self._mass_error)
        dynamic = Norms(basis.grams["dynamic"], None) if self.pencil.singular else None
        return Projected(equation, Norms(basis.grams.get("norm"), gain, dynamic=dynamic), rounding)

    def measured_rounding(self, basis: Basis, assumed: Rounding) -> Rounding:
        """By projecting once more. The errors of smooth or separate parts are often far below the `assumed` ones."""
        H, grams, skew = basis.recomputed(TWIST)
        coordinates = basis.coordinates(self.start * TWIST) / TWIST
        sample = self._equation(basis.V, H - skew @ H, grams, coordinates - skew @ coordinates, TWIST)
        return Rounding(EPS, max(assumed.norm - 2 * EPS - self._product_error, 0.0), self._mass_error, sample)

    def _equation(
        self, V: Block, H: np.ndarray, grams: dict[str, np.ndarray], start: np.ndarray, twist: float
    ) -> SmallRiccati:
        F, Z, L = np.split(start, np.cumsum([width(self.Q.U), width(self.X0.U)]), axis=1)
        if isinstance(self.P, LowRank):
            G, S = V.T @ (self.P.U * twist) / twist, self.P.S
        else:
            G, S = np.eye(len(H)), symmetric_part(grams["P"])
        if self.drift:  # −S R⁻¹ Bᵀ, with the same right factor as P
            H = H + L @ self.drift.S @ G.T
        return SmallRiccati(H, symmetric_part(F @ self.Q.S @ F.T), G, S, symmetric_part(Z @ self.X0.S @ Z.T))

    def feedback(self, X: LowRank) -> LowRank:
        P = self._P_factors
        if self._P_lost <= NEGLIGIBLE:
            L = LowRank(X @ P.U, P.S, P.U)
        else:
            L = truncate(LowRank(X.U, X.S, self.P @ X.U), LOOP_ACCURACY)
        return LowRank(L.U @ L.S - self.drift.U @ self.drift.S, None, L.V) if self.drift else L
