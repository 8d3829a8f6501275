"""A made-up Indo-Pacific in the layout of the real products, for runs without files."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ocean.dates import first_day, month_of
from ocean.series import Source

YEARS_BEFORE = 6
PATTERNS = 12


def synthetic_sources(start: float, end: float) -> tuple[list[Source], list[Source]]:
    """A monthly SST record with an equatorial oscillation and red noise, and steady zonal jets."""
    lat, lon = np.arange(-30.0, 31, 2), np.arange(30.0, 291, 2)
    x, y = np.meshgrid(lon, lat)
    land = (np.hypot((x - 134) / 20, (y + 24) / 11) < 1) | (x > 282 - 0.9 * np.maximum(y, 0)) | (x < 38 + 0.3 * y)

    def bump(east: float, north: float, length: float, width: float) -> np.ndarray:
        return np.exp(-(((x - east) / length) ** 2) - ((y - north) / width) ** 2)

    def source(name: str, days: np.ndarray, units: str, **fields: np.ndarray) -> list[Source]:
        variables = {
            key: (("time", "lat", "lon"), np.where(land, np.nan, maps), {"units": units})
            for key, maps in fields.items()
        }
        time = ("time", days, {"units": "days since 1970-01-01"})
        return [Source(name, xr.Dataset(variables, {"time": time, "lat": lat, "lon": lon}))]

    random = np.random.default_rng(0)
    patterns = np.array([bump(random.uniform(50, 270), random.uniform(-25, 25), 35, 12) for _ in range(PATTERNS)])
    months = np.arange(month_of(start) - 12 * YEARS_BEFORE, month_of(end) + 1)
    amplitudes, sst = np.zeros(PATTERNS), []
    for count, month in enumerate(months):
        amplitudes = 0.8 * amplitudes + 0.3 * random.standard_normal(PATTERNS)
        seasons = 29 - (y / 11) ** 2 + y / 12 * np.sin(2 * np.pi * (month - 4) / 12)
        oscillation = 1.6 * np.cos(2 * np.pi * (count - 12 * YEARS_BEFORE - 4) / 44) * bump(230, 0, 45, 8)
        sst.append(seasons + oscillation + np.tensordot(amplitudes, patterns, 1))

    days = np.arange(start - 30, end + 15, 15)
    steady = np.ones((len(days), 1, 1))
    u = steady * (0.25 * bump(200, 7, 120, 3) - 0.35 * bump(200, -1, 120, 6) - 0.15 * bump(200, 15, 120, 5))
    v = steady * (0.015 * y * bump(200, 0, 120, 8))
    return (
        source("synthetic SST", first_day(months), "degC", sst=np.array(sst)),
        source("synthetic currents", days, "m/s", u=u, v=v),
    )
