"""3-D finite elements with wind, and 3-D heat, as whole processes that write their results. Run it without mpirun.

python drivers/benchmark_3d.py --earlier CHECKOUT

All at T = 0.1 and rtol 1e-6, and on two ranks unless it says otherwise.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np

from bench import heat, process

CHECKOUT = Path(__file__).resolve().parents[1]
PARTS = ("wind", "million", "storm", "heat")
ROUNDS = 2
EXPORT = """import sys, hpclr, scipy.io, scipy.sparse
s = hpclr.model(sys.argv[1])
A, E = (scipy.sparse.csr_matrix(M.getValuesCSR()[::-1]) for M in (s.A, s.E))
scipy.io.savemat(sys.argv[2], {"A": A, "E": E, "B": s.B.gather(), "C": s.C.gather()})"""


class Bench:
    def __init__(self, scratch: Path, earlier: Path | None) -> None:
        self._scratch, self._earlier, self._result = scratch, earlier, scratch / "result.h5"

    def run(self, label: str, *words: object, ranks: int = 2, checkout: Path = CHECKOUT) -> process.Measured:
        self._result.unlink(missing_ok=True)
        run = process.hpclr(ranks, *words, "-T", 0.1, "-o", self._result, checkout=checkout)
        settings = run.json["settings"]
        print(f"{label}: {run.seconds:.1f} s, {run.gigabytes:.2f} GB, basis {settings['basis']}, ", end="")
        print(f"{settings['linear_solver']}\n  {process.phases(run)}", flush=True)
        return run

    def _answer(self) -> np.ndarray:
        """The gains or, if there are none, the last X times some probes."""
        with h5py.File(self._result) as file:
            if "gain" in file:
                return file["gain"][()]
            U, S = file["X/10/U"][()], file["X/10/S"][()]
        return U @ (S @ (U.T @ heat.probes(len(U))))

    def beside_earlier(self, label: str, words: tuple[object, ...], target: float) -> None:
        ours, answer = self.run(label, *words), self._answer()
        if self._earlier:
            theirs = self.run("  earlier", *words, checkout=self._earlier)
            print(f"  {theirs.seconds / ours.seconds:.1f}× the earlier speed (target {target}×); ", end="")
            print(f"the answers differ by {heat.relative(answer, self._answer()):.0e}", flush=True)

    def from_a_file(self, spec: str) -> None:
        """An earlier checkout may lack the model."""
        model = self._scratch / "model.mat"
        process.python(1, "-c", EXPORT, spec, model)
        self.beside_earlier(f"{spec}, from a file", ("lqr", model), 8)

    def ten_times_the_size(self, small: str, large: str) -> None:
        """The fastest of each, since the host's load changes from one run to the next."""
        cases = (small, small, 2), (large, large, 2), (f"{large} on one rank", large, 1)
        rounds = [[self.run(label, "lqr", spec, ranks=ranks) for label, spec, ranks in cases] for _ in range(ROUNDS)]
        first, second, alone = (process.fastest(list(runs)) for runs in zip(*rounds, strict=True))
        print(f"  the larger takes {second.seconds / first.seconds:.1f}× the time (target 15×, in under 12 GB)")
        print(f"  two ranks are {alone.seconds / second.seconds:.2f}× one (target 1.7×)", flush=True)

    def beside_a_tighter_run(self, spec: str) -> None:
        self.run(spec, "lqr", spec)
        answer = self._answer()
        self.run("  at rtol 1e-8", "lqr", spec, "--rtol", 1e-8)
        print(f"  the gains differ by {heat.relative(answer, self._answer()):.0e}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--earlier", type=Path, help="another checkout, with its kernel compiled in place")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="small grids, to check the driver")
    arguments = parser.parse_args()
    small, large = (6, 12) if arguments.quick else (46, 100)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), arguments.earlier)
        if "wind" in arguments.only:
            bench.from_a_file(f"wind3d:n={small}")
        if "million" in arguments.only:
            bench.ten_times_the_size(f"wind3d:n={small}", f"wind3d:n={large}")
        if "storm" in arguments.only:
            bench.beside_a_tighter_run(f"wind3d:n={small},wind=300")
        if "heat" in arguments.only:
            bench.beside_earlier(f"heat3d:n={large}", ("lyapunov", f"heat3d:n={large}"), 2)


if __name__ == "__main__":
    main()
