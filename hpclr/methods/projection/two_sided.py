"""An equation with products and entrywise terms as projection sees it: X = V Y Wᵀ, with a basis on each side.

The sides are numbered 0 for the rows and 1 for the columns. A symmetric equation has one basis for both.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from hpclr.equations.coefficients import Coefficient
from hpclr.equations.cross import Moment
from hpclr.equations.frozen import LOW_RANK, data_in_factors, source_in_factors
from hpclr.equations.products import mean_value, shares_of, stiff_part
from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.krylov.basis import Basis, Map, whole_identity
from hpclr.krylov.space import Demand, KrylovSpace
from hpclr.linalg.block import Block, join
from hpclr.linalg.lowrank import LowRank, truncate, zero
from hpclr.methods.projection.expansion import Expander, Expansion
from hpclr.methods.projection.measure import Norms
from hpclr.methods.pulses import with_all_jumps
from hpclr.small.general import Series
from hpclr.small.steps import GENERIC
from hpclr.small.two_sided import TwoSided
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil
from hpclr.units.units import Units

WHOLE_SIDE = 48  # up to this size a side's basis is the whole space at once, which costs less than rounds


def compact(X: LowRank) -> LowRank:
    """Collective. Wide factors are compressed. Narrow ones keep the digits of states in small units."""
    return truncate(X) if max(X.S.shape) > LOW_RANK else X


def serve(space: KrylovSpace, start: Block, units: Units, pencils: Sequence[Pencil] = ()) -> None:
    """Collective. Start a side's basis, and have it keep what `norms_of` needs."""
    tracked: dict[str, Map] = {} if space.basis.metric.weights is None else {"norm": lambda V: V}
    tracked |= {} if units.is_plain else {"user": lambda V: V * units.columns**2}
    space.serve(Demand(start, start, tracked), pencils)


def norms_of(left: Basis, right: Basis) -> Norms:
    own, user = (
        [basis.grams.get(name, basis.grams.get("norm")) for basis in (left, right)] for name in ("norm", "user")
    )
    views = (Norms(user[0], right=Norms(user[1])),) if "user" in left.grams | right.grams else ()
    return Norms(own[0], right=Norms(own[1]), views=views)


