"""The check of a finished solution, on the full matrices. It knows nothing of how the solution was found.

1. The defect R = A X Eᵀ + E X Aᵀ + E G(X) Eᵀ − E X' Eᵀ. The error obeys the Lyapunov equation of the closed loop Â
   with R as its source. One step of ADI, 2 σ (σ − Â)⁻¹ R (σ − Â)⁻ᵀ, gives its part that decays at about the rate σ.
2. The eigenvalues of the closed loop, from a random start, for growth that the solution does not account for.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from hpclr.equations.terms import Noise, between
from hpclr.krylov.basis import Basis
from hpclr.krylov.dissipation import is_dissipative
from hpclr.krylov.energy import EnergyMetric
from hpclr.krylov.modes import LINE, ModeSearch
from hpclr.krylov.poles import SLOTS, ladder, outer_poles
from hpclr.linalg.block import Block, column_norms, columns, join, random_block, width
from hpclr.linalg.lowrank import LowRank, total, zero
from hpclr.methods.projection.problem import ClosedLoopProblem, Problem
from hpclr.small.matrices import EPS, is_symmetric, right_divided, symmetric_part
from hpclr.solves.closed_loop import ClosedLoop
from hpclr.solves.iterative import DirectionSolver

SHARE = 1 / 6  # of the solve's sparse solves and factorisations, which the check may repeat
LEAST_SEARCH = 48  # columns, where nothing else rules out growth
LEAST_LOOK, MOST_LOOK = 2, 6  # columns, where something does
ABOVE_NOISE = 30.0  # a defect tells of an error only if it is so much larger than that of a rounded Y
PROBES = 8  # random vectors give the norm of a defect to within a quarter
FOR_A_NORM = 1e-3  # the residual of a solve whose size is wanted, where no feedback magnifies its error
SAME_MODE = 0.1  # the angle, and the difference of rates over the horizon, within which two modes are one


class Defect:
    """Collective. R above, by its product with a block. `slope` is X'."""

    def __init__(self, problem: Any, X: LowRank, slope: LowRank) -> None:
        self._problem: Problem = problem
        self._X, self._slope = X, slope

    def _mass_transposed(self, block: Block) -> Block:
        mass = self._problem.pencil.mass
        return mass.E.T @ block if mass else block

    def __matmul__(self, block: Block) -> Block:
        pencil, X, W = self._problem.pencil, self._X, self._mass_transposed(block)
        both = X @ join([W, pencil.A.T @ block])
        XW, XAW = (columns(both, part) for part in (slice(width(W)), slice(width(W), None)))
        return pencil.A @ XW + pencil.times_mass(XAW + self._problem.form.G(self._problem.t, X, W) - self._slope @ W)

    def relative_norm(self, horizon: float) -> float:
        """Relative to the source or, for a finite horizon, to the largest of that, X' and X over the horizon."""
        return self._steady_norm() if horizon == np.inf else self.sampled_norm(horizon)

    def sampled_norm(self, horizon: float) -> float:
        problem = self._problem
        probe = random_block(problem.layout, PROBES, seed=14)
        W = self._mass_transposed(probe)
        scale = max(problem.pencil.times_mass(M @ W).norm() for M in (problem.Q, self._slope, self._X / horizon))
        return (self @ probe).norm() / (scale or 1.0)

    def _steady_norm(self) -> float:
        """Exactly, since users compare it with that of other solvers."""
        problem, pencil, U, S = self._problem, self._problem.pencil, self._X.U, self._X.S
        image = pencil.A @ U
        if problem.drift:
            image = image + pencil.times_mass(problem.drift @ U)
        Q = LowRank(pencil.times_mass(problem.Q.U), problem.Q.S)
        core = np.block([[-S @ between(U, problem.P, U) @ S, S], [S, np.zeros_like(S)]])
        noise = [LowRank(N.A @ U, S) for N in problem.form.coefficients(Noise, problem.t)]
        return total([LowRank(join([pencil.times_mass(U), image]), core), Q, *noise]).norm() / (Q.norm() or 1.0)


class Modes(NamedTuple):
    rightmost: complex
    is_complete: bool  # growth beyond what was found is ruled out
    missing: Block | None = None  # growing directions that the basis lacks
    is_unstable: bool = False  # a steady closed loop surely has an eigenvalue that does not decay

    @property
    def details(self) -> dict[str, str]:
        return {"unseen_growth": "ruled out" if self.is_complete else "none found"}


