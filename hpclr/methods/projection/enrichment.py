"""Grow the basis along the error that the defect of the last solution shows, at all of its times at once.

With Π the projector on the basis, the defect at a time is R = (I − Π)(Â X + Σ N̂ X N̂ᵀ) and its transpose. One step of ADI,

    2 σ (σ − Â)⁻¹ R (σ − H)⁻ᵀ    with the mean Â and H,

is the part of the error that decays at about the rate σ. A random sketch of it, over the times and a few poles, estimates
the error, and its leading directions join the basis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width
from hpclr.linalg.qr import dominant_range
from hpclr.methods.krylov.poles import SLOTS
from hpclr.methods.projection.check import damped
from hpclr.methods.projection.general_problem import GeneralProblem
from hpclr.methods.projection.growth import GROWTH, START_DEFLATION, Growth
from hpclr.small.general import GeneralRiccati

FIRST_ROUNDS = 2  # of the Krylov space of the mean A, before anything is known of the solution
MOST_GROWTH, LEAST_ROOM = 0.4, 12  # in a round: a share of the basis, and a number of columns
PROBE_SHARE = 0.5  # of that growth, for each pole
DEPTH = 0.01  # directions this far below the first wait for a better solution to confirm them
NEGLIGIBLE = 0.05  # of the tolerance
OSCILLATING = 2.0  # the ratio of frequency to damping from which real poles serve a mode badly


class Moment(NamedTuple):
    """Y at the time `t` since the start, scaled so that its error counts in units of the tolerance."""

    t: float
    Y: np.ndarray


class Finding(NamedTuple):
    excess: float
    directions: Block


class Enrichment(Growth):
    """Collective, as are all methods."""

    _problem: GeneralProblem

    def begin(self, is_whole: bool) -> None:
        basis, layout = self.basis, self._problem.layout
        if is_whole:  # triangular, so that states which are separate stay so
            identity = Block(layout, np.eye(layout.local_size, layout.size, layout.start))
            gram = (basis.metric @ identity).gather()
            basis.append(identity @ self._team.on_root(lambda: np.linalg.inv(np.linalg.cholesky(gram)).T))
            return
        for _ in range(FIRST_ROUNDS):
            self.grow(is_slow=False)

    def examine(self, equation: GeneralRiccati, moments: list[Moment], is_slow: bool) -> Finding:
        """`moments` are needed on rank 0 only."""
        basis = self.basis
        if basis.size == self._problem.layout.size:
            return Finding(0.0, columns(basis.V, slice(0)))
        room = max(int(MOST_GROWTH * basis.size), LEAST_ROOM)
        count = int(PROBE_SHARE * room)
        if self.has_adapted or (is_slow and self._team.on_root(self._oscillates)):
            self._next_poles(self.residual(), SLOTS, is_slow=True)
        poles = (self._poles or self._next_poles(self.residual(), SLOTS, is_slow=False))[:SLOTS]
        sketches = self._team.on_root(self._sketches, equation, moments, poles, self._beyond(count), count)
        errors = join(self.solver.solve(poles, [self.leaving(sketch) for sketch in sketches]))
        directions, sizes = dominant_range(basis.metric.scaled(basis.outside(errors)), rtol=1e-8)
        wanted = int(np.sum(sizes > max(DEPTH * sizes.max(initial=0), NEGLIGIBLE)))
        taken = np.clip(wanted, np.ceil(GROWTH * basis.size) + SLOTS, max(room, SLOTS))
        excess, taken = self._team.agree((float(np.linalg.norm(sizes)), int(taken)))
        return Finding(excess, basis.metric.scaled(columns(directions, slice(taken)), -1))

    def take(self, directions: Block) -> None:
        self.is_exhausted = not self.basis.extend(directions, START_DEFLATION)

    def _oscillates(self) -> bool:
        values = np.linalg.eigvals(self.basis.H)
        return bool((np.abs(values.imag) > OSCILLATING * (np.abs(values.real) + 1 / self._horizon)).any())

    def _beyond(self, count: int) -> list[np.ndarray]:
        """For each N and each of its snapshots, how N̂ V meets random vectors outside the basis."""
        basis, problem = self.basis, self._problem
        if not problem.noise:
            return []
        probe = basis.outside(basis.metric.scaled(random_block(problem.layout, count, seed=40 + basis.size), -1))
        return [np.array([basis.tested(N, probe) for N in part.snapshots]) for part in problem.noise]

    def _sketches(
        self,
        equation: GeneralRiccati,
        moments: list[Moment],
        poles: list[complex],
        beyond: list[np.ndarray],
        count: int,
    ) -> list[np.ndarray]:
        """For each pole, the coordinates on which each of the problem's pencils acts in the sketch."""
        H, rng = self.basis.H, np.random.default_rng(self.basis.size)
        parts = [2 * pole.real * damped(H.T, pole, rng.standard_normal((len(H), count))) for pole in poles]
        tests, series = np.hstack(parts), [equation.H[0], *equation.noise]
        repeats = tests.shape[1] // count
        images = [
            N.matrices.swapaxes(1, 2) @ tests + np.tile(far, repeats)
            for N, far in zip(equation.noise, beyond, strict=True)
        ]
        sums = [np.zeros((len(part.matrices), *tests.shape)) for part in series]
        for t, Y in moments:
            signs = rng.choice([-1.0, 1.0], tests.shape[1]) / np.sqrt(count)
            for part, total, image in zip(series, sums, [None, *images], strict=True):
                weights = part.weights.at(t)
                total += np.multiply.outer(
                    weights, Y @ (tests if image is None else np.tensordot(weights, image, 1)) * signs
                )
        return np.split(np.concatenate(sums), np.cumsum([part.shape[1] for part in parts[:-1]]), axis=2)

    def leaving(self, coordinates: np.ndarray) -> Block:
        """E (I − Π) Σ E⁻¹ Mⱼ V `coordinates`[j], over the problem's pencils (Mⱼ, E)."""
        basis, problem = self.basis, self._problem
        kept = sum(H @ part for H, part in zip(basis.projections, coordinates, strict=True))
        total = -problem.pencil.times_mass(basis.V @ kept)
        for pencil, part in zip(problem.pencils, coordinates, strict=True):
            total = total + pencil.A @ (basis.V @ part)
        return total
