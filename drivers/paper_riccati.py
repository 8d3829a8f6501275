"""Section 4.2 of the paper: the Riccati equation of a regulator for diffusion and advection."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg

import hpclr
from paper.problems import Problem, T, numerical_rank, on_root, regulator, scaled_norm
from paper.report import Report, run
from paper.splitting import errors_and_defects

TIMES = (0.001, 0.002, 0.005, *(k / 100 for k in range(1, 16)))
LISTED = (0.001, 0.01, 0.02, 0.05, 0.1, 0.15)
RTOL = 1e-10


def default_solver(problem: Problem) -> tuple[str, list[np.ndarray]]:
    """Collective. X at `TIMES`, under a name that says if hpclr does not vouch for it."""
    try:
        solution = hpclr.solve(problem.equation(), (0, TIMES[-1]), times=TIMES, rtol=RTOL)
    except hpclr.ConvergenceError as error:
        if error.solution is None:
            raise
        solution = error.solution
    return "hpclr" if solution.converged else "hpclr (not converged)", [X.toarray() for X in solution][1:]


def approach_to_steady_state(report: Report, problem: Problem) -> np.ndarray:
    """Collective. Returns the reference at T from X(0) = 0."""
    A, Q = problem.A.T.toarray(), problem.F @ problem.F.T
    steady = on_root(lambda: scipy.linalg.solve_continuous_are(A, problem.G, Q, np.eye(1)))
    distances, ranks, errors, references = {}, {}, {}, {}
    for start, Z in (("X(0) = 0", None), ("X(0) = I", np.eye(len(A)))):
        case = dataclasses.replace(problem, Z=Z)
        references[start] = on_root(lambda case=case: case.dopri5(TIMES))  # type: ignore[misc]
        solver, ours = default_solver(case)
        for name, states in ((f"DOPRI5, {start}", references[start]), (f"{solver}, {start}", ours)):
            distances[name] = [scaled_norm(X - steady) / scaled_norm(steady) for X in states]
            ranks[name] = [numerical_rank(X) for X in states]
        worst = max(scaled_norm(X - Y) / scaled_norm(Y) for X, Y in zip(ours, references[start], strict=True))
        errors[f"{solver}, {start}"] = {"largest relative error": worst}

    def listed(curves: dict[str, list[Any]]) -> dict[str, dict[str, Any]]:
        return {name: {f"t = {t}": curve[TIMES.index(t)] for t in LISTED} for name, curve in curves.items()}

    def panel(curves: dict[str, list[Any]], **settings: str) -> Any:
        def draw(axes: Any) -> None:
            for (name, curve), style in zip(curves.items(), ("C0-", "C0o", "C1-", "C1s"), strict=True):
                axes.plot(TIMES, curve, style, mfc="none", label=name)
            axes.set(xlabel="time $t$", yscale="log", **settings)

        return draw

    report.table("steady", "Relative distance from the algebraic solution", listed(distances))
    report.table("ranks", "Rank: eigenvalues above 1e-10 of the largest", listed(ranks))
    report.table("default", f"hpclr's default solver at rtol {RTOL}, against DOPRI5", errors)
    limit = hpclr.solve(problem.equation(), (0, np.inf), rtol=RTOL)[-1].toarray()
    row = {"relative difference": scaled_norm(limit - steady) / scaled_norm(steady), "rank": numerical_rank(limit)}
    report.table("algebraic", "hpclr's steady state against SciPy's dense one", {f"rtol {RTOL}": row})
    report.figure(
        "steady",
        panel(
            distances,
            ylabel=r"$\Vert X(t) - X_\infty\Vert_F\,/\,\Vert X_\infty\Vert_F$",
            title="Towards the steady state",
        ),
        panel(ranks, ylabel="eigenvalues above $10^{-10}$ of the largest", title=f"Rank over time, d = {len(A)}"),
    )
    return references["X(0) = 0"][TIMES.index(T)]


def experiment(arguments: Any, report: Report) -> None:
    """Collective."""
    n, ranks, steps = (6, (3, 20), (16, 32, 64)) if arguments.quick else (20, (5, 10, 20, 30), (16, 32, 128, 512, 2048))
    problem = regulator(n)
    errors_and_defects(report, problem, approach_to_steady_state(report, problem), ranks, steps)


if __name__ == "__main__":
    run("riccati", __doc__, experiment)
