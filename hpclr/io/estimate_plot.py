"""The picture of an estimate: whether the model fits the data, and the state at the end."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpclr.io.figures import finish, largest, new_figure, plain_text
from hpclr.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND = 1.96  # standard deviations, for 95%


def draw_estimate(estimate: Estimate) -> Figure:
    figure, (course, histogram, state) = new_figure(3)
    white, names = estimate.innovations, estimate.settings.get("sensors")
    shown, remark = largest(np.nansum(white**2, axis=0), "sensor")
    course.axhspan(-BAND, BAND, color="0.9", label="95% should be here")
    for k in shown:
        course.plot(estimate.t, white[:, k], ".", ms=3, label=plain_text(names[k]) if names else f"y{k + 1}")
    course.set(title=f"Normalised innovations{remark}", xlabel="time t")
    seen, x = white[np.isfinite(white)], np.linspace(-4, 4, 161)
    histogram.hist(seen, bins=int(np.clip(np.sqrt(seen.size), 5, 60)), density=bool(seen.size), label="found")
    histogram.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "k", label="if the model is right")
    histogram.set(title="Their distribution")
    mean = estimate.mean_at(-1)
    indices = np.unique(np.linspace(0, len(mean) - 1, 2000).astype(int))
    spread = BAND * np.sqrt(estimate.variance_at(-1)[indices])
    state.fill_between(indices, mean[indices] - spread, mean[indices] + spread, alpha=0.3, lw=0, label="95% band")
    state.plot(indices, mean[indices], lw=0.8, label="mean")
    state.set(title=f"The state at t = {estimate.t[-1]:g}", xlabel="index")
    for axes in (course, histogram, state):
        finish(axes)
    return figure
