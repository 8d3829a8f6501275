"""exp(τA) W for the heat equation, d = 99856, 16 columns, τ = 1e-3: Leja, SLEPc's MFN and SciPy, at an error of 1e-8.

Run it without mpirun; it starts its own ranks.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import heat, process

TAU, ERROR = 1e-3, 1e-8
TOLERANCES = (3e-8, 1e-8, 1e-9, 1e-10)


def worker(name: str, n: int, repeats: int) -> None:
    """Print the seconds and the error of each setting. The time includes all set-up that depends on A."""
    import scipy.sparse.linalg
    from mpi4py import MPI

    import hpclr

    system = hpclr.model(f"heat:n={n},sources=16")
    modes = heat.sine_transform(system.B.gather(), system.grid)
    expected = heat.sine_transform(np.exp(TAU * heat.eigenvalues(system.grid))[:, None] * modes, system.grid)

    def timed(function: Callable[[], Any], count: int) -> tuple[float, float]:
        seconds = []
        for _ in range(count):
            MPI.COMM_WORLD.Barrier()
            start = time.perf_counter()
            result = function()
            MPI.COMM_WORLD.Barrier()
            seconds.append(time.perf_counter() - start)
        return min(seconds), heat.relative(result if isinstance(result, np.ndarray) else result.gather(), expected)

    def loosest(make: Callable[[float], Any], tolerances: tuple[float, ...], count: int) -> tuple[float, float]:
        """At the loosest of the tolerances that is accurate enough."""
        for tolerance in tolerances:
            seconds, error = timed(lambda tolerance=tolerance: make(tolerance).action(system.A)(TAU, system.B), count)
            if error <= ERROR:
                break
        return seconds, error

    if name == "leja":
        rows = {"Leja": loosest(hpclr.Leja, TOLERANCES, 3 * repeats)}
    elif name == "scipy":
        A = scipy.sparse.csr_matrix(system.A.getValuesCSR()[::-1])
        rows = {"SciPy expm_multiply": timed(lambda: scipy.sparse.linalg.expm_multiply(TAU * A, system.B.local), 1)}
    else:
        settings = [("krylov", size) for size in (8, 10, 12, 15, 20, 30)] + [("expokit", 20)]
        rows = {
            f"MFN {solver}, basis {size}": loosest(
                lambda tolerance, solver=solver, size=size: hpclr.MFN(tolerance, solver, size), TOLERANCES, 1
            )
            for solver, size in settings
        }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small grid, to check the driver")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        return worker(arguments.worker, *((40, 1) if arguments.quick else (316, 3)))
    best = {}
    for name, ranks in (("leja", 1), ("leja", 2), ("mfn", 1), ("scipy", 1)):
        rows = process.python(ranks, __file__, "--worker", name, *["--quick"] * arguments.quick).json
        for label, (seconds, error) in rows.items():
            print(f"{label:<24} {ranks} rank(s) {seconds:8.3f} s   error {error:.1e}", flush=True)
        best[name, ranks] = min(seconds for seconds, error in rows.values() if error <= ERROR)
    leja = best["leja", 1]
    print(f"Leja is {best['mfn', 1] / leja:.1f}× MFN's best and {best['scipy', 1] / leja:.1f}× SciPy on one rank,")
    print(f"and {leja / best['leja', 2]:.2f}× faster again on two.")


if __name__ == "__main__":
    main()
