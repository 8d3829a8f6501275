"""Results that have a gain, at their outputs and between them."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from hpclr.accuracy import DEFAULT_RTOL
from hpclr.equations.task import Task
from hpclr.errors import AccuracyWarning, ConvergenceError, InputError
from hpclr.linalg.block import Block, team_of
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.gain_curve import GainCurve, GainSource, GainTracer
from hpclr.methods.projection.wanted.continuous import Continuous
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.parallel.profile import doing
from hpclr.results.solution import Findings, Solution
from hpclr.results.times import as_times
from hpclr.storage.hdf5 import Writer


class GainSolution(Solution):
    """A solution with a gain. `gains` holds L or Kᵀ. A new result has its `task`; a loaded one may have a `curve`."""

    _is_wide = False  # as the user gets the gain

    def __init__(
        self,
        t: np.ndarray,
        states: list[LowRank],
        gains: list[Block],
        *,
        span: tuple[float, float] | None = None,
        continuous: GainSource | None = None,
        findings: Findings | None = None,
        task: Task | None = None,
        curve: GainCurve | None = None,
    ) -> None:
        super().__init__(t, states, span=span, continuous=continuous, findings=findings, team=team_of(gains[0]))
        self._gains, self._task, self._curve = gains, task, curve
        self._curve_failure, self._rows = "", task.form.left.units.rows if task else np.ones((1, 1))

    def gain(self, t: ArrayLike = 0.0, *, local: bool = False, interpolate: bool = False) -> np.ndarray:
        """Return the gain at the time t, to the tolerance of the solve.

        After a time stepper, the first call between the output times costs a second pass over the span. Collective.

        Parameters
        ----------
        t : number or list of numbers
            Any time in the span. The default is 0, even if the span starts elsewhere.
        local : bool
            Return only the entries for this rank's states.
        interpolate : bool
            Allow cubic interpolation, whose error is not controlled, if the gain is known at the output times only.
            That is so after fixed steps, and for a file without a gain curve.

        Returns
        -------
        ndarray
            A regulator's K is m × d, and a filter's L is d × p. Several times add a first axis.
        """
        times, first = as_times(t), self._gains[0]
        shape = (len(first.local) if local else first.shape[0], first.shape[1])
        if not local:
            require_memory_on_each_rank(self._team, 8.0 * times.size * shape[0] * shape[1], "the gain at these times")
        gains = np.empty((times.size, *(shape[::-1] if self._is_wide else shape)))
        for gain, time in zip(gains, np.atleast_1d(times), strict=True):
            block = self._gain(time, interpolate)
            (gain.T if self._is_wide else gain)[:] = block.local if local else block.gather()
        return gains if times.ndim else gains[0]

    def _gain(self, t: float, interpolate: bool) -> Block:
        if (index := self._index(t)) is not None:
            return self._gains[index]
        with self._team.working():
            if isinstance(self._continuous, Continuous):
                return self._continuous.gain(self._direction * float(t)) * (1 / self._rows)
            if curve := self._gain_curve():
                return curve(float(t))
        if interpolate:
            return self._interpolated_gain(float(t))
        if "steps" in self.settings:
            why = "its steps were fixed"
        else:
            why = "its file holds no curve of the gain" if self.converged else "it did not converge"
        raise InputError(
            f"t = {t} is not an output time, and this result has the gain only at those, because {why}; solve with it "
            "in `times`, or pass interpolate=True"
        )

    def _interpolated_gain(self, t: float) -> Block:
        """The cubic through the four nearest outputs."""
        first = int(np.clip(np.searchsorted(self.t, t) - 2, 0, max(len(self) - 4, 0)))
        nodes, gains = self.t[first : first + 4], self._gains[first : first + 4]
        weights = [np.prod([(t - other) / (node - other) for other in nodes if other != node]) for node in nodes]
        return gains[0].with_local(sum(weight * gain.local for weight, gain in zip(weights, gains, strict=True)))

    def _accuracy(self) -> float:
        """The relative tolerance that the gain has met."""
        assert self._task is not None
        if not self.converged:
            return max(self._task.rtol, float(np.nan_to_num(self.error_estimate, nan=1.0).max()))
        largest = 0.0 if self._task.rtol else max((X.norm() for X in self._states), default=0.0)
        return self._task.rtol or (self._task.atol / largest if largest else DEFAULT_RTOL)

    def _gain_curve(self) -> GainCurve | None:
        """Collective. The gain between the outputs, built on first use. A time stepper that has failed gives none."""
        source = self._continuous if self.t[-1] < np.inf and self._gains[0].shape[1] else None
        if self._curve_failure:
            raise ConvergenceError(self._curve_failure)
        if self._curve is None and source and self._task and (self.converged or isinstance(source, Continuous)):
            try:
                with self._team.working(), doing("tracing the gain"):
                    is_plain, gains = self._task.form.left.units.is_plain, self._gains[:: self._direction]
                    gains = gains if is_plain else [gain * self._rows for gain in gains]
                    curve = source.gain_curve(GainTracer(self._task, gains, self._accuracy(), source.breaks))
                    self._curve = curve if is_plain else GainCurve(curve.basis * (1 / self._rows), curve.weights)
            except ConvergenceError as error:
                self._curve_failure = str(error)
                raise
        return self._curve

    def _complete(self) -> None:
        try:
            if self.converged:
                self._gain_curve()
        except ConvergenceError as error:
            if self._team.rank == 0:
                warnings.warn(
                    f"the file holds the gain at the output times only: {error}", AccuracyWarning, stacklevel=3
                )

    def _write(self, writer: Writer) -> None:
        super()._write(writer)
        writer.stack("gain", self._gains, self._is_wide)
        if self._curve and self.converged:
            writer.curve("gain_curve", self._curve.weights)
            writer.packed_block("gain_curve/basis", self._curve.basis)


class FilterSolution(GainSolution):
    """The gain L(t) of a Kalman–Bucy filter and its error covariance, as `kalman` returns them.

    It is also a `Solution`, with the same attributes, and ``estimator(t)`` is the covariance X(t). If only the gain was
    computed, asking for X raises an `InputError`.

    Examples
    --------
    For x' = w and y = x + v with unit intensities, both the gain and the variance are tanh(t).

    >>> estimator = hpclr.kalman(0, 1, 1, T=1)
    >>> print(estimator.gain(0.25).round(4), estimator(0.25).diagonal().round(4))
    [[0.2449]] [0.2449]
    """
