"""What the drivers print."""

from __future__ import annotations

import math
import resource
import sys

from ocean.dates import label
from ocean.inputs import Inputs
from ocean.model import Model
from ocean.parallel import WORLD
from ocean.skill import Score


def describe(inputs: Inputs, model: Model) -> str:
    grid = inputs.ocean.grid
    return "\n".join(
        [
            f"{'SYNTHETIC ocean' if inputs.synthetic else 'ocean'}: {inputs.ocean.size} cells on a "
            f"{len(grid.lat)} × {len(grid.lon)} grid",
            f"currents: {inputs.notes['currents']}",
            f"anomalies: against {inputs.notes['anomaly_baseline']}",
            f"initial state: the {inputs.latest.lengths[0]:g}-day mean around {label(inputs.latest.days[0])}",
            f"noise: {model.F.shape[1]} modes with {model.noise_kept:.1%} of the estimated variance",
            f"damping: {f'{1 / model.damping:.0f} days' if model.damping else 'none'}",
        ]
    )


def score_table(scores: list[Score]) -> str:
    if not scores:
        return "no observations in the forecast period, so no verification"
    lines = [
        "            RMSE (K)                            ocean within    Niño 3.4 (K)",
        "date        forecast  persistence  climatology  1 std  2 std    forecast      observed",
    ]
    lines += [
        f"{label(s.day)}  {s.rmse:8.2f}  {s.persistence_rmse:11.2f}  {s.climatology_rmse:11.2f}  "
        f"{s.within_1_std:5.0%}  {s.within_2_std:5.0%}"
        + ("" if math.isnan(s.index) else f"    {s.index:+.2f} ± {s.index_std:.2f}  {s.index_observed:+8.2f}")
        for s in scores
    ]
    return "\n".join(lines)


def peak_memory() -> str:
    """Collective."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"peak memory: {WORLD.allreduce(peak) / 1e9:.2f} GB, summed over {WORLD.size} rank(s)"
