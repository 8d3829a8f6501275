"""The covariances of a finished filter, in the form that its result keeps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ACCEPTED, NEGLIGIBLE, TINY
from hpclr.errors import InputError
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, column_norms, columns, join, width, zeros
from hpclr.linalg.table import Table
from hpclr.methods.covariance.variance import Sampling
from hpclr.methods.filtering.parts import Filtering
from hpclr.methods.filtering.wide import WideSides
from hpclr.small.linear.filtering import Transition
from hpclr.small.matrices import EPS, congruence, leading_root


class Covariances(NamedTuple):
    """At each time, V F Fᵀ Vᵀ for one of the `factors` F.

    Given the `unmeasured` variance, that product is instead what the measurements take from it.
    """

    factors: list[np.ndarray]
    error: float  # relative
    unmeasured: Table | None = None

    def variance(self, V: Block, k: int) -> Block:
        """It needs no messages."""
        rows = (V @ self.factors[k]).local if self.factors[k].size else zeros(V.layout).local
        squares = np.einsum("ij,ij->i", rows, rows)[:, None]
        return V.with_local(np.maximum(self.unmeasured.at(k).local - squares, 0) if self.unmeasured else squares)


class Finished:
    """Collective. It keeps what its `covariances` will need, since the basis may go on to serve another filter."""

    def __init__(self, filtering: Filtering, variance_rtol: float) -> None:
        self._problem, self._found, self._basis = filtering.problem, filtering.found, filtering.basis
        self._error, self._rtol = filtering.error * self._problem.task.rtol, variance_rtol
        self._sides = filtering.sides if filtering.is_wide and isinstance(filtering.sides, WideSides) else None
        self._marks = self._problem.marks() if self._sides else []

    @property
    def V(self) -> Block:
        """In the user's units."""
        return self._basis.V * self._problem.task.form.left.units.columns

    def covariances(self) -> Covariances:
        """Collective."""
        problem, basis, task, found = self._problem, self._basis, self._problem.task, self._found
        V, factors = self.V, found.factors if found else []
        squares = np.array([column_norms(basis.V), column_norms(V)]) ** 2

        def root(P: np.ndarray, whole: np.ndarray) -> np.ndarray:
            """Narrow, so that a row of the variance costs less. Its error is small beside `whole`, in either units."""
            weights = np.sqrt((squares / (squares @ whole.diagonal() + TINY)[:, None]).sum(axis=0))[:, None]
            least = max(NEGLIGIBLE * task.rtol / len(P), EPS)
            return leading_root(weights * P * weights.T, least) / weights if whole.any() else np.zeros((len(P), 0))

        if not self._sides:
            narrowed = (F if basis.is_whole else root(P := F @ F.T, P) for F in factors)
            return Covariances(problem.team.on_root(list, narrowed), self._error)
        pairs = zip(self._marks, problem.marks(), strict=True)
        if problem.team.any(sum((old - new).norm() > task.rtol * old.norm() for old, new in pairs)):
            raise InputError(
                "Q or X0 has changed since the call of assimilate; ask for the variance before you change it"
            )
        small = problem.projected(basis)

        def explained() -> tuple[list[np.ndarray], float]:
            """Also the least share of the variance that the measurements leave, in all or at a sensor."""
            priors, roots, shares = _unmeasured(small.spread, problem.constant_transitions(small)), [], [1.0]
            for X, F, C in zip(priors, factors, small.C, strict=True):
                roots.append(root(X - (P := F @ F.T), X))
                after, before = (np.r_[np.trace(M), np.sum(C @ M * C, axis=1)] for M in (P, X))
                shares += list(after[before > 0] / before[before > 0])
            return roots, min(shares)

        roots, share = problem.team.on_root(explained)
        exactness, W = max(self._rtol * share / ACCEPTED, task.rtol), self._sides.seen
        # Its columns come in the order of their importance, and a variance needs only half as many digits of them.
        W = columns(W, slice(int(np.ceil(width(W) * np.log(exactness) / np.log(task.rtol) / 2))))
        space = KrylovSpace(self._sides.pencil, basis.metric, basis.most, task.span)
        sampling = Sampling(task, problem.noise, problem.record.t, space)
        rows = join([Covariances(roots, 0.0).variance(V, k) for k in sampling.checked])
        table, error = sampling.variance(W, self._rtol, rows, exactness)
        return Covariances(roots, error, table)


def _unmeasured(spread: np.ndarray, transitions: Iterable[Transition]) -> Iterator[np.ndarray]:
    X = spread @ spread.T
    for flow, root, _ in transitions:
        yield (X := congruence(flow, X) + root @ root.T)
