"""`assimilate`: filter and smooth measurements that come at discrete times."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hpclr.accuracy import VARIANCE_RTOL
from hpclr.equations.aliases import CoefficientLike, InputLike, OutputLike, ValueLike
from hpclr.equations.fixed_rows import without_fixed_rows
from hpclr.equations.measured import Measured
from hpclr.equations.record import Record, checked_times
from hpclr.equations.task import Task
from hpclr.equations.toolboxes import SystemLike
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import FactorLike, join, width
from hpclr.linalg.operators import MatrixLike
from hpclr.methods.filtering.covariances import Covariances, Finished
from hpclr.methods.filtering.parts import Filtering
from hpclr.methods.filtering.small_model import Filter
from hpclr.parallel.profile import Stopwatch
from hpclr.parallel.team import Comm
from hpclr.results.estimate import Estimate
from hpclr.small.linear.filtering import Track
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
    variance_rtol: float = VARIANCE_RTOL,
    comm: Comm = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the whole state from sensors that are read at discrete times: the Kalman filter or smoother.

    The model is E x' = A x + B (u + w), with a known input u and white noise w. The measurements are
    y[k] = C x(t[k]) + D u + v. A further call with the same system object and another Q or R reuses the work of the
    first. See docs/measurements.md. Collective.

    Parameters
    ----------
    A : matrix or system
        The d × d state matrix, or a system that stands for A, B, C, D and E. It may be a function of t. See
        docs/python.md#systems.
    B : matrix, optional
        The d × m input matrix. Without B, the noise drives every state.
    C : matrix
        The p × d output matrix. For sensors that move, it is a function of t.
    t : list of numbers
        The times of the measurements, in ascending order.
    y : array
        A row for each time and a column for each sensor. NaN is a missing value, so rows of NaN give a forecast.
    E, D : matrix, optional
        The mass matrix and the feedthrough.
    Q : number, vector or matrix
        The intensity of the noise w. A vector is the diagonal. Without B, Q is d × d and may have any rank.
    R : number, vector or matrix
        The covariance of the sensors' noise v. It must be positive definite.
    x0 : vector
        The mean of the state at `t0`.
    X0 : number, LowRank or matrix
        The covariance of the state at `t0`. It may have any rank.
    t0 : float
        The time at which the state has that mean and covariance.
    u : vector, array or function of t, optional
        The known input. An array has a row for each time, which is held until the next. The first also holds from `t0`.
    smooth : bool
        Use all measurements for each time, and not only those up to it.
    rtol : float
        The relative tolerance for the log-likelihood and for each covariance. For the mean, it is relative to the
        largest norm over all times.
    variance_rtol : float
        The relative error of the variance, if it takes random samples. It does on a large model whose Q or X0 has
        full rank.
    comm, checkpoint, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    Estimate
        The mean and the variance at each time, and the likelihood of the data.

    Raises
    ------
    InputError
        If the input is wrong.
    ConvergenceError
        If the tolerance is missed. The error carries the best estimate.

    Examples
    --------
    A random walk from 0 is measured once, at t = 2. The smoother also corrects the time before.

    >>> estimate = hpclr.assimilate(0, 1, 1, t=[1, 2], y=[np.nan, 3], smooth=True)
    >>> estimate.mean.round(6).tolist()
    [[1.0], [2.0]]
    """
    require_tolerance(rtol)
    require_tolerance(variance_rtol, "variance_rtol")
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
        estimate = _estimate(filtering, variance_rtol)
        estimate.settings = {"states": posed.form.shape[0], "ranks": team.size, "basis": filtering.basis.size}
        estimate.settings |= {"rtol": rtol, "smooth": bool(smooth), "t0": t0, "reused": filtering is kept}
        estimate.settings["seconds"] = team.agree(stopwatch.read()["seconds"])
        if failure:
            estimate.settings["message"] = failure
            raise ConvergenceError(failure, estimate)
        if not simplified.fixed_rows:
            _shelf.put(A, key, filtering)
        return estimate


def _estimate(filtering: Filtering, variance_rtol: float) -> Estimate:
    """In the user's units. What the constraints pass directly from the known inputs joins the basis."""
    problem, finished = filtering.problem, Finished(filtering, variance_rtol)

    def covariances() -> Covariances:
        with problem.team.working():
            found = finished.covariances()
        return found._replace(factors=[np.pad(F, [(0, width(problem.direct)), (0, 0)]) for F in found.factors])

    def track() -> Track:
        assert filtering.found is not None
        means, _, innovations, likelihood, _ = filtering.found
        return Track(np.hstack([means, problem.record.u]), [], innovations, likelihood)

    return Estimate(problem.record.t, join([finished.V, problem.direct]), problem.team.on_root(track), covariances)
