"""Find the modes of a pencil that grow, or rule them out, from a random vector z.

If λ is an eigenvalue with the unit left eigenvector w, then every x leaves (λ − E⁻¹ A) x = z a residual of at least
|wᵀ z|, which is a standard normal number. So a rational Krylov space in which that residual is below δ for all λ right
of a line excludes eigenvalues there, but for a chance of δ. With no Ritz value right of the line, the maximum principle
leaves only the line itself to test; for a self-adjoint pencil, the real axis. Eigenvalues right of the line turn up as
Ritz values instead.

The linear solver only proposes directions. Every conclusion rests on products with A and E.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy.linalg

from hpclr.accuracy import ROUNDING, TINY
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import Basis
from hpclr.krylov.poles import FREQUENCIES, SLOTS, Resolvent, greedy_poles, outer_poles
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import EPS, expm, frobenius
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

CHANCE = 1e-3  # δ above
HARMLESS = 400.0  # growth up to this shows in the comparison of successive solutions
LINE = 3.0  # over the horizon: a mode right of this line grows more than twentyfold
COLUMNS_PER_MODE = 3  # each growing Ritz value earns the search this many more columns
STRIDE = 0.3  # the growth of the space between two surveys, each of which costs a Schur form
LEAST_SEARCH, MOST_COLUMNS = 48, 600  # of the space, where nothing else rules out growth
RESIDUAL_RANK = 3  # one in exact arithmetic; inexact solves and added vectors raise it
PATIENCE = 3  # rounds with the poles at hand, before one is placed beside an eigenvalue
BESIDE = 1e-3  # its relative distance from that eigenvalue
SETTLING_ROUNDS = 10
CREDIBLE = 0.05  # the shift-and-invert residual below which a Ritz value is taken to be near an eigenvalue
CONVERGED = 1e-4  # the relative error of an eigenvalue that is shown with four digits


class Solver(Protocol):
    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]: ...


def may_grow(pencil: Pencil, horizon: float) -> bool:
    """Collective. False if Gershgorin's theorem rules out more than harmless growth."""
    return pencil.growth_rate > np.log(HARMLESS) / horizon


def random_state(pencil: Pencil, metric: Metric, seed: int) -> Block:
    """Collective."""
    return pencil.admissible(metric.scaled(random_block(pencil.layout, 1, seed=11 + 100 * seed), -1))


