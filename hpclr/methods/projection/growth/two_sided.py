"""A basis on each side, grown along the error that the defect shows.

With R the part of X' that lies outside the left basis, and the stiff parts Â and B̂,

    2 σ (σ − Â)⁻¹ R (σ − B̂)⁻ᵀ,

which is one step of ADI, is the part of the error that decays at about the rate σ. It is sampled by random vectors, for
a ladder of σ and over all times at once. Its norm estimates the error, and its leading directions join the left basis.
The right basis is treated alike. Each round also fits the entrywise terms to the solution so far.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import NEGLIGIBLE, ROUNDING
from hpclr.equations.cross import Moment
from hpclr.equations.task import State
from hpclr.errors import BadValue, InputError, NotFinite
from hpclr.krylov.poles import HIGHEST, LOWEST_STEADY, SLOTS
from hpclr.krylov.space import LEAST_GROWTH, MOST_GROWTH
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.growth.defect import DEPTH, LEAST_ROOM
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.models.two_sided import BELOW_DEFECT
from hpclr.methods.projection.parts import Extent, Finding, Growth
from hpclr.methods.projection.two_sided import TwoSidedProblem, norms_of
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.steps import GENERIC, SAME_LENGTH
from hpclr.small.two_sided_steps import LEAST_STEPS

POLE_RATIO = 8.0  # the least between neighbouring poles; closer ones give much the same directions
LEAST_SAMPLES = 2  # for a pole whose errors have been negligible
MOST_FITTED = 16  # times at which the entrywise terms are tested in one round


class _Instant(NamedTuple):
    """Y at the time t since the start, which stands for a stretch of that `length`, and the error that X may have."""

    t: float
    length: float
    Y: np.ndarray
    allowed: float


def _room(size: int) -> int:
    """The most columns that a round adds to a basis."""
    return max(int(MOST_GROWTH * size), LEAST_ROOM)


def _pair(left: Block, right: Block) -> LowRank:
    """Pack two bases as one `LowRank`, so that a checkpoint reads each with the rows of its own side."""
    return LowRank(left, np.zeros((width(left), width(right))), right)


class TwoSidedDefectGrowth(Growth):
    """Collective, as are all methods. `slowest_rate()` gives the lowest pole for a steady state."""

    def __init__(self, problem: TwoSidedProblem, slowest_rate: Callable[[], float]) -> None:
        self._problem, self._task, self._team = problem, problem.task, problem.form.team
        self._spaces, self._slowest_rate = problem.spaces, slowest_rate
        self._crosses = [term.cross for term in problem.form.entrywise]
        self._pending = [zeros(space.pencil.layout) for space in self._spaces]  # what the last defect showed
        self._is_active = np.ones((len(self._spaces), SLOTS), dtype=bool)  # the poles at which it showed much
        self._errors = [0.0] * len(self._spaces)  # that it showed on each side
        self._sizes: list[int] = []  # of the bases and the crosses in the last round

    def grow(self, iterate: Iterate) -> Extent:
        bases, is_first = [space.basis for space in self._spaces], not self._sizes
        before = [0 if is_first else basis.size for basis in bases]
        for side, basis in enumerate(bases):
            if width(self._pending[side]) and not basis.is_whole:
                self._extend(side, basis.size + self._least(side, iterate))
        for cross in self._crosses:
            cross.follow([columns(basis.V, slice(size, None)) for basis, size in zip(bases, before, strict=True)])
        if is_first and self._crosses:
            edges = np.array([0.0, *self._problem.breaks])
            self._survey(self._problem.projected(self._problem.X0), 0.0, list(edges[:-1] + GENERIC * np.diff(edges)))
        sizes = [basis.size for basis in bases] + [size for cross in self._crosses for size in cross.sizes]
        is_whole = all(basis.is_whole for basis in bases) and all(cross.is_exact for cross in self._crosses)
        is_capped = any(basis.size >= basis.most and not basis.is_whole for basis in bases)
        is_exhausted, self._sizes = is_whole or is_capped or sizes == self._sizes, sizes
        return Extent(max(sizes[: len(bases)]), is_capped, is_exhausted, 0.0 if is_whole else None)

    def _least(self, side: int, iterate: Iterate) -> int:
        """The columns that a round should add to a basis: all it may, if that side holds the convergence back."""
        size, is_behind = self._spaces[side].basis.size, self._errors[side] > max(self._errors) / 2
        return _room(size) if iterate.trend.is_slow and is_behind else int(np.ceil(LEAST_GROWTH * size)) + SLOTS

    def _extend(self, side: int, goal: int) -> None:
        """Add the directions of the defect to one basis, and then take Krylov steps up to `goal` columns.

        The steps are needed where the defect has a low rank, as under transport.
        """
        space, basis = self._spaces[side], self._spaces[side].basis
        added, pencils = basis.extend(self._pending[side]), list(basis.projection_of)
        for pole in itertools.cycle(self._poles()):
            if not added or basis.size >= min(goal, basis.most):
                break
            last = columns(basis.V, slice(basis.size - added, None))
            images = basis.outside(join([pencil @ last for pencil in pencils]))
            new = space.solver.solve([pole], [space.pencil.times_mass(images)])[0]
            added = basis.extend(columns(dominant_range(basis.outside(new), rtol=DEPTH)[0], slice(goal - basis.size)))

    def _survey(self, Y: np.ndarray, t: float, others: Sequence[float] = ()) -> float:
        """Y is the solution at the time t. At the `others`, it only serves to show where f has sources."""
        size = self._team.agree(norms_of(*self._problem.bases).of(Y))
        allowed = self._task.accuracy.of_X(size) if size else 0.0
        if others:
            with contextlib.suppress(NotFinite):  # X may never be so at those times
                return self._problem.survey(Y, others, allowed)
        try:
            return self._problem.survey(Y, [t], allowed)
        except BadValue as error:
            raise InputError(str(error)) from None

    def _instants(self, iterate: Iterate) -> list[_Instant]:
        """On rank 0 alone. The middle and the end of each step."""
        assert (path := iterate.path) is not None
        norms, accuracy = norms_of(*self._problem.bases), self._task.accuracy
        if not path.pieces:
            return [_Instant(0.0, np.inf, path.Y0, accuracy.of_X(norms.of(path.Y0)))] * path.is_complete
        instants = []
        for piece in path.pieces:
            end = piece.Y + piece.Z[-1]
            allowed = accuracy.of_X(piece.size * (norms.of(end) / frobenius(end) if end.any() else 1.0))
            times = piece.t + piece.h * np.array([0.2, 0.8])
            instants += [_Instant(t, piece.h / 2, Y, allowed) for t, Y in zip(times, piece.at(times), strict=True)]
        return instants

    def _poles(self) -> np.ndarray:
        radius, span = max(space.pencil.radius for space in self._spaces), self._task.span
        low = 2 / span or max(self._slowest_rate(), LOWEST_STEADY * radius) or 1.0
        low = POLE_RATIO ** np.floor(np.log(low) / np.log(POLE_RATIO)) if span == np.inf else low  # so that it settles
        high = max(HIGHEST * radius, low)
        return self._team.agree(np.geomspace(low, high, min(SLOTS, 1 + round(np.log(high / low) / np.log(POLE_RATIO)))))

    def estimate(self, iterate: Iterate) -> float:
        instants = self._team.on_root(self._instants, iterate)
        if not instants:
            return 0.0
        poles, last = self._poles(), min(iterate.trend.errors[-1:], default=1 / self._task.accuracy.nominal)
        try:
            interpolation = self._fit(instants, max(BELOW_DEFECT**2 * last, 4 * NEGLIGIBLE * min(iterate.looseness, 1)))
            self._errors = [self._sample(side, iterate, instants, poles) for side in range(len(self._spaces))]
        except NotFinite:
            if not iterate.breakdown:
                raise
            return 0.0
        return float(np.linalg.norm([*self._errors, interpolation]))

    def _fit(self, instants: list[_Instant], goal: float) -> float:
        """Fit the entrywise terms. Returns the error with which they have entered this round's solution."""
        (left, right), span = self._problem.bases, self._task.span
        stride = max(2, -(-len(instants) // MOST_FITTED))
        moments = [
            Moment(self._task.start + each.t, each.Y, each.allowed / min(LEAST_STEPS * each.length, span))
            for each in instants[::-1][sum(self._sizes) % (stride - 1) :: stride]
        ]
        return sum(cross.fit(left.V, right.V, moments, goal) for cross in self._crosses)

    def _sample(self, side: int, iterate: Iterate, instants: list[_Instant], poles: np.ndarray) -> float:
        """The error of one side's basis, in tolerances. It leaves the directions that would lower it."""
        space, basis = self._spaces[side], self._spaces[side].basis
        if basis.is_whole:
            return 0.0
        room, is_active = _room(basis.size), self._is_active[side, : len(poles)]
        counts = np.where(is_active, max(-(-3 * room // (2 * max(is_active.sum(), 1))), LEAST_SAMPLES), LEAST_SAMPLES)
        defects = self._defects(side, instants, poles, counts)
        parts = [defects.with_local(part) for part in np.hsplit(defects.local, np.cumsum(counts)[:-1])]
        errors = basis.outside(join(space.solver.solve(list(poles), parts)))
        if not np.isfinite(norms := column_norms(errors)).all():
            raise NotFinite("the residual of the equation has overflowed: X may blow up before T")
        by_pole = np.sqrt(np.add.reduceat(norms**2, np.cumsum(counts) - counts))
        squares, vectors = self._team.on_root(np.linalg.eigh, errors.T @ errors)
        sizes = np.sqrt(np.maximum(squares[::-1], 0))
        worthwhile = np.sum(sizes > max(DEPTH * sizes[0], NEGLIGIBLE))
        sound = np.sum(sizes > max(10 * np.sqrt(EPS) * sizes[0], ROUNDING / self._task.accuracy.nominal))
        taken = int(min(np.clip(worthwhile, self._least(side, iterate), room), sound))
        is_active[:] = self._team.agree(by_pole > np.sqrt(DEPTH) * by_pole.max())
        self._pending[side] = errors @ vectors[:, ::-1][:, :taken]
        return self._team.agree(float(np.linalg.norm(norms)))

    def _defects(self, side: int, instants: list[_Instant], poles: np.ndarray, counts: np.ndarray) -> Block:
        """E R z for random z that the other side has damped, so many for each pole, and summed over the times."""
        problem, own, other = self._problem, self._spaces[side], self._spaces[-1 - side]
        basis, W, seed = own.basis, other.basis.V, 50 + 2 * sum(self._sizes) + side
        probe = random_block(W.layout, int(counts.sum()), seed) * np.repeat(2 * poles / np.sqrt(counts), counts)
        parts = [probe.with_local(part) for part in np.hsplit(probe.local, np.cumsum(counts)[:-1])]
        z = join(other.solver.T.solve(list(poles), parts))
        massed = other.pencil.mass.E.T @ z if other.pencil.mass else z
        plain = (W.T @ massed)[None]
        # A X leaves the left basis, but X Bᵀ does not.
        partners = [(plain, None)] + [
            (np.array([W.T @ (pencil.A.T @ z) for pencil in part.snapshots]), part.weights)
            for part in problem.factors[1 - side][1:]
        ]
        axes = [(cross.axes[side], cross.axes[-1 - side]) for cross in self._crosses]
        tests = [across.weights.T @ (across.factor.T @ massed) for _, across in axes]
        functions = [cross.at_points(*(each.V for each in problem.bases)) for cross in self._crosses]
        rates = np.repeat(poles, counts)

        def sums() -> tuple[list[np.ndarray], list[np.ndarray]]:
            rng, parts = np.random.default_rng(seed), problem.factors[side]
            linear = [np.zeros((len(part.snapshots), basis.size, len(rates))) for part in parts]
            entrywise = [np.zeros((len(axis.interpolation.points), len(rates))) for axis, _ in axes]
            for t, length, Y, allowed in instants:
                signs = rng.choice([-1.0, 1.0], len(rates)) * np.sqrt(np.minimum(length * rates, 1))
                for total, part, (stack, weights) in zip(linear, parts, partners, strict=True):
                    test = stack[0] if weights is None else np.tensordot(weights.at(t), stack, 1)
                    total += np.multiply.outer(part.weights.at(t), (Y.T if side else Y) @ (test * signs) / allowed)
                for total, function, test in zip(entrywise, functions, tests, strict=True):
                    values = function(self._task.start + t, Y)
                    total += (values.T if side else values) @ (test * signs) / allowed
            return linear, entrywise

        linear, entrywise = self._team.on_root(sums)
        pencils = [pencil for part in problem.factors[side] for pencil in part.snapshots]
        pairs = list(zip(pencils, np.concatenate(linear), strict=True))
        kept = basis.V @ sum(basis.projection_of[pencil] @ part for pencil, part in pairs)
        for (axis, _), total in zip(axes, entrywise, strict=True):
            kept = kept - basis.outside(axis.factor @ (axis.weights @ total))
        images = (pencil.A @ (basis.V @ part) for pencil, part in pairs)
        return functools.reduce(Block.__add__, images, -own.pencil.times_mass(kept))

    def overlooked(self, iterate: Iterate) -> Finding:
        """Search for a local source in the entrywise terms that has appeared since the start."""
        if not self._crosses or max(iterate.change.max(), iterate.shown) == np.inf:
            return Finding(0.0)
        return Finding(self._survey(self._team.on_root(lambda: iterate.final), self._task.span * (1 - SAME_LENGTH)))

    def add(self, directions: Block) -> bool:
        return False  # its check finds none

    def state(self) -> State:
        crosses = [[axis.interpolation for axis in cross.axes] for cross in self._crosses]
        return {
            "X": _pair(*(basis.V for basis in self._problem.bases)),
            "pending": _pair(self._pending[0], self._pending[-1]),
            "active": self._is_active.tolist(),
            "side_errors": self._errors,
            "all_sizes": self._sizes,
            "interpolated": [_pair(axes[0].basis, axes[-1].basis) for axes in crosses],
            "points": [[axis.points.tolist() for axis in axes] for axes in crosses],
        }

    def restore(self, state: State) -> None:
        for space, V in zip(self._spaces, (state["X"].U, state["X"].V), strict=False):
            space.replace_basis(V)
        self._pending = [state["pending"].U, state["pending"].V][: len(self._spaces)]
        self._is_active, self._sizes = np.array(state["active"]), state["all_sizes"]
        self._errors = state["side_errors"]
        for cross, both, points in zip(self._crosses, state["interpolated"], state["points"], strict=True):
            cross.restore((both.U, both.V), points)