class TwoSidedProblem:
    """Collective, as are all methods. Each basis has up to `most` columns.

    `factors[side]` holds the snapshots of A or B, and then those of each product's factor on that side.
    """

    def __init__(self, task: Task, most: int) -> None:
        form = task.form
        self.task, self.form, self.is_steady = task, form, task.span == np.inf
        self.sides, self._typical = (form.left, form.right), task.start + (0 if self.is_steady else GENERIC * task.span)
        self._shares = shares_of(form.products, self._typical)
        stiff = [stiff_part(*pair)(self._typical) for pair in zip(self.sides, self._shares, strict=True)]
        self.spaces = [KrylovSpace(pencil, Metric(pencil), most, task.span) for pencil in stiff[: 2 - form.symmetric]]
        self.rate = form.team.agree(sum(space.pencil.radius for space in self.spaces))
        self.source = compact(source_in_factors(task, task.start, most))
        self.X0 = self._initial_value(most)
        if form.entrywise:  # the expansions find the jumps of the coefficients
            self.task = with_all_jumps(task, self.X0)
        self._expansions: dict[Coefficient[Pencil], Expansion] = {}
        self.factors = [
            [self._expanded(self.sides[side].pencil, side, "AB"[side])]
            + [self._expanded(term.factors[side], side, "a factor of a product") for term in form.products]
            for side in range(2)
        ]
        for side, space in enumerate(self.spaces):
            served = self.factors if form.symmetric else [self.factors[side]]
            pencils = [pencil for parts in served for part in parts for pencil in part.snapshots]
            start = join([(X.U, X.V)[side] for X in (self.X0, self.source)])
            serve(space, start, self.sides[side].units, list(dict.fromkeys(pencils)))
            if space.basis.dimension <= WHOLE_SIDE:
                space.basis.extend(whole_identity(space.pencil.layout))
        for term in form.entrywise:
            term.cross.most = 2 * most

    def _initial_value(self, most: int) -> LowRank:
        X0 = compact(data_in_factors(self.task, self.form.X0, "the initial value", most))
        if self.is_steady and X0.norm() and not self.source.norm():
            raise InputError(
                "G has products but no source, so the steady state is either zero or depends on the initial value; "
                "give a finite T, which may be very long"
            )
        return zero(X0.U.layout, X0.V.layout) if self.is_steady else X0

    def _expanded(self, coefficient: Coefficient[Pencil], side: int, name: str) -> Expansion:
        if coefficient not in self._expansions:
            mass, ones = self.sides[side].mass, np.ones((self.sides[side].layout.local_size, 1))
            rows = 1 / mass.E.row_sums()[:, None] if mass else ones
            expander = Expander(self.task, self.rate, self.sides[side])
            self._expansions[coefficient] = expander.expand(coefficient, name, rows, ones)
        return self._expansions[coefficient]

    @property
    def bases(self) -> tuple[Basis, Basis]:
        return self.spaces[0].basis, self.spaces[-1].basis

    @functools.cached_property
    def breaks(self) -> list[float]:
        """The times since the start at which G or a coefficient may not be smooth, and then the end."""
        found = {t for part in self._expansions.values() for t in part.weights.edges[1:-1]}
        return [*sorted(found | {t - self.task.start for t in self.task.jumps}), self.task.span]

    def survey(self, Y: np.ndarray, times: Sequence[float], allowed: float) -> float:
        """Look closely for what the entrywise terms do at this Y. Returns the error of their approximation so far."""
        (left, right), errors = self.bases, [0.0]
        for term in self.form.entrywise:
            share = self.task.accuracy.nominal * (not allowed)
            moments = [Moment(self.task.start + t, Y, allowed / self.task.span, share) for t in times]
            errors += [term.cross.fit(left.V, right.V, [moment], 1.0, survey=True) for moment in moments]
        return max(errors)

    def projected(self, X: LowRank) -> np.ndarray:
        left, right = self.bases
        return left.coordinates(X.U) @ X.S @ right.coordinates(X.V).T

    def _series(self, side: int, part: Expansion) -> Series:
        projections = self.bases[side].projection_of
        return Series(np.array([projections[pencil] for pencil in part.snapshots]), part.weights)

    def _stiff(self, side: int) -> Callable[[float], np.ndarray]:
        """The projection of `stiff_part` as a function of time."""
        parts = []
        for share in self._shares[side]:
            even = self._expansions[share.even]
            means = Series(np.array([[[mean_value(pencil)]] for pencil in even.snapshots]), even.weights)
            parts.append((means, self._series(side, self._expansions[share.stiff])))
        own = self._series(side, self.factors[side][0])

        def at(t: float) -> np.ndarray:
            times = np.array([t])
            return sum((means.at(times, t) * stiff.at(times, t) for means, stiff in parts), own.at(times, t))[0]

        return at

    def equation(self) -> TwoSided:
        """For Y in the present bases."""
        (left, right), start = self.bases, self.task.start
        (H, *C), (K, *D) = ([self._series(side, part) for part in self.factors[side]] for side in range(2))
        stiff = [self._stiff(side) for side in range(len(self.spaces))]

        def since_start(small: Callable[[float, np.ndarray], np.ndarray]) -> Callable[[float, np.ndarray], np.ndarray]:
            return lambda t, Y: small(start + t, Y)

        functions = [
            since_start(term.cross.small(left.V, right.V, left.coordinates, right.coordinates))
            for term in self.form.entrywise
        ]
        products, Q, Y0 = list(zip(C, D, strict=True)), self.projected(self.source), self.projected(self.X0)
        return TwoSided(H, K, products, Q, functions, Y0, lambda t: (stiff[0](t), stiff[-1](t)), self.form.symmetric)
