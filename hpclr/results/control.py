"""A regulator's result: its gain and feedforward, the cost that it predicts, and the loop that it closes."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpclr.equations.base import Form
from hpclr.equations.task import Task
from hpclr.equations.terms import Noise
from hpclr.errors import AccuracyWarning, ConvergenceError, InputError
from hpclr.linalg.block import Block, FactorLike, is_number, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.breaks import coefficient_breaks
from hpclr.methods.gain_curve import GainCurve, GainSource
from hpclr.methods.projection.wanted.continuous import Continuous
from hpclr.parallel.memory import require_memory
from hpclr.results.gains import GainSolution
from hpclr.results.solution import Findings
from hpclr.results.times import as_times, require_room_for_times
from hpclr.simulation.plant import Plant
from hpclr.simulation.simulate import Law, Trajectory, simulate
from hpclr.simulation.tracking import SteadyTracking, Tracking
from hpclr.small.curve import Curve
from hpclr.storage.hdf5 import Writer

CANCELLATION = 10.0  # a cost that is this much smaller than its terms has lost their accuracy


class ControlSolution(GainSolution):
    """The optimal control u = f(t) − K(t) x, as `lqr` returns it.

    It is also a `Solution` for the Riccati equation, with the same attributes, and ``control(t)`` is X(t). If only the
    gain was computed, asking for X raises an `InputError`.

    A file holds K and f at all times, but not the system. So a loaded result has no `cost` and cannot `simulate`.

    Examples
    --------
    For x' = u with unit weights up to T = 1, the gain is tanh(1 − t).

    >>> control = hpclr.lqr(0, 1, T=1)
    >>> print(control.gain(0).round(4), control.gain(0.5).round(4))
    [[0.7616]] [[0.4621]]

    A simulation from x = 2 pays the predicted cost, 4 tanh(1).

    >>> run = control.simulate(2, times=[0, 1], rtol=1e-5)
    >>> print(round(control.cost(2), 3), round(run.cost, 3))
    3.046 3.046
    """

    _direction, _is_wide = -1, True

    def __init__(
        self,
        t: np.ndarray,
        states: list[LowRank],
        gains: list[Block],
        form: Form | None = None,
        *,
        span: tuple[float, float] | None = None,
        continuous: GainSource | None = None,
        cost: Callable[[Block, float], float] | None = None,
        findings: Findings | None = None,
        task: Task | None = None,
        curve: GainCurve | None = None,
        feedforward: Curve | np.ndarray | None = None,
    ) -> None:
        super().__init__(t, states, gains, span=span, continuous=continuous, findings=findings, task=task, curve=curve)
        self._plant, self._cost, self._feedforward = Plant(form) if form else None, cost, feedforward
        self._is_steady = t[-1] == np.inf
        self._tracking: Tracking | SteadyTracking | None = None
        if task and self._system().objective.reference:
            self._track(task)

    def _track(self, task: Task) -> None:
        try:
            if self._is_steady:
                self._tracking = SteadyTracking(self._system(), self._gains[0] * self._rows, self._rough_pole)
                self._feedforward = self._tracking.feedforward[:, 0]
            else:
                self._tracking = Tracking(self._system(), task, self._gain_function(), self._breaks, self._accuracy())
                self._feedforward = self._tracking.curve
        except ConvergenceError as error:
            self._feedforward = np.full(self._gains[0].shape[1], np.nan)
            self.converged, self.message = (
                False,
                self.message or f"the gain was found, but not the feedforward: {error}",
            )

    def feedforward(self, t: ArrayLike = 0.0) -> np.ndarray:
        """Return f(t), the part of the input that makes y follow the reference. It is zero without a reference.

        Parameters
        ----------
        t : number or list of numbers
            Any time in the span. The default is 0, even if the span starts elsewhere.

        Returns
        -------
        ndarray
            A vector with an entry for each input. Several times give one row each.

        Examples
        --------
        For x' = u the control u = 3 − x takes x to the reference 3.

        >>> print(hpclr.lqr(0, 1, T=np.inf, reference=3).feedforward().round(4))
        [3.]
        """
        times = as_times(t)
        values = np.empty((times.size, self._gains[0].shape[1]))
        for value, time in zip(values, np.atleast_1d(times), strict=True):
            self._index(time)  # it must lie in the span
            value[:] = self._feedforward_at(float(time))
        return values if times.ndim else values[0]

    def _feedforward_at(self, t: float) -> np.ndarray:
        if isinstance(self._feedforward, Curve):
            return self._feedforward(t)[0]
        return np.zeros(self._gains[0].shape[1]) if self._feedforward is None else self._feedforward

    def _gain_function(self) -> Callable[[float], Block]:
        """In the plant's units, for a caller that needs the gain thousands of times."""
        gain = (lambda t: self._gains[0]) if self._is_steady else self._gain_curve() or self._interpolated_gain
        return lambda t: gain(t) * self._rows

    def _law(self) -> Law:
        gain = self._gain_function()
        return lambda t: (gain(t), self._feedforward_at(t)[:, None])

    @functools.cached_property
    def _breaks(self) -> Sequence[float]:
        """In the equation's time."""
        if self._is_steady or self._task is None:
            return []
        return self._continuous.breaks if self._continuous else coefficient_breaks(self._task)

    def _system(self) -> Plant:
        if self._plant is None:
            raise InputError(
                "a loaded result does not hold the system, which cost and simulate need; call lqr again, or compute "
                "the cost from x₀ as (E x₀)ᵀ X (E x₀)"
            )
        return self._plant

    def cost(self, x0: FactorLike, t: float = 0.0) -> float:
        """Return the optimal cost from the state x0 at the time t. With noise, this is the expected cost.

        Without a reference, the cost is (E x0)ᵀ X(t) (E x0). If only the gain was computed, each new x0 takes another
        solve. Collective.

        Parameters
        ----------
        x0 : vector
            The state. If it breaks the constraints of a singular E, it is projected onto them, with a warning.
        t : float
            Any time at which ``control(t)`` is known.

        Returns
        -------
        float
            The cost. With a reference and T = inf it is infinite, unless the reference can be held at no cost.

        Warns
        -----
        AccuracyWarning
            If the cost is smaller than the error that the tolerance allows in X. `Projection` and `Dense` avoid this,
            since they compute the cost before they compress X.
        """
        times = as_times(t)
        if times.ndim:
            raise InputError(f"the cost is from one time, but t has {times.size}")
        self._index(time := times.flat[0])
        with self._team.working():
            x = self._system().state(x0, float(time))
            cost = self._cost_to_go(x, time)
            if self._doubt(x, time) > abs(cost):
                self._warn(
                    "the cost from this state is less than the error that the tolerance allows in X; tighten rtol, "
                    "or use the method projection or dense"
                )
            return cost

    def _doubt(self, x: Block, t: float) -> float:
        """A bound on the error of the cost, if the cost comes from the compressed X. Otherwise zero."""
        if self._cost or isinstance(self._continuous, Continuous) or self._ends_at(t):
            return 0.0
        return self._accuracy() * self._balanced(t).norm() * self._system().times_mass(x).norm() ** 2

    def _balanced(self, t: float) -> LowRank:
        X = self._system().form.scaling.value(self._state(t))
        assert isinstance(X, LowRank)
        return X

    def _warn(self, message: str) -> None:
        if self._team.rank == 0:
            warnings.warn(message, AccuracyWarning, stacklevel=3)

    def _cost_to_go(self, x: Block, t: float) -> float:
        plant, tracking = self._system(), self._tracking
        if isinstance(tracking, SteadyTracking):
            return tracking.rate * np.inf if tracking.rate else self._quadratic_cost(x - tracking.rest, t)
        if tracking is None and self._feedforward is not None:
            raise ConvergenceError(self.message)
        if tracking is None or self._ends_at(t):
            return self._quadratic_cost(x, t)
        quadratic = self._quadratic_cost(x, t)
        w, constant = tracking.value(float(t))
        cost = quadratic - 2 * (plant.times_mass(x).T @ w).item() + constant
        is_lost = self._team.agree(abs(quadratic) + tracking.idle_cost(float(t)) > CANCELLATION * abs(cost))
        if is_lost and not plant.form.functions(Noise):
            # The cost of a control that is nearly the best is far more accurate than that control.
            return self._simulate(x, np.array([t, self.t[-1]]), self._accuracy(), False).cost
        return cost

    def _quadratic_cost(self, x: Block, t: float) -> float:
        if self._ends_at(t):
            return self._terminal_cost(x, t)
        z = self._system().times_mass(x)
        if self._cost:
            return self._cost(z, -float(t))
        if isinstance(self._continuous, Continuous):  # the compressed X may have lost the states in large units
            return self._continuous.quadratic_form(-float(t), z)
        return (z.T @ (self._balanced(t) @ z)).item()

    def _ends_at(self, t: float) -> bool:
        return not self._is_steady and self._index(t) == len(self) - 1

    def _terminal_cost(self, x: Block, t: float) -> float:
        return self._system().terminal_cost(x, float(t)) if self._ends_at(t) else 0.0

    def simulate(
        self,
        x0: FactorLike | None = None,
        times: ArrayLike | None = None,
        rtol: float = 1e-7,
        *,
        open_loop: bool = False,
    ) -> Trajectory:
        """Simulate the full model under the control u = f(t) − K(t) x, without noise. Collective.

        Parameters
        ----------
        x0 : vector, optional
            The state at the first time, by default zero. It is projected as for `cost`.
        times : list of numbers, optional
            Two or more ascending times, by default the output times. For a steady gain you must give them.
        rtol : float
            The tolerance of each step. Values below 1e-11 gain nothing.
        open_loop : bool
            Simulate with u = 0, for comparison. The cost then covers only these times, plus the terminal cost if they
            end at T.

        Returns
        -------
        Trajectory
            The times ``t``, with a row for each time in the inputs ``u`` and the outputs ``y`` (None without C).
            The states ``x`` are a `Block` with a column for each time. ``paid`` is the cost up to each time. ``cost``
            is the total, which includes the optimal cost after the last time.
        """
        plant = self._system()
        if times is None and self._is_steady:
            raise InputError("a steady gain has no horizon; pass the times to simulate")
        require_room_for_times(self._team, asked := self.t if times is None else times)
        given = as_times(asked)
        if given.ndim != 1 or len(given) < 2 or not (np.diff(given.astype(float)) > 0).all() or np.isinf(given).any():
            raise InputError("times must be two or more finite, ascending numbers")
        if not (is_number(rtol) and 0 < rtol < 1):
            raise InputError(f"rtol is {rtol!r}, but must lie between 0 and 1")
        self._index(given[0]), self._index(given[-1])  # both must lie in the span
        require_memory(self._team, 16.0 * plant.layout.size * len(given), f"a simulation at {len(given):,} times")
        with self._team.working():
            x = zeros(plant.layout, 1) if x0 is None else plant.state(x0, float(given[0]))
            if not open_loop and plant.follows_derivatives(float(given[0])):
                self._warn(
                    "some unknowns depend on derivatives of the input, through the constraints of the singular E; "
                    "the simulated states leave out that part, which changes neither the input nor the cost"
                )
            return self._simulate(x, given, rtol, open_loop)

    def _simulate(self, x: Block, given: np.ndarray, rtol: float, open_loop: bool) -> Trajectory:
        plant, times = self._system(), given.astype(float)
        times = times if self._is_steady else np.clip(times, *self._span)
        plant.require_entries(times[0], "simulating the loop")
        law = None if open_loop else self._law()
        breaks = self._tracking.breaks if isinstance(self._tracking, Tracking) else self._breaks
        remaining = functools.partial(self._terminal_cost if open_loop else self._cost_to_go, t=given[-1])
        return simulate(plant, law, x, times, [-s for s in breaks], remaining, rtol)

    def _write(self, writer: Writer) -> None:
        super()._write(writer)
        if self._feedforward is not None:
            writer.array("feedforward", np.atleast_2d(self.feedforward(self.t)))
        if isinstance(self._feedforward, Curve):
            writer.curve("feedforward_curve", self._feedforward)
