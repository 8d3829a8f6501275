"""Lie and Strang splitting of the stiff flow exp(τA) X exp(τBᵀ) from the flow of G."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpclr.equations.side import Side
from hpclr.errors import ConvergenceError, InputError
from hpclr.exponential.base import Action, Exponential
from hpclr.exponential.choose import choose_exponential
from hpclr.linalg.block import Block, layout_of, random_block, rotate, width
from hpclr.linalg.lowrank import LowRank, eigen_by_size, truncate
from hpclr.linalg.qr import extended, find_range, kept_count, outside, qr, require_finite
from hpclr.methods.base import Method, Run, Task
from hpclr.methods.splitting.projector import projector_step
from hpclr.methods.stepping.adaptive import AdaptiveSteps
from hpclr.methods.stepping.scheme import Accuracy, EqualSteps, Scheme, Trial
from hpclr.small.matrices import frobenius, symmetric_part

VARIANTS = ("definite", "symmetric", "general")


@dataclass(frozen=True, kw_only=True)
class _Splitting(Method):
    steps: int | None = None
    rank: int | None = None
    max_rank: int | None = None
    exponential: Exponential | None = None
    variant: str = "definite"

    def __post_init__(self) -> None:
        self._require_counts("steps", "rank", "max_rank")
        if self.rank and self.max_rank:
            raise InputError("give a fixed rank or a maximum rank, not both")
        if self.variant not in VARIANTS:
            raise InputError(f"variant is {self.variant!r}, but must be one of {', '.join(VARIANTS)}")
        if not isinstance(self.exponential, Exponential | None):
            raise InputError("exponential must be Leja(), MFN(), ShiftInvert() or None")

    def _start(self, task: Task) -> Run:
        scheme = functools.partial(_Scheme, self)
        return EqualSteps(task, scheme(task), self.steps) if self.steps else AdaptiveSteps(task, scheme)


@dataclass(frozen=True, kw_only=True)
class Lie(_Splitting):
    """First-order splitting: the stiff flow, then that of G. The options are those of `Strang`."""

    name = "lie"


@dataclass(frozen=True, kw_only=True)
class Strang(_Splitting):
    """Second-order splitting: half the stiff flow, the flow of G, and the other half.

    `steps` equal steps at `rank`; either, if left out, follows the tolerance (the rank up to `max_rank`).
    `exponential` defaults to the faster one for the problem. For a symmetric equation, `variant` "symmetric" is the
    paper's Algorithm 1 or 2 as written, "definite" also keeps S symmetric and semidefinite where X is, and "general"
    is the unmodified projector splitting, with two bases.
    """

    name = "strang"


class _StiffFlow:
    """W ↦ exp(τ E⁻¹ A) W on one side. An A(t) is frozen at the middle of the interval."""

    def __init__(self, side: Side, exponential: Exponential | None, tolerance: float) -> None:
        self._side, self._tolerance, self.exponential = side, tolerance, exponential
        self._bound: tuple[Any, Action] | None = None

    def __call__(self, t: float, tau: float, block: Block) -> Block:
        if self._side.propagator:
            return self._side.propagator(tau, block)
        pencil = self._side.pencil(t + tau / 2)
        if self._bound is None or self._bound[0] is not pencil:
            self.exponential = self.exponential or choose_exponential(pencil, tau, self._tolerance)
            self._bound = pencil, self.exponential.bind(pencil)
        return self._bound[1](tau, block)


class _Scheme(Scheme):
    caution = 0.1  # with order reduction, extrapolation gains little on the estimate

    def __init__(self, method: _Splitting, task: Task) -> None:
        form = self._form = task.form
        self._method, self._strang = method, isinstance(method, Strang)
        self._symmetric = form.symmetric and method.variant != "general"
        self._fixed_rank = bool(method.rank and method.steps)
        self.order = 3 if self._strang else 2
        self.most = min(method.rank or method.max_rank or task.most_columns(12, 1000), min(form.shape))
        # Without a number of steps the error estimate needs room above the cap, or truncation would swamp it.
        self._room = self.most if method.steps else 2 * self.most + 8
        tolerance = float(np.clip(task.rtol * 1e-4, 1e-14, 1e-10))
        self._left = _StiffFlow(form.left, method.exponential, tolerance)
        self._right = self._left if form.right is form.left else _StiffFlow(form.right, method.exponential, tolerance)
        self.details = {}

    def _stiff(self, t: float, tau: float, X: LowRank) -> LowRank:
        if X.rank == 0:
            return X
        U, R = qr(self._left(t, tau, X.U))
        V, P = (U, R) if X.V is X.U and self._right is self._left else qr(self._right(t, tau, X.V))
        self.details["exponential"] = self._left.exponential.name if self._left.exponential else "propagator"
        S = self._form.team.agree(require_finite(R @ X.S @ P.T))
        return LowRank(U, symmetric_part(S) if X.symmetric and V is U and self._method.variant == "definite" else S, V)

    def _nonstiff(self, t: float, h: float, X: LowRank, accuracy: Accuracy) -> LowRank | None:
        """The projector splitting can only rotate its basis, so first widen it by what G is about to add.

        Columns with no weight are never carried along: they would be rounding noise, and differ by rank count.
        """
        form, V0 = self._form, X.V
        if not form.terms:
            return X
        try:
            if width(V0) < self._room:
                small = form.team.agree(accuracy.negligible(frobenius(X.S))) / h
                room = min(self._room, min(form.shape)) - width(V0)
                V0 = extended(V0, find_range(lambda W: form.G(t + h / 2, X, W, transposed=True), V0, X.U, small, room))
            return self._pruned(projector_step(form, t, h, X, V0, self._symmetric), accuracy) if width(V0) else X
        except ConvergenceError:  # overflow within the step
            return None

    def _pruned(self, X: LowRank, accuracy: Accuracy) -> LowRank | None:
        """None if X is far from semidefinite when it should be: the Runge–Kutta step was unstable."""
        if not self._symmetric:
            return truncate(X, 0, self._form.team.agree(accuracy.negligible(frobenius(require_finite(X.S)))))
        enforce = self._method.variant == "definite"

        def decompose() -> tuple[np.ndarray | None, np.ndarray] | None:
            values, W = eigen_by_size(X.S)
            if self._form.definite and frobenius(np.minimum(values, 0)) > 0.1 * frobenius(values):
                return None
            if enforce and self._form.definite:
                values, W = values[values > 0], W[:, values > 0]
            count = kept_count(values, accuracy.negligible(frobenius(values)))
            if count == len(W):
                return None, symmetric_part(X.S) if enforce else X.S
            return W[:, :count], np.diag(values[:count]) if enforce else W[:, :count].T @ X.S @ W[:, :count]

        if (result := self._form.team.on_root(decompose)) is None:
            return None
        return LowRank(X.U if result[0] is None else rotate(X.U, result[0]), result[1])

    def step(self, t: float, h: float, X: LowRank, accuracy: Accuracy, first: bool) -> Trial:
        """Strang's last half step is left to merge with the next step's first."""
        if self._fixed_rank:
            accuracy = Accuracy(0, 0, 0)
        begin, tau = (t, h) if not self._strang else (t, h / 2) if first else (t - h / 2, h)
        return Trial(self._nonstiff(t, h, self._stiff(begin, tau, X), accuracy), np.nan)

    def finish(self, t: float, h: float, X: LowRank) -> LowRank:
        return self._stiff(t - h / 2, h / 2, X) if self._strang else X

    def attempt(self, t: float, h: float, X: LowRank, accuracy: Accuracy) -> Trial:
        """Compare one step with two of half the size, and extrapolate."""
        results = []
        for count in (1, 2):
            Y: LowRank | None = X
            for index in range(count):
                Y = Y and self.step(t + index * h / count, h / count, Y, accuracy, index == 0).X
            if Y is None:
                return Trial(None, np.inf)
            results.append(self.finish(t + h, h / count, Y))
        correction = (results[1] - results[0]) / (2 ** (self.order - 1) - 1)
        whole = self._form.tidy(results[1] + correction, accuracy.negligible(results[1].norm()))
        lost = frobenius(np.diag(whole.S)[self.most :])
        return Trial(self._form.tidy(whole, max_rank=self.most) if lost else whole, correction.norm(), lost)

    def left_out(self, t: float, X: LowRank, elapsed: float) -> float:
        """The smallest singular value that is kept, unless G offers even less outside the bases."""
        if X.rank < self.most or not elapsed:
            return 0.0
        probe = outside(X.V, random_block(layout_of(X.V), 4, seed=9))
        return min(X.singular_values()[-1], elapsed * outside(X.U, self._form.G(t, X, probe)).norm() / 2)
