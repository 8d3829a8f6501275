"""`reduce` beside one steady `lqr`, and beside pyMOR's balanced truncation. Run it without mpirun.

python drivers/benchmark_reduce.py SYSTEM ... [--pymor PYTHON] [--ranks 2]

A SYSTEM is a .mat file or a built-in model. Only the call is timed. pyMOR gets the order that hpclr has found.
"""

from __future__ import annotations

import argparse
import json
import sys
import time

import numpy as np

from bench import process


def hpclr_here(name: str, verb: str) -> None:
    from mpi4py import MPI

    import hpclr

    system = hpclr.read_system(name) if name.endswith(".mat") else hpclr.model(name)
    hpclr.reduce(-1, 1, 1), hpclr.lqr(-1, 1, T=np.inf)  # imports what they need
    weights = {"Q": 1e8, "R": 1e-4} if name.startswith(("plate", "bar")) else {}
    start = time.perf_counter()
    small = hpclr.reduce(system) if verb == "reduce" else hpclr.lqr(system, T=np.inf, **weights)
    if MPI.COMM_WORLD.rank == 0:
        facts = {"order": small.order, "error": small.error} if verb == "reduce" else {}
        print(json.dumps({"seconds": time.perf_counter() - start, **facts}))


def pymor_here(path: str, order: str) -> None:
    import scipy.io
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    stored = scipy.io.loadmat(path)
    A, E, B, C = (stored[name].astype(float) if name in stored else None for name in "AEBC")
    start = time.perf_counter()
    BTReductor(LTIModel.from_matrices(A, B, C, E=E)).reduce(int(order))
    print(json.dumps({"seconds": time.perf_counter() - start}))


def main() -> None:
    if here := {"--hpclr-here": hpclr_here, "--pymor-here": pymor_here}.get("".join(sys.argv[1:2])):
        return here(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="+", metavar="SYSTEM")
    parser.add_argument("--pymor", metavar="PYTHON", help="a Python that has pyMOR; for files with a regular E")
    parser.add_argument("--ranks", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.systems:
        ours, lqr = (
            process.python(arguments.ranks, __file__, "--hpclr-here", name, verb).json for verb in ("reduce", "lqr")
        )
        facts = f"order {ours['order']}, error {ours['error']:.1e}, {ours['seconds']:.1f} s"
        facts += f": {ours['seconds'] / lqr['seconds']:.2f}× one lqr"
        if arguments.pymor:
            peer = process.measure(
                [arguments.pymor, "-W", "ignore", __file__, "--pymor-here", name, ours["order"]]
            ).json
            facts += f", {peer['seconds'] / ours['seconds']:.1f}× the speed of pyMOR"
        print(f"{name}: {facts}", flush=True)
    return None


if __name__ == "__main__":
    main()
