"""From the factor of ADI to a checked result.

The recurrence knows its residual only in exact arithmetic, and ADI never meets a mode that the source misses. So the
result gets projection's check on the full matrices, and a Newton step in its own span measures what rounding has done.
"""

from __future__ import annotations

import bisect

import numpy as np

from hpclr.accuracy import ACCEPTED, COMPRESSION, NEGLIGIBLE
from hpclr.equations.frozen import gain_per_X, source_in_factors
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import START_DEFLATION, Basis
from hpclr.krylov.modes import random_state
from hpclr.linalg.block import Block, column_norms, columns, random_block, width
from hpclr.linalg.lowrank import LowRank, eigen_by_size
from hpclr.linalg.operators import Matrix
from hpclr.linalg.qr import kept_count
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.adi.iteration import Iteration
from hpclr.methods.base import Output, Result
from hpclr.methods.projection.iterate import Schedule
from hpclr.methods.projection.measure import Measure
from hpclr.methods.projection.problem import Problem
from hpclr.methods.projection.wanted.solution import WantedX
from hpclr.parallel import profile
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.matrices import EPS, frobenius, symmetric_part
from hpclr.verification.check import check
from hpclr.verification.defect import steady_residual
from hpclr.verification.report import Because, Cause, Report

FINE = 1e-4  # of the tolerance, at most, for each compression on the way
TRACE = 1e-9  # of a fresh random vector, since nothing at all may be left of the one that went through the steps


