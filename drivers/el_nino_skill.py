#!/usr/bin/env python3
"""Score forecasts from a row of start dates against persistence, climatology and their own spread."""

from __future__ import annotations

import copy
import sys
from argparse import Namespace
from collections import defaultdict

import numpy as np

import hpclr
from ocean.dates import first_day, label, month_of
from ocean.forecast import make_forecast
from ocean.inputs import read_inputs
from ocean.model import fit_model
from ocean.options import at_least, common_parser, parse
from ocean.parallel import exit_status, on_root, say
from ocean.skill import Score, scores

HEADER = """\
                ocean: RMSE (K)                     within         Niño 3.4: RMSE (K)     within
months  cases   forecast  persistence  climatology  1 std  2 std   forecast  persistence  1 std  2 std"""


def score_from(start: float, options: Namespace) -> list[Score]:
    options = copy.copy(options)
    options.start = start
    inputs = on_root(lambda: read_inputs(options))
    model = fit_model(inputs, options)
    damping = f", damping {1 / model.damping:.0f} days" if model.damping else ""
    say(f"{label(start)}{' (SYNTHETIC ocean)' * inputs.synthetic}{damping}; currents: {inputs.notes['currents']}")
    return scores(inputs, make_forecast(inputs, model, options))


def pooled_row(name: str, cases: list[Score]) -> str:
    def rms(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(values**2)))

    s = Score(*np.array(cases).T)
    miss = np.abs(s.index - s.index_observed)
    within = [np.mean(np.heaviside(width * s.index_std - miss, 1)) for width in (1, 2)]  # NaN without an index
    return (
        f"{name:>6}  {len(cases):5}   {rms(s.rmse):8.2f}  {rms(s.persistence_rmse):11.2f}  "
        f"{rms(s.climatology_rmse):11.2f}  {s.within_1_std.mean():5.0%}  {s.within_2_std.mean():5.0%}   "
        f"{rms(miss):8.2f}  {rms(s.index_persistence - s.index_observed):11.2f}  {within[0]:5.0%}  {within[1]:5.0%}"
    )


def main() -> None:
    parser = common_parser(__doc__)
    parser.add_argument("--starts", type=at_least(1, int), default=2, metavar="N", help="default: %(default)s")
    parser.add_argument("--every", type=at_least(1, int), default=3, metavar="MONTHS", help="default: %(default)s")
    options = parse(parser)
    first = month_of(options.start)
    by_lead = defaultdict(list)
    for month in first + options.every * np.arange(options.starts):
        start = min(first_day(month) + options.start - first_day(first), first_day(month + 1) - 1)
        for score in score_from(float(start), options):
            by_lead[int(month_of(score.day) - month)].append(score)
    if not by_lead:
        raise hpclr.InputError("the SST record has no observations in any of the forecast periods")
    rows = [pooled_row(str(lead), by_lead[lead]) for lead in sorted(by_lead)]
    say("\n".join([HEADER, *rows, pooled_row("all", sum(by_lead.values(), []))]))


if __name__ == "__main__":
    sys.exit(exit_status(main))
