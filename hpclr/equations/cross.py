"""Cross approximation of an entrywise function F = f(X), from its values on some rows I and columns J:

    F ≈ Φ Φ[I]⁻¹ F[I, J] Ψ[J]⁻ᵀ Ψᵀ.

Φ and Ψ span the columns and the rows of F, for every X that the approximation has been fitted to. So an evaluation
costs the same on any grid. See Kirsten and Simoncini, A matrix-oriented POD-DEIM algorithm (2020).

A fit tests each side on a random lattice, which is densest where X and F have their features. Where it fails, whole
columns of F are evaluated and join Φ. The rows are treated alike.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ROUNDING, TINY
from hpclr.equations.side import Side
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, Growing, columns, width, zeros
from hpclr.linalg.interpolation import Interpolation, rows_of
from hpclr.linalg.lowrank import LowRank

Values = Callable[[float, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

LATTICE, SURVEY = 32, 1024  # entries that a test looks at for each row of the grid: as a rule, and in a survey
LEAST = 12  # rows of a lattice, and whole columns in one batch
SMALL_SIDE = 64  # up to this size all rows are taken, which is cheaper than to choose among them
FOLLOWS_BASIS = 0.05  # the error to which a column of X's basis is interpolated, for the small equation's stability
AT_ONCE, WIDEST = 2**15, 256  # entries and columns in one call of f, so that its arrays stay in the cache
CONFIRMED = 1e-2  # a fit that had to gain more than this is tested again


class Moment(NamedTuple):
    """X = V Y Wᵀ at the time t. Its F may be off by `allowed` in the Frobenius norm, and by the `share` of itself."""

    t: float
    Y: np.ndarray
    allowed: float
    share: float = 0.0


class _Axis:
    """The interpolation on one side. It works on F with its rows divided by the lumped masses, as E⁻¹ F nearly is."""

    def __init__(self, side: Side) -> None:
        self._side, layout = side, side.layout
        self.masses = Block(layout, side.mass.E.row_sums()[:, None] if side.mass else np.ones((layout.local_size, 1)))
        self.has_mass = side.mass is not None
        self.reset()

    def reset(self) -> None:
        layout = self._side.layout
        self.interpolation, self._solved = Interpolation(layout), Growing(zeros(layout))
        if layout.size <= SMALL_SIDE:
            identity = Block(layout, np.eye(layout.local_size, layout.size, layout.start))
            self.interpolation.append(identity, np.arange(layout.size))

    @property
    def factor(self) -> Block:
        """Collective. Φ, with the mass matrix divided out."""
        basis = self.interpolation.basis
        if not self.has_mass:
            return basis
        if width(new := columns(basis, slice(width(self._solved.block), None))):
            self._solved.append(self._side.solve_mass(new * self.masses.local))
        return self._solved.block

    @property
    def weights(self) -> np.ndarray:
        """Collective. They take a column of F at the points to its coordinates in `factor`."""
        return self.interpolation.inverse / rows_of(self.masses, self.interpolation.points).T


class _Lines(NamedTuple):
    """Some rows of the grid, or some columns: their indices, their rows of X's basis, and a factor for each."""

    indices: np.ndarray
    basis: np.ndarray
    scale: np.ndarray

    def part(self, which: slice | np.ndarray) -> _Lines:
        return _Lines(*(each[which] for each in self))


