"""`assimilate`: filter and smooth measurements that come at discrete times."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hpclr.accuracy import NEGLIGIBLE, TINY
from hpclr.equations.aliases import CoefficientLike, InputLike, OutputLike, ValueLike
from hpclr.equations.fixed_rows import without_fixed_rows
from hpclr.equations.measured import Measured
from hpclr.equations.record import Record, checked_times
from hpclr.equations.task import Task
from hpclr.equations.toolboxes import SystemLike
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import FactorLike, column_norms, join, width
from hpclr.linalg.operators import MatrixLike
from hpclr.methods.filtering.parts import Filtering
from hpclr.methods.filtering.small_model import Filter
from hpclr.parallel.profile import Stopwatch
from hpclr.parallel.team import Comm
from hpclr.results.estimate import Estimate
from hpclr.small.linear.filtering import Track
from hpclr.small.matrices import leading_root
from hpclr.storage.checkpoint import Checkpoint, Keeper, stored_units
from hpclr.verbs.design import system_of
from hpclr.verbs.projecting import Shelf, drive, working
from hpclr.verbs.reduce import require_tolerance
from hpclr.verbs.solve import balanced_units

_shelf = Shelf()


def assimilate(
    A: MatrixLike | SystemLike | Callable[[float], MatrixLike],
    B: InputLike | None = None,
    C: OutputLike | None = None,
    *,
    t: ArrayLike,
    y: ArrayLike,
    E: MatrixLike | None = None,
    D: FactorLike | None = None,
    Q: CoefficientLike = 1,
    R: ArrayLike = 1,
    x0: FactorLike = 0,
    X0: ValueLike = 0,
    t0: float = 0.0,
    u: ArrayLike | Callable[[float], ArrayLike] | None = None,
    smooth: bool = False,
    rtol: float = 1e-6,
    comm: Comm = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> Estimate:
    """Collective. The Kalman filter or smoother for E x' = A x + B (u + w), measured as y[k] = C x(t[k]) + D u + v.

    A further call with the same system reuses the first one's basis, so another Q or R costs little.

    Parameters
    ----------
    A, B, C, E, D
        A system or its matrices, as for `kalman`. A and C may be functions of t. Without B, w drives every state.
    t : list of numbers
        The times, in ascending order.
    y : array
        A row for each time and a column for each sensor. NaN is a missing value, so rows of NaN give a forecast.
    Q : number, diagonal or matrix
        The intensity of the white noise w.
    R : number, diagonal or matrix
        The covariance of v, which is positive definite.
    x0, X0 : vector; number, LowRank or matrix
        The mean and the covariance of the state at `t0`.
    t0 : float
    u : vector, array or function of t, optional
        A known input. An array has a row for each time, which is held until the next; the first also holds from `t0`.
    smooth : bool
        Use all measurements for each time, and not only those up to it.
    rtol : float
        For the mean, relative to its largest norm; for each covariance; and for the log-likelihood.
    comm, checkpoint, progress
        As for `lqr`.

    Returns
    -------
    Estimate
        On a model of over 3,300 states it has a variance only if Q and X0 are of low rank.

    Raises
    ------
    InputError
        If the input is wrong. On a model of over 3,300 states, A must be constant.
    ConvergenceError
        If the tolerance is missed.

    Examples
    --------
    >>> estimate = hpclr.assimilate(0, 1, 1, t=[1, 2], y=[np.nan, 3], smooth=True)
    >>> estimate.mean.round(6).tolist()
    [[1.0], [2.0]]
    """
    require_tolerance(rtol)
    times, stopwatch, system = checked_times(t, t0), Stopwatch(), system_of(A, B, C, D, E, comm)
    measured, t0 = Measured(system, Q, x0, X0, u is not None, times, comm), float(t0)
    stop = float(times[-1]) if times[-1] > t0 else t0 + max(abs(t0), 1)
    with working(team := measured.team(t0), progress, checkpoint) as display:
        key = measured.digest(t0)
        kept = _shelf.take(key, team) if key and not checkpoint else None
        find = stored_units(checkpoint, team, functools.partial(balanced_units, t0, stop))
        posed = Task(measured.form(t0, kept.units if kept else find), t0, np.array([stop]), rtol, 0.0)
        with team.together():
            record = Record(times, t0, y, R, u, measured.sensors.count, width(measured.direct))
        gap = min(record.gaps[record.gaps > 0], default=stop - t0)
        simplified = without_fixed_rows(posed.form, [t0, (t0 + stop) / 2, stop], gap, rtol)
        problem = Filter(dataclasses.replace(posed, form=simplified.form), measured, record, system.D, smooth)
        filtering = kept if kept and not simplified.fixed_rows and kept.serves(problem) else Filtering(problem)
        failure = None
        if filtering is not kept:
            purpose = f"assimilate {record.digest()} smooth={bool(smooth)}"
            keeper = Keeper(checkpoint, posed, purpose) if checkpoint else None
            try:
                drive(run := filtering.run(), keeper, display)
            except ConvergenceError as error:
                if not run.failure:
                    raise
                failure = str(error)
        estimate = _estimate(filtering)
        estimate.settings = {"states": posed.form.shape[0], "ranks": team.size, "basis": filtering.basis.size}
        estimate.settings |= {"rtol": rtol, "smooth": bool(smooth), "t0": t0, "reused": filtering is kept}
        estimate.settings["seconds"] = team.agree(stopwatch.read()["seconds"])
        if failure:
            estimate.settings["message"] = failure
            raise ConvergenceError(failure, estimate)
        if not simplified.fixed_rows:
            _shelf.put(A, key, filtering)
        return estimate


def _estimate(filtering: Filtering) -> Estimate:
    """In the user's units. What the constraints pass directly from the known inputs joins the basis."""
    problem, basis = filtering.problem, filtering.basis
    V = basis.V * problem.task.form.left.units.columns
    squares = np.array([column_norms(basis.V), column_norms(V)]) ** 2

    def compressed(factor: np.ndarray) -> np.ndarray:
        """So that a row of the variance costs less. The error is small in the balanced units and in the user's."""
        P = factor @ factor.T
        weights = np.sqrt((squares / (squares @ P.diagonal() + TINY)[:, None]).sum(axis=0))[:, None]
        return leading_root(weights * P * weights.T, NEGLIGIBLE * problem.task.rtol / len(P)) / weights

    def track() -> Track:
        found = filtering.found
        assert found is not None
        known = [] if filtering.is_wide else found.factors
        factors = [factor if basis.is_whole or not factor.any() else compressed(factor) for factor in known]
        padded = [np.pad(factor, [(0, width(problem.direct)), (0, 0)]) for factor in factors]
        return found._replace(means=np.hstack([found.means, problem.record.u]), factors=padded)

    return Estimate(problem.record.t, join([V, problem.direct]), problem.team.on_root(track))
