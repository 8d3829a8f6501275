"""The steady state A X Fᵀ + E X Bᵀ + G = 0 for a constant G of low rank, by Galerkin projection on both sides.

With X = V Y Wᵀ, and the projections H of E⁻¹ A on V and K of F⁻¹ B on W, each round

    grows V by (σ E − A)⁻¹ times its residual, at poles σ among K's negated eigenvalues, and W likewise     space.py
    solves H Y + Y Kᵀ + C = 0, where C is the projection of E⁻¹ G F⁻ᵀ
    estimates the error from the change of X

Poles are kept while they converge fast. Only a round with new ones, placed where the residual is largest, may end the
run: old ones can stagnate.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import join
from hpclr.linalg.lowrank import LowRank, total, truncate, zero
from hpclr.methods.base import Output, Step
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.outputs import ACCEPTED, ROUNDING_LIMITS, Result, WholeHorizonRun
from hpclr.methods.sylvester.space import Space
from hpclr.methods.sylvester.stability import Stability
from hpclr.parallel import profile
from hpclr.small.matrices import frobenius
from hpclr.small.steady_sylvester import solve_sylvester

MOST_COLUMNS = 1500  # on each side; beyond this, one small equation takes minutes
COPIES = 4  # of a basis: one on each side, and their factorisations at the end
WIDEST_AS_GIVEN = 64  # narrower factors of G are not compressed, which would blur the rows of states in small units
SOURCE_SHARE, NEGLIGIBLE = 0.1, 1e-13  # of rtol, and at any rtol: the share of G that its factors may leave out
OUTPUT_SHARE = 0.3  # of the tolerance, for compressing the result
ROUNDING_MARGIN = 3.0  # one sample of the rounding error may be a lucky one


def obstacle(form: Form) -> str:
    """Collective. Why an equation is no Sylvester equation with constant, assembled coefficients, or nothing."""
    if not all(isinstance(term, Source) for term in form.terms):
        return "G is not a constant matrix"
    if form.depends_on_time:
        return "the coefficients vary in time"
    for name, side in zip("AB", (form.left, form.right), strict=True):
        if not side.is_assembled(0):
            return f"{name} is known only by its propagator" if side.propagator else f"{name} is matrix-free"
    return ""


def _source(task: Task, most: int) -> LowRank:
    """Collective. E⁻¹ G F⁻ᵀ as factors."""
    form, parts = task.form, []
    for G in form.coefficients(Source, 0):
        factors, lost = form.factors(G, most)
        if lost > SOURCE_SHARE * task.rtol + NEGLIGIBLE:
            raise ConvergenceError(f"G is not of low rank: {most} columns leave out {lost:.1e} of its norm")
        parts.append(factors)
    source = total([zero(form.left.layout, form.right.layout), *parts])
    return truncate(source) if max(source.S.shape) > WIDEST_AS_GIVEN else source


class SteadySylvester(WholeHorizonRun):
    """For a task whose span is infinite and whose form has no `obstacle`. The caps are those of `Projection`."""

    def __init__(self, task: Task, max_basis: int | None = None, max_rank: int | None = None) -> None:
        super().__init__(task)
        form, self._max_rank = task.form, max_rank
        self._most = max_basis or task.most_columns(COPIES, MOST_COLUMNS)
        self._G = _source(task, min(max(self._most, WIDEST_AS_GIVEN), *form.shape))
        self._spaces = [
            Space(side.pencil(0), start, min(self._most, side.layout.size))
            for side, start in ((form.left, self._G.U), (form.right, self._G.V))
        ]
        self._stability = Stability(self._spaces[0], self._spaces[1], "AA" if form.right is form.left else "AB")
        self._convergence = Convergence()
        self._Y = np.zeros((0, 0))
        self._is_promising = False  # the estimate has met the tolerance, but with old poles

    def advance(self, index: int) -> Step:
        (left, right), convergence, team = self._spaces, self._convergence, self.form.team
        has_new_poles = len(convergence.changes) == 1 or convergence.is_slow or self._is_promising
        if has_new_poles:
            left.adapt(right.basis.H, self._Y)
            right.adapt(left.basis.H, self._Y.T)
        left.grow()
        right.grow()
        size, factors = max(left.basis.size, right.basis.size), (left.norm_factor(), right.norm_factor())

        def norm(Y: np.ndarray | None) -> float:
            return np.inf if Y is None else team.agree(frobenius(factors[0] @ Y @ factors[1].T))

        previous = np.pad(self._Y, [(0, left.basis.size - len(self._Y)), (0, right.basis.size - self._Y.shape[1])])
        Y = self._solved()
        self._Y = previous if Y is None else Y
        allowed = self.task.accuracy.of_X(norm(self._Y))
        convergence.record(np.inf if Y is None else norm(Y - previous) / allowed, size)
        excess = self._excess()
        self._is_promising = excess <= 1

        is_capped = left.is_capped or right.is_capped
        is_final = is_capped or (left.is_invariant and right.is_invariant) or (self._is_promising and has_new_poles)
        if is_final or convergence.has_stalled:
            again = self._solved(twisted=True)
            rounding = ROUNDING_MARGIN * norm(None if again is None else again - self._Y) / allowed
            is_noise = convergence.changes[-1] <= rounding < np.inf
            if is_final or is_noise:
                cause = f"the basis has reached its cap of {self._most} columns"
                cause = cause if is_capped and excess > rounding else ROUNDING_LIMITS
                return self._conclude(self._result((excess + rounding) * allowed, cause), size)
        return self._step(size, excess * self.task.rtol)

    def _solved(self, twisted: bool = False) -> np.ndarray | None:
        (H, left), (K, right) = (space.projected(twisted) for space in self._spaces)
        return self.form.team.on_root(solve_sylvester, H, K, left @ self._G.S @ right.T)

    def _excess(self) -> float:
        """The estimated error of the projection, in units of the tolerance."""
        changes = self._convergence.changes
        if changes[-1] < np.inf and all(space.is_invariant for space in self._spaces):
            return 0.0
        is_regular = all(space.pencil.self_adjoint for space in self._spaces)
        estimate = float(self._convergence.estimate(np.array(changes[-1:]), is_regular)[0])
        # A round that the cap has cut short changes little, whatever the error.
        return max(estimate, *changes[-2:]) if any(space.is_capped for space in self._spaces) else estimate

    def _result(self, error: float, cause: str) -> Result:
        """`cause` is to blame if the estimated `error` is too large."""
        task, (left, right), stability = self.task, self._spaces, self._stability
        stability.review()
        X = truncate(LowRank(left.basis.V, self._Y, right.basis.V), OUTPUT_SHARE * task.rtol, OUTPUT_SHARE * task.atol)
        norm = self.form.team.agree(frobenius(X.S))
        allowed, lost = task.accuracy.of_X(norm), 0.0
        if self._max_rank and X.rank > self._max_rank:
            lost = self.form.team.agree(frobenius(np.diag(X.S)[self._max_rank :]))
            X = truncate(X, max_rank=self._max_rank)
        is_rank_capped = lost > error
        cause = f"the solution needs a rank above {self._max_rank}, the cap" if is_rank_capped else cause
        error += lost + OUTPUT_SHARE * allowed
        failure = stability.doubt or ("" if error <= ACCEPTED * allowed else cause)
        details = {
            "basis": max(left.basis.size, right.basis.size),
            "linear_solver": left.solver.description or right.solver.description,
            "unseen_growth": "ruled out" if stability.is_complete else "none found",
        }
        output = Output(X, None, min(error / norm, 1.0) if norm else float(bool(failure)))
        with profile.checking():
            return Result([output], failure, None, is_rank_capped, self._residual(X), None, details)

    def _residual(self, X: LowRank) -> float:
        """‖A X Fᵀ + E X Bᵀ + G‖ / ‖G‖, on the full matrices."""
        left, right = (space.pencil for space in self._spaces)
        G = LowRank(left.times_mass(self._G.U), self._G.S, right.times_mass(self._G.V))
        U, V = join([left.A @ X.U, left.times_mass(X.U)]), join([right.times_mass(X.V), right.A @ X.V])
        return total([LowRank(U, np.kron(np.eye(2), X.S), V), G]).norm() / (G.norm() or 1.0)

    def progress(self) -> float:
        return self._convergence.progress(self.task.rtol)

    def state(self) -> dict[str, Any]:
        left, right = self._spaces
        return {
            "X": LowRank(left.basis.V, self._Y, right.basis.V),
            "sides": [left.state(), right.state()],
            "changes": self._convergence.changes,
            "promising": self._is_promising,
        }

    def restore(self, state: dict[str, Any]) -> None:
        X = state["X"]
        for space, V, own in zip(self._spaces, (X.U, X.V), state["sides"], strict=True):
            space.restore(V, own)
        self._Y, self._convergence.changes, self._is_promising = X.S, state["changes"], state["promising"]