class Cross:
    """All methods are collective. `most` caps the points on a side."""

    def __init__(self, values: Values, left: Side, right: Side, symmetric: bool) -> None:
        self._values, self._team = values, left.layout.team
        self.axes = [_Axis(side) for side in ((left,) if symmetric else (left, right))]
        self.most, self._seeds = max(left.layout.size, right.layout.size), itertools.count()

    @property
    def sizes(self) -> list[int]:
        return [len(axis.interpolation.points) for axis in self.axes]

    @property
    def is_exact(self) -> bool:
        return all(axis.interpolation.is_whole for axis in self.axes)

    def reset(self) -> None:
        for axis in self.axes:
            axis.reset()

    def restore(self, bases: Sequence[Block], points: Sequence[Sequence[int]]) -> None:
        for axis, basis, own in zip(self.axes, bases, points, strict=False):
            if not axis.interpolation.is_whole:
                axis.interpolation.append(basis, np.array(own, dtype=int))

    def follow(self, blocks: Sequence[Block]) -> None:
        """Take in columns of the bases of X, one block for each side."""
        for axis, block in zip(self.axes, blocks, strict=False):
            if width(block):
                axis.interpolation.add(block, FOLLOWS_BASIS * block.norm() / np.sqrt(width(block)), self.most)

    def at_points(self, V: Block, W: Block) -> Callable[[float, np.ndarray], np.ndarray]:
        """(t, Y) ↦ F[I, J] for X = V Y Wᵀ. Calling that is not collective."""
        rows, others = self.axes[0].interpolation.points, self.axes[-1].interpolation.points
        left, right = rows_of(V, rows), rows_of(W, others).T
        return lambda t, Y: self._values(t, left @ Y @ right, rows, others)

    def small(
        self, V: Block, W: Block, *coordinates: Callable[[Block], np.ndarray]
    ) -> Callable[[float, np.ndarray], np.ndarray]:
        """(t, Y) ↦ the projection of the term, given the `coordinates` in V and in W. Calling it is not collective."""
        tests = [of(axis.factor) @ axis.weights for axis, of in zip(self.axes, coordinates, strict=False)]
        left, right, values = tests[0], tests[-1].T, self.at_points(V, W)
        return lambda t, Y: left @ values(t, Y) @ right

    def value(self, t: float, X: LowRank) -> LowRank:
        left, right, values = self.axes[0], self.axes[-1], self.at_points(X.U, X.V)
        with self._team.together():
            core = values(t, X.S)
        return LowRank(left.factor, left.weights @ core @ right.weights.T, right.factor)

    def fit(self, V: Block, W: Block, moments: Sequence[Moment], goal: float, survey: bool = False) -> float:
        """Add points until the error is below `goal` times what the moments allow. Returns the error before that."""
        errors = [0.0]
        for side, axis in enumerate(self.axes):
            tests = (
                _Test(self._values, axis, self.axes[-1 - side], side, (V, W), moments, seed) for seed in self._seeds
            )
            for count, test in enumerate(() if axis.interpolation.is_whole else tests):
                shares = test.errors(SURVEY if survey and not count else LATTICE, ROUNDING / goal)
                error = float(np.sqrt(shares.sum(axis=1).max()))
                errors += [] if count else [error]
                if error > max(goal, 1.0) and len(axis.interpolation.points) >= self.most:
                    raise ConvergenceError(
                        f"the entrywise function is not of low rank at t = {moments[-1].t:.3g}: its rank is above "
                        f"{self.most}; a function with a jump or a kink may need a looser rtol, or smoothing"
                    )
                if not error > goal or not test.mend(shares, goal, self.most):
                    break
        return max(errors)


