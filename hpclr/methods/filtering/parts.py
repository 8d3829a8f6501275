"""The parts of the loop for a record of measurements.

A measurement moves the mean only within the range of the covariance. So the basis of the unmeasured problem, with x0
added, serves the whole record. It grows until the mean, the covariance and the likelihood stop changing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH, SOLVE_SHARE, TINY
from hpclr.equations.task import State
from hpclr.errors import ConvergenceError
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import Basis, bordered, defect_of
from hpclr.linalg.block import Block, columns, width
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.methods.base import Output, Result
from hpclr.methods.covariance.growth import evened
from hpclr.methods.filtering.changes import Norm, relative_change
from hpclr.methods.filtering.sides import sides_for
from hpclr.methods.filtering.small_model import Filter, Small, spans
from hpclr.methods.filtering.varying import VaryingSides
from hpclr.methods.filtering.wide import WideSides
from hpclr.methods.projection.convergence import WINDOW, Convergence
from hpclr.methods.projection.iterate import Iterate, Schedule, spread_indices
from hpclr.methods.projection.loop import ProjectionRun
from hpclr.methods.projection.measure import gram_root
from hpclr.methods.projection.parts import Extent, Growth, Model, Parts, Verdict, Wanted
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.small.linear.filtering import Track
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.riccati import Breakdown
from hpclr.units.units import Units
from hpclr.verification.report import Report

SAMPLES = 4  # of the check on the full matrices


class Filtering(Model, Growth, Wanted):
    """Collective, as are all methods. `found` is the track in the `basis`, on rank 0. `error` is in tolerances."""

    found: Track | None = None

    def __init__(self, problem: Filter) -> None:
        self.problem, self._team, self.sides = problem, problem.team, sides_for(problem, self._states)
        self.error, self.sizes, self._worst = np.inf, list[int](), 0.0
        self._last_change = 1 / problem.task.rtol  # in tolerances
        self._grams = [np.zeros((0, 0))] * (1 if self.units().is_plain else 2)

    @property
    def basis(self) -> AnyBasis:
        return self.sides.basis

    @property
    def is_wide(self) -> bool:
        """Whether the basis holds only a part of the covariance."""
        return isinstance(self.sides, WideSides) and not self.basis.is_whole

    def _states(self, count: int) -> np.ndarray | None:
        """On rank 0 alone. Random states from the means and from the covariances, each of about the norm 1."""
        if self.found is None:
            return None
        means, factors, rng = self.found.means, self.found.factors, np.random.default_rng(count)
        chosen = np.r_[spread_indices(len(means)), rng.integers(len(means), size=count)]
        drawn = [evened(factors[k] @ rng.standard_normal(factors[k].shape[1])) for k in chosen]
        return np.column_stack([*drawn, *means[chosen] / (np.linalg.norm(means, axis=1).max() or 1)])

    def units(self, *_: object) -> Units:
        """Another problem needs these to use the same basis."""
        return self.problem.task.form.left.units

    def run(self) -> ProjectionRun:
        parts = Parts(self, self, self, self._check, self.sides.spaces)
        return ProjectionRun(self.problem.task, Schedule(self.problem.task, checks_early=False), parts)

    def serves(self, problem: Filter) -> bool:
        """Whether this basis meets the tolerance of another problem with the same A and E. If so, it is solved."""
        basis, self.problem, self.found = self.basis, problem, None
        if not (basis.is_whole or (len(self.sizes) >= WINDOW - 1 and self._holds(problem))):
            return False
        small, trend = problem.projected(basis), Convergence()
        for size in [basis.size] if basis.is_whole else self.sizes[1 - WINDOW :]:
            trend.record(self._solved(small.leading(size)), size)
        self.error = 0.0 if basis.is_whole else float(trend.estimate(np.array(trend.errors[-1:]), False)[0])
        return self.error <= ENOUGH

    def _holds(self, problem: Filter) -> bool:
        if isinstance(self.sides, WideSides):
            return self.sides.holds(problem)
        return (starts := problem.starts(self.basis.size)) is not None and spans(self.basis, starts)

    def _norms(self, size: int) -> list[Norm]:
        """In the balanced units, and in the user's."""
        V = self.basis.V
        if len(self._grams[0]) < width(V):
            is_nested = isinstance(self.basis, Basis) and not self.basis.is_whole
            old = [gram if is_nested else gram[:0, :0] for gram in self._grams]
            new, scales = columns(V, slice(len(old[0]), None)), [np.ones((1, 1)), self.units().columns ** 2]
            self._grams = [bordered(G, part := V.T @ (new * s), part) for G, s in zip(old, scales, strict=False)]
        return [Norm(gram_root(gram[:size, :size])) for gram in self._grams] if self._team.rank == 0 else []

    def _track(self, small: Small) -> Callable[[], Track]:
        """Calling it is for rank 0 alone."""
        problem, sides = self.problem, self.sides
        require_memory_on_each_rank(self._team, problem.bytes(len(small.H)), "the filter for so long a record")
        varying = sides.projection() if isinstance(sides, VaryingSides) else None
        # The time steps need be only somewhat more accurate than the basis is so far.
        rtol = problem.task.rtol * (max(SOLVE_SHARE**2 * self._last_change, 1) if varying else 1)
        transitions = None if problem.task.form.left.constant else problem.transitions(self.basis, small, varying, rtol)
        return lambda: problem.run(small, transitions)

    def _change(self, norms: list[Norm], new: Track, old: Track) -> float:
        return relative_change(norms, new, old, self.is_wide) / self.problem.task.rtol

    def _solved(self, small: Small) -> float:
        """Returns the change from the last track."""
        norms, track = [] if self.basis.is_whole else self._norms(len(small.H)), self._track(small)
        is_final = self.basis.is_whole

        def change() -> tuple[float, float]:
            try:
                old, self.found = self.found, track()
            except ConvergenceError:  # a projection may be unstable where the system is not
                if is_final or len(small.H) >= self.basis.most:
                    raise
                old = self.found = None
            if old is None or self.found is None or is_final:
                return np.inf, 0.0
            step = self.found.factors[-1] @ self.found.factors[-1].T
            step[: len(old.factors[-1]), : len(old.factors[-1])] -= old.factors[-1] @ old.factors[-1].T
            return self._change(norms, self.found, old), frobenius(small.H @ step) / (frobenius(step) + TINY)

        size, self._worst = self._team.on_root(change)
        self._last_change = min(size, self._last_change)
        return size

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        iterate.basis, self.sizes = self.basis, [*self.sizes, self.basis.size]
        iterate.change = np.array([self._solved(self.problem.projected(self.basis))])
        if extent.is_exhausted and self._team.agree(self.found is None):
            raise ConvergenceError("the estimate blew up: A has a mode that grows unseen")

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        raise AssertionError("a filter never breaks down")

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        """From a filter with other rounding errors, unless the stiffness is too mild for those to count."""
        task, basis = self.problem.task, self.basis
        bound = self._team.agree(EPS * frobenius(basis.H) * task.span / task.rtol)
        if (goal <= ENOUGH and bound <= goal) or not task.form.left.constant:
            return np.zeros(1), False
        norms, other = self._norms(basis.size), self._track(self.problem.projected(basis.recomputed()))
        return np.array([self._team.on_root(lambda: self._change(norms, self.found, other()))]), False  # type: ignore[arg-type]

    def _check(self, iterate: Iterate, seed: int) -> Report:
        """The residual of some means on the full matrices. A shifted solve turns it into the error over one gap."""
        basis, solver, pencil, problem = self.basis, self.sides.solver, self.sides.pencil, self.problem
        if basis.is_whole or isinstance(pencil.A, ModalDamping) or not solver.poles:
            return Report(0.0)

        def samples() -> np.ndarray:
            assert self.found is not None
            means, rng = self.found.means, np.random.default_rng(seed)
            H, shift = basis.H, abs(pole) * np.eye(basis.size)
            return np.linalg.solve(shift - H, abs(pole) * means[rng.integers(len(means), size=SAMPLES)].T)

        rate = len(problem.record.t) / problem.task.span
        pole = min(solver.poles, key=lambda pole: (bool(pole.imag), abs(np.log(abs(pole) / rate))))
        y, norms = self._team.on_root(samples), self._norms(basis.size)
        [error] = solver.solve([pole], [defect_of(pencil, basis.V, basis.H, y)])
        size = self._team.on_root(lambda: norms[0].of_means(self.found.means))  # type: ignore[union-attr]
        return Report(error.norm() / np.sqrt(SAMPLES) / (size + TINY) / problem.task.rtol)

    def grow(self, iterate: Iterate) -> Extent:
        return self.sides.grow(iterate, self._worst)

    def add(self, directions: Block) -> bool:
        return self.sides.add(directions)

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        self.error = float(verdict.errors.max())
        output = Output(None, None, self.error * self.problem.task.rtol)
        return Result([output], None if self.error <= ACCEPTED else verdict.shortfall)

    def state(self) -> State:
        return self.sides.state()

    def restore(self, state: State) -> None:
        self.sides.restore(state)
        self.sizes = [self.basis.size]
        self._solved(self.problem.projected(self.basis))
