"""Section 3.2 of the paper: Lie and Strang splitting on the Lyapunov equation of the heat equation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import hpclr
from paper.problems import Problem, heat, heat_closed_form, on_root, scaled_norm
from paper.report import Report, run
from paper.sweep import Sweep, by_rank, error_panel, orders, rows


class Sizes(NamedTuple):
    n: int
    fine_n: int
    table_ranks: tuple[int, ...]
    table_steps: tuple[int, ...]
    high_ranks: tuple[int, ...]
    strang_ranks: tuple[int, ...]
    strang_steps: tuple[int, ...]


FULL = Sizes(
    20, 60, (2, 4, 6, 8, 10, 12, 14), (2, 16, 128, 2048, 8192), (20, 40), (10, 20, 50), (8, 32, 128, 512, 2048)
)
QUICK = Sizes(5, 16, (2, 6), (2, 16, 64), (25,), (4, 25), (8, 32, 64))


def checked_reference(report: Report, problem: Problem) -> np.ndarray:
    """Collective. DOPRI5's X(T). It also vouches for the closed form, which replaces it on the fine grid."""
    reference, closed = on_root(lambda: (problem.dopri5()[0], heat_closed_form(problem)))
    size, difference = scaled_norm(reference), scaled_norm(reference - closed)
    row = {"scaled norm": size, "relative difference from the closed form": difference / size}
    report.table("reference", "The reference at T = 0.1", {"DOPRI5": row})
    if not difference < 1e-9 * size:
        raise ArithmeticError("DOPRI5 and the closed form disagree")
    return reference


def lie(report: Report, problem: Problem, reference: np.ndarray, sizes: Sizes) -> None:
    """Collective."""
    d, ranks = len(reference), sizes.table_ranks + sizes.high_ranks
    values = on_root(lambda: np.linalg.svd(reference, compute_uv=False))
    sweep = by_rank(problem, reference, hpclr.Lie, ranks, sizes.table_steps)
    errors = rows(sweep, "error")
    for rank in ranks:
        errors[f"rank {rank}"]["best at this rank"] = float(np.linalg.norm(values[rank:])) / d
    report.table("lie", f"Lie, d = {d}: error in the scaled norm", errors)
    report.table("lie_orders", "Lie: observed order", {f"rank {ranks[-1]}": orders(sweep[f"rank {ranks[-1]}"])})
    listed = {f"σ{index}": float(values[index - 1]) for index in (1, 5, 10, 20, 40, 60, 90) if index <= d}
    report.table("singular_values", "Singular values of the reference", {"X(T)": listed})

    def decay(axes: Any) -> None:
        axes.semilogy(np.arange(1, min(d, 90) + 1), values[:90], "o", ms=3)
        axes.set(xlabel="index", ylabel="singular value", title=f"Reference at T = 0.1, d = {d}")

    report.figure("lie", decay, error_panel(sweep, f"Lie splitting, d = {d}", 1))

    modified = {f"rank {rank}": sweep[f"rank {rank}"] for rank in sizes.table_ranks}
    general = by_rank(problem, reference, hpclr.Lie, sizes.table_ranks, sizes.table_steps, variant="general")
    report.table("symmetry", "Table 1. Algorithm 1: defect in symmetry", rows(modified, "symmetry"))
    report.table("general", "Table 2. The unmodified integrator: defect in symmetry", rows(general, "symmetry"))
    report.table("definiteness", "Table 3. Algorithm 1: defect in semidefiniteness", rows(modified, "definiteness"))


def strang(report: Report, cases: dict[str, tuple[Problem, np.ndarray]], sizes: Sizes) -> None:
    """Collective."""
    sweeps: dict[str, Sweep] = {}
    for key, (problem, reference) in cases.items():
        name = f"d = {len(reference)}"
        sweeps[name] = by_rank(problem, reference, hpclr.Strang, sizes.strang_ranks, sizes.strang_steps)
        title = f"Strang, {name}: error in the scaled norm (the reference has {scaled_norm(reference):.4g})"
        report.table(key, title, rows(sweeps[name], "error"))
    top = f"rank {sizes.strang_ranks[-1]}"
    observed = {name: orders(sweep[top]) for name, sweep in sweeps.items()}
    report.table("strang_orders", f"Strang: observed order at {top}, between step counts", observed)
    report.figure("strang", *(error_panel(sweep, f"Strang splitting, {name}", 2) for name, sweep in sweeps.items()))


def experiment(arguments: Any, report: Report) -> None:
    """Collective."""
    sizes = QUICK if arguments.quick else FULL
    problem, fine = heat(sizes.n, arguments.entries), heat(sizes.fine_n, arguments.entries)
    reference = checked_reference(report, problem)
    lie(report, problem, reference, sizes)
    cases = {"strang": (problem, reference), "strang_fine": (fine, on_root(lambda: heat_closed_form(fine)))}
    strang(report, cases, sizes)


if __name__ == "__main__":
    run("lyapunov", __doc__, experiment, random=True)
