"""From the factor of ADI to a checked result.

The recurrence knows its residual only in exact arithmetic, and ADI never meets a mode that the source misses. So the
result gets projection's check on the full matrices, and a Newton step in its own span measures what rounding has done.
"""

from __future__ import annotations

import bisect

import numpy as np

from hpclr.accuracy import TINY
from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import START_DEFLATION
from hpclr.krylov.modes import random_state
from hpclr.linalg.block import Block, column_norms, columns, random_block, width
from hpclr.linalg.lowrank import LowRank, eigen_by_size, zero
from hpclr.linalg.operators import Matrix
from hpclr.linalg.qr import kept_count
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.adi.iteration import Iteration
from hpclr.methods.base import Output
from hpclr.methods.projection.accuracy import least_excess
from hpclr.methods.projection.check import Check, Defect, Modes
from hpclr.methods.projection.compression import SHARE
from hpclr.methods.projection.evidence import Evidence
from hpclr.methods.projection.judge import DEFECT_LIMIT
from hpclr.methods.projection.measure import Measure
from hpclr.methods.projection.outputs import ACCEPTED, Result
from hpclr.methods.projection.problem import Problem
from hpclr.parallel import profile
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.matrices import frobenius, symmetric_part
from hpclr.small.obstacles import NEAR_AXIS

FINE = 1e-4  # of the tolerance, at most, for each compression on the way
FINE_RESIDUAL = 0.05  # the same, of the residual that is asked for
FINE_GAIN = 0.1  # and of the gain's tolerance
FINEST = 1e-24  # of ‖X‖: a smaller eigenvalue has a vector that is mostly rounding error
TRACE = 1e-9  # of a fresh vector, since nothing at all may be left of the witness
CHECKED = 0.02  # of the tolerance: the cut for the check, which then costs less


