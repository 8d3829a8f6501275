"""The dense route: projection with V = I.

    H = E⁻¹ A,    X' = H X + X Hᵀ + Q − X P X

is handed to the small solvers as it is, for Q, P and X0 of any rank and sign. `small/horizon.py` and `small/steady.py`
have the algorithms and their sources. The check then takes the defect with A and E themselves, and all eigenvalues of
the closed loop. If E is singular, V spans the finite deflating subspace.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.projection.evidence import Evidence, from_whole_space
from hpclr.methods.projection.measure import GainNorm, Norms
from hpclr.methods.projection.outputs import ROUNDING_LIMITS, Result, finish
from hpclr.methods.projection.problem import TWIST, Coefficients, whole_identity
from hpclr.methods.projection.small_solver import MOST_CHECKED, Projected, SmallSolver
from hpclr.parallel import profile
from hpclr.parallel.memory import memory_per_rank
from hpclr.small import accurate
from hpclr.small.matrices import EPS, frobenius, symmetric_part
from hpclr.small.obstacles import NEAR_AXIS
from hpclr.small.riccati import Breakdown, Failure, Rounding, SmallRiccati
from hpclr.small.steady import SteadySolution
from hpclr.solves.descriptor.coordinates import free_coordinates

TALL_ARRAYS = 8  # with d rows and a column for each that a singular E has, while V is found
WORK_ARRAYS = 60  # of order d on rank 0: the Hamiltonian's powers, the ladder of flows and the checked states


def bytes_needed(task: Task) -> float:
    """Collective. On rank 0."""
    form, count = task.form, len(task.times)
    tall = form.shape[0] * form.team.sum(mass.is_dynamic.sum()) if (mass := form.left.singular) else 0
    return 8.0 * (form.dimension**2 * (WORK_ARRAYS + 2 * max(count, min(count, MOST_CHECKED))) + TALL_ARRAYS * tall)


def fits(task: Task) -> bool:
    """Collective."""
    return bytes_needed(task) < 1e8 or bytes_needed(task) < memory_per_rank(task.form.team)


class WholeSpace:
    """Collective, as are all methods."""

    def __init__(self, task: Task) -> None:
        self._task, self._team = task, task.form.team
        coefficients = self._coefficients = Coefficients(task.form)
        layout, pencil = coefficients.layout, coefficients.pencil
        if pencil.singular:
            self._V, self._dual = free_coordinates(pencil.singular)
            self._projected = self._project_on_constraints()
            return
        self._V = self._dual = whole_identity(layout)
        self._A, self._E = self._array(pencil.A), pencil.mass and self._array(pencil.mass.E)
        if not np.isfinite(self._A).all():
            raise InputError("a product with A gives NaN or infinite values")
        self._projected = self._project()

    def _array(self, matrix: Any) -> np.ndarray:
        return matrix.toarray() if isinstance(matrix, LowRank) else (matrix @ self._V).gather()

    def _project(self) -> Projected:
        coefficients, form = self._coefficients, self._task.form
        P, drift, mass = coefficients.P, coefficients.drift, coefficients.pencil.mass
        H = self._A if self._E is None else self._team.on_root(_divided, self._A, self._E)
        Q = sum(map(self._array, coefficients.sources), np.zeros_like(H))
        G, S = (P.U.gather(), P.S) if isinstance(P, LowRank) else (np.eye(len(H)), self._array(P))
        S, Q, Y0 = map(symmetric_part, (S, Q, self._array(form.X0)))
        equation = SmallRiccati(H + drift.toarray() if drift else H, Q, G, S, Y0)
        gain = None
        if form.feedback:
            R_inverse = form.feedback.weights(0).R_inverse
            E = None if self._E is None else scipy.sparse.csr_matrix(self._E)
            gram = None if E is None else (E.T @ E).toarray()
            gain = GainNorm(gram, G @ R_inverse, drift.U.gather() @ R_inverse if drift else 0.0)
        rounding = Rounding(EPS if mass or drift else 0.0, 0.0, mass.solve_error if mass else 0.0)
        return Projected(equation, Norms(None, gain), rounding)

    def _free_rows(self, block: Block) -> np.ndarray:
        return self._rows(block, np.count_nonzero(self._dual.local, axis=1) > 0)

    def _rows(self, block: Block, which: np.ndarray) -> np.ndarray:
        return np.concatenate(self._team.gather(block.local[which]))

    def _in_coordinates(self, matrix: Any) -> np.ndarray:
        """Y, for a symmetric matrix V Y Vᵀ."""
        if not isinstance(matrix, LowRank):
            return symmetric_part(self._free_rows(matrix @ self._dual))
        factor = self._free_rows(matrix.U)
        return symmetric_part(factor @ matrix.S @ factor.T)

    def _project_on_constraints(self) -> Projected:
        coefficients, form, V = self._coefficients, self._task.form, self._V
        P, drift, pencil = coefficients.P, coefficients.drift, coefficients.pencil
        assert pencil.singular is not None
        has_mass = pencil.singular.E.row_sums() > 0  # the other rows of A V are zero too
        self._A, self._E = (self._rows(image, has_mass) for image in (pencil.A @ V, pencil.times_mass(V)))
        G, S = (V.T @ P.U, P.S) if isinstance(P, LowRank) else (np.eye(V.shape[1]), symmetric_part(V.T @ (P @ V)))
        cross = self._free_rows(drift.U) @ drift.S if drift else np.zeros_like(G)
        H, other = (self._free_rows(pencil @ (V * twist)) / twist + cross @ G.T for twist in (1.0, TWIST))
        Q = sum(map(self._in_coordinates, coefficients.sources), np.zeros_like(H))
        equation = SmallRiccati(H, Q, G, S, self._in_coordinates(form.X0))
        gain = GainNorm(self._E.T @ self._E, G @ S, -cross) if form.feedback else None
        rounding = Rounding(EPS, 0.0, 0.0, replace(equation, H=other))
        dynamic = Norms(V.T @ pencil.dynamic_part(V), None)
        return Projected(equation, Norms(V.T @ V, gain, dynamic=dynamic), rounding)

    def solve(self, max_rank: int | None) -> Result:
        task, small, equation = self._task, SmallSolver(self._task, checks_early=False), self._projected.equation
        evidence = Evidence(task, self._coefficients, equation, self._V, self._dual)
        outcome = small.solve(self._without_idle_states(), insist=True)
        if isinstance(outcome, Breakdown):
            error = evidence.against_steady_state() if outcome.kind == Failure.HAS_NO_LIMIT else None
            error = evidence.of_blow_up(outcome) if outcome.kind == Failure.OVERFLOWS else error
            raise error or from_whole_space(task, equation, outcome)
        excess, _ = small.refine(self._projected.rounding)
        with profile.checking():
            pole, is_marginal = self._team.on_root(self._rightmost_pole, small)
        if task.span == np.inf and is_marginal and (error := evidence.against_steady_state()):
            raise error
        cause = ROUNDING_LIMITS
        if task.span == np.inf and pole.real >= 0:
            excess, cause = excess + np.inf, f"rounding leaves the closed loop with the eigenvalue {pole:.6g}"
        result = finish(task, self._V, small, excess, cause, max_rank)
        with profile.checking():
            X = self._in_coordinates(result.last_state)
            result.residual, result.rightmost_pole = self._team.on_root(self._residual, X, small), pole
        result.details = {"linear_solver": "LAPACK"}
        return result

    def _without_idle_states(self) -> Projected:
        """X is zero on states that the data do not reach. Should they grow, their overflow must not spoil the rest."""
        if self._task.span == np.inf:
            return self._projected
        excited = self._free_rows(self._V.with_local(self._coefficients.excited[:, None] * 1.0))
        equation = self._projected.equation
        return self._projected._replace(equation=replace(equation, H=equation.H * excited.T))

    def _rightmost_pole(self, small: SmallSolver) -> tuple[complex, bool]:
        """And whether it is so near the imaginary axis that it may lie on it."""
        equation, solution = self._projected.equation, small.solved.solution
        if isinstance(solution, SteadySolution) and equation.is_linear:
            values = solution.solver.eigenvalues()
        else:
            values = scipy.linalg.eigvals(equation.closed_loop(solution.at(self._task.span)))
        pole = complex(values[np.argmax(values.real)])
        return complex(pole.real, abs(pole.imag)), pole.real > -NEAR_AXIS * np.abs(values).max()

    def _residual(self, X: np.ndarray, small: SmallSolver) -> float:
        """As `Defect.relative_norm`."""
        equation, drift = self._projected.equation, self._coefficients.drift is not None
        E = scipy.sparse.identity(len(X), format="csr") if self._E is None else scipy.sparse.csr_matrix(self._E)
        A = E @ equation.H if drift else self._A

        def with_mass(M: np.ndarray) -> np.ndarray:
            return E @ (E @ M).T

        XG, slope = X @ equation.G, small.solved.solution.final_slope
        half = A @ (E @ X).T
        defect = half + half.T + with_mass(equation.Q - XG @ equation.S @ XG.T - slope)
        scale = max(frobenius(with_mass(M)) for M in (equation.Q, slope, X / self._task.span))
        return frobenius(defect) / (scale or 1.0)


def _divided(A: np.ndarray, E: np.ndarray) -> np.ndarray:
    """E⁻¹ A, refined once, so that its error does not grow with the condition of E."""
    rows = np.exp2(-np.round(np.log2(np.abs(E).max(axis=1, keepdims=True))))
    A, E = rows * A, rows * E
    if np.count_nonzero(E) == np.count_nonzero(np.diag(E)):
        return A / np.diag(E)[:, None]
    factors = scipy.linalg.lu_factor(E)
    H = scipy.linalg.lu_solve(factors, A)
    high, low = accurate.product(E, H)
    return H + scipy.linalg.lu_solve(factors, A - high - low)