class ModeSearch:
    """Collective, as are all methods. `solver` solves with σ E − A for this pencil, whose spectral radius is given.

    The `seed` may be a `random_state` itself, or one that has been filtered with no loss to any growing mode.
    """

    def __init__(
        self, pencil: Pencil, metric: Metric, solver: Solver, radius: float, horizon: float, seed: int | Block
    ) -> None:
        self._pencil, self._solver, self._radius, self._horizon = pencil, solver, radius, horizon
        self._team, self._has_real_spectrum = pencil.layout.team, pencil.self_adjoint
        self._basis = Basis(pencil, metric, min(MOST_COLUMNS, pencil.layout.size), {})
        z = seed if isinstance(seed, Block) else random_state(pencil, metric, seed)
        self._basis.extend(z)
        self._length = self._basis.coordinates(z).item()
        self._poles: list[complex] = []
        self._update_residual()
        self.is_complete = False  # whether all other eigenvalues are known to lie left of the line
        self.growing = np.zeros(0, complex)

    @property
    def _start(self) -> np.ndarray:
        return self._length * np.eye(self._basis.size, 1)

    @property
    def _line(self) -> float:
        """The real part from which a mode counts as growing. For a steady state it lies a rounding error below 0."""
        return LINE / self._horizon if self._horizon < np.inf else -4 * EPS * frobenius(self._basis.H)

    def explore(
        self, poles: list[complex], most_columns: int, most_new_poles: int = 0, until_growth: bool = False
    ) -> None:
        """Extend the space with the `poles`, and with new ones once those stall, until it is complete or full."""
        self._poles, last = poles, np.inf
        while True:
            self.growing, unexplained = self._team.on_root(self._survey)
            self.is_complete = unexplained < CHANCE
            room = most_columns + COLUMNS_PER_MODE * len(self.growing) - (self._basis.size - 1)
            if self.is_complete or room <= 0 or (until_growth and len(self.growing)):
                return
            if most_new_poles > 0 and not unexplained < last / 2:
                data = self._basis.H, self._coupling, self._start, self._horizon, min(SLOTS, 2 * most_new_poles)
                self._poles = self._team.on_root(greedy_poles, *data)
                most_new_poles -= len(self._poles)
            last, goal = unexplained, self._basis.size + min(room, int(STRIDE * self._basis.size))
            try:
                if not self._extend(self._poles[:room]):
                    return
                while self._basis.size < goal and self._extend(self._poles):
                    pass
            except ConvergenceError:  # an iterative solver may fail next to an eigenvalue
                if self._poles is poles:
                    poles = sorted(poles, key=lambda pole: pole.real)[1:]
                if not poles:
                    raise
                self._poles = poles

    def _extend(self, poles: list[complex]) -> bool:
        if not width(self._residual):
            return False
        solutions = self._solver.solve(poles, [columns(self._residual, slice(1))] * len(poles))
        if not self._basis.extend(join(solutions)):
            return False
        self._update_residual()
        return True

    def _update_residual(self) -> None:
        self._residual = self._basis.residual(RESIDUAL_RANK)[0]
        self._coupling = self._basis.coupling(self._residual)

    def _survey(self) -> tuple[np.ndarray, float]:
        """The Ritz values right of the line, and the largest residual on it."""
        residual = Resolvent(self._basis.H, self._start)
        values, line = residual.ritz_values, self._line
        lowest = max(abs(line), 0.1 * np.abs(values - line).min(), TINY)
        spaced = np.geomspace(lowest, max(4 * self._radius, lowest), 3 * FREQUENCIES // 2)
        offsets = np.r_[0, spaced, values.imag[values.imag > 0]]
        points = max(line, 0) + offsets * (1 if self._has_real_spectrum else 1j)
        return values[values.real >= line], residual.largest_residual(self._coupling, points)

    def settle(self) -> bool:
        """Converge the growing Ritz pairs. Whether any is then an eigenpair, up to rounding.

        Far from normality, Ritz values with small residuals come and go. One that has not converged must have stayed.
        """
        poles, history = self._poles, []
        for done in range(SETTLING_ROUNDS + 1):
            self.growing, residuals = self._team.on_root(self._growing_pairs)
            history.append(self.growing)
            if done == SETTLING_ROUNDS or not (residuals > ROUNDING).any():
                break
            if done >= PATIENCE and (done - PATIENCE) % 2 == 0:
                value = complex(self.growing[np.argmax(residuals)])
                pole = abs(value.real) + BESIDE * (abs(value) + self._poles[0].real) + 1j * abs(value.imag)
                poles = [pole if pole.imag else pole.real]
            try:
                if not self._extend(poles) and done >= PATIENCE:
                    break
            except ConvergenceError:  # an iterative solver may fail this close to an eigenvalue
                poles = self._poles
        earlier = history[-1 - PATIENCE] if done == SETTLING_ROUNDS else self.growing
        moves = np.abs(self.growing[:, None] - earlier).min(axis=1, initial=np.inf)
        has_stayed = (residuals < np.sqrt(ROUNDING)) & (moves <= BESIDE * np.abs(self.growing))
        return self._team.agree(bool((has_stayed | (residuals <= ROUNDING)).any()))

    def _growing_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eig(self._basis.H)
        growing = values.real >= self._line
        residuals = np.linalg.norm(self._coupling @ vectors[:, growing], axis=0)
        return values[growing], residuals / (frobenius(self._basis.H) or 1.0)

    def growth(self) -> float:
        """How much exp(t E⁻¹ A) grows on the space, up to a finite horizon."""
        return self._team.on_root(lambda: _largest_norm(self._flows()))

    def _flows(self) -> list[np.ndarray]:
        return [expm(share * self._horizon * self._basis.H) for share in (1 / 16, 1 / 4, 1)]

    def growing_directions(self) -> Block:
        """A basis of the growing modes, and the directions into which a non-normal transient grows."""

        def coordinates() -> np.ndarray:
            line = self._line
            _, Z, count = scipy.linalg.schur(self._basis.H, sort=lambda real, imaginary: real >= line)
            if count or self._horizon == np.inf:
                return Z[:, :count]
            flows = [flow for flow in self._flows() if _largest_norm([flow]) > HARMLESS and np.isfinite(flow).all()]
            return np.column_stack([Z[:, :0], *(np.linalg.svd(flow)[0][:, 0] for flow in flows)])

        return self._basis.V @ self._team.on_root(coordinates)

    def slowest_directions(self) -> Block:
        """The two rightmost Ritz vectors of a self-adjoint pencil."""
        return self._basis.V @ self._team.on_root(lambda: np.linalg.eigh(self._basis.H)[1][:, -2:])

    def rightmost(self, hints: Block, loop: Solver, below: float, may_factorise: bool) -> tuple[complex, bool]:
        """The rightmost Ritz value that is credible, and whether it has converged to an eigenvalue.

        The space first takes in the `hints`, and then the corrections of Davidson's method. `loop` solves with the
        search's own pencil. Far from normality, a value that would mean growth must also pass with a pole beside it.
        """
        self._solver, pole = loop, min(self._poles, key=abs)
        if self._basis.extend(hints):
            self._update_residual()
        for done in range(SETTLING_ROUNDS + 1):
            value, vector = self._credible(pole, below)
            y = np.column_stack([vector.real, vector.imag][: 1 + bool(value.imag)])
            x, image = self._basis.V @ y, self._basis.V @ (self._basis.H @ y)
            if may_factorise and done == SETTLING_ROUNDS // 2:
                pole = value + CREDIBLE * (abs(value.real) or abs(value) or abs(pole))
                pole = pole if pole.imag else pole.real
            try:
                [correction] = loop.solve([pole], [self._pencil.A @ x - self._pencil.times_mass(image)])
            except ConvergenceError:  # an iterative solver may fail this close to an eigenvalue
                break
            error = self._basis.metric.scaled(correction).norm() * abs(pole - value)
            if self._team.agree(error <= CONVERGED * abs(value) + EPS * self._radius):
                return value, True
            if done == SETTLING_ROUNDS or not self._basis.extend(correction):
                break
            self._update_residual()
        return value, False

    def _credible(self, pole: complex, below: float) -> tuple[complex, np.ndarray]:
        values, vectors = self._team.on_root(np.linalg.eig, self._basis.H)
        is_doubtful = not self._has_real_spectrum and width(self._residual) > 0
        doubts = np.zeros(len(values))
        with contextlib.suppress(ConvergenceError):  # then Davidson's step fails too, and no pole is shown
            doubts = self._doubts(pole, vectors) if is_doubtful else doubts
        doubts = np.where((values.real < below) & (values.imag >= 0), doubts, np.inf)
        credible = sorted(np.flatnonzero(doubts <= max(CREDIBLE, doubts.min())), key=lambda k: -values[k].real)
        for index in credible:
            value = complex(values[index])
            if not (is_doubtful and value.real > 0) or self._is_confirmed(value, vectors[:, [index]]):
                break
        return value, vectors[:, index]

    def _doubts(self, pole: complex, vectors: np.ndarray) -> np.ndarray:
        """For each Ritz vector, a bound on its residual after a solve with this pole."""
        sizes = column_norms(self._basis.metric.scaled(self._solver.solve([pole], [self._residual])[0]))
        sizes = np.linalg.norm(sizes.reshape(-1, width(self._residual)), axis=0)
        return self._team.agree(sizes @ np.abs(self._coupling @ vectors))

    def _is_confirmed(self, value: complex, vector: np.ndarray) -> bool:
        """With a pole beside it, the doubt is the vector's distance from an eigenvector, or 1 if there is none."""
        pole = value + CREDIBLE * abs(value)
        try:
            return bool(self._doubts(pole if pole.imag else pole.real, vector)[0] < 1 / 2)
        except ConvergenceError:  # an iterative solver may fail this close to an eigenvalue
            return True


def _largest_norm(flows: list[np.ndarray]) -> float:
    return float(np.nan_to_num([np.abs(flow).sum(axis=0).max() for flow in flows], nan=1e100, posinf=1e100).max())


def growth_of(pencil: Pencil, horizon: float) -> float:
    """Collective. How much exp(t E⁻¹ A) grows up to the horizon. 1 if that is harmless or A is matrix-free."""
    if not isinstance(pencil.A, SparseMatrix) or not may_grow(pencil, horizon):
        return 1.0
    low, high = pencil.layout.team.agree(outer_poles(pencil.radius, horizon))
    search = ModeSearch(pencil, Metric(pencil), ShiftedSolver(pencil, SLOTS, exact=False), pencil.radius, horizon, 0)
    search.explore(list(np.geomspace(low.real, high.real, SLOTS)), LEAST_SEARCH // 2)
    growth = search.growth()
    return growth if growth > HARMLESS else 1.0
