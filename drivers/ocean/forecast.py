"""A forecast: the mean and spread of the anomalies, and of the Niño 3.4 index."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import numpy as np

import hpclr
from ocean.dates import label
from ocean.evolution import covariances, full_variances, means
from ocean.grid import NINO34
from ocean.inputs import Inputs
from ocean.model import Model
from ocean.parallel import warn

OUTPUT_EVERY = 7  # days
BLOW_UP = 3  # times the bound that exact transport obeys
TOLERATED_LOSS = 0.05


@dataclass(frozen=True)
class Forecast:
    """Arrays run over `days` and then over cells, in K. The index is None if the ocean lacks its box."""

    days: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    index_weights: np.ndarray | None
    index_std: np.ndarray | None
    rank: int
    variance_lost: float  # to the rank and the steps, as a share of the area mean at the end
    worst_std_error: float  # at any cell and time, from the same causes


def model_times(inputs: Inputs, options: Namespace) -> np.ndarray:
    """The middle of the last observation, which lies before the start, and then the output times."""
    leads = np.append(np.arange(0, options.days, OUTPUT_EVERY), options.days)
    return np.append(inputs.latest.days, options.start + leads)


def _require_bounded(what: str, values: np.ndarray, bound: float, day: float) -> np.ndarray:
    if not (peak := np.abs(values).max()) <= BLOW_UP * bound:
        raise hpclr.ConvergenceError(
            f"the forecast blew up: by {label(day)} its {what} reaches {peak:.3g} K, and transport cannot exceed "
            f"{bound:.3g} K; use --scheme upwind, or add --diffusion"
        )
    return values


def make_forecast(inputs: Inputs, model: Model, options: Namespace) -> Forecast:
    """Collective."""
    times, initial = model_times(inputs, options), inputs.latest.values[0]
    days, weights = times[1:], inputs.ocean.box_weights(NINO34)
    mean = [
        _require_bounded("mean", state, np.abs(initial).max(), day)
        for day, state in zip(days, means(model, initial, times), strict=True)
    ]
    strongest = np.linalg.norm(model.F, axis=1).max()
    full_std = [
        _require_bounded("spread", np.sqrt(variance), strongest * np.sqrt(day - times[0]), day)
        for day, variance in zip(days, full_variances(model, times, options.step), strict=True)
    ]
    std, index_variance = [], []
    for X in covariances(model, times, options.rank, options.step, options.rtol):
        std.append(np.sqrt(np.maximum(X.diagonal(), 0)))
        if weights is not None:
            index_variance.append(max(weights @ (X @ weights), 0))

    area = inputs.ocean.area
    lost = float(1 - area @ std[-1] ** 2 / (area @ full_std[-1] ** 2))
    worst = float(max(np.abs(ours - full).max() for ours, full in zip(std, full_std, strict=True)))
    if not np.isfinite(lost + worst):
        raise hpclr.ConvergenceError("the covariance is not finite")
    if abs(lost) > TOLERATED_LOSS:
        remedy = "lower --rtol" if options.rtol else "raise --rank or shorten --step"
        warn(f"the computed variance is off by {-lost:+.0%}; {remedy}")
    index_std = None if weights is None else np.sqrt(index_variance)
    return Forecast(days, np.array(mean), np.array(std), weights, index_std, X.rank, lost, worst)
