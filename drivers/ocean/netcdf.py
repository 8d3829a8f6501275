"""The forecast as NetCDF-4, by the CF conventions."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np
import xarray as xr

import hpclr
from ocean.dates import label
from ocean.forecast import Forecast
from ocean.inputs import Inputs
from ocean.model import Model


def _attributes(inputs: Inputs, model: Model, forecast: Forecast, options: Namespace) -> dict[str, object]:
    return {
        "Conventions": "CF-1.8",
        "title": "Forecast of sea surface temperature anomalies" + (" (synthetic ocean)" if inputs.synthetic else ""),
        "source": f"hpclr {hpclr.__version__}: linear advection with additive noise",
        **inputs.notes,
        "initial_state": f"the {inputs.latest.lengths[0]:g}-day mean around {label(inputs.latest.days[0])}",
        "ocean_cells": inputs.ocean.size,
        "advection_scheme": options.scheme,
        "damping_per_day": model.damping,
        "diffusivity_m2_per_s": options.diffusion,
        "noise_modes": model.F.shape[1],
        "noise_variance_kept": model.noise_kept,
        "method": f"projection, rtol {options.rtol:g}"
        if options.rtol
        else f"Strang, steps up to {options.step:g} days",
        "covariance_rank": forecast.rank,
        "variance_lost": forecast.variance_lost,
        "worst_std_error_K": forecast.worst_std_error,
        "seed": options.seed,
    }


def write_forecast(
    path: Path, inputs: Inputs, model: Model, forecast: Forecast, realisations: np.ndarray, options: Namespace
) -> None:
    ocean, maps = inputs.ocean, ("time", "lat", "lon")
    clock = {"units": f"days since {label(options.start)} 00:00:00", "calendar": "proleptic_gregorian"}
    coordinates = {
        "time": ("time", forecast.days - options.start, {"standard_name": "time", "axis": "T", **clock}),
        "lat": ("lat", ocean.grid.lat, {"standard_name": "latitude", "axis": "Y", "units": "degrees_north"}),
        "lon": ("lon", ocean.grid.lon, {"standard_name": "longitude", "axis": "X", "units": "degrees_east"}),
        "forecast_reference_time": ((), 0.0, {"standard_name": "forecast_reference_time", **clock}),
    }
    fields = {
        "mean": (maps, ocean.as_maps(forecast.mean), "expected sea surface temperature anomaly"),
        "std": (maps, ocean.as_maps(forecast.std), "standard deviation of the sea surface temperature anomaly"),
    }
    if len(realisations):
        fields["realisation"] = (("member", *maps), ocean.as_maps(realisations), "random path of the anomaly")
        numbers = np.arange(len(realisations), dtype=np.int32)
        coordinates["member"] = ("member", numbers, {"standard_name": "realization", "units": "1"})
    if (weights := forecast.index_weights) is not None:
        fields["nino34_mean"] = (("time",), forecast.mean @ weights, "expected Nino 3.4 index")
        fields["nino34_std"] = (("time",), forecast.index_std, "standard deviation of the Nino 3.4 index")
        if len(inputs.observed.days):
            index = inputs.observed.values[:, weights > 0] @ weights[weights > 0]
            fields["nino34_observed"] = (("observed_time",), index, "observed Nino 3.4 index")
            middles = inputs.observed.days - options.start
            coordinates["observed_time"] = ("observed_time", middles, {"long_name": "middle of the period", **clock})
    variables = {name: (dims, data, {"long_name": text, "units": "K"}) for name, (dims, data, text) in fields.items()}
    dataset = xr.Dataset(variables, coordinates, _attributes(inputs, model, forecast, options))
    encoding = {name: {"_FillValue": None} for name in coordinates} | {
        name: {"zlib": True, "complevel": 1} for name in fields
    }
    dataset.to_netcdf(path, format="NETCDF4", engine="netcdf4", encoding=encoding)
