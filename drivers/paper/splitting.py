"""The study of Lie and Strang splitting that the Riccati and the stochastic example share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import hpclr
from paper.problems import Problem, scaled_norm
from paper.report import Report
from paper.sweep import by_rank, defect_panel, error_panel, orders, rows


def errors_and_defects(
    report: Report, problem: Problem, reference: np.ndarray, ranks: Sequence[int], steps: Sequence[int]
) -> None:
    """Collective."""
    observed, shares, size = {}, {}, scaled_norm(reference)
    for name, kind, order in (("Lie", hpclr.Lie, 1), ("Strang", hpclr.Strang, 2)):
        sweep, key = by_rank(problem, reference, kind, ranks, steps), name.lower()
        report.table(key, f"{name}: error in the scaled norm (the reference has {size:.4g})", rows(sweep, "error"))
        report.table(f"{key}_symmetry", f"{name}: defect in symmetry", rows(sweep, "symmetry"))
        report.table(f"{key}_definiteness", f"{name}: defect in semidefiniteness", rows(sweep, "definiteness"))
        title = f"{name} splitting, d = {len(reference)}"
        report.figure(key, error_panel(sweep, title, order), defect_panel(sweep))
        observed[name] = orders(sweep[f"rank {ranks[-1]}"])
        shares[name] = {
            rank: float(np.nanmax([max(run.symmetry, run.definiteness) * size / run.error for run in curve.values()]))
            for rank, curve in sweep.items()
        }
    report.table("orders", f"Observed order at rank {ranks[-1]}, between step counts", observed)
    report.table("defect_shares", "The largest defect as a share of the same run's relative error", shares)
