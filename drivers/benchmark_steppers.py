"""Strang splitting on the steel profile and collocation with noise, beside an earlier checkout. Run it without mpirun.

git worktree add /tmp/earlier COMMIT && (cd /tmp/earlier && python setup.py build_ext --inplace)
python drivers/benchmark_steppers.py DATA --earlier /tmp/earlier

Each solve is a process of its own, on one rank and one thread. Its time is the processor time of `lqr`, and its error
the gain's largest at the outputs, over its largest norm, against this checkout's solution at a far tighter tolerance.
Where the earlier checkout is more accurate, this one runs again with tighter tolerances until it has caught up.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from bench import process

CHECKOUT = Path(__file__).resolve().parents[1]
RTOLS = ("1e-4", "3e-5", "1e-5", "3e-6")  # of collocation; the reference takes the next one
EQUAL = 1.01  # errors within this factor
TITLES = {
    "strang": "Strang, 90 steps at rank 60, on rail_{rail}",
    "collocation": "collocation on the paper's LQR example with noise, n = {n}",
}


def problem(case: str, arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `lqr`. The reference of the first case is by projection, which has no error in time."""
    import hpclr  # only in the process of one solve, whose PYTHONPATH says which checkout this is

    if case == "strang":
        matrices = scipy.io.loadmat(arguments.data / "rail" / f"rail_{arguments.rail}.mat")
        accuracy = {"rtol": 1e-9} if arguments.reference else {"method": hpclr.Strang(steps=90, rank=60)}
        return {name: matrices[name].astype(float) for name in "AEBC"} | {"T": 4500} | accuracy
    n = arguments.n
    system, wave = hpclr.model(f"advection-diffusion:n={n}"), np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    noise = scipy.sparse.diags(5 * np.kron(wave, wave))
    accuracy = {"method": hpclr.Collocation(), "rtol": 1e-6 if arguments.reference else arguments.rtol}
    return {"A": system.A, "B": system.B, "C": system.C, "Q": 100, "T": 0.1, "noise": noise} | accuracy


def solve(case: str, arguments: argparse.Namespace) -> None:
    from hpclr import AccuracyWarning, lqr

    warnings.simplefilter("ignore", AccuracyWarning)
    options = problem(case, arguments)
    start = time.process_time()
    solution = lqr(**options)
    np.savez(arguments.into, seconds=time.process_time() - start, gains=[solution.gain(t) for t in solution.t])


def measured(case: str, checkout: Path, *flags: str) -> tuple[float, np.ndarray]:
    """The seconds and the gains."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "result.npz"
        command = [sys.executable, __file__, *sys.argv[1:], "--cases", case, "--into", str(path), *flags]
        subprocess.run(command, env=process.ENVIRONMENT | {"PYTHONPATH": str(checkout.resolve())}, check=True)
        with np.load(path) as result:
            return float(result["seconds"]), result["gains"]


def compare(case: str, arguments: argparse.Namespace) -> None:
    print(TITLES[case].format(**vars(arguments)), flush=True)
    expected = measured(case, CHECKOUT, "--reference")[1]

    def distance(gains: np.ndarray, others: np.ndarray) -> float:
        return np.linalg.norm(gains - others, axis=(1, 2)).max() / np.linalg.norm(expected, axis=(1, 2)).max()

    def row(name: str, checkout: Path, rtol: str) -> tuple[float, float, np.ndarray]:
        seconds, gains = measured(case, checkout, "--rtol", rtol)
        error, name = distance(gains, expected), name if case == "strang" else f"{name}, rtol {rtol}"
        print(f"  {name:24} {seconds:6.1f} s  gain error {error:.3e}", flush=True)
        return seconds, error, gains

    if not arguments.earlier:
        row("this checkout", CHECKOUT, RTOLS[0])
        return
    their_seconds, their_error, their_gains = row("earlier", arguments.earlier, RTOLS[0])
    for rtol in RTOLS[:1] if case == "strang" else RTOLS:
        seconds, error, gains = row("this checkout", CHECKOUT, rtol)
        if error <= EQUAL * their_error:
            break
    accuracy = "at no larger an error" if error <= EQUAL * their_error else "but at a larger error"
    print(
        f"  speed-up: {their_seconds / seconds:.1f}× {accuracy}; the gains differ by {distance(gains, their_gains):.0e}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with rail/rail_<d>.mat")
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="with its kernel built in place")
    parser.add_argument("--cases", nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument("--rail", type=int, default=5177, help="the size of the steel profile")
    parser.add_argument("--n", type=int, default=100, help="points a side in the LQR example")
    parser.add_argument("--into", help=argparse.SUPPRESS)
    parser.add_argument("--rtol", type=float, help=argparse.SUPPRESS)
    parser.add_argument("--reference", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.earlier and not (arguments.earlier / "hpclr" / "__init__.py").is_file():
        parser.error(f"{arguments.earlier} is no checkout of hpclr")
    for case in arguments.cases:
        (solve if arguments.into else compare)(case, arguments)


if __name__ == "__main__":
    main()