class Finish:
    """Collective, as are all methods."""

    def __init__(self, task: Task, problem: Problem, iteration: Iteration, max_rank: int | None) -> None:
        self._task, self._problem, self._iteration, self._max_rank = task, problem, iteration, max_rank
        self._team, self._source = task.form.team, frobenius(iteration.R.T @ iteration.R)
        # The gain is K times this, since G Gᵀ = B R⁻¹ Bᵀ.
        self._to_gain = np.zeros((iteration.G.shape[1], 0))
        if task.form.feedback:
            values, W = self._team.on_root(eigen_by_size, problem.P.S)
            self._to_gain = (W * np.sqrt(np.abs(values))).T
        self.gain_scale = frobenius(self._to_gain)

    def gain_norm(self, K: Block) -> float:
        return (K @ self._to_gain).norm()

    def smallness(self) -> float:
        """Of the gain so far, beside ‖X‖ ‖B R⁻¹‖ in balanced units. It is 0 at the start, and 1 without a gain."""
        metric, inputs = self._problem.metric, self._iteration.G @ self._to_gain
        if not (size := metric.scaled(inputs, -1).norm()):
            return 1.0
        gain, trace = 0 * inputs, 0.0
        for Z in self._iteration.parts:
            gain, trace = gain + Z @ (Z.T @ inputs), trace + metric.scaled(Z, 1).norm() ** 2
        return self._team.agree(min(metric.scaled(gain, 1).norm() / (trace * size), 1.0) if trace else 0.0)

    def compress(self, norm: float) -> np.ndarray:
        """`norm` is that of X."""
        tolerance, pencil = (
            min(FINE, FINE_GAIN * self.smallness()) * self._task.accuracy.of_X(norm),
            self._problem.pencil,
        )
        if self._task.residual:
            magnification = 2 * _largest(pencil.A) * (_largest(pencil.mass.E) if pencil.mass else 1.0)
            tolerance = min(tolerance, FINE_RESIDUAL * self._task.residual * self._source / magnification)
        return self._iteration.compress(self._team.agree(max(tolerance, FINEST * norm)))

    def result(self, excess: float, norm: float) -> Result:
        task, problem = self._task, self._problem
        lengths = self.compress(norm)
        Z, norm = self._iteration.parts[0], frobenius(lengths**2)
        gain = task.form.feedback.gain(0, LowRank(Z)) if task.form.feedback else None
        with profile.checking():
            shown, modes = self._check(columns(Z, slice(self._rank(Z, lengths, CHECKED))))
        if (least := least_excess(task, self.smallness())) > ACCEPTED:
            raise ConvergenceError(f"the gain is so small that rounding errors leave it {least:.1e} tolerances off")
        needed = max(self._rank(Z, lengths, SHARE), self._rank_for_residual(Z))
        rank = min(needed, self._max_rank or needed)
        X = _orthonormal(columns(Z, slice(rank)), lengths[:rank])
        excess = self._team.agree(max(excess, shown, least) + frobenius(lengths[rank:] ** 2) / task.accuracy.of_X(norm))
        if not excess <= ACCEPTED and rank == needed:
            raise ConvergenceError(f"the check shows an error in the result of ADI of {excess:.1e} tolerances")
        failure = "" if excess <= ACCEPTED else f"the solution needs a rank above {rank}, the cap"
        output = Output(X, gain, excess * task.accuracy.of_X(norm) / (norm or 1.0))
        with profile.checking():
            residual = Defect(problem, X, zero(problem.layout)).relative_norm(np.inf)
        details = {"basis": len(lengths), "linear_solver": self._iteration.solver.description} | modes.details
        return Result([output], failure, None, bool(failure), residual, modes.rightmost, details)

    def _rank(self, Z: Block, lengths: np.ndarray, share: float) -> int:
        """The least at which X, and the gain from it, keep to this share of the tolerance."""
        task, iteration = self._task, self._iteration
        rank = self._team.agree(kept_count(lengths**2, share * task.accuracy.of_X(frobenius(lengths**2))))
        if not (task.form.feedback and task.rtol):
            return rank
        seen, allowed = (Z.T @ iteration.G) @ self._to_gain, share * task.rtol * self.gain_norm(iteration.K) + TINY

        def keeps_gain(rank: int) -> bool:
            return iteration.pencil.times_mass(columns(Z, slice(rank, None)) @ seen[rank:]).norm() <= allowed

        return bisect.bisect_left(range(len(lengths)), True, lo=rank, key=keeps_gain)

    def _rank_for_residual(self, Z: Block) -> int:
        if not self._task.residual:
            return 0
        iteration = self._iteration
        image = iteration.pencil.A @ Z - iteration.K @ (iteration.G.T @ Z)
        parts = 2 * column_norms(image) * column_norms(iteration.pencil.times_mass(Z))
        return self._team.agree(kept_count(parts, SHARE * self._task.residual * self._source))

    def _check(self, Z: Block) -> tuple[float, Modes]:
        """The excess that shows, and the modes of the closed loop."""
        problem, team = self._problem, self._team
        basis = problem.basis(width(Z) + 1)
        basis.extend(Z if width(Z) else random_block(problem.layout, 1), START_DEFLATION)
        factor = basis.coordinates(Z)
        (equation, norms, _), Y = problem.project(basis), factor @ factor.T

        def newton_step() -> tuple[np.ndarray, float, float]:
            H, measure = equation.closed_loop(Y), Measure(self._task, norms, Y[None], 1)
            correction = LyapunovSolver(H).solve(equation.slope(Y))
            return H, float(measure.excess(correction[None])[0]), float(measure.allowed[0])

        H, excess, allowed = team.on_root(newton_step)
        check = Check(problem, basis, Y, H, self._iteration.solver, np.inf)
        shown = team.agree(check.error(np.zeros_like(Y), allowed) / allowed)
        modes = check.modes(self._iteration.witness + TRACE * random_state(problem.pencil, problem.metric, 1))
        if team.agree(modes.rightmost.real > -NEAR_AXIS * frobenius(H)):
            evidence = Evidence(self._task, problem, equation, basis.V, problem.metric @ basis.V)
            if error := evidence.against_steady_state():
                raise error
        if modes.missing is not None:
            raise ConvergenceError(f"ADI leaves the closed loop with a mode near {modes.rightmost:.3g}")
        return max(excess, 0.0 if shown <= DEFECT_LIMIT else shown), modes


def _largest(matrix: Matrix) -> float:
    """Collective. A bound on its norm, roughly."""
    assert isinstance(matrix, SparseMatrix)
    return matrix.layout.team.max(matrix.row_sums().max(initial=0))


def _orthonormal(Z: Block, lengths: np.ndarray) -> LowRank:
    """Collective. Z Zᵀ, for nearly orthogonal columns. Householder's reflections would mix the rows."""
    U = Z * (1 / lengths)
    R, inverse = Z.layout.team.on_root(lambda gram: (R := np.linalg.cholesky(gram).T, np.linalg.inv(R)), U.T @ U)
    return LowRank(Block(U.layout, (U @ inverse).local, orthonormal=True), symmetric_part(R * lengths**2 @ R.T))
