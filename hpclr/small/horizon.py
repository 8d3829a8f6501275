"""A small Riccati equation over a finite horizon, exactly in time.

Flows over the lengths h, 2 h, 4 h, … (the rungs of a ladder) are composed to reach any time. While an unstable mode
grows unchecked, doubling would amplify rounding errors too much. Then Y first advances by the longest flow so far, that
flow is centred at the new Y, and doubling goes on, so the work stays logarithmic in the stiffness.

The argument `care` picks a strategy from `CARE`. A caller starts with 0, which alone uses the shortcuts of
`thin_flow.py` and `modal.py`, and tries the next ones while the estimated rounding error is too large.
"""

from __future__ import annotations

import bisect
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpclr.small.flow import TAYLOR_REACH, Flow, short_flow
from hpclr.small.gain_steps import equal_steps
from hpclr.small.matrices import EPS, OVERFLOW, frobenius, is_semidefinite
from hpclr.small.modal import solve_modal
from hpclr.small.riccati import Breakdown, BreakdownError, Failure, Rounding, SmallRiccati, SmallSolution
from hpclr.small.steps import SAME_TIME, halvings
from hpclr.small.thin_flow import Factors, ThinFlow, thin_short_flow


class Strategy(NamedTuple):
    most_amplification: float  # of rounding errors by a flow; rather than exceed it, the shorter flow is repeated
    most_repeats: int  # after so many, it is doubled all the same
    precision: type


# Plain doubling comes second: it is best where Y rises and then decays far below any centre.
CARE = tuple(
    Strategy(*limits, precision)
    for precision in (float, np.longdouble)
    for limits in ((1e6, 8), (np.inf, 0), (1e2, 32))
)
LARGEST_EXTENDED = 150  # extended precision has no BLAS, and takes minutes beyond this order
LADDER_BYTES = 1e9  # beyond this the short flows are dropped, and made again when needed
SAFE_MARGIN = 0.5  # a step that takes Y more than half way to an escape is halved
ESCAPE_PRECISION = 1e-9  # of the time of an escape
PROBES = 4  # random columns, which show the size of the transition matrix
LOOKS = 64  # where Y could escape and return within a step, the steps are no longer than the horizon over this


class _State(NamedTuple):
    t: float
    Y: np.ndarray
    transition: np.ndarray | None = None  # of the closed loop, since the start


class _Rung(NamedTuple):
    length: float
    flow: Flow | ThinFlow
    valid_from: float = 0.0  # the time at which it was centred: an earlier Y may be far below that centre, and cancel


