"""A checked `lqg` controller beside one steady `lqr`, and what five more weights add. Run it without mpirun.

python drivers/benchmark_lqg.py SYSTEM ... [--Q 1] [--R 1] [--V 1] [--ranks 2]

A SYSTEM is a .mat file or a built-in model. Only the calls are timed.
"""

from __future__ import annotations

import argparse
import json
import sys
import time

import numpy as np

from bench import process

SWEEP = 0.01, 0.1, 0.3, 3, 10  # times R


def here(name: str, verb: str, *weights: str) -> None:
    from mpi4py import MPI

    import hpclr

    system = hpclr.read_system(name) if name.endswith(".mat") else hpclr.model(name)
    hpclr.lqg(-1, 1, 1), hpclr.lqr(-1, 1, T=np.inf)  # imports what they need
    (Q, R, V), start, facts = map(float, weights), time.perf_counter(), {}
    found = hpclr.lqg(system, Q=Q, R=R, V=V) if verb == "lqg" else hpclr.lqr(system, T=np.inf, Q=Q, R=R)
    facts["seconds"] = time.perf_counter() - start
    if verb == "lqg":
        facts["orders"] = [found.order, *(hpclr.lqg(system, Q=Q, R=R * factor, V=V).order for factor in SWEEP)]
        facts["sweep"] = time.perf_counter() - start - facts["seconds"]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(facts))


def main() -> None:
    if sys.argv[1:2] == ["--here"]:
        return here(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="+", metavar="SYSTEM")
    for weight in "QRV":
        parser.add_argument(f"--{weight}", type=float, default=1.0)
    parser.add_argument("--ranks", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.systems:
        lqg, lqr = (
            process.python(arguments.ranks, __file__, "--here", name, verb, arguments.Q, arguments.R, arguments.V).json
            for verb in ("lqg", "lqr")
        )
        print(
            f"{name}: order {lqg['orders'][0]} in {lqg['seconds']:.1f} s,",
            f"{lqg['seconds'] / lqr['seconds']:.2f}× one lqr;",
            f"five more weights (orders {lqg['orders'][1:]}) add {lqg['sweep'] / lqg['seconds']:.2f} of that",
            flush=True,
        )
    return None


if __name__ == "__main__":
    main()
