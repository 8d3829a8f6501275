"""Descriptor systems: a power grid and a flow beside plain projection in SciPy, and the built-in flow at two sizes.

Run it without mpirun: python drivers/benchmark_descriptor.py DATA
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np

from bench import heat, process
from bench.trial import Trial

# The file, its horizon, the name of its reference gain, and poles that suit the plain projection.
MODELS = (
    ("bips98_606", 10, "bips98_606_T10", [2, 5, 12, 30]),
    ("derived_NSE100", 5, "NSE100_T5", [2, 6, 20]),
)
RTOL = 1e-6


def solve(ranks: int, result: Path, *words: object) -> tuple[process.Measured, np.ndarray]:
    run = process.hpclr(ranks, "lqr", *words, "-o", result, "--overwrite")
    with h5py.File(result) as file:
        return run, file["gain"][0]


def beside_the_trial(data: Path, repeats: int, result: Path) -> None:
    """Both on one rank, and without the time to start Python or to write a result."""
    for name, T, answer, poles in MODELS:
        model, reference = data / "models" / f"{name}.mat", np.load(data / "reference" / f"{answer}_gain.npy")
        seconds, columns, error = min(Trial(model).run(T, poles, reference, RTOL) for _ in range(repeats))
        print(f"{name}, T = {T}\n  SciPy: {seconds:6.1f} s, {columns} columns, gain error {error:.0e}", flush=True)
        words = model, "-T", T, "--rtol", RTOL
        run = min((process.hpclr(1, "lqr", *words) for _ in range(repeats)), key=lambda run: run.json["seconds"])
        saved, gain = solve(1, result, *words)
        own, columns = run.json["seconds"], run.json["settings"].get("basis", "all")
        print(f"  hpclr: {own:6.1f} s, {columns} columns, gain error {heat.relative(gain, reference):.0e}", end="")
        print(f", {own / seconds:.1f} times as long\n    {process.phases(run)}")
        print(f"    {saved.json['seconds']:.1f} s with a file, which holds the gain over the whole span", flush=True)


def at_two_sizes(sides: list[int], ranks: int, result: Path) -> None:
    """The error is the distance from a solve with a hundredth of the tolerance."""
    first = None
    for n in sides:
        words = f"oseen:n={n}", "-T", 5, "--rtol"
        (run, gain), (_, reference) = (solve(ranks, result, *words, rtol) for rtol in (RTOL, RTOL / 100))
        first = first or run.seconds
        print(f"oseen, d = {3 * n**2:,}, {ranks} ranks: {run.seconds:6.1f} s ({run.seconds / first:.1f}×), ", end="")
        print(f"{run.gigabytes:.2f} GB, gain error {heat.relative(gain, reference):.0e}")
        print(f"    {process.phases(run)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?", help="a folder with models/ and reference/")
    parser.add_argument("--sides", type=int, nargs="*", default=[100, 317], help="cells a side of the built-in flow")
    parser.add_argument("--ranks", type=int, default=2, help="for the built-in flow")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.data:
            beside_the_trial(arguments.data, arguments.repeats, Path(scratch) / "result.h5")
        at_two_sizes(arguments.sides, arguments.ranks, Path(scratch) / "result.h5")


if __name__ == "__main__":
    main()