class _Ladder:
    """The flows over `unit` times powers of two, built as they are needed, and the steps that they give."""

    def __init__(
        self, equation: SmallRiccati, unit: float, horizon: float, strategy: Strategy, factors: Factors | None
    ) -> None:
        self._equation, self._horizon, self._strategy, self._factors = equation, horizon, strategy, factors
        shortest = unit / 2.0 ** halvings(equation.rate * unit / TAYLOR_REACH)
        self._rungs = [_Rung(shortest, self._short_flow(shortest))]
        self._most_rungs = max(int(LADDER_BYTES / (3 * equation.H.nbytes)), 6)
        self._repeats = 0
        self.amplification = 1.0  # the largest of any flow that was used, and of the closed loop since the start
        # An escape is sure to show at the end of a step if G or Y moves one way only.
        is_monotone = not equation.may_escape or any(
            is_semidefinite(sign * equation.S) or (not equation.Y0.any() and is_semidefinite(sign * equation.Q))
            for sign in (1, -1)
        )
        self._may_return = not is_monotone
        pull = frobenius(equation.Y0) * frobenius(equation.P) if self._may_return else 0.0
        self._first_look = shortest / (1 + shortest * pull / SAFE_MARGIN)  # too short for Y0 to escape

    def _short_flow(self, length: float) -> Flow | ThinFlow:
        if self._factors:
            return thin_short_flow(self._equation.H, self._factors, length)
        return short_flow(self._equation, length)

    def advance(self, state: _State, stop: float) -> _State:
        t, Y, transition = state
        while (remaining := stop - t) > SAME_TIME * stop:
            longest = remaining + SAME_TIME * stop
            if self._may_return:
                longest = min(longest, max(min(t / 2, self._horizon / LOOKS), self._first_look))
            self._climb(t, Y, longest)
            length, flow = self.flow(t, longest, min(longest, remaining))
            while self._may_escape(flow, Y):
                if length < ESCAPE_PRECISION * t or length < 1e-300:
                    raise BreakdownError(Failure.ESCAPES, t)
                length, flow = self.flow(t, length / 2 * (1 + SAME_TIME), length / 2)
            t, (Y, step) = t + length, flow.apply(Y)
            if not np.abs(Y).max() < OVERFLOW:
                raise BreakdownError(Failure.OVERFLOWS, t)
            self.amplification = max(self.amplification, flow.amplification)
            if transition is not None:
                transition = step @ transition
                self.amplification = max(self.amplification, float(np.abs(transition).max()) ** 2)
        return _State(stop, Y, transition)

    def _may_escape(self, flow: Flow | ThinFlow, Y: np.ndarray | None) -> bool:
        """Whether a step from Y comes near an escape to infinity. Without Y: the second of two from the centre."""
        if isinstance(flow, ThinFlow) or not self._equation.may_escape:
            return False
        return not flow.margin(flow.centre + flow.Q if Y is None else Y) > SAFE_MARGIN

    def _climb(self, t: float, Y: np.ndarray, longest: float) -> None:
        """Add the rungs up to `longest`, as far as the strategy allows."""
        while 2 * (top := self._rungs[-1]).length <= longest and top.valid_from <= t:
            flow, valid_from = (top.flow.centred_at(Y), t) if self._repeats else top[1:]
            if self._may_escape(flow, None):
                self._repeats += 1
                return
            doubled = flow.doubled()
            is_accurate = doubled.is_linear or doubled.amplification <= self._strategy.most_amplification
            if not (is_accurate or self._repeats >= self._strategy.most_repeats):
                self._repeats += 1
                return
            self._rungs = [*self._rungs[1 - self._most_rungs :], _Rung(2 * top.length, doubled, valid_from)]
            self._repeats = 0

    def flow(self, t: float, longest: float, wanted: float) -> tuple[float, Flow | ThinFlow]:
        """The longest rung that fits or, below the ladder, a flow over the `wanted` time."""
        for length, flow, valid_from in reversed(self._rungs):
            if length <= longest and valid_from <= t:
                return length, flow
        wanted = min(wanted, self._rungs[0].length)
        count = halvings(self._equation.rate * wanted / TAYLOR_REACH)
        flow = self._short_flow(wanted / 2.0**count)
        for _ in range(count):
            flow = flow.doubled()
        return wanted, flow


