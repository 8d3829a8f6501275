"""Compare a forecast with what was observed later."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocean.forecast import Forecast
from ocean.inputs import Inputs


class Score(NamedTuple):
    """Area-weighted errors in K, the shares of the ocean inside the spread, and the Niño 3.4 index in K."""

    day: float
    rmse: float
    persistence_rmse: float
    climatology_rmse: float
    within_1_std: float
    within_2_std: float
    index: float
    index_std: float
    index_observed: float
    index_persistence: float


def at_day(days: np.ndarray, values: np.ndarray, day: float) -> np.ndarray:
    """Linear between outputs, and constant beyond them."""
    return np.array([np.interp(day, days, unit) for unit in np.eye(len(days))]) @ values


def scores(inputs: Inputs, forecast: Forecast) -> list[Score]:
    """Each observed period against the forecast for its middle. Persistence keeps the forecast's initial state."""
    result, initial, weights = [], inputs.latest.values[0], forecast.index_weights
    for day, observed in zip(inputs.observed.days, inputs.observed.values, strict=True):
        seen = np.isfinite(observed)
        if not seen.any():
            continue
        area = inputs.ocean.area[seen] / inputs.ocean.area[seen].sum()
        mean, std = (at_day(forecast.days, values, day) for values in (forecast.mean, forecast.std))
        errors = [np.sqrt(area @ (guess - observed)[seen] ** 2) for guess in (mean, initial, 0)]
        inside = [area @ (np.abs(mean - observed) <= width * std)[seen] for width in (1, 2)]
        index = [np.nan] * 4
        if weights is not None:
            box = weights > 0
            spread = at_day(forecast.days, forecast.index_std, day)
            index = [weights @ mean, spread, weights[box] @ observed[box], weights @ initial]
        result.append(Score(day, *map(float, (*errors, *inside, *index))))
    return result
