"""The pictures of docs/gallery.md, and a table of the paper's splitting methods on the same three equations.

python drivers/gallery.py [--out docs/figures] [--quick]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hpclr
from bench.fields import AllenCahn, FokkerPlanck, Plate

RTOL = 1e-4


def draw(path: Path, fields: dict[str, np.ndarray], extent: Sequence[float], colours: str, limit: float = 0.0) -> None:
    """A row of fields with the first index along x. They share the range ±`limit`, if that is given."""
    figure = Figure(figsize=(3.1 * len(fields), 2.7), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
        scale = {"vmin": -limit, "vmax": limit} if limit else {}
        figure.colorbar(axes.imshow(field.T, colours, origin="lower", extent=extent, **scale), ax=axes, shrink=0.8)
        axes.set_title(title, fontsize=10)
    figure.savefig(path, dpi=80)


def snapshots(problem: AllenCahn | FokkerPlanck, times: Sequence[float]) -> dict[str, np.ndarray]:
    solution = hpclr.solve(problem.equation, problem.span, rtol=RTOL)
    return {f"t = {t:g}, rank {X.rank}": X.toarray() for t, X in zip(times, solution(times), strict=True)}


def statistics(problem: Plate) -> dict[str, np.ndarray]:
    X = hpclr.solve(problem.equation, problem.span, rtol=RTOL)[-1]
    samples = X.toarray().reshape(problem.n, problem.n, -1)
    return {"one sample": samples[..., 0], "mean": samples.mean(axis=2), "standard deviation": samples.std(axis=2)}


def compare(name: str, problem: AllenCahn | FokkerPlanck | Plate, steps: int) -> None:
    exact, cells = hpclr.solve(problem.equation, problem.span, rtol=1e-7, times=1)[-1], []
    for method in (None, hpclr.Lie(steps=steps), hpclr.Strang(steps=steps)):
        start = time.perf_counter()
        X = hpclr.solve(problem.equation, problem.span, rtol=RTOL, times=1, method=method)[-1]
        cells.append(f"{time.perf_counter() - start:.1f} s, {X.distance(exact) / exact.norm():.0e}")
    print(f"| {name} | {X.shape[0]} × {X.shape[1]} | {cells[0]} | {steps} | {cells[1]} | {cells[2]} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    n, folder = 32 if arguments.quick else 512, arguments.out
    draw(folder / "allen-cahn.png", snapshots(AllenCahn(n), [0, 2, 5]), [0, 2 * np.pi] * 2, "RdBu_r", 1.0)
    draw(folder / "fokker-planck.png", snapshots(FokkerPlanck(n), [0, 0.3, 1]), [-6, 6] * 2, "viridis")
    draw(folder / "uncertain-plate.png", statistics(Plate(n // 5, 2 * n)), [0, 1] * 2, "inferno")
    print("| equation | X | default | steps | Lie | Strang |\n|---|---|---|---|---|---|")
    compare("Allen–Cahn", AllenCahn(n), 20)
    compare("Fokker–Planck", FokkerPlanck(n), 100)
    compare("plate", Plate(6 if arguments.quick else 16, 2 * n), 200)


if __name__ == "__main__":
    main()