class Finish:
    """Collective, as are all methods."""

    def __init__(self, problem: Problem, P: LowRank, iteration: Iteration, most: int, max_rank: int | None) -> None:
        self._task, self._problem, self._iteration = problem.task, problem, iteration
        self._team, self._most, self._max_rank = problem.form.team, most, max_rank
        self._gain_weights = problem.form.left.gain_weights
        self._source = frobenius((R := iteration.R * self._gain_weights).T @ R)
        # The gain is K times this, since G Gᵀ = B R⁻¹ Bᵀ.
        self._to_gain = np.zeros((iteration.G.shape[1], 0))
        if problem.form.feedback:
            values, W = self._team.on_root(eigen_by_size, P.S)
            self._to_gain = (W * np.sqrt(np.abs(values))).T
        self.gain_scale = frobenius(self._to_gain)
        self._per_X = gain_per_X(problem.form.left, iteration.G @ self._to_gain)

    def gain_norm(self, K: Block) -> float:
        return (K @ self._to_gain).norm()

    def allowed_gain(self) -> float:
        if not self._task.form.feedback:
            return np.inf
        return self._task.accuracy.of_gain(self.gain_norm(self._iteration.K * self._gain_weights), self._per_X)

    def gain_ratio(self) -> float:
        """‖K‖ / (‖X‖ ‖B R⁻¹‖) so far, in balanced units. It is 0 at the start, and 1 without a gain."""
        metric, inputs = self._problem.metric, self._iteration.G @ self._to_gain
        if not (size := metric.scaled(inputs, -1).norm()):
            return 1.0
        gain, trace = 0 * inputs, 0.0
        for Z in self._iteration.parts:
            gain, trace = gain + Z @ (Z.T @ inputs), trace + metric.scaled(Z, 1).norm() ** 2
        return self._team.agree(min(metric.scaled(gain, 1).norm() / (trace * size), 1.0) if trace else 0.0)

    def compress(self, norm: float) -> np.ndarray:
        """As `Iteration.compress`, with a loss that is negligible in X, the gain and the residual. `norm` is X's."""
        pencil, accuracy = self._iteration.pencil, self._task.accuracy
        tolerance = min(FINE, NEGLIGIBLE * self.gain_ratio()) * accuracy.of_X(norm)
        if accuracy.residual:
            magnification = 2 * _largest(pencil.A) * (_largest(pencil.mass.E) if pencil.mass else 1.0)
            tolerance = min(tolerance, NEGLIGIBLE * accuracy.residual * self._source / magnification)
        # An eigenvalue below the second bound has a vector that is mostly rounding error.
        return self._iteration.compress(self._team.agree(max(tolerance, EPS**1.5 * norm)))

    def result(self, error: float, norm: float) -> Result:
        """`error` is that of the steps, in tolerances."""
        task, lengths = self._task, self.compress(norm)
        Z = self._iteration.parts[0]
        norm = frobenius(lengths**2) * task.form.scaling.share(LowRank(Z))
        gain = task.form.feedback.gain(0, LowRank(Z)) if task.form.feedback else None
        with profile.checking():
            report = self._check(columns(Z, slice(self._rank(Z, lengths, norm, NEGLIGIBLE))))
        if (least := task.accuracy.rounding_in_gain(self.gain_ratio(), Z.shape[0])) > ACCEPTED:
            raise ConvergenceError(
                f"the gain is so small that its rounding errors are {least:.1e} times the tolerance; "
                "to ask for X alone, set rtol to 0 and give an atol"
            )
        needed = max(self._rank(Z, lengths, norm, COMPRESSION), self._rank_for_residual(Z))
        rank, allowed = min(needed, self._max_rank or needed), task.accuracy.of_X(norm)
        X = _orthonormal(columns(Z, slice(rank)), lengths[:rank])
        error = self._team.agree(max(error, report.error, least) + frobenius(lengths[rank:] ** 2) / allowed)
        if not error <= ACCEPTED and rank == needed:
            raise ConvergenceError(
                f"the check shows an error in the result of ADI of {error:.1e} times the tolerance; "
                "loosen rtol, or use the method projection"
            )
        with profile.checking():
            residual = steady_residual(self._problem.final, X, source_in_factors(task, 0.0, self._most), task)
        details = {"basis": len(lengths), "linear_solver": self._iteration.solver.description, **report.details}
        shortfall = None if error <= ACCEPTED else Because(Cause.RANK_CAP, (rank,))
        return Result(
            [Output(X, gain, error * allowed / (norm or 1.0))],
            shortfall,
            None,
            residual,
            report,
            details,
        )

    def _rank(self, Z: Block, lengths: np.ndarray, norm: float, share: float) -> int:
        """The least rank at which the errors of X and of the gain stay within this share of the tolerance."""
        iteration = self._iteration
        rank = self._team.agree(kept_count(lengths**2, share * self._task.accuracy.of_X(norm)))
        seen, allowed = (Z.T @ iteration.G) @ self._to_gain, share * self.allowed_gain()

        def keeps_gain(rank: int) -> bool:
            return iteration.pencil.times_mass(columns(Z, slice(rank, None)) @ seen[rank:]).norm() <= allowed

        return bisect.bisect_left(range(len(lengths)), True, lo=rank, key=keeps_gain)

    def _rank_for_residual(self, Z: Block) -> int:
        if not self._task.residual:
            return 0
        iteration = self._iteration
        image = iteration.pencil.A @ Z - iteration.K @ (iteration.G.T @ Z)
        parts = 2 * column_norms(image) * column_norms(iteration.pencil.times_mass(Z))
        return self._team.agree(kept_count(parts, COMPRESSION * self._task.residual * self._source))

    def _check(self, Z: Block) -> Report:
        """Check Z Zᵀ on the full matrices.

        The reported error is the larger of two estimates: from the defect, and from a Newton step in the span of Z.
        """
        task, problem, iteration = self._task, self._problem, self._iteration
        wanted = WantedX(problem, Schedule(task), self._most, None)
        basis = Basis(iteration.pencil, problem.metric, width(Z) + 1, wanted.demand().tracked, problem.pencils)
        basis.extend(Z if width(Z) else random_block(problem.layout, 1), START_DEFLATION)
        factor, general = basis.coordinates(Z), problem.equation(basis, wanted)
        equation, norms, Y = general.frozen(0.0)[0], wanted.norms(basis, general), factor @ factor.T

        def newton_step() -> tuple[float, float]:
            measure = Measure(task.accuracy, norms, Y[None], 1)
            correction = LyapunovSolver(equation.closed_loop(Y)).solve(equation.slope(Y))
            return float(measure.excess(correction[None])[0]), float(measure.allowed[0])

        error, allowed = self._team.on_root(newton_step)
        seed = iteration.probe + TRACE * random_state(iteration.pencil, problem.metric, 1)
        report = check(task, problem.final, basis, lambda: iteration.solver, equation, Y, allowed, seed)
        if report.missing is not None or report.objection:
            raise ConvergenceError(
                f"ADI leaves the closed loop with a mode near {report.rightmost_pole:.3g}, which may be unstable; "
                "use the method projection"
            )
        return report._replace(error=max(error, 0.0 if report.error <= ACCEPTED else report.error))


def _largest(matrix: Matrix) -> float:
    """Collective. The largest absolute row sum of the matrix, as a rough bound on its norm."""
    assert isinstance(matrix, SparseMatrix)
    return matrix.layout.team.max(matrix.row_sums().max(initial=0))


def _orthonormal(Z: Block, lengths: np.ndarray) -> LowRank:
    """Collective. Z Zᵀ, for nearly orthogonal columns. Householder's reflections would mix the rows."""
    U = Z * (1 / lengths)
    R, inverse = Z.layout.team.on_root(lambda gram: (R := np.linalg.cholesky(gram).T, np.linalg.inv(R)), U.T @ U)
    return LowRank(Block(U.layout, (U @ inverse).local, orthonormal=True), symmetric_part(R * lengths**2 @ R.T))
