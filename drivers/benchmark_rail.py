"""The steel-profile benchmark as whole processes on two ranks, beside pyMOR's RADI. Run it without mpirun.

python -m venv /tmp/peer && /tmp/peer/bin/pip install pymor==2026.1.1
python drivers/benchmark_rail.py DATA --pymor /tmp/peer/bin/python
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np

from bench import heat, process
from bench.residual import residual


def compare(data: Path, size: int, peer: str | None, scratch: Path) -> None:
    model, result = data / "rail" / f"rail_{size}.mat", scratch / "result.h5"
    solve = ("lqr", model, "-o", result, "--overwrite")
    finite = process.fastest([process.hpclr(2, *solve, "-T", 4500) for _ in range(3)])
    with h5py.File(result) as file:
        error = heat.relative(file["gain"][0], np.load(data / "reference" / f"rail_{size}_gain.npy"))
    print(f"rail_{size}\n  T = 4500, hpclr: {finite.seconds:6.1f} s {finite.gigabytes:5.2f} GB  gain error {error:.0e}")
    print(f"    {process.phases(finite)}", flush=True)
    if not peer:
        return
    radi = process.measure([peer, "-W", "ignore", Path(__file__).with_name("pymor_radi.py"), model, scratch / "Z.npy"])
    Z = np.load(scratch / "Z.npy")
    goal = residual(model, Z, np.eye(Z.shape[1]))
    print(f"  steady, pyMOR:   {radi.seconds:6.1f} s {radi.gigabytes:5.2f} GB  residual {goal:.1e}, rank {Z.shape[1]}")
    steady = process.hpclr(2, *solve, "-T", "inf", "--residual", goal, statuses=(0, 3))
    with h5py.File(result) as file:
        reached = residual(model, file["X/0/U"][()], file["X/0/S"][()])
    facts = f"residual {reached:.1e}, rank {steady.json['rank'][0]}"
    facts += "" if steady.json["converged"] else " (exit status 3)"
    print(f"  steady, hpclr:   {steady.seconds:6.1f} s {steady.gigabytes:5.2f} GB  {facts}")
    print(f"  speed-up: {radi.seconds / finite.seconds:.1f}× (T = 4500), {radi.seconds / steady.seconds:.1f}× (steady)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with rail/rail_<d>.mat and reference/rail_<d>_gain.npy")
    parser.add_argument("--pymor", metavar="PYTHON", help="a Python that has pyMOR; without it hpclr runs alone")
    parser.add_argument("--sizes", type=int, nargs="+", default=[371, 1357, 5177, 79841])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for size in arguments.sizes:
            compare(arguments.data, size, arguments.pymor, Path(scratch))


if __name__ == "__main__":
    main()
