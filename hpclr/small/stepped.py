"""A `GeneralRiccati` over a finite horizon, by steps of `Radau` whose size follows the error estimate.

Steps end at the times that are asked for and at the breaks of the coefficients. Their ends are kept, so Y at any other
time costs about one step.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpclr.errors import ConvergenceError
from hpclr.small.general import GeneralRiccati
from hpclr.small.matrices import EPS, OVERFLOW, frobenius
from hpclr.small.radau import Radau
from hpclr.small.riccati import Breakdown, BreakdownError, Failure
from hpclr.small.steps import FAILURE_FACTOR, MAX_FACTOR, MIN_FACTOR, SAFETY, SAME_TIME, SHORTEST_STEP, step_factor

STRETCH = 1.1  # a step grows by up to this, rather than leave a sliver before a stop
SHORTEST_FIRST_STEP = EPS**3  # of the next stop; near t = 0 the rounding of t sets no limit
STEPS_PER_STOP = 10  # beyond the limit on steps, since each break starts a layer
FEW_STAGES_FROM = 2e-3  # from this tolerance on three stages cost less than five
SPACINGS = 8.0  # a step covers at most so many degrees of a coefficient's polynomial
MOST_GROWTH = 3.0  # h λ for a growing mode; beyond this, an implicit method damps it
CREDIBLE = 0.1  # a rejected step with a smaller relative error still tells how large Y is about to be
THROUGH_ZERO = 1e-3  # the tolerance is relative to at least this share of the norm before the step
INNER = {3: (0, 1), 5: (1, 2)}  # for each number of stages, those that divide a step about in three
KEPT_BYTES = 5e8  # beyond this, only Y at the times that were asked for is kept; stages get half of it


class Control(NamedTuple):
    """What the steps must achieve, and how many they may be.

    `excess(error, size)` is the error of a step divided by the tolerance for a Y of the Frobenius norm `size`. That
    tolerance is about `rtol` times the size.
    """

    excess: Callable[[np.ndarray, float], float]
    rtol: float
    most_steps: int


class State(NamedTuple):
    t: float
    Y: np.ndarray
    size: float  # to which the error was relative: ‖Y‖ or, while Y grows from zero, what it is about to reach
    is_inner: bool = False  # a stage: less accurate than the end of a step, but it shows where Y passes through


class SteppedSolution:
    """Integrates at once. Afterwards `Y` holds the solution at the `times`, unless `breakdown` says why not."""

    def __init__(self, equation: GeneralRiccati, times: np.ndarray, control: Control) -> None:
        self.equation, self._control = equation, control
        self._radau = Radau(equation, 3 if control.rtol >= FEW_STAGES_FROM else 5, times.max())
        rule = self._radau.tableau
        # A mode that is too small to show in the estimate may dominate Y later, so its growth must be accurate too.
        self._most_growth = min(
            (control.rtol / MOST_GROWTH**4 / rule.error_constant) ** (0.5 / rule.stages), MOST_GROWTH
        )
        self._states = [State(0.0, equation.Y0, frobenius(equation.Y0))]
        self.breakdown: Breakdown | None = None
        stops = sorted(times)
        try:
            for state in self._steps(equation.Y0, 0.0, stops):
                room = KEPT_BYTES / 2 if state.is_inner else KEPT_BYTES
                if state.t in stops or len(self._states) * state.Y.nbytes < room:
                    self._states.append(state)
        except BreakdownError as broken:
            self.breakdown = broken.breakdown
            return
        reached = {state.t: state.Y for state in self._states}
        self.Y = np.array([reached[t] for t in times])
        self.final_slope = equation.just_before(stops[-1]).slopes(reached[stops[-1]][None])[0]
        self._starts = [
            state
            for state in self._states
            if state.t in stops or (not state.is_inner and state.size <= frobenius(state.Y))
        ]

    def take_states(self) -> list[State]:
        """The states along the steps, as far as those came. They are large, so they are handed over once."""
        states, self._states = self._states, []
        return states

    def _steps(self, Y: np.ndarray, t: float, stops: list[float]) -> Iterator[State]:
        """Step from Y at t through the `stops`. Yields Y at each stop, after each step and at two of its nodes."""
        control, radau, breaks = self._control, self._radau, self.equation.breaks
        breaks = breaks[bisect.bisect_right(breaks, t) : bisect.bisect_left(breaks, stops[-1])]
        wanted, left = np.inf, control.most_steps + STEPS_PER_STOP * (len(breaks) + len(stops))
        ahead = State(t, Y, 0.0)  # the credible end of a rejected step
        last: tuple[float, np.ndarray] | None = None  # the step before, which predicts the next
        size = frobenius(Y)

        def scale(new: np.ndarray) -> float:
            return max(frobenius(new), THROUGH_ZERO * frobenius(Y), ahead.size if t < ahead.t else 0.0)

        for stop in sorted({*stops, *breaks}):
            rejections = 0
            while stop - t > SAME_TIME * stop:
                if (left := left - 1) < 0:
                    raise ConvergenceError(
                        f"the projected equation needs over {control.most_steps} time steps: it oscillates too fast, "
                        "or its noise is too stiff"
                    )
                h = self._length(t, stop, wanted, Y)
                if h < SHORTEST_STEP * t or h < SHORTEST_FIRST_STEP * stop:
                    raise BreakdownError(Failure.ESCAPES, t)
                guess = radau.tableau.continued(last[1], h / last[0]) if last and h <= MAX_FACTOR * last[0] else None
                attempt = radau.step(t, h, Y, guess, lambda error, new: control.excess(error, scale(new)))
                if attempt is None:
                    wanted, last = h * FAILURE_FACTOR, None
                    continue
                error_ratio = control.excess(attempt.error, scale(attempt.Y))
                # In a layer after a break the error falls far more slowly than its order promises.
                order = radau.tableau.stages + 1 if error_ratio <= 1 or (last and not rejections) else 2
                factor = step_factor(error_ratio, order)
                if not error_ratio <= 1:
                    reached = frobenius(attempt.Y)
                    if t >= ahead.t and frobenius(Y) < reached and frobenius(attempt.error) < CREDIBLE * reached:
                        ahead = State(t + h, attempt.Y, reached)
                    wanted, rejections = h * factor, rejections + 1
                    continue
                size = scale(attempt.Y)
                for node in INNER[radau.tableau.stages]:
                    inner = Y + attempt.Z[node]
                    yield State(t + h * radau.tableau.nodes[node], inner, scale(inner), True)
                wanted = max(h * factor, wanted if factor == MAX_FACTOR and wanted < np.inf else 0.0)
                t, Y, last, rejections = t + h, attempt.Y, (h, attempt.Z), 0
                if not size < OVERFLOW:
                    raise BreakdownError(Failure.OVERFLOWS, t)
                if stop - t > SAME_TIME * stop:
                    yield State(t, Y, size)
            t, last = stop, None if stop in breaks else last
            yield State(t, Y, size)

    def _length(self, t: float, stop: float, wanted: float, Y: np.ndarray) -> float:
        """The length of the next step, for which the closed loop is then frozen."""
        h = min(wanted, SPACINGS * self.equation.spacing((t + stop) / 2), stop - t)
        while True:
            h = (stop - t) / np.ceil((stop - t) / (STRETCH * h))
            rate = self._radau.freeze(t, h, Y)
            is_at_rest = not Y.any() and not self.equation.at(t + h * self._radau.tableau.nodes, t + h / 2).Q.any()
            if is_at_rest or not h * rate > STRETCH * self._most_growth:
                return h
            h = max(SAFETY * self._most_growth / rate, MIN_FACTOR * h)

    def _tidy(self, Y: np.ndarray) -> np.ndarray:
        """Y without a negative part that can only be an error of the steps."""
        if not self.equation.is_definite:
            return Y
        values, vectors = np.linalg.eigh(Y)
        wrong = values < -len(Y) * EPS * values[-1]
        return Y - (vectors[:, wrong] * values[wrong]) @ vectors[:, wrong].T

    def at(self, elapsed: float) -> np.ndarray:
        index = bisect.bisect_right(self._starts, elapsed * (1 + SAME_TIME), key=lambda state: state.t)
        start, Y, *_ = self._starts[max(index - 1, 0)]
        return self.advance(Y, start, max(elapsed, start))

    def advance(self, Y: np.ndarray, start: float, stop: float) -> np.ndarray:
        try:
            for state in self._steps(Y, start, [stop]):
                Y = state.Y
        except BreakdownError as broken:
            raise ConvergenceError(
                f"the projected solution {broken.breakdown.kind.value} between two outputs"
            ) from None
        return self._tidy(Y)
