"""Strong and weak scaling on 2-D heat, and a model of a far larger run. Run it without mpirun.

python drivers/scaling.py --ranks 1 2 4 8 --launcher "srun --mpi=pmix"
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from bench import process

MODEL_RANKS, MODEL_SIZE = 1000, 1e9
LATENCY, BANDWIDTH = 2e-6, 1e10  # assumed for the network, in seconds and bytes a second
DISK = 5e8  # bytes a second that one rank writes; assumed too
CYCLES, LEVELS = 20, 12  # assumed for one multigrid solve: iterations, and levels that each exchange halos four times


def model(run: Any, local_size: float) -> dict[str, float]:
    """Seconds by phase at MODEL_RANKS and MODEL_SIZE, from the counts and the costs of one multigrid run."""
    phases, counts, basis = run["phases"], run["counts"], run["settings"]["basis"]
    rows = MODEL_SIZE / MODEL_RANKS / local_size
    # The basis grows with the logarithm of the stiffness, which in 2-D is proportional to d.
    wider = np.log(MODEL_SIZE) / np.log(run["shape"][0])
    halo_bytes = 8 * np.sqrt(MODEL_SIZE)  # a rank's rows are a strip of the grid
    hops = 2 * np.log2(MODEL_RANKS)
    solves = wider * basis * CYCLES
    return {
        "multigrid set-up and solves": rows * (phases["factorise"] + wider * phases["solve"]),
        "orthogonalisation and products": rows
        * wider**2
        * sum(phases[n] for n in ("tall_blas", "tall_qr", "product", "other")),
        "small equation, on one rank": wider**4 * phases["small_dense"],
        "reductions": hops
        * (wider * counts["reductions"] * (LATENCY + 160 * wider * basis / BANDWIDTH) + 3 * solves * LATENCY),
        "halo exchanges": (wider * counts["products"] * 20 + solves * 4 * LEVELS) * (LATENCY + halo_bytes / BANDWIDTH),
        "writing the result through one rank": 8 * MODEL_SIZE * wider * max(run["rank"]) / DISK,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--n", type=int, default=300, help="grid points a side (weak scaling: on one rank)")
    parser.add_argument("--launcher", default="mpirun")
    arguments = parser.parse_args()

    def solve(ranks: int, n: int, *options: str) -> Any:
        spec = f"heat:n={n},sources=1"
        return process.hpclr(ranks, "lyapunov", spec, "-T", 0.1, *options, launcher=arguments.launcher).json

    print("scaling  ranks          d  seconds  efficiency  basis  reductions  halo exchanges  linear solver")
    for kind in ("strong", "weak"):
        cost = None
        for ranks in arguments.ranks:
            run = solve(ranks, arguments.n if kind == "strong" else round(arguments.n * ranks**0.5))
            size, counts, settings = run["shape"][0], run["counts"], run["settings"]
            cost = cost or run["seconds"] * ranks / size
            print(
                f"{kind:<8}{ranks:6}{size:11}{run['seconds']:9.2f}{cost * size / ranks / run['seconds']:12.0%}"
                f"{settings['basis']:7}{counts['reductions']:12}{counts['halo_exchanges']:16}",
                settings["linear_solver"],
                flush=True,
            )
    ranks = arguments.ranks[-1]
    run = solve(ranks, round(arguments.n * ranks**0.5), "-hpclr_solver", "multigrid")
    print(f"\nA MODEL, not a measurement, of d = {MODEL_SIZE:.0e} on {MODEL_RANKS} ranks with multigrid:")
    parts = sorted(model(run, run["shape"][0] / ranks).items(), key=lambda item: -item[1])
    for name, seconds in parts:
        print(f"  {name:<38}{seconds:9.1f} s")
    print(f"The first bottleneck is {parts[0][0]}.")


if __name__ == "__main__":
    main()
