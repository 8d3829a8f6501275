"""The default solver beside a plain dense solution on the small public models, and the cost of many outputs.

python drivers/benchmark_dense.py DATA
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

import hpclr
from bench import heat, plain

HORIZONS = {
    "slicot/build": 10,
    "slicot/CDplayer": 1,
    "slicot/heat-cont": 10,
    "slicot/iss": 20,
    "models/beam": 100,
    "rail/rail_371": 4500,
    "rail/rail_1357": 4500,
    "models/ISS12A": 20,
    "rail/rail_5177": 4500,
}
LARGEST_PLAIN, LARGEST_WITH_MANY_OUTPUTS = 1500, 400  # of a dense X; a thousand of order 1400 would take 16 GB


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The faster of two runs, unless one takes long."""
    runs = []
    while len(runs) < 2 and sum(seconds for seconds, _ in runs) < 2:
        start = time.perf_counter()
        result = call()
        runs.append((time.perf_counter() - start, result))
    return min(runs, key=lambda run: run[0])


def compare(path: Path, T: float) -> None:
    system = hpclr.read_system(path)
    size = system.B.shape[0]

    def lqr(T: float, times: int = 10) -> hpclr.ControlSolution:
        return hpclr.lqr(system.A, system.B, system.C, E=system.E, T=T, times=times)

    def gramian() -> hpclr.Solution:
        return hpclr.solve(hpclr.Lyapunov(system.A, hpclr.LowRank(system.B), E=system.E), (0, np.inf))

    print(f"{path.stem}, d = {size}")
    if size <= LARGEST_PLAIN:
        dense = plain.System.read(path)
        for name, ours, theirs in (
            (f"lqr, T = {T}", lambda: lqr(T), lambda: dense.gain(T)),
            ("lqr, steady", lambda: lqr(np.inf), dense.steady_gain),
            ("Gramian", gramian, dense.gramian),
        ):
            (seconds, solution), (baseline, answer) = timed(ours), timed(theirs)
            found = solution.gain() if isinstance(solution, hpclr.ControlSolution) else solution[0].toarray()
            print(
                f"  {name:16}{solution.settings['method']:11}{seconds:6.2f} s, plain {baseline:6.2f} s: "
                f"{seconds / (2 * baseline + 1):4.0%} of twice that and a second; "
                f"check {solution.profile['check_seconds'] / seconds:3.0%}, "
                f"difference {heat.relative(found, answer):.0e}",
                flush=True,
            )
    if not LARGEST_WITH_MANY_OUTPUTS < size <= LARGEST_PLAIN:
        few, many = (timed(lambda times=times: lqr(T, times))[0] for times in (10, 1000))
        print(f"  1,000 outputs   {many:17.2f} s, {many / few:.1f}× the time of ten", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with slicot/, models/ and rail/")
    parser.add_argument("--models", nargs="+", choices=HORIZONS, default=HORIZONS)
    arguments = parser.parse_args()
    with threadpoolctl.threadpool_limits(1):
        for name in arguments.models:
            compare(arguments.data / f"{name}.mat", HORIZONS[name])


if __name__ == "__main__":
    main()
