"""Anomalies of the SST record, split at the start date so that nothing later can shape the forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import hpclr
from ocean.dates import YEAR, first_day, label, month_of
from ocean.grid import Grid, Region, Regridder
from ocean.series import Series, Source

FEWEST_PERIODS = 6
STALEST = 62  # days from the end of the last sample to the start
COMPLETE = 0.8  # the share of a month that its samples must cover


class Period(NamedTuple):
    begin: float
    end: float
    samples: np.ndarray


@dataclass(frozen=True)
class Anomalies:
    """`values[k]`, in K, is the mean over `lengths[k]` days around `days[k]`."""

    days: np.ndarray
    lengths: np.ndarray
    values: np.ndarray

    def at(self, wet: np.ndarray) -> Anomalies:
        return Anomalies(self.days, self.lengths, self.values[:, wet])


class Record(NamedTuple):
    past: Anomalies
    latest: Anomalies  # the last sample before the start
    observed: Anomalies  # for verification only
    fitted_means: int  # how many means of the past were subtracted from it
    baseline: str


def _samples(series: Series) -> list[Period]:
    """Products date a mean by its beginning or its middle. Take the reading that ends later."""
    if 28 <= series.interval <= 31:
        months = month_of(series.days)
        begins, ends = first_day(months), first_day(months + 1)
    else:
        begins = np.floor(series.days) if series.interval == 1 else series.days
        ends = begins + series.interval
    return [Period(begin, end, np.array([k])) for k, (begin, end) in enumerate(zip(begins, ends, strict=True))]


def _months(samples: list[Period]) -> list[Period]:
    months = month_of(np.array([(sample.begin + sample.end) / 2 for sample in samples]))
    periods = []
    for month in np.unique(months):
        which = np.flatnonzero(months == month)
        begin, end = float(first_day(month)), float(first_day(month + 1))
        if sum(samples[k].end - samples[k].begin for k in which) >= COMPLETE * (end - begin):
            periods.append(Period(begin, end, which))
    return periods


def _less_climatology(fields: Anomalies, climatology: np.ndarray) -> Anomalies:
    """A month takes its own mean, and a shorter period one interpolated between mid-months."""
    months = month_of(fields.days)
    offsets = (fields.days - first_day(months)) / (first_day(months + 1) - first_day(months)) - 0.5
    values = fields.values.copy()
    for field, month, offset in zip(values, months, offsets, strict=True):
        field -= (1 - abs(offset)) * climatology[month % 12]
        field -= abs(offset) * climatology[(month + int(np.sign(offset))) % 12]
    return Anomalies(fields.days, fields.lengths, values)


def read_record(sources: Sequence[Source], region: Region, grid: Grid, start: float, end: float) -> Record:
    # OISST's own anomalies are against 1971-2000, which is the future for an earlier start.
    given = all("anom" in source.dataset for source in sources) and start >= first_day(12 * (2001 - 1970))
    series = Series(sources, "anom" if given else "sst", region, (-30, 30) if given else (-5, 325))
    if len(series.units) > 1:
        raise hpclr.InputError(f"the SST files have different units: {sorted(series.units)}")
    samples, regrid = _samples(series), Regridder(series.grid, grid)

    def read(periods: list[Period]) -> Anomalies:
        begins, ends = np.array([period[:2] for period in periods]).reshape(-1, 2).T
        maps = np.array([regrid(series.mean(period.samples)) for period in periods], dtype=float)
        return Anomalies((begins + ends) / 2, ends - begins, maps.reshape(-1, len(grid.lat), len(grid.lon)))

    earlier = [sample for sample in samples if sample.end <= start]
    if not earlier or earlier[-1].end < start - STALEST:
        raise hpclr.InputError(
            f"the SST record covers {series.extent}, with nothing in the {STALEST} days before {label(start)}"
        )
    monthly = not given or start - earlier[0].begin >= YEAR
    past = [period for period in (_months(earlier) if monthly else earlier) if period.end <= start]
    calendar = month_of(np.array([period.begin for period in past])) % 12
    if len(past) < FEWEST_PERIODS or (not given and np.bincount(calendar, minlength=12).min() < 2):
        need = f"{FEWEST_PERIODS} samples for the noise" if given else "two whole years for a climatology"
        raise hpclr.InputError(f"the SST record covers {series.extent}, but needs {need} before {label(start)}")
    later = [
        period
        for period in (_months(samples) if monthly else samples)
        if start <= (period.begin + period.end) / 2 <= end + (period.end - period.begin) / 10
    ]
    parts = [read(periods) for periods in (past, earlier[-1:], later)]
    if given:
        return Record(*parts, 0, "the product's own (variable anom)")
    climatology = np.array([parts[0].values[calendar == month].mean(axis=0) for month in range(12)])
    baseline = f"monthly means of {label(past[0].begin)} to {label(past[-1].end - 1)}"
    return Record(*(_less_climatology(part, climatology) for part in parts), 12, baseline)
