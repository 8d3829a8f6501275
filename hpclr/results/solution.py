"""What a solve returns, and its file."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from hpclr.errors import InputError
from hpclr.linalg.block import team_of
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.table import Variance
from hpclr.methods.gain_curve import GainSource
from hpclr.methods.projection.wanted.continuous import Continuous
from hpclr.parallel.runtime import library_versions
from hpclr.parallel.team import Team
from hpclr.results.times import as_times, rounding
from hpclr.results.variances import Covariance
from hpclr.storage.hdf5 import Writer, writing
from hpclr.storage.shared_file import check_all_can_write
from hpclr.units.units import Scaling
from hpclr.verification.report import Report
from hpclr.version import __version__

STATUS = ("converged", "message", "residual")


class Findings(NamedTuple):
    """What a run has learnt beyond its outputs."""

    error_estimate: np.ndarray
    failure: str = ""
    residual: float | None = None
    report: Report = Report()
    between: Callable[[float], LowRank] | None = None  # X at any of the equation's times
    scaling: Scaling | None = None  # the units of `between`, and of all else that is computed on demand
    sizes: np.ndarray | None = None  # of this rank's states, relative to which each is accurate
    variance: Variance | None = None  # the diagonal of X, if the outputs have only its leading modes


class Solution:
    """The matrix X over time, as `solve` returns it.

    ``solution[k]`` is X at the output time ``solution.t[k]``, and ``solution(t)`` is X at the time t. Each is a
    `LowRank`. A loop over the solution gives X at all output times.

    Attributes
    ----------
    t : ndarray
        The output times. A steady state has the one time inf.
    converged : bool
        True if the tolerance was met. It is False for the result that a `ConvergenceError` carries.
    message : str
        Why the tolerance was missed, or an empty string.
    error_estimate : ndarray
        The estimated error at each output time, relative to the norm of X. It is NaN if you fixed the steps.
    residual : float or None
        The relative residual of the equation, at the steady state or at the last time solved for. For `lqr` that time
        is t0. The time steppers give None.
    rightmost_pole : complex or None
        The rightmost pole of the closed loop at that same time, or of A for a Lyapunov equation. It is None for the
        time steppers, and if the search for the pole did not converge.
    history : dict of ndarray
        The ``t``, ``size``, ``rank`` and ``error`` of every step. See docs/python.md#watching-a-run.
    settings : dict
        What was solved and how, such as the ``"method"``. Strings and numbers that you add are saved with the result.
    profile : dict
        The seconds that rank 0 spent in each phase, and its counts of operations.

    Examples
    --------
    The equation X' = 3 with X(0) = 0 has the solution 3 t.

    >>> solution = hpclr.solve(hpclr.Lyapunov(0, Q=3), (0, 2), times=2)
    >>> print(solution.t)
    [0. 1. 2.]
    >>> print(solution[-1].toarray().round(4), solution(0.5).toarray().round(4))
    [[6.]] [[1.5]]
    """

    _direction = 1  # of the equation's time

    def __init__(
        self,
        t: np.ndarray,
        states: list[LowRank],
        *,
        span: tuple[float, float] | None = None,
        continuous: GainSource | None = None,
        findings: Findings | None = None,
        team: Team | None = None,
    ) -> None:
        self.t, self._states = t, states
        findings = findings or Findings(np.full(len(t), np.nan))
        self.error_estimate, failure, self.residual, report, self._between, self._scaling, self._sizes, _ = findings
        self._variance = findings.variance
        self._rough_pole = None if report.rightmost_pole is None else complex(report.rightmost_pole)
        self.rightmost_pole = self._rough_pole if report.is_converged else None
        self.converged, self.message = not failure, failure
        self.history: dict[str, np.ndarray] = {}
        self.settings: dict[str, Any] = {}
        self.profile: dict[str, Any] = {}
        self._team = team or team_of(states[0].U)
        self._continuous, self._span = continuous, span or (t[0], t[-1])

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: int) -> LowRank:
        self._stored_states()
        return list(self)[index] if isinstance(index, slice) else self._output(index)

    def __iter__(self) -> Iterator[LowRank]:
        return map(self._output, range(len(self._stored_states())))

    def _output(self, index: int) -> LowRank:
        is_given = self.t[-1] < np.inf and index % len(self) == (0 if self._direction > 0 else len(self) - 1)
        return self._states[index] if is_given else self._with_error(self._states[index], self.error_estimate[index])

    def _with_error(self, X: LowRank, error: float) -> LowRank:
        # The diagonal of a field, or of a few modes, is no variance.
        if self._variance or self.settings.get("equation") in ("semilinear", "sylvester"):
            return X
        return Covariance(X, error, np.ones((1, 1)) if self._sizes is None else self._sizes)

    def variance_at(self, k: int, *, local: bool = False) -> np.ndarray:
        """The diagonal of X at the output time ``t[k]``. Collective.

        After a solve with `modes`, this is the diagonal of the whole X, and ``settings["variance_error"]`` is its
        relative error.

        Parameters
        ----------
        k : int
            The number of the output. Use -1 for the last.
        local : bool
            Return only the rows of this rank.

        Returns
        -------
        ndarray
        """
        if not self._variance:
            return self[k].diagonal(local)
        row = self._variance.table.at(k)
        return np.maximum(row.local if local else row.gather(), 0)[:, 0]

    def _stored_states(self) -> list[LowRank]:
        if self.settings.get("gain_only"):
            why = f" ({self.settings['reason']})" if "reason" in self.settings else ""
            raise InputError(f"this result holds the gain only, and no X{why}")
        return self._states

    @overload
    def __call__(self, t: float) -> LowRank: ...
    @overload
    def __call__(self, t: Sequence[float] | np.ndarray) -> list[LowRank]: ...
    def __call__(self, t: ArrayLike) -> LowRank | list[LowRank]:
        """Return X at the time t. Collective.

        Parameters
        ----------
        t : number or list of numbers
            Any time in the span. A result from a file, or from fixed steps, has X at its output times only.

        Returns
        -------
        LowRank
            X, or a list of them for several times.
        """
        times, _ = as_times(t), self._stored_states()
        states = [self._state(time) for time in np.atleast_1d(times)]
        return states if times.ndim else states[0]

    def _state(self, t: float) -> LowRank:
        if (index := self._index(t)) is not None:
            return self._output(index)
        with self._team.working():
            if self._scaling and isinstance(self._continuous, Continuous):
                X = self._continuous.X(self._direction * float(t), self.settings["rtol"])
            elif self._scaling and self._between:
                X = self._between(self._direction * float(t))
            else:
                raise InputError(
                    f"t = {t} is not an output time, and this result has X only at those; solve with it in `times`"
                )
            return self._with_error(self._scaling.results([X])[0], self.error_estimate.max())

    def _index(self, t: float) -> int | None:
        if self.t[-1] == np.inf:
            return 0
        (start, stop), time = self._span, float(t)
        index, scale = int(np.argmin(np.abs(self.t - time))), max(abs(start), abs(stop))
        is_inside = start <= time <= stop
        slack = max(
            1e-13 * scale, float(rounding(t, start, stop)), 0 if is_inside else float(rounding(scale, start, stop))
        )
        if abs(self.t[index] - time) <= slack:
            return index
        if not is_inside:
            raise InputError(f"t = {t} lies outside the span [{start:g}, {stop:g}]")
        return None

    def __repr__(self) -> str:
        held = "the gain only" if self.settings.get("gain_only") else "{} × {}".format(*self[-1].shape)
        held += ", the variance and the leading modes only" * bool(self._variance)
        what = f"{self.settings.get('equation')}, {held}, {len(self)} times"
        return f"{type(self).__name__}({what}{'' if self.converged else ', not converged'})"

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result to an HDF5 file that `hpclr.load` reads.

        A run that is killed leaves no partial file under that name. See docs/results.md for the format. Collective.

        Parameters
        ----------
        path : str or path
            The file, usually with the ending .h5.
        overwrite : bool
            Replace the file if it exists.
        """
        check_all_can_write(self._team, path, overwrite)
        self._complete()
        with writing(self._team, path, "result", overwrite) as writer:
            self._write(writer)

    def _complete(self) -> None:
        """Compute anything that the file needs and that is otherwise computed on demand."""

    def _write(self, writer: Writer) -> None:
        versions = {
            f"{name}_version": version for name, version in ({"hpclr": __version__} | library_versions()).items()
        }
        status = {name: getattr(self, name) for name in STATUS} | {"profile": json.dumps(self.profile)}
        if (pole := self.rightmost_pole) is not None:
            status["rightmost_pole"] = np.array([pole.real, pole.imag], dtype=float)
        writer.attributes(versions | self.settings | status)
        writer.array("t", self.t)
        writer.array("error_estimate", self.error_estimate)
        for name, values in self.history.items():
            writer.array(f"history/{name}", values)
        if self._states and self._sizes is not None and self._team.any((self._sizes != 1).any()):
            writer.block("units", self._states[0].U.with_local(self._sizes))
        if self._variance:
            writer.block("variance/shapes", self._variance.table.shapes)
            writer.array("variance/courses", self._variance.table.weights)
        for index, X in enumerate(() if self.settings.get("gain_only") else self._states):
            writer.low_rank(f"X/{index}", X)
