"""Backward Euler for Lyapunov equations, with Richardson extrapolation as an option.

With Ã = h E⁻¹ A − I / 2, a step solves the algebraic Lyapunov equation

    Ã X₊ + X₊ Ãᵀ + B Bᵀ = 0,  where B Bᵀ = X + h E⁻¹ Q E⁻ᵀ.

It is the "standard approach" with which Mena, Ostermann, Pfurtscheller and Piazzola compare their splitting, in
Numerical low-rank approximation of matrix differential equations, section 3.3.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.base import Form
from hpclr.equations.task import State, Task
from hpclr.equations.terms import Source
from hpclr.errors import InputError
from hpclr.linalg.block import columns
from hpclr.linalg.lowrank import LowRank, total, truncate, zero
from hpclr.linalg.qr import EPS, kept_count
from hpclr.methods.backward_euler.kpik import KPIK
from hpclr.methods.base import Method, Output, Run
from hpclr.methods.stepping.scheme import PROMISED, EqualSteps, Scheme, StepTolerance, Trial
from hpclr.small.matrices import frobenius

WIDEST_SOURCE = 200  # a Q that is given as a matrix is factorised up to this rank
SOURCE_LOSS = 10 * ROUNDING  # factors that leave out a larger share of Q would solve another equation
MOST_COLUMNS = 4000  # of K-PIK's basis, whose small equation is solved anew in each iteration
COPIES = 6  # of that basis, with its image and the remainder


@dataclass(frozen=True, kw_only=True)
class BackwardEuler(Method):
    """Backward Euler with equal steps, the standard approach with which docs/paper.md compares the splitting methods.

    It solves Lyapunov equations without noise, with a constant, assembled A and a constant Q of low rank. It has no
    error control. Pass it as the `method` of `solve`.

    A step of size h solves Ã X + X Ãᵀ + B Bᵀ = 0 by the extended Krylov method K-PIK. Here Ã = h E⁻¹ A − I / 2, and
    B Bᵀ is the previous X plus h E⁻¹ Q E⁻ᵀ.

    Parameters
    ----------
    steps : int
        The number of steps, which must be given.
    tol : float
        K-PIK stops when the 2-norm of its residual is at most tol (2 ‖Ã‖ ‖X‖ + ‖B‖²), with Frobenius norms.
    tolY : float, optional
        Drop the eigenvalues of X below this absolute size. By default the rank follows the tolerance of `solve`.
    extrapolate : bool
        Reach second order by Richardson extrapolation, from one whole step and two half steps.

    Examples
    --------
    Ten steps for X' = −2 X + 2 give 1 − 1.2⁻¹⁰. The exact value is 0.8647.

    >>> solution = hpclr.solve(hpclr.Lyapunov(-1, Q=2), (0, 1), method=hpclr.BackwardEuler(steps=10))
    >>> round(solution[-1].trace(), 4)
    0.8385
    """

    name = "backward-euler"

    steps: int | None = None
    tol: float = 1e-12
    tolY: float | None = None
    extrapolate: bool = False

    def __post_init__(self) -> None:
        if self.steps is None:
            raise InputError("backward Euler has no step-size control; give it a number of steps")
        self._require_counts("steps")
        if not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            raise InputError(f"tol is {self.tol!r}, but must lie between 0 and 1")
        if self.tolY is not None and not (isinstance(self.tolY, numbers.Real) and 0 < self.tolY < np.inf):
            raise InputError(f"tolY is {self.tolY!r}, but must be a positive number")

    def start(self, task: Task) -> Run:
        assert self.steps
        return _Run(task, _Scheme(self, task), self.steps)


def _obstacle(form: Form) -> str:
    if form.name != "lyapunov":
        return f"this is a {form.name} equation"
    if not all(isinstance(term, Source) for term in form.terms):
        return "this one has a noise term"
    if form.depends_on_time:
        return "this one depends on time"
    if not form.left.is_assembled(0):
        return "A is not an assembled matrix, so it cannot be factorised"
    return ""


def _low_rank_source(form: Form) -> LowRank:
    """Collective. E⁻¹ Q E⁻ᵀ as factors."""
    obstacle, Q = _obstacle(form), zero(form.left.layout)
    if form.terms and not obstacle:
        (Q,) = form.coefficients(Source, 0)
        Q, rest = form.factors(Q, WIDEST_SOURCE)
        obstacle = f"the rank of Q is above {WIDEST_SOURCE}" if form.team.agree(rest > SOURCE_LOSS) else ""
    if obstacle:
        raise InputError(
            f"backward Euler solves Lyapunov equations with a constant A and a low-rank Q, but {obstacle}; "
            "use another method"
        )
    return Q


class _Scheme(Scheme):
    def __init__(self, method: BackwardEuler, task: Task) -> None:
        self._method, self._form, self._Q = method, task.form, _low_rank_source(task.form)
        self._solvers: dict[float, KPIK] = {}
        self.order = 3 if method.extrapolate else 2
        self.most = task.most_columns(COPIES, MOST_COLUMNS)
        self.details = {}
        self.dropped = 0.0  # the sum of the norms that tolY has cut off

    def attempt(self, t: float, h: float, X: LowRank, accuracy: StepTolerance) -> Trial:
        """Extrapolate X itself: its factors are not unique, so a combination of them means nothing."""
        whole = self._euler(h, X, accuracy)
        halves = self._euler(h / 2, self._euler(h / 2, X, accuracy), accuracy)
        return Trial(self._cut(total([2.0 * halves, -whole]), accuracy), halves.distance(whole))

    def step(self, t: float, h: float, X: LowRank, accuracy: StepTolerance, first: bool) -> Trial:
        return (
            self.attempt(t, h, X, accuracy) if self._method.extrapolate else Trial(self._euler(h, X, accuracy), np.nan)
        )

    def finish(self, t: float, h: float, X: LowRank) -> LowRank:
        """Extrapolation leaves small negative eigenvalues. An output without them is closer to a semidefinite X."""
        return self._form.tidy(X) if self._method.extrapolate else X

    def _euler(self, h: float, X: LowRank, accuracy: StepTolerance) -> LowRank:
        if h not in self._solvers:
            self._solvers[h] = KPIK(self._form.left.pencil(0), h, self._method.tol, self.most)
        return self._cut(self._solvers[h].solve(truncate(total([X, h * self._Q]))), accuracy)

    def _cut(self, X: LowRank, accuracy: StepTolerance) -> LowRank:
        X = truncate(X, EPS)
        values, tolY = np.diag(X.S), self._method.tolY
        if tolY is None:
            count = self._form.team.agree(kept_count(values, accuracy.negligible(frobenius(values))))
        else:
            count = int(np.sum(np.abs(values) >= tolY))
            self.dropped += frobenius(values[count:])
        return LowRank(columns(X.U, slice(count)), values[:count])


class _Run(EqualSteps):
    """Also warns of a tolY that is too large for the scale of X."""

    _scheme: _Scheme

    def output(self, index: int) -> Output | None:
        output = super().output(index)
        if output is not None and output.X is not None:
            size, dropped = output.X.norm(), self._scheme.dropped
            if self.form.team.agree(dropped > PROMISED * self.task.accuracy.of_X(size)) and not self.warning:
                self.warning = (
                    f"tolY has dropped up to {dropped / max(size, dropped):.0e} of the norm of X; "
                    "lower it, or leave the rank to the tolerance"
                )
        return output

    def state(self) -> State:
        return super().state() | {"dropped": self._scheme.dropped}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._scheme.dropped = state["dropped"]