class HorizonSolution(SmallSolution):
    """Y at the `times`. Those that differ by `unit` times a power of two are the cheapest to reach.

    With a seed in `blur`, factors of low rank get random errors as large as those of their truncation. The error
    estimates need that, since a truncation would come out the same for data that are only rounded differently.
    """

    def __init__(
        self, equation: SmallRiccati, times: np.ndarray, unit: float, care: int, blur: int | None = None
    ) -> None:
        self._posed, self._times, self._unit, self._care = equation, times, unit, care
        units = equation.balanced_units()
        precision = CARE[care].precision if len(units) <= LARGEST_EXTENDED else float
        self._balanced, self._scales = equation.in_units(units).in_precision(precision), np.outer(units, units)
        factors = None if care else Factors.of(self._balanced)
        factors, self._is_thin = factors.blurred(blur) if factors and blur is not None else factors, bool(factors)
        self._ladder = _Ladder(self._balanced, unit, times.max(), CARE[care], factors)
        # From zero the first slope is F Fᵀ, so the transition is needed only on F and on a few probes of its size.
        self._F = factors.F if factors and factors.F.size and not equation.Y0.any() else None
        state = _State(0.0, self._balanced.Y0, np.eye(len(units)) if self._F is None else _with_probes(self._F))
        self._known, self._transition_norms = {0.0: state.Y}, {0.0: 1.0}
        # Times that come after later ones are side trips, which would break the steps of the main sequence in pieces.
        for t in times:
            reached = self._ladder.advance(state if t >= state.t else _State(0.0, self._balanced.Y0), t)
            state = reached if t >= state.t else state
            self._known[t] = reached.Y
            self._transition_norms[t] = 1.0 if reached.transition is None else np.abs(reached.transition).max()
        self._transition = state.transition
        self._known_times = sorted(self._known)
        self.Y = np.array([self._known[t] * self._scales for t in times], dtype=float)
        if not np.abs(self.Y).max() < OVERFLOW:
            raise BreakdownError(Failure.OVERFLOWS, times.max())

    @functools.cached_property
    def final_slope(self) -> np.ndarray:
        if self._F is not None:
            return self._slope_from_start()
        before, last = self._known_times[-2:]
        Y = self._known[before]
        return self._carried_slope(Y, self._ladder.advance(_State(before, Y, np.eye(len(Y))), last).transition)

    def _slope_from_start(self) -> np.ndarray:
        if self._F is None or self._transition is None:
            return self._carried_slope(self._balanced.Y0, self._transition)
        moved = self._transition[:, :-PROBES] * np.abs(self._F).max()
        return moved @ moved.T * self._scales

    def _carried_slope(self, Y: np.ndarray, transition: np.ndarray | None) -> np.ndarray:
        """Y' after the `transition` from Y. It obeys the closed loop's Lyapunov equation, which has no cancellation."""
        assert transition is not None
        return np.asarray(transition @ self._balanced.slope(Y) @ transition.T * self._scales, dtype=float)

    @property
    def may_improve(self) -> bool:
        if self._is_thin or len(self._scales) <= LARGEST_EXTENDED:
            return True
        return self._ladder.amplification > CARE[-1].most_amplification and self._care + 1 < len(CARE) // 2

    def at(self, elapsed: float) -> np.ndarray:
        before = self._known_times[max(bisect.bisect_right(self._known_times, elapsed * (1 + SAME_TIME)) - 1, 0)]
        return self.advance(self._known[before] * self._scales, before, elapsed)

    def advance(self, Y: np.ndarray, start: float, stop: float) -> np.ndarray:
        return np.asarray(self._ladder.advance(_State(start, Y / self._scales), stop).Y * self._scales, dtype=float)

    def march(self, Y: np.ndarray, start: float, step: float, count: int) -> list[np.ndarray]:
        length, flow = self._ladder.flow(start, step * (1 + SAME_TIME), step)
        if abs(length - step) > SAME_TIME * step:
            return []
        states = equal_steps(flow.full() if isinstance(flow, ThinFlow) else flow, Y / self._scales, count)
        return [np.asarray(state * self._scales, dtype=float) for state in states]

    def error_bounds(self, rounding: Rounding) -> list[np.ndarray]:
        if rounding.sample:
            return []
        horizon, last = self._times.max(), int(np.argmax(self._times))
        relative = rounding.total * (1 + self._balanced.rate * horizon) * self._ladder.amplification
        start, signs = np.abs(self._balanced.Y0).max(), np.random.default_rng(0).choice([-1, 1], self._scales.shape)
        sizes = [np.abs(self._known[t]).max() + start * self._transition_norms[t] ** 2 for t in self._times]
        defect = np.zeros_like(self.Y)
        defect[last] = horizon * (self._slope_from_start() - self._posed.slope(self.Y[last]))
        return [np.multiply.outer(relative * np.array(sizes, dtype=float), signs * self._scales), defect]

    def errors(self, rounding: Rounding) -> Iterator[np.ndarray]:
        rounding = rounding._replace(entries=max(rounding.entries, EPS))  # or the flows would round as before
        for seed in range(3):
            other = self._posed.perturbed(rounding, seed, in_factors=self._is_thin and not rounding.sample)
            try:
                error = HorizonSolution(other, self._times, self._unit, self._care, seed).Y - self.Y
            except BreakdownError:
                error = np.full_like(self.Y, np.inf)
            yield error


def _with_probes(F: np.ndarray) -> np.ndarray:
    """F scaled to entries up to 1, and random columns whose image shows the largest entry of a matrix."""
    return np.hstack([F / np.abs(F).max(), np.random.default_rng(0).choice([-0.5, 0.5], (len(F), PROBES))])


def solve_horizon(equation: SmallRiccati, times: np.ndarray, unit: float, care: int = 0) -> SmallSolution | Breakdown:
    """Y at the `times`, which count from the start. `care` is an index into `CARE`."""
    try:
        return (None if care else solve_modal(equation, times)) or HorizonSolution(equation, times, unit, care)
    except BreakdownError as broken:
        return broken.breakdown
