"""One variable of a NetCDF product, over one file or many, read a map at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import netCDF4
import numpy as np
import xarray as xr

import hpclr
from ocean.dates import day_of, label
from ocean.grid import ROUNDING, Grid, Region, spacing

MARGIN = 4.0  # degrees that are read beyond the region, for regridding at its edge


class Source(NamedTuple):
    name: str
    dataset: xr.Dataset


def open_source(path: str) -> Source:
    if "://" in path:
        raise hpclr.InputError(f"{path} is an address; download the file first")
    try:
        # Times are decoded here, because OSCAR's Julian calendar and NumPy's dates do not mix.
        return Source(path, xr.open_dataset(path, engine="netcdf4", decode_times=False, cache=False))
    except (OSError, ValueError) as error:
        raise hpclr.InputError(f"cannot read {path} as NetCDF: {getattr(error, 'strerror', None) or error}") from error


def _coordinate(source: Source, *names: str) -> xr.DataArray:
    for name in names:
        if name in source.dataset.variables and source.dataset[name].ndim == 1:
            return source.dataset[name]
    raise hpclr.InputError(f"{source.name} has no one-dimensional coordinate called {' or '.join(names)}")


def _days(source: Source) -> list[float]:
    time = _coordinate(source, "time")
    try:
        stamps = netCDF4.num2date(time.values, time.attrs["units"], time.attrs.get("calendar", "standard"))
        return [day_of(stamp.strftime("%Y-%m-%dT%H:%M:%S")) for stamp in stamps]
    except (KeyError, ValueError, TypeError, AttributeError, OverflowError) as error:
        raise hpclr.InputError(f"the times of {source.name} cannot be read as dates ({error!r})") from error


def _window(name: str, axis: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates near [low, high], ascending, and where the file has them."""
    order = np.argsort(axis, kind="stable")
    order = order[np.diff(axis[order], prepend=-np.inf) > ROUNDING]
    order = order[(axis[order] >= low - MARGIN) & (axis[order] <= high + MARGIN)]
    values = axis[order]
    if len(values) < 2:
        raise hpclr.InputError(f"{name} does not cover the region")
    if np.abs(np.diff(values) / spacing(values) - 1).max() > 0.05:
        raise hpclr.InputError(f"{name} is not on a regular latitude-longitude grid within the region")
    return values, order


class Series:
    """Maps on `grid` at the ascending `days`. Values outside `plausible` are undeclared fill values."""

    def __init__(
        self, sources: Sequence[Source], variable: str, region: Region, plausible: tuple[float, float]
    ) -> None:
        self._plausible, first = plausible, sources[0]
        lat, lon = (axis.values.astype(float) for axis in self._axes(first))
        cut = (region.west + region.east) / 2 - 180
        lat_values, self._rows = _window(first.name, lat, region.south, region.north)
        lon_values, self._columns = _window(first.name, cut + (lon - cut) % 360, region.west, region.east)
        self.grid = Grid(lat_values, lon_values)

        samples = []
        for source in sources:
            if not all(map(np.array_equal, self._axes(source), self._axes(first))):
                raise hpclr.InputError(f"{source.name} and {first.name} have different grids")
            maps = self._maps(source, variable)
            samples += [(day, source.name, maps, index) for index, day in enumerate(_days(source))]
        if not samples:
            raise hpclr.InputError(f"{first.name} holds no times")
        self._samples = sorted(samples, key=lambda sample: sample[0])
        self.days = np.array([sample[0] for sample in self._samples])
        self.units = {str(source.dataset[variable].attrs.get("units", "")) for source in sources}
        if len(repeated := self.days[1:][np.diff(self.days) == 0]):
            raise hpclr.InputError(f"{variable} is given twice for {label(repeated[0])}")

    @staticmethod
    def _axes(source: Source) -> tuple[xr.DataArray, xr.DataArray]:
        return _coordinate(source, "lat", "latitude"), _coordinate(source, "lon", "longitude")

    def _maps(self, source: Source, variable: str) -> xr.Variable:
        if variable not in source.dataset:
            held = ", ".join(map(str, source.dataset.data_vars))
            raise hpclr.InputError(f"{source.name} has no variable {variable}; it has {held}")
        maps = source.dataset[variable].variable
        wanted = [axis.dims[0] for axis in (_coordinate(source, "time"), *self._axes(source))]
        others = [dim for dim in maps.dims if dim not in wanted]
        if maps.ndim - len(others) != 3 or any(maps.sizes[dim] != 1 for dim in others):
            raise hpclr.InputError(
                f"{variable} in {source.name} has dimensions {dict(maps.sizes)}, "
                "but needs time, latitude, longitude and at most one level"
            )
        return maps.isel(dict.fromkeys(others, 0)).transpose(*wanted)

    @property
    def interval(self) -> float:
        """The usual number of days between samples; 0 for a single one."""
        return float(np.median(np.diff(self.days))) if len(self.days) > 1 else 0.0

    @property
    def extent(self) -> str:
        return f"{label(self.days[0])} to {label(self.days[-1])}"

    def mean(self, which: Sequence[int] | np.ndarray) -> np.ndarray:
        """The mean of some samples; NaN where all of them are missing."""
        total, count = np.zeros((2, len(self._rows), len(self._columns)))
        top, bottom = self._rows.min(), self._rows.max() + 1
        for _, name, maps, index in (self._samples[number] for number in which):
            try:
                field = maps[index, top:bottom].values[np.ix_(self._rows - top, self._columns)].astype(float)
            except (OSError, RuntimeError, ValueError) as error:
                raise hpclr.InputError(f"{name} is damaged: {error}") from error
            known = (field >= self._plausible[0]) & (field <= self._plausible[1])
            total += np.where(known, field, 0)
            count += known
        return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
