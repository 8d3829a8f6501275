"""Times as users give them: a span, a number of intervals, a grid with rounding errors in it."""

from __future__ import annotations

import numbers
from collections.abc import Sized

import numpy as np
from numpy.typing import ArrayLike

from hpclr.errors import InputError
from hpclr.linalg.block import real_array
from hpclr.linalg.qr import EPS
from hpclr.methods.base import MOST_INTERVALS
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.parallel.team import Team

ROUNDING = 1e-12  # of a time that is the sum of many thousand steps
SHORTEST = 1e-6  # share of the span that is never taken for rounding, however far from 0 the span lies
ISOLATED = 1e6  # a gap that is this much shorter than the next is not part of a graded grid
TIME_BYTES, OUTPUT_BYTES = 24, 400  # at least, for a time's copies and for the objects of an empty output


def rounding(times: ArrayLike, t0: float, T: float) -> np.ndarray:
    """How far each of the times may lie from the one that was meant."""
    given = np.asarray(times)
    precision = max(ROUNDING, 4 * float(np.finfo(given.dtype).eps)) if given.dtype.kind == "f" else ROUNDING
    return np.minimum(precision * np.abs(given.astype(float)), SHORTEST * (T - t0))


def as_times(t: ArrayLike) -> np.ndarray:
    """One time or a list of them, in the precision that they came in. A list of one is that time, as first released."""
    checked = real_array(t, "t")
    if checked.size == 1:
        return np.reshape(t, ())
    if checked.ndim > 1:
        raise InputError(f"t has shape {np.shape(t)}, but must be a number or a list of numbers")
    return np.asarray(t)


def checked_span(span: ArrayLike) -> tuple[float, float]:
    try:
        t0, T = map(float, span)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(f"the span is {span!r}, but must be a pair of numbers (t₀, T)") from None
    if not -np.inf < t0 < T:
        raise InputError(f"the final time T is {T:g}, but must lie after the start, {t0:g}")
    return t0, T


def time_count(times: ArrayLike) -> int:
    """How many times are asked for, without making them."""
    if not isinstance(times, numbers.Integral):
        return len(times) if isinstance(times, Sized) and getattr(times, "shape", None) != () else 1
    if int(times) > MOST_INTERVALS:
        raise InputError(f"times is over {MOST_INTERVALS:.0e}, and so many cannot be told apart; ask for fewer")
    return int(times) + 1


def require_room_for_times(team: Team, times: ArrayLike, steps: int | None = None) -> None:
    """Collective. With fixed `steps`, the times that fall on one step share an output."""
    count = time_count(times)
    outputs = min(count, int(steps) + 1) if isinstance(steps, numbers.Integral) else count
    require_memory_on_each_rank(team, TIME_BYTES * count + OUTPUT_BYTES * outputs, f"a result at {count:,} times")


def output_times(span: ArrayLike, times: ArrayLike) -> tuple[float, float, np.ndarray]:
    """t₀, T and the ascending outputs, which hold both."""
    t0, T = checked_span(span)
    if np.inf == T:
        return t0, T, np.array([T])
    if isinstance(times, numbers.Integral):
        if (count := int(times)) < 1:
            raise InputError(f"times is {times}, but must be at least 1")
        return t0, T, np.linspace(t0, T, count + 1)
    return t0, T, _grid(t0, T, times)


def _grid(t0: float, T: float, times: ArrayLike) -> np.ndarray:
    refusal = InputError(f"times must be a whole number, or a list of ascending times within [{t0:g}, {T:g}]")
    try:
        given = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    if given.ndim != 1 or not len(given):
        raise refusal
    slack, scale = rounding(times, t0, T), max(abs(t0), abs(T))
    beyond = np.maximum(slack, rounding(scale, t0, T))
    if not ((t0 - beyond <= given) & (given <= T + beyond)).all() or (np.diff(given) < -slack[1:]).any():
        raise refusal
    inside = (t0 + slack < given) & (given < T - slack) & (np.diff(given, prepend=-np.inf) > slack)
    grid = np.unique([t0, *given[inside], T])
    # An end at 0 gives no scale: 0.1 + 0.2 − 0.3 means 0, but the first time of a logarithmic grid does not.
    for end, near, far in ((0, 1, 2), (-1, -2, -3)):
        if len(grid) > 2 and abs(grid[near] - grid[end]) <= min(
            4 * EPS * scale, abs(grid[far] - grid[near]) / ISOLATED
        ):
            grid = np.delete(grid, near)
    return grid
