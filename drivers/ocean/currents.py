"""The steady current field that a forecast uses."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import hpclr
from ocean.dates import label
from ocean.grid import Grid, Region
from ocean.series import Series, Source

RECENT_DAYS = 90
FASTEST = 900  # in the file's units: above any current in cm/s, below OSCAR's fill value


class Currents(NamedTuple):
    grid: Grid
    u: np.ndarray  # eastwards, in m/s
    v: np.ndarray
    description: str


def _to_metres_per_second(units: set[str]) -> float:
    forms = [re.fullmatch(r"(c|centi)?m(?:et(?:er|re)s?)? ?(?:(?:/|per) ?s(?:ec(?:ond)?)?|s\^?-1)", u) for u in units]
    if not all(forms) or len({bool(form[1]) for form in forms}) > 1:
        raise hpclr.InputError(f"the currents have the units {sorted(units)}, but need all m/s or all cm/s")
    return 0.01 if forms[0][1] else 1.0


def read_currents(sources: Sequence[Source], region: Region, start: float, end: float, observed: bool) -> Currents:
    """The mean over the days before `start` or, with `observed`, over the forecast period itself."""
    u, v = (Series(sources, name, region, (-FASTEST, FASTEST)) for name in "uv")
    scale = _to_metres_per_second(u.units | v.units)
    if observed:
        chosen = (u.days >= start - u.interval / 2) & (u.days <= end + u.interval / 2)
        if u.days[0] > start + u.interval or u.days[-1] < end - u.interval or not chosen.any():
            raise hpclr.InputError(f"the currents cover {u.extent}, not the period {label(start)} to {label(end)}")
    else:
        # A sample is a mean around its date, and all of that must lie in the past.
        chosen = (u.days >= start - RECENT_DAYS) & (u.days < start) & (u.days + u.interval / 2 <= start)
        if not chosen.any():
            raise hpclr.InputError(
                f"the currents cover {u.extent}, with nothing in the {RECENT_DAYS} days before {label(start)}; "
                "change --start, or use --observed-currents if they cover the forecast period"
            )
    which = np.flatnonzero(chosen)
    description = f"mean of {len(which)} field(s), {label(u.days[which[0]])} to {label(u.days[which[-1]])}"
    if observed:
        description += "; observed during the forecast period, so this is a hindcast"
    return Currents(u.grid, scale * u.mean(which), scale * v.mean(which), description)
