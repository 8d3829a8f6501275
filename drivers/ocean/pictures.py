"""Maps of a forecast, and its Niño 3.4 index."""

from __future__ import annotations

from pathlib import Path

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ocean.dates import date_of, label
from ocean.forecast import Forecast
from ocean.grid import NINO34
from ocean.inputs import Inputs

HISTORY_SHOWN = 370  # days


def heading(inputs: Inputs, start: float, hindcast: bool) -> str:
    kind = "Hindcast with observed currents" if hindcast else "Forecast"
    return f"{kind} from {label(start)}" + (" (SYNTHETIC ocean, not real data)" if inputs.synthetic else "")


def _longitude(degrees: float, position: int) -> str:
    degrees = (degrees + 180) % 360 - 180
    return f"{abs(degrees):g}°{'' if degrees in (0, -180) else 'E' if degrees > 0 else 'W'}"


def _latitude(degrees: float, position: int) -> str:
    return f"{abs(degrees):g}°{'N' if degrees > 0 else 'S' if degrees else ''}"


def draw_maps(path: Path, title: str, inputs: Inputs, forecast: Forecast, realisations: np.ndarray) -> None:
    ocean, end = inputs.ocean, label(forecast.days[-1])

    def period(day: float, length: float) -> str:
        return f"{length:g}-day mean around {label(day)}"

    anomalies = {
        f"Initial state: {period(inputs.latest.days[0], inputs.latest.lengths[0])}": inputs.latest.values[0],
        f"Mean, {end}": forecast.mean[-1],
    }
    if len(inputs.observed.days):
        when = period(inputs.observed.days[-1], inputs.observed.lengths[-1])
        anomalies[f"{'Synthetic record' if inputs.synthetic else 'Observed'}: {when}"] = inputs.observed.values[-1]
    if len(realisations):
        anomalies[f"One realisation, {end}"] = realisations[0, -1]
    limit = max(np.ceil(2 * np.nanpercentile(np.abs(list(anomalies.values())), 99.5)) / 2, 0.5)
    panels = [(name, field, "RdBu_r", -limit, limit, "SST anomaly (K)") for name, field in anomalies.items()]
    panels.append((f"Standard deviation, {end}", forecast.std[-1], "viridis", 0, None, "Spread (K)"))

    height = float(np.clip(7.6 * np.ptp(ocean.grid.lat) / np.ptp(ocean.grid.lon), 1.2, 3)) + 0.65
    figure = Figure(figsize=(9.5, height * len(panels) + 0.3), layout="constrained")
    figure.suptitle(title)
    for axes, (name, field, colours, low, high, unit) in zip(figure.subplots(len(panels)), panels, strict=True):
        mesh = axes.pcolormesh(
            ocean.grid.lon, ocean.grid.lat, ocean.as_maps(field), cmap=colours, vmin=low, vmax=high, shading="nearest"
        )
        figure.colorbar(mesh, label=unit, extend="both" if low else "neither", pad=0.015, aspect=12)
        axes.set(facecolor="0.55", aspect="equal")
        axes.set_title(name, fontsize=10, loc="left")
        axes.xaxis.set_major_formatter(_longitude)
        axes.yaxis.set_major_formatter(_latitude)
        if forecast.index_weights is not None:
            west = ocean.grid.lon[0] + (NINO34.west + 5 - ocean.grid.lon[0]) % 360 - 5
            size = NINO34.east - NINO34.west, NINO34.north - NINO34.south
            axes.add_patch(Rectangle((west, NINO34.south), *size, fill=False, linewidth=0.8))
    figure.savefig(path, dpi=130)


def draw_index(path: Path, title: str, inputs: Inputs, forecast: Forecast, realisations: np.ndarray) -> None:
    weights, dates = forecast.index_weights, date_of(forecast.days)
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes, mean = figure.subplots(), forecast.mean @ weights
    for width, alpha in ((2, 0.13), (1, 0.25)):
        low, high = mean - width * forecast.index_std, mean + width * forecast.index_std
        axes.fill_between(dates, low, high, color="C0", alpha=alpha, linewidth=0, label=f"±{width} std")
    for number, path_index in enumerate(realisations[:10] @ weights):
        axes.plot(dates, path_index, color="C0", linewidth=0.6, label=None if number else "realisations")
    axes.plot(dates, mean, color="C0", linewidth=2.5, label="mean")
    axes.plot(dates[[0, -1]], [inputs.latest.values[0] @ weights] * 2, "--", color="C1", label="persistence")
    record = "synthetic record" if inputs.synthetic else "observed"
    for part, name, fill in ((inputs.past, "before the start", "k"), (inputs.observed, "later", "w")):
        if (shown := part.days > forecast.days[0] - HISTORY_SHOWN).any():
            index = part.values[shown][:, weights > 0] @ weights[weights > 0]
            axes.plot(date_of(part.days[shown]), index, "ko-", mfc=fill, linewidth=1, label=f"{record}, {name}")
    axes.axhline(0, color="0.5", linewidth=0.6)
    axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set(title=title, ylabel="Niño 3.4 SST anomaly (K)", xlabel=f"Baseline: {inputs.notes['anomaly_baseline']}")
    axes.legend(fontsize=9)
    figure.savefig(path, dpi=130)
