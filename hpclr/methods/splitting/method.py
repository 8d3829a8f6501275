"""Lie and Strang splitting of the stiff flow exp(τA) X exp(τBᵀ) from the flow of G.

With the stiff flow Φᴬ(τ) X = exp(τA) X exp(τBᵀ), which keeps the rank, and a projector-splitting step Φᴳ for X' = G:

    Lie:     X₊ = Φᴳ(h) Φᴬ(h) X
    Strang:  X₊ = Φᴬ(h / 2) Φᴳ(h) Φᴬ(h / 2) X

Mena, Ostermann, Pfurtscheller and Piazzola, Numerical low-rank approximation of matrix differential equations ("the
paper"), section 2. Step-size control is by step doubling, with Richardson extrapolation.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from hpclr.equations.entrywise import EntrywiseTerm
from hpclr.equations.side import Side
from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.exponential.base import Action, Exponential, Overflow
from hpclr.exponential.choose import choose_exponential
from hpclr.exponential.recycled import Recycled
from hpclr.exponential.shift_invert import ShiftInvert
from hpclr.linalg.block import Block, random_block, rotate, width
from hpclr.linalg.lowrank import LowRank, eigen_by_size, truncate
from hpclr.linalg.qr import extended, find_range, kept_count, outside, qr, require_finite
from hpclr.methods.base import Method, Run
from hpclr.methods.splitting.projector import UNSTABLE_SHARE, projector_step
from hpclr.methods.stepping.adaptive import AdaptiveSteps
from hpclr.methods.stepping.collapse import physical_time
from hpclr.methods.stepping.follower import Fitted, Follower
from hpclr.methods.stepping.scheme import (
    MOST_COLUMNS,
    NOISE,
    PROBES,
    EqualSteps,
    Scheme,
    StepTolerance,
    Trial,
    failing_safely,
)
from hpclr.small.matrices import OVERFLOW, frobenius, symmetric_part
from hpclr.solves.pencil import Pencil

VARIANTS = ("definite", "symmetric", "general")
COPIES = 12  # of the factor: the Runge–Kutta stages, and the results of step doubling
RECYCLED_COPIES = 16  # the columns and their images, for two step sizes on two sides, and as much again to work in
ROOM_FACTOR, ROOM_EXTRA = 2, 8  # the error estimate needs room above the cap on the rank, or truncation would swamp it
ACTION_SHARE = 1e-4  # of rtol for one exponential action, since the errors of thousands of steps add up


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

    def start(self, task: Task) -> Run:
        scheme = functools.partial(_Scheme, self)
        return EqualSteps(task, scheme(task), self.steps) if self.steps else AdaptiveSteps(task, scheme)


@dataclass(frozen=True, kw_only=True)
class Lie(_Splitting):
    """First-order splitting: each step solves the linear part exactly, and then the part with G.

    Use it to reproduce the experiments in docs/paper.md. `Strang` is more accurate at about the same cost. Pass it as
    the `method` of `solve`.

    Parameters
    ----------
    steps, rank, max_rank, exponential, variant
        As for `Strang`.

    Examples
    --------
    Twice as many steps halve the error.

    >>> equation, exact = hpclr.Lyapunov(-1, Q=2), 1 - np.exp(-2)
    >>> for steps in (20, 40):
    ...     X = hpclr.solve(equation, (0, 1), method=hpclr.Lie(steps=steps))[-1]
    ...     print(f"{abs(X.trace() - exact):.3f}")
    0.044
    0.022
    """

    name = "lie"


@dataclass(frozen=True, kw_only=True)
class Strang(_Splitting):
    """Second-order splitting: half a step of the linear part, a step of the part with G, and another half step.

    Use it if A is a `Propagator`, for a rough answer at a fixed rank, or to reproduce the experiments in docs/paper.md.
    Pass it as the `method` of `solve`. See docs/methods.md.

    Parameters
    ----------
    steps : int, optional
        Take this many equal steps, without error control. By default the step size follows the tolerance.
    rank : int, optional
        Keep X at this rank. By default the rank follows the tolerance.
    max_rank : int, optional
        The highest rank that X may have, if `rank` is not given. The default is 1000, or less if memory is short.
    exponential : Leja, ShiftInvert or MFN, optional
        How to apply exp(τ A). By default hpclr takes `Leja` or `ShiftInvert`, whichever it expects to be faster.
    variant : {"definite", "symmetric", "general"}
        How to treat a symmetric equation. "definite" keeps X symmetric, and semidefinite if the data are. "symmetric"
        is the paper's Algorithm 1 or 2 as written. "general" is the plain projector splitting, with two bases.

    Examples
    --------
    Twice as many steps divide the error by four.

    >>> equation, exact = hpclr.Lyapunov(-1, Q=2), 1 - np.exp(-2)
    >>> for steps in (20, 40):
    ...     X = hpclr.solve(equation, (0, 1), method=hpclr.Strang(steps=steps))[-1]
    ...     print(f"{abs(X.trace() - exact):.5f}")
    0.00036
    0.00009
    """

    name = "strang"


class _StiffFlow:
    """W ↦ exp(τ E⁻¹ A) W on one side. An A(t) is frozen at the middle of the interval.

    Steps of the `repeated` sizes recycle up to `most` earlier columns, if each term of the action is a sparse solve.
    """

    def __init__(
        self, side: Side, exponential: Exponential | None, tolerance: float, repeated: list[float], most: int
    ) -> None:
        self._side, self._tolerance, self.exponential = side, tolerance, exponential
        self._repeated, self._most = repeated, most
        self._bound: tuple[Pencil, Action] | None = None
        self._recycled: dict[float, Recycled] = {}

    def __call__(self, t: float, tau: float, block: Block, weights: np.ndarray) -> Block:
        """The columns of the orthonormal `block` matter only as far as they do in `block @ weights`."""
        if self._side.propagator:
            return self._side.propagator(tau, block)
        pencil = self._side.pencil(t + tau / 2)
        if self._bound is None or self._bound[0] is not pencil:
            self.exponential = self.exponential or choose_exponential(pencil, tau, self._tolerance)
            self._bound = pencil, self.exponential.bind(pencil)
            has_solves = isinstance(self.exponential, ShiftInvert) or (pencil.mass and not pencil.mass.E.is_diagonal)
            if self._side.constant and has_solves:
                self._recycled = {size: Recycled(self._bound[1], size, self._most) for size in self._repeated}
        if tau in self._recycled:
            return self._recycled[tau](block, weights, pencil.layout.team.agree(NOISE * frobenius(weights)))
        return self._bound[1](tau, block)


class _Scheme(Scheme):
    caution = 0.1  # with order reduction, extrapolation gains little on the estimate

    def __init__(self, method: _Splitting, task: Task) -> None:
        terms = [Fitted(term, task) if isinstance(term, EntrywiseTerm) else term for term in task.form.terms]
        form = self._form = task.form.with_terms(terms)
        self._follower = Follower(task)
        self._method, self._strang = method, isinstance(method, Strang)
        self._symmetric = form.symmetric and method.variant != "general"
        self._fixed_rank = bool(method.rank and method.steps)
        self.order = 3 if self._strang else 2
        self.most = min(method.rank or method.max_rank or task.most_columns(COPIES, MOST_COLUMNS), min(form.shape))
        self._room = self.most if method.steps else ROOM_FACTOR * self.most + ROOM_EXTRA
        tolerance = float(np.clip(task.rtol * ACTION_SHARE, NOISE, Exponential.tolerance))  # a looser one saves little
        repeated = [task.span / method.steps * share for share in (1, 0.5)] if method.steps else []
        settings = method.exponential, tolerance, repeated, task.most_columns(RECYCLED_COPIES, MOST_COLUMNS)
        self._left = _StiffFlow(form.left, *settings)
        self._right = self._left if form.right is form.left else _StiffFlow(form.right, *settings)
        self.details = {}

    def _stiff(self, t: float, tau: float, X: LowRank) -> LowRank:
        if X.rank == 0:
            return X
        is_shared = X.V is X.U and self._right is self._left
        U, R = qr(self._left(t, tau, X.U, np.hstack([X.S, X.S.T]) if is_shared and not self._symmetric else X.S))
        V, P = (U, R) if is_shared else qr(self._right(t, tau, X.V, X.S.T))
        self.details["exponential"] = self._left.exponential.name if self._left.exponential else "propagator"
        S = self._form.team.agree(R @ X.S @ P.T)
        if not self._form.team.agree(frobenius(S) < OVERFLOW):
            start, end = (physical_time(self._form, time) for time in (t, t + tau))
            raise Overflow(
                f"the solution blew up: the flow of A takes ‖X‖ from {frobenius(X.S):.1e} at t = {start:.6g} "
                f"beyond {OVERFLOW:.0e} at t = {end:.6g}"
            )
        return LowRank(U, symmetric_part(S) if X.symmetric and V is U and self._method.variant == "definite" else S, V)

    def _nonstiff(self, t: float, h: float, X: LowRank, accuracy: StepTolerance) -> LowRank | None:
        """A step of X' = G, or None if it is unstable.

        The projector splitting can only rotate its basis, so that is first widened by what G is about to add.
        Columns with no weight are never carried along: they would be rounding noise, and differ by rank count.
        """
        form, V0 = self._form, X.V
        if not form.terms:
            return X
        self._follower.begin(t, h, X)
        if width(V0) < self._room:
            small = form.team.agree(accuracy.negligible(frobenius(X.S))) / h
            room = min(self._room, min(form.shape)) - width(V0)
            V0 = extended(V0, find_range(lambda W: form.G(t + h / 2, X, W, transposed=True), V0, X.U, small, room))
        return self._pruned(projector_step(form, t, h, X, V0, self._symmetric), accuracy) if width(V0) else X

    def _pruned(self, X: LowRank, accuracy: StepTolerance) -> LowRank | None:
        """X truncated. None if it is far from semidefinite when it should be: the Runge–Kutta step was unstable."""
        if not self._symmetric:
            return truncate(X, 0, self._form.team.agree(accuracy.negligible(frobenius(require_finite(X.S)))))
        enforce = self._method.variant == "definite"

        def decompose() -> tuple[np.ndarray | None, np.ndarray] | None:
            values, W = eigen_by_size(X.S)
            if self._form.definite and frobenius(np.minimum(values, 0)) > UNSTABLE_SHARE * frobenius(values):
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

    def step(self, t: float, h: float, X: LowRank, accuracy: StepTolerance, first: bool) -> Trial:
        """Strang's last half step is left to merge with the next step's first."""
        if self._fixed_rank:
            accuracy = StepTolerance(0, 0, 0)
        if not self._strang:
            begin, tau = t, h
        elif first:
            begin, tau = t, h / 2
        else:
            begin, tau = t - h / 2, h
        moved = self._stiff(begin, tau, X)
        return failing_safely(lambda: Trial(self._nonstiff(t, h, moved, accuracy), np.nan))

    def finish(self, t: float, h: float, X: LowRank) -> LowRank:
        return self._stiff(t - h / 2, h / 2, X) if self._strang else X

    def _equal_steps(self, t: float, h: float, count: int, X: LowRank, accuracy: StepTolerance) -> Trial:
        """X at t + h, by `count` steps. It fails if one is unstable or overflows, which a shorter one may not."""
        try:
            for index in range(count):
                trial = self.step(t + index * h / count, h / count, X, accuracy, index == 0)
                if trial.X is None:
                    return trial
                X = trial.X
            return Trial(self.finish(t + h, h / count, X), np.nan)
        except Overflow:
            return Trial(None, np.inf)

    def attempt(self, t: float, h: float, X: LowRank, accuracy: StepTolerance) -> Trial:
        """Compare one step with two of half the size, and extrapolate."""
        if (single := (trial := self._equal_steps(t, h, 1, X, accuracy)).X) is None:
            return trial
        if (halves := (trial := self._equal_steps(t, h, 2, X, accuracy)).X) is None:
            return trial
        correction = (halves - single) / (2 ** (self.order - 1) - 1)
        whole = self._form.tidy(halves + correction, accuracy.negligible(halves.norm()))
        lost = frobenius(np.diag(whole.S)[self.most :])
        return Trial(self._form.tidy(whole, max_rank=self.most) if lost else whole, correction.norm(), lost)

    def left_out(self, t: float, X: LowRank, elapsed: float) -> float:
        """The smallest singular value that is kept, unless G offers even less outside the bases."""
        if X.rank < self.most or not elapsed:
            return 0.0
        probe = outside(X.V, random_block(X.V.layout, PROBES, seed=9))
        return min(X.singular_values()[-1], elapsed * outside(X.U, self._form.G(t, X, probe)).norm() / PROBES**0.5)
