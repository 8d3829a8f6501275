"""Bring the SST record and the currents onto one ocean."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import numpy as np

import hpclr
from ocean.currents import read_currents
from ocean.grid import Grid, Ocean, Region, Regridder
from ocean.record import Anomalies, read_record
from ocean.series import open_source
from ocean.synthetic import synthetic_sources


@dataclass(frozen=True)
class Inputs:
    """Fields are vectors over the ocean's cells. See `Record` for the anomalies."""

    ocean: Ocean
    u: np.ndarray
    v: np.ndarray
    past: Anomalies
    latest: Anomalies
    observed: Anomalies
    fitted_means: int
    synthetic: bool
    notes: dict[str, str]


def read_inputs(options: Namespace) -> Inputs:
    region, start, end = Region(*options.region), options.start, options.start + options.days
    synthetic = not options.sst
    if synthetic:
        sst, flow = synthetic_sources(start, end)
    else:
        sst, flow = ([open_source(path) for path in paths] for paths in (options.sst, options.currents))
    try:
        currents = read_currents(flow, region, start, end, options.observed_currents)
        grid = Grid.covering(region, options.resolution) if options.resolution else currents.grid.inside(region)
        record = read_record(sst, region, grid, start, end)
    finally:
        for source in (*sst, *flow):
            source.dataset.close()
    u, v = map(Regridder(currents.grid, grid), (currents.u, currents.v))
    wet = np.isfinite(u + v + record.past.values.sum(axis=0) + record.latest.values[0])
    if wet.sum() < 9:
        raise hpclr.InputError("the SST record and the currents share fewer than 9 ocean cells in the region")
    if (fastest := np.hypot(u, v)[wet].max()) > 10:
        raise hpclr.InputError(f"the currents reach {fastest:.0f} m/s; check their units and fill value")
    notes = {
        "sst_files": sst[0].name + (f" and {len(sst) - 1} more" if sst[1:] else ""),
        "current_files": flow[0].name + (f" and {len(flow) - 1} more" if flow[1:] else ""),
        "currents": currents.description,
        "anomaly_baseline": record.baseline,
    }
    anomalies = (part.at(wet) for part in record[:3])
    return Inputs(Ocean(grid, wet), u[wet], v[wet], *anomalies, record.fitted_means, synthetic, notes)
