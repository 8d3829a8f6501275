#!/usr/bin/env python3
"""Check the forecast's variance against a Monte Carlo ensemble. Exits with status 3 if they disagree."""

from __future__ import annotations

import sys
from collections import deque

import numpy as np
import scipy.stats

import hpclr
from ocean.evolution import departures
from ocean.forecast import make_forecast, model_times
from ocean.inputs import read_inputs
from ocean.model import fit_model
from ocean.options import at_least, common_parser, parse
from ocean.parallel import exit_status, on_root, say
from ocean.report import describe

BATCH = 100
FALSE_ALARM = 1e-3  # the chance that a test rejects a right variance


def main() -> None:
    parser = common_parser(__doc__)
    parser.add_argument("--members", type=at_least(30, int), default=2000, help="default: %(default)s")
    parser.add_argument("--seed", type=at_least(0, int), default=0)
    options = parse(parser)
    inputs = on_root(lambda: read_inputs(options))
    model = fit_model(inputs, options)
    say(describe(inputs, model))
    forecast, times, count = make_forecast(inputs, model, options), model_times(inputs, options), options.members

    area, weights = inputs.ocean.area, forecast.index_weights
    sampled, area_means, indices = np.zeros(len(area)), [], []
    for first in range(0, count, BATCH):
        members = range(first, min(first + BATCH, count))
        # Half the solver's step, so that the two do not share their error in time.
        [final] = deque(departures(model, times, options.step / 2, members, options.seed), maxlen=1)
        sampled += (final**2).sum(axis=0) / count
        area_means += list(final**2 @ area)
        indices += [] if weights is None else list((final @ weights) ** 2)

    variance = forecast.std[-1] ** 2
    rows = [("area mean", area @ variance, area_means)]
    rows += [("Niño 3.4", forecast.index_std[-1] ** 2, indices)] if indices else []
    say(f"variance on the last day (K²)\n{'':10}  rank {forecast.rank:<4} {count} members ± standard error")
    agrees = True
    for name, computed, squares in rows:
        error = scipy.stats.sem(squares)
        say(f"{name:10}  {computed:.4f}    {np.mean(squares):.4f} ± {error:.4f}")
        agrees &= abs(computed - np.mean(squares)) <= scipy.stats.norm.isf(FALSE_ALARM / 2) * error

    def inside(level: float) -> np.ndarray:
        low, high = np.array(scipy.stats.chi2.interval(level, count)) / count
        return (low * variance <= sampled + 1e-12) & (sampled - 1e-12 <= high * variance)

    outliers = np.sum(~inside(1 - FALSE_ALARM / len(area)))
    say(f"cells inside their 95% sampling interval: {inside(0.95).mean():.1%}")
    say(f"cells outside the {1 - FALSE_ALARM:.1%} interval for all cells at once: {outliers}")
    if outliers or not agrees:
        raise hpclr.ConvergenceError("the variance and the ensemble differ by more than the sampling error")


if __name__ == "__main__":
    sys.exit(exit_status(main))
