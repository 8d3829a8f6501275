"""How much an error of a frequency response matters, for each purpose that a projection can have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.small.linear.balancing import ALL, Balanced, Band, size_of, within
from hpclr.small.linear.system import Linear, gains
from hpclr.small.matrices import EPS, UNDERFLOW

LEAST_SHARE = 1e4 * EPS  # of the largest gain: rounding leaves no smaller error
FAINT = 1e-6  # of the largest gain: a response below this is held to the same error as one of this size

Weights = tuple[np.ndarray, np.ndarray]


class Gauge(NamedTuple):
    """At each of the `frequencies`, an error Δ is as many tolerances as the largest ‖left Δ right‖ of the `weights`."""

    frequencies: np.ndarray
    weights: Sequence[Weights]

    def excess(self, errors: np.ndarray, where: slice | list[int] = slice(None)) -> np.ndarray:
        return np.max([gains(left[where] @ errors @ right[where]) for left, right in self.weights], axis=0)


Judge = Callable[[Linear], Gauge]  # from the latest projection


def scaled(frequencies: np.ndarray, allowed: np.ndarray, outputs: np.ndarray, inputs: np.ndarray) -> Gauge:
    """With one `allowed` error for each frequency, once the outputs and the inputs are multiplied by these factors."""
    left = np.diag(outputs) / np.maximum(allowed, UNDERFLOW)[:, None, None]
    return Gauge(frequencies, [(left, np.broadcast_to(np.diag(inputs), (len(left), len(inputs), len(inputs))))])


def _plain(system: Linear, frequencies: np.ndarray, allowed: np.ndarray) -> Gauge:
    terms = np.linalg.norm(system.C) * np.linalg.norm(system.B) / (np.abs(system.poles).max(initial=0) + frequencies + UNDERFLOW)
    return scaled(frequencies, np.maximum(allowed, EPS * terms), *map(np.ones, system.D.shape))


def for_response(frequencies: np.ndarray, rtol: float) -> Judge:
    """Relative to the gain at each frequency."""

    def judge(system: Linear) -> Gauge:
        sizes = np.nan_to_num(gains(system.response(frequencies)), posinf=0)
        largest = np.median(sizes) if system.is_undamped.any() else sizes.max()
        return _plain(system, frequencies, np.maximum(rtol * np.maximum(sizes, FAINT * largest), LEAST_SHARE * largest))

    return judge


def for_reduction(share: float, band: Band, order: int | None) -> Judge:
    """A `share` of the largest gain or, for a given `order`, of the last Hankel value that it keeps."""

    def judge(system: Linear) -> Gauge:
        frequencies, size = within(system.frequencies, band), size_of(system, band)
        own = system.gains if band == ALL else gains(system.response(frequencies))
        relative = share
        if order is not None:
            values = Balanced.of(system.parted(system.is_lasting)[1].system).values
            kept = order - int(system.is_lasting.sum())
            relative *= min((values[kept - 1] if 0 < kept <= len(values) else 0.0 if kept > 0 else size) / (size or 1), 1)
        return _plain(system, frequencies, max(relative, LEAST_SHARE) * np.maximum(np.nan_to_num(own, posinf=0), size))

    return judge