class _Test:
    """Of one side's interpolation, on a random lattice. "Rows" are that side's lines. All methods are collective."""

    def __init__(
        self,
        values: Values,
        axis: _Axis,
        across: _Axis,
        side: int,
        bases: tuple[Block, Block],
        moments: Sequence[Moment],
        seed: int,
    ) -> None:
        self._values, self._axis, self._across, self._side = values, axis, across, side
        self._V, self._W, self._moments, self._seed = bases[side], bases[1 - side], moments, seed
        layout = self._V.layout
        self._team = layout.team
        self._all_rows = _Lines(np.arange(layout.start, layout.stop), self._V.local, 1 / axis.masses.local[:, 0])

    def _evaluated(self, moment: Moment, rows: _Lines, columns: _Lines) -> Iterator[tuple[slice, np.ndarray]]:
        """F on these lines, band by band, with the rows scaled. Not collective."""
        right, height = (moment.Y.T if self._side else moment.Y) @ columns.basis.T, AT_ONCE // len(columns.indices) + 1
        for band in (slice(first, first + height) for first in range(0, len(rows.indices), height)):
            part = rows.part(band)
            if self._side:
                values = self._values(moment.t, right.T @ part.basis.T, columns.indices, part.indices).T
            else:
                values = self._values(moment.t, part.basis @ right, part.indices, columns.indices)
            yield band, values * part.scale[:, None]

    def _whole(self, moment: Moment, rows: _Lines, columns: _Lines) -> np.ndarray:
        result = np.empty((len(rows.indices), len(columns.indices)))
        for band, values in self._evaluated(moment, rows, columns):
            result[band] = values
        return result

    def errors(self, entries: int, floor: float) -> np.ndarray:
        """The squared error of each column of the lattice at each moment, as a share of what that allows.

        The lattice has so many `entries` for each row of the grid. The share `floor` of F is always allowed.
        """
        own, V, W, moments = self._axis.interpolation, self._V, self._W, self._moments
        points = _Lines(own.points, rows_of(V, own.points), 1 / rows_of(self._axis.masses, own.points)[:, 0])
        spacing = np.sqrt(min(V.shape[0], W.shape[0]) * len(moments) / entries)
        rows, weights = own.sample(max(V.shape[0] / spacing, LEAST), 2 * self._seed)
        lattice = self._all_rows.part(rows)._replace(scale=self._all_rows.scale[rows] * weights)
        columns = self._columns = _sampled(self._across, W, max(W.shape[0] / spacing, LEAST), 2 * self._seed + 1)
        cardinal, count = own.basis.local[rows] @ own.inverse * weights[:, None], len(columns.indices)
        squares, sizes = np.zeros((2, len(moments), count))

        with self._team.together():
            for (k, moment), first in itertools.product(enumerate(moments), range(0, count, WIDEST)):
                strip = slice(first, first + WIDEST)
                known = self._whole(moment, points, columns.part(strip))
                for band, values in self._evaluated(moment, lattice, columns.part(strip)):
                    sizes[k, strip] += np.einsum("ij,ij->j", values, values)
                    values -= cardinal[band] @ known
                    squares[k, strip] += np.einsum("ij,ij->j", values, values)
            # A source along a single row can lie between those of the lattice, so some columns are taken whole.
            k, some = (
                self._seed % len(moments),
                (self._seed + np.arange(0, count, count * LATTICE // entries + 1)) % count,
            )
            known = own.inverse @ self._whole(moments[k], points, columns.part(some))
            values = self._whole(moments[k], self._all_rows, columns.part(some)) - own.basis.local @ known
            squares[k, some] = np.einsum("ij,ij->j", values, values)

        squares, sizes = self._team.sum([squares, sizes]) * columns.scale**2
        norms = zip(moments, np.sqrt(sizes.sum(axis=1)), strict=True)
        self._allowed = np.array([moment.allowed + (moment.share + floor) * norm + TINY for moment, norm in norms])
        return (np.sqrt(squares) / self._allowed[:, None]) ** 2

    def mend(self, shares: np.ndarray, goal: float, most: int) -> bool:
        """Add points for whole columns where the `errors` were large. Returns whether more may be needed.

        Columns are drawn with chances like their errors, after Deshpande and Vempala, Adaptive sampling (2006).
        """
        own, totals = self._axis.interpolation, shares.sum(axis=1, keepdims=True)
        keys = shares * (totals > goal**2) / np.random.default_rng(self._seed).exponential(size=shares.shape)
        drawn = np.argsort(-keys, axis=None)[: min(max(LEAST, len(own.points) // 2), np.count_nonzero(keys))]
        when, where = np.unravel_index(self._team.agree(drawn), keys.shape)
        parts = []
        with self._team.together():
            for k in np.unique(when):
                columns = self._columns.part(where[when == k])
                parts.append(
                    self._whole(self._moments[k], self._all_rows, columns) * (columns.scale / self._allowed[k])
                )
        block, covered = self._V.with_local(np.hstack(parts)), min(shares[when, where].sum() / totals.max(), 1.0)
        added = own.add(block, max(goal * np.sqrt(covered), ROUNDING * block.norm()) / 2, most)
        # Far fewer directions than columns show that these have held them all, unless they were but a small sample.
        return added > 0 and not own.is_whole and (added > len(drawn) / 2 or totals.max() > (goal / CONFIRMED) ** 2)


def _sampled(axis: _Axis, basis: Block, count: float, seed: int) -> _Lines:
    """Collective. Random lines of a side, the same on all ranks."""
    own, weights = axis.interpolation.sample(count, seed)
    parts = basis.layout.team.gather((own + basis.layout.start, basis.local[own], weights / axis.masses.local[own, 0]))
    return _Lines(*map(np.concatenate, zip(*parts, strict=True)))
