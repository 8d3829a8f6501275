"""Cross approximation of an entrywise function F = f(X), from its values on some rows I and columns J:

    F ≈ Φ Φ[I]⁻¹ F[I, J] Ψ[J]⁻ᵀ Ψᵀ.

Φ and Ψ span the columns and the rows of F, for every X that the approximation has been fitted to. So an evaluation
costs the same on any grid. See Kirsten and Simoncini, A matrix-oriented POD-DEIM algorithm (2020).

A fit tests each side on a random lattice, which is densest where X and F have their features. Where it fails, whole
columns of F are evaluated and join Φ. The rows are treated alike.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.side import Side
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, Growing, columns, width, zeros
from hpclr.linalg.interpolation import Interpolation, rows_of
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel import profile

Values = Callable[[float, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

LATTICE, SURVEY = 32, 1024  # entries that a test looks at for each row of the grid: as a rule, and in a survey
LEAST = 12  # rows of a lattice, and whole columns in one batch
SMALL_SIDE = 64  # up to this size all rows are taken, which is cheaper than to choose among them
FOLLOWS_BASIS = 0.05  # the error to which a column of X's basis is interpolated, for the small equation's stability
AT_ONCE = 2**17  # entries in one call of f, so that its temporary arrays stay in the cache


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
        errors: list[float] = []
        while True:
            sizes, entries = self.sizes, SURVEY if survey and not errors else LATTICE
            errors.append(max(self._improve(side, (V, W), moments, goal, entries) for side in range(len(self.axes))))
            if errors[-1] > max(goal, 1.0) and max(sizes) >= self.most and self.sizes == sizes:
                raise ConvergenceError(
                    f"the entrywise function is not of low rank at t = {moments[-1].t:.3g}: its rank is above "
                    f"{self.most}; a function with a jump or a kink may need a looser rtol, or smoothing"
                )
            if errors[-1] <= goal or self.sizes == sizes:
                return errors[0]

    def _evaluated(self, side: int, moment: Moment, own: _Lines, other: _Lines) -> np.ndarray:
        """F on the lines of this side and of the other, with this side first and both scaled."""
        result = np.empty((len(own.indices), len(other.indices)))
        right, height = (moment.Y.T if side else moment.Y) @ other.basis.T, AT_ONCE // max(len(other.indices), 1) + 1
        for first in range(0, len(result), height):
            part = own.part(slice(first, first + height))
            with profile.BLAS:
                X = right.T @ part.basis.T if side else part.basis @ right
            if side:
                values = self._values(moment.t, X, other.indices, part.indices).T
            else:
                values = self._values(moment.t, X, part.indices, other.indices)
            np.multiply(values, other.scale, out=result[first : first + height])
        result *= own.scale[:, None]
        return result

    def _improve(
        self, side: int, bases: tuple[Block, Block], moments: Sequence[Moment], goal: float, entries: int
    ) -> float:
        """Test one side, and add points where it fails. Returns the error that the test has found."""
        axis, across, team = self.axes[side], self.axes[-1 - side], self._team
        own, V, W, seed = axis.interpolation, bases[side], bases[1 - side], next(self._seeds)
        if own.is_whole:
            return 0.0
        whole = _Lines(np.arange(V.layout.start, V.layout.stop), V.local, 1 / axis.masses.local[:, 0])
        points = _Lines(own.points, rows_of(V, own.points), 1 / rows_of(axis.masses, own.points)[:, 0])
        # The lattice has the same spacing in both directions. A feature that is thin and long meets the last lines.
        spacing = np.sqrt(min(V.shape[0], W.shape[0]) * len(moments) / entries)
        rows, weights = own.sample(max(V.shape[0] / spacing, LEAST), 2 * seed)
        lattice = whole.part(rows)._replace(scale=whole.scale[rows] * weights)
        others = _sampled(across, W, max(W.shape[0] / spacing, LEAST), 2 * seed + 1)
        cardinal = own.basis.local[rows] @ own.inverse * weights[:, None]
        count = len(others.indices)
        thin = np.arange(seed % count, count + seed % count, max(count * LATTICE / entries, 1)).astype(int) % count

        squares = np.zeros((2, len(moments), count))
        with team.together():
            for k, moment in enumerate(moments):
                known, step = self._evaluated(side, moment, points, others), AT_ONCE // count + 1
                for part in (slice(first, first + step) for first in range(0, len(rows), step)):
                    values = self._evaluated(side, moment, lattice.part(part), others)
                    squares[1, k] += np.einsum("ij,ij->j", values, values)
                    values -= cardinal[part] @ known
                    squares[0, k] += np.einsum("ij,ij->j", values, values)
                if k == seed % len(moments):
                    lines = others.part(thin)
                    values = self._evaluated(side, moment, whole, lines)
                    values -= own.basis.local @ (own.inverse @ known[:, thin])
                    squares[0, k, thin] = np.einsum("ij,ij->j", values, values)
        squares = team.sum(squares)
        sizes = np.sqrt(squares[1].sum(axis=1))
        allowed = np.array([moment.allowed + moment.share * size for moment, size in zip(moments, sizes, strict=True)])
        allowed += ROUNDING * sizes / goal
        shares = squares[0] / allowed[:, None] / allowed[:, None]
        error = float(np.sqrt(shares.sum(axis=1).max()))
        if not error > goal:
            return error

        # Columns are drawn with chances like their errors: Deshpande and Vempala, Adaptive sampling (2006).
        shares[shares.sum(axis=1) < goal**2] = 0
        keys = shares / np.random.default_rng(seed).exponential(size=shares.shape)
        drawn = np.argsort(-keys, axis=None)[: min(max(LEAST, len(own.points) // 2), np.count_nonzero(keys))]
        when, where = np.unravel_index(team.agree(drawn), keys.shape)
        with team.together():
            parts = [
                self._evaluated(side, moments[k], whole, others.part(where[when == k])) / allowed[k]
                for k in np.unique(when)
            ]
        covered = min(shares[when, where].sum() / error**2, 1.0)
        block = V.with_local(np.hstack(parts))
        own.add(block, max(goal * np.sqrt(covered) / 2, ROUNDING * block.norm() / 2), self.most)
        return error


def _sampled(axis: _Axis, basis: Block, count: float, seed: int) -> _Lines:
    """Collective. Random lines of a side, the same on all ranks."""
    own, weights = axis.interpolation.sample(count, seed)
    parts = basis.layout.team.gather((own + basis.layout.start, basis.local[own], weights / axis.masses.local[own, 0]))
    return _Lines(*map(np.concatenate, zip(*parts, strict=True)))
