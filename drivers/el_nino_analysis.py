#!/usr/bin/env python3
"""Reconstruct the tropical Pacific's SST anomalies from a few sites, month by month, and forecast from that.

The model is fitted to the months before --start, and scored on the later ones, in the cells that have no site.
"""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import scipy.optimize

import hpclr
from ocean.dates import YEAR, label
from ocean.grid import NINO34, Ocean
from ocean.inputs import Inputs, read_inputs
from ocean.options import at_least, common_parser, parse
from ocean.parallel import exit_status, on_root, say
from ocean.transport import transport

MONTH, LEAD = YEAR / 12, 6  # in days; the months of the forecast


class Noise(NamedTuple):
    """A Matérn field, whose `size` is relative to each cell's past spread. Lengths are in degrees."""

    size: float = 1.0
    zonal: float = 30.0
    meridional: float = 10.0
    sensor: float = 0.05  # the standard deviation of a measurement, in K

    def covariance(self, inputs: Inputs) -> np.ndarray:
        lon, lat, spread = inputs.ocean.lon, inputs.ocean.lat, self.size * inputs.past.values.std(axis=0)
        r = np.sqrt(3) * np.hypot((lon - lon[:, None]) / self.zonal, (lat - lat[:, None]) / self.meridional)
        return np.outer(spread, spread) * (1 + r) * np.exp(-r)


