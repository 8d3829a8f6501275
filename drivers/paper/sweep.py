"""Run methods over step counts, measure them against a reference, and lay the results out."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from mpi4py import MPI

import hpclr
from paper.problems import Problem, T, on_root, scaled_norm

ERROR_LABEL = r"error at $T$,  $\Vert X - X_\mathrm{ref}\Vert_F\,/\,d$"
STEP_LABEL = r"step size $\tau$"


class Measurement(NamedTuple):
    """All NaN for a run that hpclr stopped as unstable."""

    error: float = np.nan  # in the scaled norm
    symmetry: float = np.nan  # the two defects, relative to the reference
    definiteness: float = np.nan
    rank: float = np.nan
    seconds: float = np.nan  # of process CPU time, on the busiest rank


Sweep = Mapping[str, Mapping[int, Measurement]]  # by a curve's name, then by the number of steps


def defects(U: np.ndarray, S: np.ndarray, V: np.ndarray) -> tuple[float, float]:
    """‖Y − Yᵀ‖ and the distance from Y = U S Vᵀ to the nearest symmetric semidefinite matrix (Higham, 1988)."""
    Y, basis = U @ S @ V.T, np.linalg.qr(np.hstack([U, V]))[0]
    core = basis.T @ Y @ basis
    skew, negative = float(np.linalg.norm(Y - Y.T)), np.minimum(np.linalg.eigvalsh(core + core.T) / 2, 0)
    return skew, float(np.hypot(skew / 2, np.linalg.norm(negative)))


def measure(problem: Problem, reference: np.ndarray, **options: Any) -> Measurement:
    """Collective. One solve, with the `options` of `hpclr.solve`."""
    started = time.process_time()
    X = hpclr.solve(problem.equation(), (0, T), times=1, **options)[-1]
    seconds = MPI.COMM_WORLD.allreduce(time.process_time() - started, MPI.MAX)
    U, V = X.U.gather(), X.V.gather()

    def compare() -> Measurement:
        skew, indefinite = (defect / float(np.linalg.norm(reference)) for defect in defects(U, X.S, V))
        return Measurement(scaled_norm(U @ X.S @ V.T - reference), skew, indefinite, X.rank, seconds)

    return on_root(compare)


def by_steps(
    problem: Problem, reference: np.ndarray, kind: Any, steps: Iterable[int], **settings: Any
) -> dict[int, Measurement]:
    """Collective. The method `kind(steps=…, **settings)` for each number of steps."""
    results = {}
    for count in steps:
        try:
            results[count] = measure(problem, reference, method=kind(steps=count, **settings))
        except hpclr.ConvergenceError:
            results[count] = Measurement()
    return results


def by_rank(
    problem: Problem, reference: np.ndarray, kind: Any, ranks: Iterable[int], steps: Iterable[int], **settings: Any
) -> dict[str, dict[int, Measurement]]:
    """Collective. A splitting, by default as the paper's Algorithms 1 and 2 write it."""
    settings = {"variant": "symmetric"} | settings
    return {f"rank {rank}": by_steps(problem, reference, kind, steps, rank=rank, **settings) for rank in ranks}


def rows(sweep: Sweep, quantity: str) -> dict[str, dict[str, float]]:
    return {
        name: {f"{steps} steps": getattr(result, quantity) for steps, result in curve.items()}
        for name, curve in sweep.items()
    }


def orders(curve: Mapping[int, Measurement]) -> dict[str, float]:
    """The observed order between neighbouring step counts."""
    return {
        f"{few} to {many}": float(np.log(curve[few].error / curve[many].error) / np.log(many / few))
        for few, many in zip(curve, list(curve)[1:], strict=False)
    }


def _draw(axes: Any, sweep: Sweep, quantity: str, style: str, labelled: bool = True) -> None:
    colours = colormaps["viridis"](np.linspace(0.9, 0, len(sweep)))
    for (name, curve), colour in zip(sweep.items(), colours, strict=True):
        values = [getattr(result, quantity) or np.nan for result in curve.values()]  # a zero has no logarithm
        axes.loglog(T / np.array(list(curve)), values, style, color=colour, ms=4, label=name if labelled else None)


def error_panel(sweep: Sweep, title: str, order: int) -> Callable[[Any], None]:
    def draw(axes: Any) -> None:
        _draw(axes, sweep, "error", "o-")
        last = list(sweep.values())[-1]
        steps = np.array(list(last)[-3:])
        guide = last[steps[-1]].error / 2 * (steps[-1] / steps) ** order
        axes.loglog(T / steps, guide, "k--", lw=1, label=f"slope {order}")
        axes.set(xlabel=STEP_LABEL, ylabel=ERROR_LABEL, title=title)

    return draw


def defect_panel(sweep: Sweep) -> Callable[[Any], None]:
    def draw(axes: Any) -> None:
        _draw(axes, sweep, "symmetry", "o-")
        _draw(axes, sweep, "definiteness", "x:", labelled=False)
        axes.set(xlabel=STEP_LABEL, ylabel="relative defect", title="Symmetry (solid) and semidefiniteness (dotted)")

    return draw
