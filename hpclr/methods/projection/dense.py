"""The dense route for constant coefficients: projection with V = I, which needs no rounds.

    H = E⁻¹ A,    X' = H X + X Hᵀ + Q − X P X

is handed to the small solvers as it is, for Q, P and X0 of any rank and sign. `small/horizon.py` and `small/steady.py`
have the algorithms and their sources. The check then takes the defect with A and E themselves, and all eigenvalues of
the closed loop. If E is singular, V spans the finite deflating subspace.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from hpclr.equations.frozen import Frozen, gain_per_X
from hpclr.equations.task import Task
from hpclr.errors import InputError
from hpclr.krylov.basis import TWIST, whole_identity
from hpclr.linalg.block import Block, LinearMap
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Step, WholeHorizonRun
from hpclr.methods.projection.iterate import Iterate, Schedule
from hpclr.methods.projection.measure import GainNorm, Norms
from hpclr.methods.projection.models.exact import ExactSolver, has_marginal_loop
from hpclr.methods.projection.parts import Verdict
from hpclr.methods.projection.wanted.inputs import gain_gram
from hpclr.methods.projection.wanted.outputs import result_with_X
from hpclr.parallel import profile
from hpclr.parallel.memory import memory_per_rank
from hpclr.small import accurate
from hpclr.small.matrices import EPS, frobenius, symmetric_part
from hpclr.small.riccati import Rounding, SmallRiccati
from hpclr.small.steady import SteadySolution
from hpclr.solves.descriptor.coordinates import free_coordinates
from hpclr.verification.check import all_modes, is_marginal
from hpclr.verification.defect import relative
from hpclr.verification.evidence import Evidence, allows_idle, unexplained
from hpclr.verification.report import Because, Cause

TALL_ARRAYS = 8  # with d rows and a column for each that a singular E has, while V is found
WORK_ARRAYS = 60  # of order d on rank 0: the Hamiltonian's powers, the ladder of flows and the checked states


def bytes_needed(task: Task) -> float:
    """Collective. The memory that the dense method needs on rank 0."""
    form, count = task.form, len(task.times)
    tall = form.shape[0] * form.team.sum(mass.is_dynamic.sum()) if (mass := form.left.singular) else 0
    return 8.0 * (form.dimension**2 * (WORK_ARRAYS + 2 * count) + TALL_ARRAYS * tall)


def fits(task: Task) -> bool:
    """Collective."""
    return bytes_needed(task) < 1e8 or bytes_needed(task) < memory_per_rank(task.form.team)


class DenseRun(WholeHorizonRun):
    """It takes one step, so there is no state to keep."""

    def __init__(self, task: Task, max_rank: int | None) -> None:
        super().__init__(task)
        self._max_rank, self._team = max_rank, task.form.team
        frozen = self._frozen = Frozen(task.form)
        layout, pencil = frozen.layout, frozen.pencil
        rows = Block(layout, task.form.left.units.rows)
        self._row_units = self._rows(rows, pencil.singular.E.row_sums() > 0) if pencil.singular else rows.gather()
        if pencil.singular:
            self._V, self._dual = free_coordinates(pencil.singular)
            self._equation, self._norms, self._rounding = self._project_on_constraints()
            return
        self._V = self._dual = whole_identity(layout)
        self._A, self._E = self._array(pencil.A), pencil.mass and self._array(pencil.mass.E)
        if not np.isfinite(self._A).all():
            raise InputError("a product with A gives NaN or infinite values")
        self._equation, self._norms, self._rounding = self._project()

    def _array(self, matrix: LinearMap) -> np.ndarray:
        return matrix.toarray() if isinstance(matrix, LowRank) else (matrix @ self._V).gather()

    def _project(self) -> tuple[SmallRiccati, Norms, Rounding]:
        frozen, form = self._frozen, self.task.form
        P, drift, mass = frozen.P, frozen.drift, frozen.pencil.mass
        H = self._A if self._E is None else self._team.on_root(_divided, self._A, self._E)
        Q = sum(map(self._array, frozen.sources), np.zeros_like(H))
        G, S = (P.U.gather(), P.S) if isinstance(P, LowRank) else (np.eye(len(H)), self._array(P))
        S, Q, Y0 = map(symmetric_part, (S, Q, self._array(form.X0)))
        equation = SmallRiccati(H + drift.toarray() if drift else H, Q, G, S, Y0)
        E = scipy.sparse.csr_matrix(self._E) if self._E is not None and form.feedback else None
        gain = self._gain_norm(None if E is None else (E.T @ E).toarray(), G, drift.U.gather() if drift else None)
        rounding = Rounding(EPS if mass or drift else 0.0, 0.0, mass.solve_error if mass else 0.0)
        return equation, Norms(None, gain, views=self._user_view(gain)), rounding

    def _user_view(self, gain: GainNorm | None) -> tuple[Norms, ...]:
        side, V = self.task.form.left, self._V
        if side.units.is_plain:
            return ()
        return (Norms(V.T @ (V * side.units.columns**2), gain and gain.with_gram(V.T @ gain_gram(side)(V))),)

    def _free_rows(self, block: Block) -> np.ndarray:
        return self._rows(block, np.count_nonzero(self._dual.local, axis=1) > 0)

    def _rows(self, block: Block, which: np.ndarray) -> np.ndarray:
        return np.concatenate(self._team.gather(block.local[which]))

    def _in_coordinates(self, matrix: LinearMap) -> np.ndarray:
        """Y, for a symmetric matrix V Y Vᵀ."""
        if not isinstance(matrix, LowRank):
            return symmetric_part(self._free_rows(matrix @ self._dual))
        factor = self._free_rows(matrix.U)
        return symmetric_part(factor @ matrix.S @ factor.T)

    def _project_on_constraints(self) -> tuple[SmallRiccati, Norms, Rounding]:
        frozen, form, V = self._frozen, self.task.form, self._V
        P, drift, pencil = frozen.P, frozen.drift, frozen.pencil
        assert pencil.singular is not None
        has_mass = pencil.singular.E.row_sums() > 0  # the other rows of A V are zero too
        self._A, self._E = (self._rows(image, has_mass) for image in (pencil.A @ V, pencil.times_mass(V)))
        G, S = (V.T @ P.U, P.S) if isinstance(P, LowRank) else (np.eye(V.shape[1]), symmetric_part(V.T @ (P @ V)))
        cross = self._free_rows(drift.U) if drift else None
        fed = cross @ drift.S @ G.T if drift else 0.0
        H, other = (self._free_rows(pencil @ (V * twist)) / twist + fed for twist in (1.0, TWIST))
        Q = sum(map(self._in_coordinates, frozen.sources), np.zeros_like(H))
        equation = SmallRiccati(H, Q, G, S, self._in_coordinates(form.X0))
        gain = self._gain_norm(self._E.T @ self._E, G, cross)
        rounding = Rounding(EPS, 0.0, 0.0, replace(equation, H=other))
        dynamic = Norms(V.T @ pencil.dynamic_part(V), None)
        return equation, Norms(V.T @ V, gain, views=(dynamic, *self._user_view(gain))), rounding

    def advance(self, index: int) -> Step:
        task, team, equation = self.task, self._team, self._equation
        team.dense_order = len(equation.H)
        schedule, posed = Schedule(task, checks_early=False), self._without_idle_states()
        solver, iterate = ExactSolver(task, schedule), Iterate(task, schedule)
        iterate.update(lambda: solver.solve(posed, self._norms, insist=True))
        is_doubtful = allows_idle(task) and (iterate.breakdown or team.on_root(has_marginal_loop, iterate))
        if is_doubtful and Evidence(task, self._frozen, equation, self._V, self._dual).has_idle():
            solver.expects_idle = True
            iterate.update(lambda: solver.solve(posed, self._norms, insist=True))
        if idle := team.agree(solver.idle):
            posed = equation = idle.damped(equation)
        iterate.equation, evidence = posed, Evidence(task, self._frozen, equation, self._V, self._dual)
        if iterate.breakdown:
            evidence.explain(iterate.breakdown)
            raise unexplained(task, equation, iterate.breakdown)
        sample = idle.damped(sample) if (sample := self._rounding.sample) and idle else sample
        errors, _ = team.on_root(solver.refine, iterate, posed, self._rounding._replace(sample=sample))
        with profile.checking():
            values = team.on_root(self._closed_loop_poles, equation, iterate)
            report = all_modes(task, values)
            if is_marginal(task, report, np.abs(values).max()):
                evidence.require_steady_state()
            report = report.with_idle(idle and idle.frequency)
        verdict = Verdict(
            errors + (np.inf if report.objection else 0), report, report.objection or Because(Cause.ROUNDING)
        )
        result = result_with_X(task, self._V, iterate, verdict, self._max_rank)
        X = result.outputs[-1].X
        assert X is not None
        with profile.checking():
            residual = team.on_root(self._residual, self._in_coordinates(X), iterate)
        result = replace(result, residual=residual, report=report, details={"linear_solver": "LAPACK"})
        return self._conclude(result, self.form.shape[0])

    def _without_idle_states(self) -> SmallRiccati:
        """X is zero on states that the data do not reach. Should they grow, their overflow must not spoil the rest."""
        equation = self._equation
        if self.task.span == np.inf:
            return equation
        return replace(
            equation, H=equation.H * self._free_rows(self._V.with_local(self._frozen.excited[:, None] * 1.0)).T
        )

    def _closed_loop_poles(self, equation: SmallRiccati, iterate: Iterate) -> np.ndarray:
        solution = iterate.solved.solution
        if isinstance(solution, SteadySolution) and equation.is_linear:  # it has their Schur form already
            return solution.solver.eigenvalues()
        return scipy.linalg.eigvals(equation.closed_loop(iterate.final))

    def _gain_norm(self, gram: np.ndarray | None, G: np.ndarray, cross: np.ndarray | None) -> GainNorm | None:
        if not (feedback := self.task.form.feedback):
            return None
        weights = feedback.weights(0)
        inputs, per_X = G @ weights.R_inverse, gain_per_X(feedback.side, weights.B @ weights.R_inverse)
        crosses = 0 * inputs if cross is None else cross @ weights.R_inverse
        return GainNorm(gram, inputs[None], crosses[None], frobenius(inputs), per_X)

    def _residual(self, X: np.ndarray, iterate: Iterate) -> float:
        """On rank 0 alone. As `sampled_residual`, but exactly."""
        equation, drift = self._equation, self._frozen.drift is not None
        E = scipy.sparse.identity(len(X), format="csr") if self._E is None else scipy.sparse.csr_matrix(self._E)
        A = E @ equation.H if drift else self._A

        def with_mass(M: np.ndarray) -> np.ndarray:
            return E @ (E @ M).T

        XG, slope = X @ equation.G, iterate.solved.solution.final_slope
        half = A @ (E @ X).T
        defect = half + half.T + with_mass(equation.Q - XG @ equation.S @ XG.T - slope)
        terms = defect, half, *map(with_mass, (equation.Q, slope, X / self.task.span))
        sizes = [frobenius(M / self._row_units / self._row_units.T) for M in terms]
        return relative(sizes[0], sizes[1], max(sizes[2:]), self.task)


def _divided(A: np.ndarray, E: np.ndarray) -> np.ndarray:
    """E⁻¹ A, refined once, so that its error does not grow with the condition of E."""
    if np.count_nonzero(E) == np.count_nonzero(np.diag(E)):
        return A / np.diag(E)[:, None]
    factors = scipy.linalg.lu_factor(E)
    H = scipy.linalg.lu_solve(factors, A)
    high, low = accurate.product(E, H)
    return H + scipy.linalg.lu_solve(factors, A - high - low)
