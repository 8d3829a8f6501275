"""What every equation offers to the methods."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.coefficients import Coefficient, as_general, as_symmetric, factors_of
from hpclr.equations.control import Feedback
from hpclr.equations.definite import Signs
from hpclr.equations.descriptor import admissible_value, restricted_terms, structure_line
from hpclr.equations.entrywise import EntrywiseTerm
from hpclr.equations.functions import require_constant
from hpclr.equations.side import Side
from hpclr.equations.terms import Drift, Noise, ProductTerm, Quadratic, Small, Source, Term, WithCoefficient
from hpclr.linalg.block import Block, LinearMap, width, zeros
from hpclr.linalg.lowrank import LowRank, truncate, zero
from hpclr.parallel.layout import Layout
from hpclr.units.units import Scaling


class _Factorised(NamedTuple):
    matrix: LinearMap  # kept, so that no other object gets its id
    most: int
    factors: LowRank
    lost: float


def _name_of_X0(is_terminal: bool) -> str:
    return "the terminal value" if is_terminal else "the initial value"


def initial_value(X0: object, rows: Layout, columns: Layout | None = None, is_terminal: bool = False) -> LinearMap:
    """Collective. Checked, and symmetric unless the `columns` are given."""
    require_constant(X0, name := _name_of_X0(is_terminal))
    if X0 is None:
        return zero(rows, columns)
    return as_symmetric(X0, name, rows) if columns is None else as_general(X0, name, rows, columns)


class Form:
    """A checked equation as the methods see it: X' = A X + X Bᵀ + G(t, X), with the mass matrices divided out.

    All is in the balanced units of `scaling`, except for the X0 that is passed in.
    `left` holds A, `right` holds B, and G is the sum of the `terms`. `symmetric` and `definite` say what X is known to
    be; `signs` keeps track of the latter. All methods are collective.
    """

    def __init__(
        self,
        name: str,
        left: Side,
        right: Side,
        terms: list[Term],
        X0: LinearMap,
        symmetric: bool,
        signs: Signs | None = None,
        feedback: Feedback | None = None,
    ) -> None:
        self.name, self.left, self.right, self.terms, self.symmetric = name, left, right, terms, symmetric
        self.team = left.layout.team
        self.shape = left.layout.size, right.layout.size
        self.feedback = feedback
        self._signs = signs or Signs(left.layout, definite=False)
        self._factorised: dict[int, _Factorised] = {}
        self.scaling = Scaling(left.units, right.units)
        self.X0 = self.scaling.value(self._signs.watch(X0))
        if mass := left.singular or right.singular:
            self.terms, self.feedback = restricted_terms(name, left, terms, feedback, self._signs)
            self.X0 = admissible_value(self.X0, _name_of_X0(name == "lqr"), mass, is_terminal=name == "lqr")

    @property
    def structure(self) -> str:
        """A one-line description of the descriptor system if E is singular, else ""."""
        mass = self.left.singular
        return structure_line(mass.T if self.name == "lqr" else mass) if mass else ""

    @property
    def dimension(self) -> int:
        """The number of free states: d, less the constraints of a singular E."""
        return self.left.singular.dimension if self.left.singular else self.shape[0]

    @property
    def definite(self) -> bool:
        """Whether all data so far are proved semidefinite. A coefficient that varies may end this at any time."""
        return self._signs.definite

    @definite.setter
    def definite(self, definite: bool) -> None:
        """True while all data are proved semidefinite, and so X too. A time-varying coefficient may turn it False."""
        self._signs.definite = bool(definite)

    @property
    def depends_on_time(self) -> bool:
        return not (self.left.constant and self.right.constant) or any(term.depends_on_time for term in self.terms)

    @property
    def depends_on_state(self) -> bool:
        return any(term.depends_on_state for term in self.terms)

    @property
    def is_riccati(self) -> bool:
        """True for a Riccati equation, and for a Lyapunov equation, which is the case P = 0."""
        return self.symmetric and all(isinstance(term, Source | Quadratic | Drift | Noise) for term in self.terms)

    @property
    def products(self) -> list[ProductTerm]:
        return [term for term in self.terms if isinstance(term, ProductTerm)]

    @property
    def entrywise(self) -> list[EntrywiseTerm]:
        return [term for term in self.terms if isinstance(term, EntrywiseTerm)]

    def with_terms(self, terms: list[Term]) -> Form:
        other = copy.copy(self)
        other.terms = terms
        return other

    def factors(self, matrix: LinearMap, most: int) -> tuple[LowRank, float]:
        """X₀ or a constant coefficient as a `LowRank` of rank `most` or less, and the relative error of that.

        A matrix is factorised once, unless another cap would change the result.
        """
        if isinstance(matrix, LowRank):
            return matrix, 0.0
        known = self._factorised.get(id(matrix))
        if known is None or not (known.most == most or (known.lost <= ROUNDING and known.factors.rank <= most)):
            factors, lost = factors_of(matrix, self.left.layout, most, self.symmetric)
            known = self._factorised[id(matrix)] = _Factorised(matrix, most, factors, lost)
        return known.factors, known.lost

    def tidy(self, X: LowRank, atol: float = 0.0, rtol: float = 1e-15, max_rank: int | None = None) -> LowRank:
        """Compress X, and keep the structure that the solution is known to have."""
        if (mass := self.left.singular) and rtol > ROUNDING:  # the block that E sees keeps to `rtol` too
            seen = mass.is_dynamic[:, None]
            rtol *= LowRank(X.U * seen, X.S, X.V * seen).norm() / (X.norm() or 1.0)
        rtol *= self.scaling.share(X) if rtol > ROUNDING else 1.0
        return truncate(X, rtol, atol, max_rank, self.definite)

    def G(self, t: float, X: LowRank, W: Block, transposed: bool = False) -> Block:
        """The product of the nonlinear part with a block: G(t, X) W, or G(t, X)ᵀ W."""
        if not self.terms:
            return zeros((X.V if transposed else X.U).layout, width(W))
        products = ((term.apply_transposed if transposed else term.apply)(t, X, W) for term in self.terms)
        return functools.reduce(operator.add, products)

    def project(self, times: Sequence[float] | np.ndarray, V: Block, W: Block) -> list[Small]:
        """The Galerkin projection of G at each of the times: the function Y ↦ Vᵀ G(t, V Y Wᵀ) W."""
        constant = [term.project(times[0], V, W) for term in self.terms if not term.depends_on_time]

        def at(t: float) -> Small:
            parts = constant + [term.project(t, V, W) for term in self.terms if term.depends_on_time]
            return lambda Y: sum((part(Y) for part in parts), np.zeros(Y.shape))

        by_time = {t: at(t) for t in dict.fromkeys(times)}
        return [by_time[t] for t in times]

    def functions(self, kind: type[WithCoefficient[Any]]) -> list[Coefficient[Any]]:
        """The coefficients of the terms of one kind, as functions of time."""
        return [term.coefficient for term in self.terms if isinstance(term, kind)]

    def coefficients(self, kind: type[WithCoefficient[Any]], t: float) -> list[Any]:
        return [coefficient(t) for coefficient in self.functions(kind)]