class Check:
    """Collective, as are all methods. `H`, the projected closed loop, only helps to choose test vectors."""

    def __init__(
        self,
        problem: ClosedLoopProblem,
        basis: Basis,
        Y: np.ndarray,
        H: np.ndarray,
        solver: DirectionSolver,
        horizon: float,
    ) -> None:
        self._problem, self._basis, self._H, self._horizon = problem, basis, H, horizon
        self._team, self._X = problem.layout.team, LowRank(basis.V, Y)
        self._ritz_values, slowest = self._team.on_root(_spectrum, H)
        self._hints = basis.V @ slowest
        self._columns, self._new_poles = int(SHARE * solver.work), int(SHARE * solver.factorisations)
        self._poles = solver.poles or self._team.agree(ladder(outer_poles(problem.pencil.radius, horizon), 0.0))
        self._loop = ClosedLoop(problem.pencil, problem.feedback(self._X), solver)
        # A gain cannot hide growth in a loop that is dissipative, unless the cost has a cross or a negative weight.
        is_plain = problem.drift is None and (problem.form.definite or not self._loop.rank)
        self._may_grow = not (is_plain and self._is_dissipative(solver))
        self._relaxed = functools.partial(solver.aiming_at, 0.0 if self._may_grow else FOR_A_NORM)
        # Without growth, the open loop damps as the closed one does, and its solves cost less.
        self._solver = self._loop if self._may_grow else ClosedLoop(problem.pencil, zero(problem.layout), solver)
        if not self._may_grow:
            self._poles = self._poles[: max(self._columns - LEAST_LOOK, 1)]

    def _is_dissipative(self, solver: DirectionSolver) -> bool:
        """The open loop: by a proof or, if it is self-adjoint, by a search of the real axis."""
        pencil = self._problem.pencil
        if is_dissipative(pencil, self._problem.metric, solver, self._horizon):
            return True
        if not pencil.self_adjoint:
            return False
        search = ModeSearch(pencil, self._problem.metric, solver, pencil.radius, self._horizon, seed=0)
        search.explore(self._poles, max(LEAST_SEARCH, self._columns), self._new_poles, until_growth=True)
        self._hints = join([self._hints, search.slowest_directions()])
        return search.is_complete and not len(search.growing)

    def error(self, slope: np.ndarray, allowed: float) -> float:
        """About the norm of the error that the defect shows. `slope` is Y'."""
        basis, poles, rightmost = self._basis, self._poles, self._ritz_values.real.max()
        if self._may_grow and self._horizon < np.inf:  # a lower pole would count growth beyond the horizon
            poles = [pole for pole in poles if pole.real > LINE / self._horizon + 2 * max(rightmost, 0)]
        if not poles:
            return 0.0
        count = 2 if self._columns >= 4 * SLOTS else 1
        start = basis.V.T @ random_block(self._problem.layout, count, seed=15)
        decay = max(-rightmost, 0.0)  # no part of the error is slower, however low the pole
        weights = self._team.on_root(lambda: [damped(self._H.T, pole + decay, start) for pole in poles])
        tests = basis.V @ np.hstack(weights)
        if not basis.metric.by_mass:  # E⁻ᵀ times the metric, which otherwise is the identity
            mass, tests = self._problem.pencil.mass, basis.metric @ tests
            tests = mass.T.solve(tests) if mass else tests
        ends = np.cumsum([0, *(part.shape[1] for part in weights)])

        def sketch(Y: np.ndarray) -> Block:
            return Defect(self._problem, LowRank(basis.V, Y), LowRank(basis.V, slope)) @ tests

        def damped_size(defect: Block) -> float:
            sources = [columns(defect, slice(*pair)) for pair in itertools.pairwise(ends)]
            with self._relaxed():
                solutions = self._solver.solve(poles, sources)
            sizes = [
                2 * (pole.real + decay) * x.norm()
                for pole, source, x in zip(poles, sources, solutions, strict=True)
                if self._solver.solves(pole, source, x)
            ]
            return max(sizes, default=0.0) * np.sqrt(2 / count)  # the error has this block and its transpose

        Y = self._X.S
        size = damped_size(defect := sketch(Y))
        if not self._team.agree(size > allowed):
            return size
        # A non-normal loop magnifies even the defect that comes of storing Y in double precision.
        rounded = Y * (1 + 4 * EPS * symmetric_part(np.random.default_rng(0).standard_normal(Y.shape)))
        return 0.0 if self._team.agree(size < ABOVE_NOISE * damped_size(defect - sketch(rounded))) else size

    def modes(self, seed: int | Block) -> Modes:
        problem, is_steady = self._problem, self._horizon == np.inf
        search = ModeSearch(self._loop.pencil, problem.metric, self._solver, problem.pencil.radius, self._horizon, seed)
        if self._may_grow:
            search.explore(self._poles, max(LEAST_SEARCH, self._columns), self._new_poles)
        else:  # only the slowest modes are of interest
            with self._relaxed():
                search.explore(self._poles[:2], int(np.clip(self._columns // 4, LEAST_LOOK, MOST_LOOK)))
        missing, is_unstable = None, False
        if (self._may_grow or is_steady) and not self._accounts_for(search):
            is_unstable = search.settle() and is_steady
            missing = search.growing_directions()
            missing = missing if is_steady else missing * problem.excited[:, None]
        below = 0.0 if is_steady and not is_unstable else np.inf
        with self._relaxed():
            pole = search.rightmost(self._hints, problem.pencil.self_adjoint, below)
        # The search counts on a vector that is random in the metric, which it cannot draw for an energy.
        is_complete = (search.is_complete and not isinstance(problem.metric, EnergyMetric)) or not self._may_grow
        return Modes(pole, is_complete, missing if missing and width(missing) else None, is_unstable)

    def _accounts_for(self, search: ModeSearch) -> bool:
        """Whether all growth that the search has found is in the basis, at the right rate."""
        if self._horizon == np.inf:
            return not len(search.growing)
        if any(np.abs(self._ritz_values - value).min() * self._horizon > SAME_MODE for value in search.growing):
            return False
        outside = self._basis.outside(search.growing_directions())
        return bool((column_norms(self._basis.metric.scaled(outside)) < SAME_MODE).all())


def _spectrum(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and the real and imaginary parts of the rightmost eigenvector."""
    values, vectors = np.linalg.eigh(H) if is_symmetric(H) else np.linalg.eig(H)
    slowest = vectors[:, np.argmax(values.real)]
    return values, np.column_stack([slowest.real, slowest.imag])


def damped(H: np.ndarray, pole: complex, start: np.ndarray) -> np.ndarray:
    """(σ − H)⁻¹ start, with real and imaginary parts side by side."""
    if not pole.imag:
        return np.nan_to_num(right_divided(start.T, pole.real * np.eye(len(H)) - H.T).T)
    solution = np.linalg.solve(pole.conjugate() * np.eye(len(H)) - H, start)
    return np.hstack([solution.real, solution.imag])
