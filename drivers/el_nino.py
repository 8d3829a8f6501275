#!/usr/bin/env python3
"""Forecast sea surface temperature anomalies and their uncertainty from an SST record and ocean currents."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

from ocean import netcdf, pictures, report
from ocean.evolution import departures
from ocean.forecast import make_forecast, model_times
from ocean.inputs import read_inputs
from ocean.model import fit_model
from ocean.options import add_output, at_least, common_parser, parse
from ocean.parallel import exit_status, on_root, say
from ocean.results import Folder
from ocean.skill import scores


def main() -> None:
    parser = common_parser(__doc__)
    parser.add_argument("--realisations", type=at_least(0, int), default=3, metavar="N", help="default: %(default)s")
    parser.add_argument("--seed", type=at_least(0, int), default=0, help="of the realisations (default: %(default)s)")
    add_output(parser, "el-nino")
    options = parse(parser)
    folder = Folder(options.output, ("maps.png", "nino34.png", "forecast.nc"), options.overwrite)
    on_root(folder.check)

    inputs = on_root(lambda: read_inputs(options))
    model = fit_model(inputs, options)
    say(report.describe(inputs, model))
    forecast = make_forecast(inputs, model, options)
    say(
        f"covariance: rank {forecast.rank} loses {forecast.variance_lost:.2%} of the final variance; "
        f"std is off by at most {forecast.worst_std_error:.2g} K"
    )
    realisations = np.empty((options.realisations, *forecast.mean.shape), dtype=np.float32)
    if members := range(options.realisations):
        for k, paths in enumerate(departures(model, model_times(inputs, options), options.step, members, options.seed)):
            realisations[:, k] = forecast.mean[k] + paths

    def write(scratch: Path) -> None:
        title = pictures.heading(inputs, options.start, options.observed_currents)
        netcdf.write_forecast(scratch / "forecast.nc", inputs, model, forecast, realisations, options)
        pictures.draw_maps(scratch / "maps.png", title, inputs, forecast, realisations)
        if forecast.index_weights is not None:
            pictures.draw_index(scratch / "nino34.png", title, inputs, forecast, realisations)

    on_root(lambda: folder.publish(write))
    say(report.score_table(scores(inputs, forecast)))
    if forecast.index_weights is None:
        say("the ocean does not cover the Niño 3.4 box, so there is no index")
    say(f"{report.peak_memory()}\nwrote {Path(options.output) / 'forecast.nc'} and its pictures")


if __name__ == "__main__":
    sys.exit(exit_status(main))
