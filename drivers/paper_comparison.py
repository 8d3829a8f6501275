"""Section 3.3 of the paper: the splitting against backward Euler with K-PIK, and both against hpclr's default."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

import hpclr
from paper.problems import Problem, T, dense_backward_euler, heat, on_root, scaled_norm
from paper.report import Report, run
from paper.sweep import ERROR_LABEL, STEP_LABEL, Measurement, Sweep, by_rank, by_steps, measure, orders, rows

CUTS = (1e-2, 1e-8, 1e-12)
SINGLE_PRECISION = 2.0**-24  # the paper's tolerance for the exponential
TWIN, RICHARDSON, DEFAULT = "dense lyap", "Richardson, tolY 1e-08", "hpclr's default"
COLOURS = {"K-PIK": "C0", "dense": "k", "Richardson": "C4", "Lie": "C1", "Strang": "C3", "hpclr's": "C2"}


class Sizes(NamedTuple):
    n: int
    steps: tuple[int, ...]
    richardson_steps: tuple[int, ...]
    ranks: tuple[int, ...]
    digits: tuple[int, ...]


FULL = Sizes(20, (4, 16, 64, 256, 1024), (4, 16, 64, 256), (10, 20, 40), (2, 4, 6, 8, 10))
QUICK = Sizes(5, (8, 16, 32), (8, 16), (6, 25), (4, 8))


def dense_twin(problem: Problem, reference: np.ndarray, steps: int) -> Measurement:
    """The rank is counted as K-PIK's is at the smallest tolY."""
    X = dense_backward_euler(problem, steps)
    return Measurement(scaled_norm(X - reference), rank=int(np.sum(np.linalg.eigvalsh(X) >= CUTS[-1])))


def panel(sweep: Sweep, x: str, y: str, title: str) -> Any:
    """A colour for each method, and a marker for each of its settings."""
    labels = {"step": STEP_LABEL, "error": ERROR_LABEL, "rank": "rank at $T$", "seconds": "process CPU time (s)"}

    def draw(axes: Any) -> None:
        families = [name.split()[0].rstrip(",") for name in sweep]
        for index, (name, curve) in enumerate(sweep.items()):
            style = (
                "k+:" if name == TWIN else COLOURS[families[index]] + "os^v"[families[:index].count(families[index])]
            )
            across = T / np.array(list(curve)) if x == "step" else [getattr(run, x) for run in curve.values()]
            up = [getattr(run, y) for run in curve.values()]
            axes.plot(across, up, style if name == TWIN else style + "-", mfc="none", lw=1, label=name)
        axes.set(xscale="log", yscale="linear" if y == "rank" else "log")
        axes.set(xlabel=labels[x], ylabel=labels[y], title=title)

    return draw


def experiment(arguments: Any, report: Report) -> None:
    """Collective."""
    sizes = QUICK if arguments.quick else FULL
    problem = heat(sizes.n, arguments.entries)
    reference = on_root(problem.dopri5)[0]
    for method in (None, hpclr.BackwardEuler(steps=1), hpclr.Lie(steps=1, rank=2)):
        measure(problem, reference, method=method)  # so that no timing includes an import

    euler = functools.partial(by_steps, problem, reference, hpclr.BackwardEuler, tol=1e-12)
    kpik = {f"K-PIK, tolY {tolY:.0e}": euler(sizes.steps, tolY=tolY) for tolY in CUTS}
    twin = {TWIN: on_root(lambda: {steps: dense_twin(problem, reference, steps) for steps in sizes.steps})}
    # The paper's tol is far below the error of the steps. A fair race also lets the rival work less.
    rivals = kpik | {"K-PIK, tolY 1e-04, tol 1e-08": euler(sizes.steps, tolY=1e-4, tol=1e-8)}
    rivals |= {RICHARDSON: euler(sizes.richardson_steps, tolY=1e-8, extrapolate=True)}
    leja = hpclr.Leja(tolerance=SINGLE_PRECISION)
    for name, kind, ranks in (("Lie", hpclr.Lie, sizes.ranks), ("Strang", hpclr.Strang, sizes.ranks[-1:])):
        sweep = by_rank(problem, reference, kind, ranks, sizes.steps, exponential=leja)
        rivals |= {f"{name}, {rank}": curve for rank, curve in sweep.items()}
    default = {digits: measure(problem, reference, rtol=10.0**-digits) for digits in sizes.digits}

    title = f"Error in the scaled norm, d = {len(reference)} (the reference has {scaled_norm(reference):.4g})"
    report.table("errors", title, rows(twin | rivals, "error"))
    report.table("ranks", "Rank at T", rows(twin | kpik, "rank"))
    observed = {name: orders(curve) for name, curve in rivals.items()}
    report.table("orders", "Observed order, between step counts", observed)
    report.table("seconds", "Seconds of CPU time (wall time would count other jobs)", rows(rivals, "seconds"))
    listed = {
        f"rtol 1e-{digits}": {"error": result.error, "rank": result.rank, "seconds": result.seconds}
        for digits, result in default.items()
    }
    report.table("default", "hpclr's default solver", listed)
    solvers = "Backward Euler: K-PIK and a dense solver"
    report.figure("kpik", *(panel(kpik | twin, "step", quantity, solvers) for quantity in ("error", "rank")))
    report.figure(
        "work",
        panel(rivals, "step", "error", f"Error by step size, d = {len(reference)}"),
        panel(rivals | {DEFAULT: default}, "error", "seconds", "Time for an error"),
    )


if __name__ == "__main__":
    run("comparison", __doc__, experiment, random=True)
