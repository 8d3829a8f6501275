"""The same equation in balanced units of the states.

A stepper cuts off what is small in norm. In bad units that may be a state that drives all the others.
"""

from __future__ import annotations

import copy

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Chain, Coefficient, Diagonal, scaled_factor
from hpclr.equations.side import Side
from hpclr.equations.terms import Quadratic, Source, Term
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.metric import Metric

WORTH_SCALING = 100.0  # the ratio of the largest weight to the smallest; the margins of the cuts cover less


def _scaled(X: LowRank, left: np.ndarray, right: np.ndarray, power: int) -> LowRank:
    return LowRank(X.U * left**power, X.S, None if X.V is X.U and left is right else X.V * right**power)


class _ScaledTerm(Term):
    def __init__(self, term: Term, left: np.ndarray, right: np.ndarray) -> None:
        self._term, self._left, self._right = term, left, right
        self.depends_on_time, self.depends_on_state = term.depends_on_time, term.depends_on_state

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self._term.apply(t, _scaled(X, self._left, self._right, -1), W * self._right) * self._left

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self._term.apply_transposed(t, _scaled(X, self._left, self._right, -1), W * self._left) * self._right


def balancing_weights(form: Form, side: Side, t0: float) -> np.ndarray:
    """Collective. The diagonal of D. It is at least 1, so no error is larger in the user's units than in these."""
    ones = np.ones((side.layout.local_size, 1))
    if not side.is_assembled(t0) or form.entrywise or (form.products and not form.is_riccati):
        return ones
    sinks = [scaled_factor(P) for P in form.coefficients(Quadratic, t0) if isinstance(P, LowRank)]
    sources = [scaled_factor(Q) for Q in form.coefficients(Source, t0) if isinstance(Q, LowRank) and sinks]
    weights = Metric(side.pencil(t0), *sources[:1], *sinks[: len(sources)]).weights
    if weights is None:
        return ones
    largest, inverse_smallest = form.team.max([weights.max(initial=0), (1 / weights).max(initial=0)])
    if largest * inverse_smallest < WORTH_SCALING:
        return ones
    return 2.0 ** np.round(np.log2(weights * inverse_smallest))  # powers of two scale without rounding


def _scaled_side(side: Side, weights: np.ndarray) -> Side:
    if not side.layout.team.any((weights != 1).any()):
        return side
    rows = (1 / weights if side.mass else weights)[:, 0]  # with E any scaling of the rows will do; this keeps symmetry

    def scale(matrix: SparseMatrix) -> SparseMatrix:
        return matrix.T.scaled_rows(1 / weights[:, 0]).T.scaled_rows(rows)

    return side.changed(scale)


class Units:
    """Collective. `form` is the equation for D X D, with diagonal weights D on each side. Mostly D = I."""

    def __init__(self, original: Form, t0: float) -> None:
        self.form, has_one_side = original, original.right is original.left
        left = self._left = balancing_weights(original, original.left, t0)
        right = self._right = left if has_one_side else balancing_weights(original, original.right, t0)
        self.spread: float = original.team.max(max(left.max(initial=1), right.max(initial=1)))
        if self.spread == 1:
            return
        form = self.form = copy.copy(original)
        form.left = _scaled_side(original.left, left)
        form.right = form.left if has_one_side else _scaled_side(original.right, right)
        inverse = Diagonal(1 / left)
        form.terms = [
            Quadratic(Coefficient(lambda P: Chain(inverse, P, inverse), term.coefficient))
            if isinstance(term, Quadratic)
            else _ScaledTerm(term, left, right)
            for term in original.terms
        ]
        X0 = original.X0
        form.X0 = _scaled(X0, left, right, 1) if isinstance(X0, LowRank) else Chain(Diagonal(left), X0, Diagonal(right))

    def original(self, X: LowRank) -> LowRank:
        return _scaled(X, self._left, self._right, -1) if self.spread > 1 else X