def scattered(ocean: Ocean, count: int) -> np.ndarray:
    """Cells, each as far as can be from those before it."""
    distances, sites = np.full(ocean.size, np.inf), [ocean.size // 2]
    while len(sites) < count:
        distances = np.minimum(distances, np.hypot(ocean.lon - ocean.lon[sites[-1]], ocean.lat - ocean.lat[sites[-1]]))
        sites.append(int(distances.argmax()))
    return np.sort(sites)


def filtered(inputs: Inputs, sites: np.ndarray, t: np.ndarray, y: np.ndarray, parameters: np.ndarray) -> hpclr.Estimate:
    """The `parameters` are the time of decay in days, the diffusivity in m²/s, and those of the `Noise`."""
    (decay, diffusion), noise, identity = parameters[:2], Noise(*parameters[2:]), np.eye(inputs.ocean.size)
    A, X0 = (
        transport(inputs.ocean, inputs.u, inputs.v, "upwind", diffusion) - identity / decay,
        noise.covariance(inputs),
    )
    return hpclr.assimilate(np.asarray(A), C=identity[sites], t=t, y=y, Q=2 / decay * X0, R=noise.sensor**2, X0=X0)


def interpolated(
    inputs: Inputs, sites: np.ndarray, y: np.ndarray, noise: Noise
) -> tuple[np.ndarray, np.ndarray, float]:
    """Optimal interpolation of each month alone: the means, the variance and the log-likelihood."""
    P = noise.covariance(inputs)
    S = P[np.ix_(sites, sites)] + noise.sensor**2 * np.eye(len(sites))
    gain, misfit = np.linalg.solve(S, P[sites]), np.sum(y.T * np.linalg.solve(S, y.T))
    likelihood = -(misfit + len(y) * np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return y @ gain, np.diag(P) - np.sum(gain * P[sites], axis=0), likelihood


def fitted(log_likelihood, guess: np.ndarray, values: int, iterations: int) -> np.ndarray:
    """The likeliest parameters within a factor of 100 from the guess."""
    found = scipy.optimize.minimize(
        lambda logs: -log_likelihood(guess * np.exp(logs)) / values,
        np.zeros(len(guess)),
        method="L-BFGS-B",
        bounds=[(-np.log(100), np.log(100))] * len(guess),
        options={"eps": 1e-4, "ftol": 1e-4, "maxiter": iterations},
    )
    return guess * np.exp(found.x)


def draw(path: str, ocean: Ocean, sites: np.ndarray, maps: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure, largest = Figure(figsize=(8, 6), layout="constrained"), np.abs(next(iter(maps.values()))).max()
    for axes, (title, values) in zip(figure.subplots(len(maps)), maps.items(), strict=True):
        colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if values.min() < 0 else {"vmin": 0}
        figure.colorbar(axes.pcolormesh(ocean.grid.lon, ocean.grid.lat, ocean.as_maps(values), **colours), label="K")
        axes.plot(ocean.lon[sites], ocean.lat[sites], "k.", ms=3)
        axes.set(title=title, aspect="equal")
    figure.savefig(path, dpi=100)


def analyse(options: Namespace) -> None:
    inputs = on_root(lambda: read_inputs(options))
    ocean, count, months = inputs.ocean, len(inputs.past.days), (inputs.past, inputs.observed)
    if len(inputs.observed.days) <= LEAD or np.median(inputs.past.lengths) < 28 or options.sites >= ocean.size:
        raise hpclr.InputError(
            f"this needs monthly means, over {LEAD} of them after the start, and more cells than sites"
        )
    days, truth = np.concatenate([part.days for part in months]), np.vstack([part.values for part in months])
    t, sites = MONTH * np.round((days - days[0]) / MONTH), scattered(ocean, options.sites)
    y, past, later = truth[:, sites], slice(count), slice(count, None)
    say(f"{'SYNTHETIC ocean; ' * inputs.synthetic}{ocean.size} cells, {len(sites)} sites; fitted to {count} months")

    fit = {"values": y[past].size, "iterations": options.iterations}
    alone = Noise(*fitted(lambda p: interpolated(inputs, sites, y[past], Noise(*p))[2], np.array(Noise()), **fit))
    best = fitted(lambda p: filtered(inputs, sites, t[past], y[past], p).log_likelihood, np.r_[100, 1e4, alone], **fit)
    say("decay {:.0f} days, diffusivity {:.0f} m²/s; noise {:.2f}, {:.0f}° by {:.0f}°; sensors {:.3f} K".format(*best))

    estimate, weights = filtered(inputs, sites, t, y, best), np.where(np.isin(range(ocean.size), sites), 0, ocean.area)
    rivals = {
        "filter": (estimate.mean[later], estimate.variance[later]),
        "interpolation": interpolated(inputs, sites, y[later], alone)[:2],
        "climatology": (0, inputs.past.values.var(axis=0)),
    }
    errors = {}
    for name, (mean, variance) in rivals.items():
        squares = (mean - truth[later]) ** 2
        errors[name], inside = (np.mean(M @ weights) / weights.sum() for M in (squares, squares < 1.96**2 * variance))
        say(f"{name:<14} RMSE {errors[name] ** 0.5:.3f} K, {inside:.0%} within the 95% band")
    say(f"best over the {len(t) - count} later months: {min(errors, key=errors.__getitem__)}")

    if (box := ocean.box_weights(NINO34)) is not None:
        forecast = filtered(inputs, sites, t, np.vstack([y[:-LEAD], np.nan * y[-LEAD:]]), best)
        for k in range(-LEAD - 1, 0):
            spread = np.sqrt(box @ forecast[k].toarray() @ box)
            found = f"{box @ forecast.mean_at(k):+.2f} ± {spread:.2f} K, observed {box @ truth[k]:+.2f} K"
            say(f"Niño 3.4, {label(days[k])[:7]}, {'forecast' if k >= -LEAD else 'analysis'} {found}")
    if options.output:
        title = f"{'SYNTHETIC ocean' if inputs.synthetic else 'Observed'}, {label(days[count])[:7]}"
        maps = {title: truth[count], "From the sites": estimate.mean[count]}
        maps["Its standard deviation"] = np.sqrt(estimate.variance[count])
        on_root(lambda: draw(options.output, ocean, sites, maps))


def main() -> None:
    parser = common_parser(__doc__, solver=False)
    parser.set_defaults(start="2016-01-01", days=1700, region=(132, 280, -16, 16), resolution=4.0)
    parser.add_argument("--sites", type=at_least(1, int), default=70, metavar="N", help="default: %(default)s")
    parser.add_argument("--iterations", type=at_least(1, int), default=30, metavar="N", help="the most for each fit")
    parser.add_argument("-o", "--output", metavar="PICTURE", help="maps of the first month after the start")
    analyse(parse(parser))


if __name__ == "__main__":
    sys.exit(exit_status(main))
