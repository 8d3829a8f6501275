#!/usr/bin/env python3
"""Section 3.4 of the paper: the errors of Lie splitting at two ranks, and the order of Richardson extrapolation."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hpclr
from ocean.dates import label
from ocean.evolution import reference_covariances, solve_at_rank
from ocean.inputs import read_inputs
from ocean.model import Model, fit_model
from ocean.options import add_output, common_parser, parse
from ocean.parallel import exit_status, on_root, say
from ocean.report import describe
from ocean.results import Folder

WEEKS, STEPS_PER_WEEK = 3, 70
RICHARDSON_DAYS = 5


def error_table(model: Model, ranks: tuple[int, ...], weeks: int) -> None:
    equation = hpclr.Lyapunov(model.A, hpclr.LowRank(model.F))
    reference = list(reference_covariances(model, 7.0 * np.arange(weeks + 1)))
    say("Lie splitting with steps of 0.1 days. The error is the paper's: the Frobenius norm divided by d, in K².")
    say("weeks  rank  error     relative  best at this rank")
    for rank in ranks:
        method = hpclr.Lie(steps=STEPS_PER_WEEK * weeks, rank=rank, exponential=hpclr.Leja(), variant="symmetric")
        solution = solve_at_rank(equation, 7 * weeks, method=method, times=weeks)
        for week in range(1, weeks + 1):
            exact, size = reference[week - 1], len(model.F)
            error, best = solution[week].distance(exact), np.linalg.norm(exact.singular_values()[rank:])
            say(f"{week:5}  {rank:4}  {error / size:.2e}  {error / exact.norm():.2e}  {best / size:.2e}")


def richardson_errors(model: Model, sizes: np.ndarray) -> np.ndarray:
    equation, span, errors = hpclr.Lyapunov(model.A, hpclr.LowRank(model.F)), (0, RICHARDSON_DAYS), []
    [reference] = reference_covariances(model, np.array(span))
    say(f"Backward Euler with Richardson extrapolation, after {RICHARDSON_DAYS} days\nstep (days)  relative error")
    for size in sizes:
        method = hpclr.BackwardEuler(steps=round(RICHARDSON_DAYS / size), tol=1e-10, tolY=1e-12, extrapolate=True)
        errors.append(hpclr.solve(equation, span, method=method, times=1)[-1].distance(reference) / reference.norm())
        say(f"{size:<11g}  {errors[-1]:.2e}")
    return np.array(errors)


def draw_richardson(path: Path, title: str, sizes: np.ndarray, errors: np.ndarray) -> None:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(sizes, errors, "o-", label="backward Euler, K-PIK, Richardson")
    axes.loglog(sizes, 2 * errors[0] * (sizes / sizes[0]) ** 2, "k:", label="slope 2")
    axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
    axes.set_xticks([], minor=True)
    axes.set(title=title, xlabel="step (days)", ylabel=f"relative error of the covariance after {RICHARDSON_DAYS} days")
    axes.legend()
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = common_parser(__doc__, solver=False)
    parser.add_argument("--only", choices=("table", "richardson"), help="default: both")
    add_output(parser, "el-nino-paper")
    options = parse(parser)
    folder = Folder(options.output, ("richardson.png",), options.overwrite)
    if options.only != "table":
        on_root(folder.check)
    inputs = on_root(lambda: read_inputs(options))
    model = fit_model(inputs, options)
    say(describe(inputs, model))
    if options.only != "richardson":
        error_table(model, *(((4, 20), 1) if options.quick else ((10, 100), WEEKS)))
    if options.only != "table":
        sizes = 0.5 ** np.arange(2 if options.quick else 6)
        errors = richardson_errors(model, sizes)
        title = f"{'SYNTHETIC ocean' if inputs.synthetic else 'Ocean'} of {label(options.start)}, d = {len(model.F)}"
        on_root(lambda: folder.publish(lambda path: draw_richardson(path / "richardson.png", title, sizes, errors)))


if __name__ == "__main__":
    sys.exit(exit_status(main))
