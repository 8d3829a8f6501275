"""The times at which functions that a user gave jump or have a kink. No polynomial and no step may reach across one."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.task import Task
from hpclr.equations.terms import Noise
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import random_block
from hpclr.small.matrices import EPS
from hpclr.small.piecewise import Demands, Fitter
from hpclr.small.steps import GENERIC

LOOKS = 100  # test times over the span; a pulse that is shorter than their distance can go unseen
TIGHTEST = 10 * ROUNDING  # a tighter relative tolerance would follow the rounding errors of the values
MARGIN = 256 * EPS  # of the largest time: a break that was searched for lies nearer than this to the true one
POLE_GROWTH = 8.0  # at a hundredth of the distance; |t|^(−1/2), whose square has no integral, grows by 10
NEARNESS = np.array([1e4, 1e2, 1])  # those distances, in margins


def latest(task: Task) -> float:
    """The largest |t| of the task, which sets the rounding error of its times."""
    return float(max(abs(task.start), abs(task.times[-1])))


def inside(times: np.ndarray, start: float, stop: float, latest: float) -> np.ndarray:
    """The times, kept so far from both ends that a function which jumps there is taken from the right side."""
    margin = min(MARGIN * latest, (stop - start) / 4)
    return np.clip(times, start + margin, stop - margin)


def edges_of(start: float, stop: float, breaks: Iterable[float], latest: float) -> list[float]:
    """The two ends and the breaks between them, ascending, and without those that differ only by rounding."""
    edges, margin = [start], MARGIN * latest / 2
    for t in sorted(breaks):
        if edges[-1] + margin < t < stop - margin:
            edges.append(t)
    return [*edges, stop]


def looks(task: Task) -> np.ndarray:
    return task.start + task.span * (np.arange(LOOKS) + GENERIC) / LOOKS


def breaks_of(function: Callable[[float], np.ndarray], task: Task, name: str) -> list[float]:
    """Collective. The jumps and kinks of a function with few entries, and perhaps some times at which it is smooth."""
    demands = Demands(lambda length: max(task.accuracy.of_data, TIGHTEST), looks(task), np.zeros(0), 0.0)
    fit = Fitter(function, demands, task.form.team.agree, name).fit([task.start, *task.jumps, task.times[-1]])
    return list(fit.edges[1:-1])


def has_pole(function: Callable[[float], np.ndarray], t: float, task: Task) -> bool:
    """Whether the function grows without bound towards t, from either side, far beyond its size elsewhere."""
    for side in (-1, 1):
        times = t + side * MARGIN * latest(task) * NEARNESS
        if task.start < times[0] < task.times[-1]:
            sizes = np.array([np.abs(function(s)).max() for s in times])
            if (sizes[1:] > POLE_GROWTH * sizes[:-1]).all():
                return sizes[-1] > POLE_GROWTH * max(np.abs(function(s)).max() for s in looks(task))
    return False


def coefficient_breaks(task: Task) -> list[float]:
    """Collective. The jumps and kinks of a regulator's or a filter's matrices, with those that the user named."""
    breaks = set(task.coefficient_jumps)
    for function in _sketches(task):
        with contextlib.suppress(ConvergenceError):  # so rough that short steps are the cheaper way
            breaks.update(breaks_of(function, task, "a coefficient"))
    return sorted(breaks)


def _sketches(task: Task) -> Iterator[Callable[[float], np.ndarray]]:
    """For each coefficient that varies, a few random combinations of its entries as a function of time."""
    form, probe = task.form, random_block(task.form.left.layout, 2, seed=32)
    for pencil in [*([] if form.left.constant else [form.left.pencil]), *form.functions(Noise)]:
        if not pencil.constant:
            yield lambda t, pencil=pencil: (probe.T @ (pencil(t).A @ probe)).ravel()  # type: ignore[misc]
    if form.feedback and not (weights := form.feedback.weights).constant:
        yield lambda t: (probe.T @ weights(t).B).ravel()
        yield lambda t: (probe.T @ (weights(t).Q @ probe)).ravel()
        yield lambda t: weights(t).R_inverse.ravel()
        if weights(task.start).S is not None:
            yield lambda t: (probe.T @ weights(t).S).ravel()  # type: ignore[operator]
