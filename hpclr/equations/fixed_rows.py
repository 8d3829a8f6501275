"""Take the fixed rows of a finite-element model out of its dynamics, so that they do not count as stiffness.

A penalty on the diagonal pins a state to zero, up to the ratio of the other rates to its own. A row with nothing but
a diagonal entry holds a state that stays zero if the data leave it alone. Both kinds are cut off from the rest and
given an ordinary rate. The equation keeps its size, and X is zero in those rows.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Coefficient, Diagonal, Product
from hpclr.equations.side import InverseMass, Side
from hpclr.equations.terms import Drift, Noise, Quadratic, Source, Term
from hpclr.linalg.block import random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.sparse import SparseMatrix, identity_rows
from hpclr.solves.mass import Mass
from hpclr.solves.pencil import Pencil

DOMINANT = 1e3  # the least ratio of a fixed row's diagonal to its other entries
STIFFER = 10.0  # the least ratio of its rate to all others; below that it does no harm
MARGIN = 1e3  # between the effect of a penalty and the tolerance: the gain may be a small difference of large terms
ORDINARY = 10.0  # larger data in a penalised row are a boundary value, as in boundary control, and must stay


def without_fixed_rows(form: Form, times: list[float], first_gap: float, rtol: float) -> tuple[Form, int]:
    """Collective. The new form and the number of fixed rows. Coefficients that vary are looked at at the `times`."""
    has_known_terms = all(isinstance(term, Source | Quadratic | Drift | Noise) for term in form.terms)
    if not (form.symmetric and has_known_terms and form.left.is_assembled(times[0])):
        return form, 0
    if not all(isinstance(N.A, SparseMatrix) for N in form.coefficients(Noise, times[0])):
        return form, 0
    is_fixed, rate = np.ones(form.left.layout.local_size, dtype=bool), 0.0
    for t in times if form.depends_on_time else times[:1]:
        found, others = _fixed_rows(form, t, 1 / first_gap, MARGIN / max(rtol, 1e-13))
        is_fixed, rate = is_fixed & found, max(rate, others)
        if not (count := int(form.team.sum(is_fixed.sum()))):
            return form, 0
    return _Elimination(form.left, is_fixed, rate).applied_to(form), count


def _fixed_rows(form: Form, t: float, least_rate: float, gap: float) -> tuple[np.ndarray, float]:
    """Which rows are fixed, and the largest rate of the others."""
    side, team = form.left, form.team
    A: Any = side.pencil(t).A
    diagonal, masses = A.diagonal(), side.mass.E.diagonal() if side.mass else np.ones(side.layout.local_size)
    driven = _off_diagonal(A).row_sums()
    is_dominant = (DOMINANT * driven < np.abs(diagonal)) & (diagonal * masses < 0)
    rates = (np.abs(diagonal) + driven) / np.where(masses == 0, np.inf, np.abs(masses))
    others, fastest = team.max([rates[~is_dominant].max(initial=0), rates[is_dominant].max(initial=0)])
    if not 0 < STIFFER * others < fastest:
        return np.zeros_like(is_dominant), others
    is_fast = is_dominant & (rates > STIFFER * others)
    sources, sinks = _row_sizes(form, t)
    is_alone = (driven == 0) & ~sources.any(axis=1) & (not form.depends_on_time)
    if side.mass:
        is_alone &= _off_diagonal(side.mass.E).row_sums() == 0

    data = np.hstack([sources, sinks])
    is_ordinary = (data <= ORDINARY * team.max(data[~is_fast].max(axis=0, initial=0))).all(axis=1)
    coupling = np.maximum(driven, _off_diagonal(A.T).row_sums())
    slowest = gap * max(others, least_rate, _feedback_rate(form, t))
    is_pinned = is_ordinary & (rates > slowest) & (gap * coupling < np.abs(diagonal))
    return is_fast & (is_alone | is_pinned), others


def _off_diagonal(matrix: SparseMatrix) -> SparseMatrix:
    layout = matrix.layout
    return SparseMatrix(layout, matrix.rows - _diagonal(layout, matrix.diagonal()))


def _diagonal(layout: Any, entries: np.ndarray) -> Any:
    return SparseMatrix(layout, identity_rows(layout.start, layout.stop, layout.size)).scaled_rows(entries).rows


def _row_sizes(form: Form, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Of all that feeds a state, and of all that reads it: one column for each, from random probes."""
    side, probe = form.left, random_block(form.left.layout, 3, seed=18)
    drifts, noises = form.coefficients(Drift, t), [N.A for N in form.coefficients(Noise, t)]
    feeding = [side.times_mass(M @ probe) for M in (form.X0, *form.coefficients(Source, t), *drifts)]
    reading = [M.T @ probe for M in (form.X0, *form.coefficients(Quadratic, t), *drifts, *noises)]
    feeding += [N @ probe for N in noises]
    sources, sinks = (np.column_stack([np.abs(W.local).sum(axis=1) for W in part]) for part in (feeding, reading))
    return sources, sinks


def _feedback_rate(form: Form, t: float) -> float:
    """About √‖Q P‖, which cheap control makes the fastest rate of the closed loop."""
    probe = random_block(form.left.layout, 3, seed=19)
    pairs = [(Q, P) for Q in form.coefficients(Source, t) for P in form.coefficients(Quadratic, t)]
    return max((float(np.sqrt((Q @ (P @ probe)).norm())) for Q, P in pairs), default=0.0)


class _Elimination:
    """Collective, as are all methods. When the fixed states drop to zero, E x keeps its other rows."""

    def __init__(self, side: Side, is_fixed: np.ndarray, rate: float) -> None:
        self._is_fixed, self._mask = is_fixed, Diagonal(~is_fixed[:, None])
        masses = side.mass.E.diagonal() if side.mass else np.ones(len(is_fixed))
        mass = side.mass and Mass(self._cut(side.mass.E, masses))
        self._side = side.with_matrices(lambda A: self._cut(A, -rate * masses), mass)
        self._drop: Any = self._mask
        if side.mass and mass:
            self._drop = Product(InverseMass(mass), self._mask, side.mass.E)

    def _cut(self, matrix: SparseMatrix, diagonal: np.ndarray | float) -> SparseMatrix:
        """Without the fixed rows and columns, but for a `diagonal`."""
        is_free = 1.0 * ~self._is_fixed
        rest = matrix.scaled_rows(is_free).T.scaled_rows(is_free).T
        return SparseMatrix(matrix.layout, rest.rows + _diagonal(matrix.layout, diagonal * self._is_fixed))

    def applied_to(self, form: Form) -> Form:
        new = copy.copy(form)
        new.left = new.right = self._side
        new.terms, new.X0 = [self._term(term) for term in form.terms], _congruent(self._drop, form.X0)
        return new

    def _term(self, term: Any) -> Term:
        def changed(value: Any) -> Any:
            if isinstance(term, Drift):
                return LowRank(self._drop @ value.U, value.S, self._mask @ value.V)
            if isinstance(term, Noise):
                return Pencil(self._cut(value.A, 0.0), self._side.mass)
            return _congruent(self._drop if isinstance(term, Source) else self._mask, value)

        return type(term)(Coefficient(changed, term.coefficient))


def _congruent(outer: Any, matrix: Any) -> Any:
    return LowRank(outer @ matrix.U, matrix.S) if isinstance(matrix, LowRank) else Product(outer, matrix, outer.T)
