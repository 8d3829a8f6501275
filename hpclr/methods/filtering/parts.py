"""The parts of the loop for a record of measurements.

A measurement moves the mean only within the range of the covariance. So the basis of the unmeasured problem, with x0
added, serves the whole record. It grows until the mean, the covariance and the likelihood stop changing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH, TINY
from hpclr.equations.task import State
from hpclr.equations.transfer import Ports
from hpclr.errors import ConvergenceError, InputError
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import DEFLATION
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import Block, column_norms, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.methods.base import Output, Result
from hpclr.methods.filtering.small_model import Filter, Small
from hpclr.methods.filtering.wide import WideSides
from hpclr.methods.projection.convergence import WINDOW, Convergence
from hpclr.methods.projection.iterate import Iterate, Schedule
from hpclr.methods.projection.loop import ProjectionRun
from hpclr.methods.projection.method import MOST_COLUMNS
from hpclr.methods.projection.parts import Extent, Finding, Growth, Model, Parts, Verdict
from hpclr.methods.transfer import sides as transfer
from hpclr.methods.transfer.ritz import RitzSides
from hpclr.parallel.memory import memory_per_rank, require_memory_on_each_rank
from hpclr.small.linear.filtering import Track
from hpclr.small.matrices import EPS, frobenius, symmetric_root
from hpclr.small.riccati import Breakdown
from hpclr.units.units import Units
from hpclr.verification.report import Report

COMPARED = 16  # times at which two covariances are compared
SAMPLES = 4  # of the check on the full matrices


class Norm(NamedTuple):
    """‖V y‖ = ‖R y‖ in some units. On rank 0 alone."""

    R: np.ndarray

    def of_means(self, means: np.ndarray) -> float:
        return float(np.linalg.norm(means @ self.R.T, axis=1).max())

    def change_of_mean(self, new: Track, old: Track) -> float:
        """Relative to its largest norm."""
        before = np.pad(old.means, [(0, 0), (0, len(self.R) - old.means.shape[1])])
        return self.of_means(new.means - before) / (self.of_means(new.means) + TINY)

    def change_of_covariance(self, new: Track, old: Track) -> float:
        """The largest, each relative to its own norm."""
        more, count = len(self.R) - old.means.shape[1], len(new.means)
        chosen = np.unique(np.r_[np.geomspace(1, count, COMPARED // 2), np.linspace(1, count, COMPARED // 2)].round())
        changes, sizes = [], []
        for k in chosen.astype(int) - 1:
            now, before = self.R @ new.factors[k], self.R[:, : len(self.R) - more] @ old.factors[k]
            changes.append(frobenius((P := now @ now.T) - before @ before.T))
            sizes.append(frobenius(P))
        return float(np.max(changes / (np.maximum(sizes, EPS * max(sizes)) + TINY)))


def _spans(basis: AnyBasis, block: Block) -> bool:
    rest, whole = map(column_norms, (block - basis.V @ basis.coordinates(block), block))
    return bool((rest <= DEFLATION * whole).all())


class Filtering(Model, Growth):
    """Collective, as are all methods. `found` is the track in the `basis`, on rank 0. `error` is in tolerances."""

    found: Track | None = None

    def __init__(self, problem: Filter) -> None:
        task, self.problem, self._team = problem.task, problem, problem.team
        side, most = task.form.left, task.most_columns(3, MOST_COLUMNS)
        pencil, self.error, self.sizes, self._worst = side.pencil(task.start), np.inf, list[int](), 0.0
        is_small = pencil.dimension <= transfer.ALWAYS_WHOLE
        starts = problem.starts(most // (2 * WINDOW)) if side.constant and not is_small else None
        is_whole = starts is None and pencil.dimension <= max(transfer.LARGEST_WHOLE, transfer.ALWAYS_WHOLE)
        if is_whole and side.constant and not is_small:
            is_whole = self._bytes(pencil.dimension) < memory_per_rank(self._team)
        if not (side.constant or is_whole):
            raise InputError(f"for a model of over {transfer.LARGEST_WHOLE:,} states, A must be constant")
        ports = Ports(problem.x0 if starts is None else starts, zeros(pencil.layout), [])
        space = None if starts is None else StructureSpace.of(pencil, most, task.span, task.rtol)
        self.is_wide = starts is None and not is_whole
        self._sides: RitzSides | transfer.BothSides
        if self.is_wide:
            self._sides = WideSides(problem, most)
        else:
            self._sides = RitzSides(space, ports) if space else transfer.BothSides(task, ports, most, is_whole)
        if space:
            space.absorb(ports.inputs, velocities_only=True)
            space.take(zeros(pencil.layout), problem.initial)

    @property
    def basis(self) -> AnyBasis:
        return self._sides.basis

    def units(self, *_: object) -> Units:
        """Another problem needs these to use the same basis."""
        return self.problem.task.form.left.units

    def run(self) -> ProjectionRun:
        parts = Parts(self, self, self, self._check, self._sides.spaces)
        return ProjectionRun(self.problem.task, Schedule(self.problem.task, checks_early=False), parts)

    def serves(self, problem: Filter) -> bool:
        """Whether this basis meets the tolerance of another problem with the same A and E. If so, it is solved."""
        basis, self.problem, self.found = self.basis, problem, None
        if not basis.is_whole:
            if self.is_wide or len(self.sizes) < WINDOW - 1:
                return False
            if (starts := problem.starts(basis.size)) is None or not _spans(basis, starts):
                return False
        small, trend = problem.projected(basis), Convergence()
        for size in [basis.size] if basis.is_whole else self.sizes[1 - WINDOW :]:
            trend.record(self._solved(small.leading(size)), size)
        self.error = 0.0 if basis.is_whole else float(trend.estimate(np.array(trend.errors[-1:]), False)[0])
        return self.error <= ENOUGH

    def _norms(self, size: int) -> list[Norm]:
        """In the balanced units, and in the user's."""
        V, units = self.basis.V, self.problem.task.form.left.units
        grams = [V.T @ V] + ([] if units.is_plain else [(W := V * units.columns).T @ W])
        return [Norm(symmetric_root(gram[:size, :size]).T) for gram in grams] if self._team.rank == 0 else []

    def _bytes(self, size: int) -> float:
        """A factor for each time, in two tracks and in the smoother's rotations."""
        return 32.0 * len(self.problem.record.t) * size**2

    def _track(self, small: Small) -> Callable[[], Track]:
        """Calling it is for rank 0 alone."""
        require_memory_on_each_rank(self._team, self._bytes(len(small.H)), "the filter for so long a record")
        transitions = self.problem.transitions(self.basis, small)
        return lambda: self.problem.run(small, transitions)

    def _change(self, norms: list[Norm], new: Track, old: Track) -> float:
        spread = max(abs(new.log_likelihood), np.sqrt(np.isfinite(new.innovations).sum()), 1)  # its terms may cancel
        shares = [abs(new.log_likelihood - old.log_likelihood) / spread]
        shares += [norm.change_of_mean(new, old) for norm in norms]
        shares += [norm.change_of_covariance(new, old) for norm in norms if not self.is_wide]
        return float(np.max(shares)) / self.problem.task.rtol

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
        basis, solver, pencil, problem = self.basis, self._sides.solver, self._sides.pencil, self.problem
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
        [error] = solver.solve([pole], [pencil.A @ (basis.V @ y) - pencil.times_mass(basis.V @ (basis.H @ y))])
        size = self._team.on_root(lambda: norms[0].of_means(self.found.means))  # type: ignore[union-attr]
        return Report(error.norm() / np.sqrt(SAMPLES) / (size + TINY) / problem.task.rtol)

    def grow(self, iterate: Iterate) -> Extent:
        return self._sides.grow(iterate, self._worst)

    def overlooked(self, iterate: Iterate) -> Finding:
        return Finding(0.0)

    def add(self, directions: Block) -> bool:
        return self._sides.add(directions)

    def residual(self, iterate: Iterate) -> float:
        return 0.0

    def preview(self, iterate: Iterate) -> Callable[[], LowRank | None]:
        return lambda: None

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        self.error = float(verdict.errors.max())
        output = Output(None, None, self.error * self.problem.task.rtol)
        return Result([output], None if self.error <= ACCEPTED else verdict.shortfall)

    def state(self) -> State:
        return self._sides.state()

    def restore(self, state: State) -> None:
        self._sides.restore(state)
        self.sizes = [self.basis.size]
        self._solved(self.problem.projected(self.basis))
