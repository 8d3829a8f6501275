"""Grow the basis along the error that the defect of the last solution shows, at all of its times at once.

With Π the projector on the basis, the defect at a time is R = (I − Π)(Â X + Σ N̂ X N̂ᵀ) and its transpose. Then

    2 σ (σ − Â)⁻¹ R (σ − H)⁻ᵀ    with the mean Â and H,

is the part of the error that decays at about the rate σ. A random sketch of it, over the times and a few poles,
estimates the error, and its leading directions join the basis. The damping is one step of ADI, as in `check.py`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import DEFLATION
from hpclr.krylov.poles import SLOTS
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.check import damped
from hpclr.methods.projection.general.history import History
from hpclr.methods.projection.general.problem import GeneralProblem
from hpclr.methods.projection.growth import GROWTH, Growth
from hpclr.methods.projection.problem import whole_identity
from hpclr.small.general import GeneralRiccati, transposed
from hpclr.solves.pencil import Pencil

FIRST_ROUNDS = 2  # of the Krylov space of the mean A, if the data are narrow, before anything is known of Y
MOST_GROWTH, LEAST_ROOM = 0.4, 12  # in a round: a share of the basis, and a number of columns
PROBE_SHARE = 0.5  # of that growth, for each pole: together, twice the directions that can be taken
DEPTH = 0.01  # directions this far below the first wait for a better solution to confirm them
NEGLIGIBLE = 0.05  # of the tolerance: a direction that is not worth a column
LOST_DATA, DATA_ROUNDING = 0.1, 1e-12  # what a basis at its cap may leave out of the data: of rtol, and at any rtol
UNRESOLVED = 1e-8  # of the strongest direction: weaker ones are the errors of the solves
OSCILLATING = 2.0  # the ratio of frequency to damping from which real poles serve a mode badly


class Finding(NamedTuple):
    excess: float
    directions: Block


class Enrichment(Growth):
    """Collective, as are all methods."""

    _problem: GeneralProblem

    def begin(self, is_whole: bool, rtol: float) -> None:
        basis, layout = self.basis, self._problem.layout
        if is_whole:  # triangular, so that states which are separate stay so
            identity = whole_identity(layout)
            gram = (basis.metric @ identity).gather()
            basis.append(identity @ self._team.on_root(lambda: np.linalg.inv(np.linalg.cholesky(gram)).T))
            return
        self._take_start()
        for _ in range(FIRST_ROUNDS if basis.size <= LEAST_ROOM else 0):
            self.grow(is_slow=False)
        self.is_exhausted = False  # noise, or another A, may lead out of an invariant subspace
        if basis.size == basis.most:
            start = self._problem.start
            lost, whole = (basis.metric.scaled(part).norm() for part in (basis.outside(start), start))
            if lost > max(LOST_DATA * rtol, DATA_ROUNDING) * whole:
                raise ConvergenceError(
                    f"the data at all times need more than {basis.most} columns, the cap of the basis"
                )

    def examine(self, equation: GeneralRiccati, history: History, is_slow: bool) -> Finding:
        """The `history` is needed on rank 0 only."""
        basis = self.basis
        if basis.is_whole:
            return Finding(0.0, columns(basis.V, slice(0)))
        room = max(int(MOST_GROWTH * basis.size), LEAST_ROOM)
        count = int(PROBE_SHARE * room)
        adapts = self.has_adapted or (is_slow and self._team.on_root(self._oscillates))
        residual = self.residual() if adapts else columns(basis.V, slice(0))
        if width(residual) or not self.has_adapted:
            self._next_poles(residual, SLOTS, is_slow=width(residual) > 0)
        poles, self._rounds = self._poles[:SLOTS], self._rounds + 1
        errors = self._errors(equation, history, poles, count)
        directions, sizes = dominant_range(basis.metric.scaled(errors), rtol=UNRESOLVED)
        wanted = int(np.sum(sizes > max(DEPTH * sizes.max(initial=0), NEGLIGIBLE)))
        taken = np.clip(wanted, np.ceil(GROWTH * basis.size) + SLOTS, max(room, SLOTS))
        excess, taken = self._team.agree((float(np.linalg.norm(sizes)), int(taken)))
        return Finding(excess, basis.metric.scaled(columns(directions, slice(taken)), -1))

    def _errors(self, equation: GeneralRiccati, history: History, poles: list[complex], count: int) -> Block:
        """`count` random samples of the error outside the basis for each pole, in units of the tolerance."""
        beyond = [self.beyond(N.snapshots, count) for N in self._problem.noise]
        sketches = self._team.on_root(self._sketches, equation, history, poles, beyond, count)
        return self.basis.outside(join(self.solver.solve(poles, [self._leaving(sketch) for sketch in sketches])))

    def take(self, directions: Block) -> None:
        self.is_exhausted = not (width(directions) and self.basis.extend(directions))

    def would_take(self, directions: Block) -> bool:
        basis = self.basis
        new, whole = (column_norms(basis.metric.scaled(part)) for part in (basis.outside(directions), directions))
        return basis.size < basis.most and bool((new > DEFLATION * whole).any())

    def keep(self, W: np.ndarray) -> None:
        """Replace V by V W."""
        V, self.basis = self.basis.V @ W, self._problem.basis(self.basis.most)
        self.basis.restore(V)
        self._adapted_at, self.is_exhausted = min(self._adapted_at, self.basis.size), False

    def release(self) -> None:
        """Free the factorisations, before the results take their room."""
        del self.solver

    def state(self) -> dict[str, Any]:
        return super().state() | {"exhausted": self.is_exhausted}

    def restore(self, state: dict[str, Any], rounds: int) -> None:
        super().restore(state, rounds)
        self.is_exhausted = state.get("exhausted", False)

    def _oscillates(self) -> bool:
        values = np.linalg.eigvals(self.basis.H)
        return bool((np.abs(values.imag) > OSCILLATING * (np.abs(values.real) + 1 / self._horizon)).any())

    def beyond(self, pencils: list[Pencil], count: int) -> np.ndarray:
        """For each pencil, how its E⁻¹ A V meets `count` random vectors outside the basis."""
        basis = self.basis
        probe = basis.outside(basis.metric.scaled(random_block(self._problem.layout, count, seed=40 + basis.size), -1))
        return np.array([basis.tested(pencil, probe) for pencil in pencils])

    def _sketches(
        self, equation: GeneralRiccati, history: History, poles: list[complex], beyond: list[np.ndarray], count: int
    ) -> list[np.ndarray]:
        """For each pole, the coordinates on which each of the problem's pencils acts in the sketch."""
        H, B, rng = self.basis.H, history.inputs, np.random.default_rng(self.basis.size)
        parts = []
        for pole in poles:
            plain, along_inputs = rng.standard_normal((len(H), count)), B @ rng.standard_normal((B.shape[1], count))
            parts.append(2 * pole.real * np.array([damped(H.T, pole, plain), damped(H.T, pole, along_inputs)]))
        tests, series = np.concatenate(parts, axis=2), [equation.H[0], *equation.noise]
        images = [transposed(N.matrices)[:, None] @ tests for N in equation.noise]
        for image, far in zip(images, beyond, strict=True):
            image[:, 0] += np.tile(far, tests.shape[2] // count)
        U = history.axes
        tests, images = U.T @ tests, [U.T @ image for image in images]
        sums = [np.zeros((len(part.matrices), *tests.shape[1:])) for part in series]
        for t, Y, shares in history.moments:
            signs = rng.choice([-1.0, 1.0], tests.shape[2]) / np.sqrt(count)
            for part, total, noisy in zip(series, sums, [None, *images], strict=True):
                weights = part.weights.at(t)
                both = tests if noisy is None else np.tensordot(weights, noisy, 1)
                total += np.multiply.outer(weights, Y @ (np.tensordot(shares, both, 1) * signs))
        return np.split(U @ np.concatenate(sums), np.cumsum([part.shape[2] for part in parts[:-1]]), axis=2)

    def _leaving(self, coordinates: np.ndarray) -> Block:
        """E (I − Π) Σ E⁻¹ Mⱼ V `coordinates`[j], over the problem's pencils (Mⱼ, E)."""
        basis, problem = self.basis, self._problem
        kept = sum(H @ part for H, part in zip(basis.projections, coordinates, strict=True))
        total = -problem.pencil.times_mass(basis.V @ kept)
        for pencil, part in zip(problem.pencils, coordinates, strict=True):
            total = total + pencil.A @ (basis.V @ part)
        return total
