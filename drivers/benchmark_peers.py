"""Diffusive, convective and vibrating models, beside pyMOR, dense SciPy and an earlier checkout. Run it without mpirun.

python drivers/benchmark_peers.py DATA --pymor PYTHON --earlier CHECKOUT

Every solve has one rank and one thread, and only the solve is timed. A steady state is asked for pyMOR's own residual.
Models with a singular E are in benchmark_descriptor.py.
"""

from __future__ import annotations

import argparse
import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from bench import generated, heat, plain, process
from bench.residual import residual

CHECKOUT = Path(__file__).resolve().parents[1]
FILES = {
    **{name: f"slicot/{name}" for name in ("build", "CDplayer", "heat-cont", "iss")},
    **{name: f"models/{name}" for name in ("beam", "ISS12A")},
    **{f"rail_{size}": f"rail/rail_{size}" for size in (371, 1357, 5177, 79841)},
    **{name: f"models/derived_{name}" for name in ("NSE100", "NSE500")},
}
VELOCITIES = 3142  # the first unknowns of both flows; without the pressures, E is regular
GENERATED: dict[str, Callable[[int], generated.Matrices]] = {
    "membrane": generated.membrane,
    "recirculation": generated.recirculation,
    "heat": generated.heat,
}
STEADY = [*FILES, "recirculation:100"]
FINITE = {"ISS12A": 20, "membrane:50": 10, "recirculation:100": 5, "heat:100": 0.1, "membrane:316": 10}
HORIZONS = {name.partition(":")[0]: T for name, T in FINITE.items()}
LARGEST_PLAIN, LARGEST_EARLIER, MODES = 1500, 20_000, 700
CONVERGED = 1e-9  # beyond this pyMOR has given up, and hpclr solves to its default tolerance


def write_model(name: str, data: Path, path: Path) -> int:
    """Returns d."""
    if name in FILES:
        stored, kept = scipy.io.loadmat(data / f"{FILES[name]}.mat"), slice(VELOCITIES if "NSE" in name else None)
        parts = {
            key: scipy.sparse.csc_matrix(stored[key], dtype=float) for key in "AEBC" if np.size(stored.get(key, []))
        }
        matrices = {key: parts[key][kept, kept] for key in "AE" if key in parts}
        matrices |= {"B": parts["B"].toarray()[kept], "C": parts["C"].toarray()[:, kept]}
    else:
        kind, _, n = name.partition(":")
        matrices = GENERATED[kind](int(n))
    scipy.io.savemat(path, matrices)
    return len(matrices["B"])


def solve_here(model: str, kind: str, T: str, goal: str, method: str, target: str) -> None:
    """In a process of its own, with whichever hpclr is first on the path."""
    import hpclr

    A, E, B, C = map(scipy.io.loadmat(model).get, "AEBC")
    hpclr.solve(hpclr.Lyapunov(-np.eye(2), np.eye(2)), (0, 1))  # imports what a solve needs
    options: dict[str, Any] = {"residual": float(goal)} if float(goal) else {}
    options |= {"method": getattr(hpclr, method)()} if method != "auto" else {}
    start = time.perf_counter()
    try:
        if kind == "lqr":
            solution = hpclr.lqr(A, B, C, E=E, T=float(T), **options)
        else:
            solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B), E=E), (0, float(T)), **options)
    except hpclr.Error as error:
        if (solution := getattr(error, "solution", None)) is None:
            return np.savez(target, seconds=time.perf_counter() - start, about=str(error))
    seconds, X, phases = time.perf_counter() - start, solution[0 if kind == "lqr" else -1], solution.profile["phases"]
    shares = ", ".join(f"{name} {part / seconds:.0%}" for name, part in phases.items() if part > 0.1 * seconds)
    about = f"{solution.settings['method']}, rank {X.rank}{'' if solution.converged else ', EXIT 3'}; {shares}"
    gain = solution.gain(solution.t[0]) if kind == "lqr" else X.diagonal()
    return np.savez(target, seconds=seconds, about=about, U=X.U.gather(), S=X.S, gain=gain)


class Race:
    def __init__(self, name: str, arguments: argparse.Namespace, scratch: Path) -> None:
        self._name, self._arguments, self._scratch, self._model = name, arguments, scratch, scratch / "model.mat"
        self._size = write_model(name, arguments.data, self._model)
        print(f"{name}, d = {self._size:,}", flush=True)

    def _ours(self, kind: str, T: float, goal: float = 0.0, method: str = "auto", checkout: Path = CHECKOUT) -> Any:
        def once() -> dict[str, Any]:
            command = [sys.executable, __file__, "--solve", self._model, kind, T, goal, method, self._scratch / "X.npz"]
            gigabytes = process.measure(["env", f"PYTHONPATH={checkout.resolve()}", *command]).gigabytes
            with np.load(self._scratch / "X.npz") as stored:
                return dict(stored, gigabytes=gigabytes)

        return self._fastest(once)

    def _pymor(self, kind: str) -> dict[str, Any]:
        script, factor = Path(__file__).with_name("pymor_radi.py"), self._scratch / "Z.npy"
        command = [self._arguments.pymor, "-W", "ignore", script, self._model, factor]
        return {
            "seconds": float(process.measure(command + ["--lyapunov"] * (kind != "lqr")).output),
            "Z": np.load(factor),
        }

    def _plain(self, solve: Callable[[plain.System], np.ndarray]) -> dict[str, Any]:
        system, start = plain.System.read(self._model), time.perf_counter()
        return {"answer": solve(system), "seconds": time.perf_counter() - start}

    def _fastest(self, once: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        runs = [once()]
        while len(runs) < self._arguments.repeats and runs[0]["seconds"] < 5:
            runs.append(once())
        return min(runs, key=lambda run: run["seconds"])

    def steady(self, kind: str) -> None:
        print(f"  steady {kind}")
        goal, peer = 0.0, None
        if self._arguments.pymor:
            peer = self._fastest(functools.partial(self._pymor, kind))
            reached = residual(self._model, peer["Z"], np.eye(peer["Z"].shape[1]), kind != "lqr")
            goal = reached if reached < CONVERGED else 0.0
            _row("pyMOR", peer, f"residual {reached:.1e}, rank {peer['Z'].shape[1]}{'' if goal else ', NOT CONVERGED'}")
        if self._size <= LARGEST_PLAIN:
            _row("dense SciPy", self._plain(plain.System.steady_gain if kind == "lqr" else plain.System.gramian))
        for method in self._arguments.methods:
            ours = self._ours(kind, np.inf, goal, method)
            facts = (
                f"residual {residual(self._model, ours['U'], ours['S'], kind != 'lqr'):.1e}, " if "U" in ours else ""
            )
            lead = f"{peer['seconds'] / ours['seconds']:.1f}× pyMOR, " if peer and goal else ""
            _row(method, ours, f"{lead}{facts}{ours['about']}")

    def finite(self) -> None:
        family, _, n = self._name.partition(":")
        kind, T = "lyapunov" if family == "heat" else "lqr", HORIZONS[family]
        print(f"  {kind}, T = {T}")
        ours = self._ours(kind, T)
        _row("auto", ours, f"{ours['gigabytes']:.1f} GB, {ours['about']}")

        def compare(label: str, other: dict[str, Any], answer: np.ndarray) -> None:
            lead = f"{other['seconds'] / ours['seconds']:.1f}× as long, " if "seconds" in other else ""
            _row(label, other, f"{lead}differs by {heat.relative(ours['gain'], answer):.0e}")

        if self._size <= LARGEST_PLAIN and kind == "lqr":
            compare("dense SciPy", dense := self._plain(lambda system: system.gain(T)), dense["answer"])
        if (reference := self._arguments.data / "reference" / f"{family}_T{T}_gain.npy").exists():
            compare("reference", {}, np.load(reference))
        if family == "membrane":
            modal, lifted = generated.membrane_modes(int(n), MODES)
            compare(f"{MODES} modes", {}, lifted(plain.System(**modal).gain(T)))
        if self._arguments.earlier and n and self._size <= LARGEST_EARLIER:
            compare("earlier", earlier := self._ours(kind, T, checkout=self._arguments.earlier), earlier["gain"])


def _row(label: str, run: dict[str, Any], facts: str = "") -> None:
    print(f"    {label:12}" + (f"{run['seconds']:7.2f} s" if "seconds" in run else " " * 9) + f"  {facts}", flush=True)


def main() -> None:
    if sys.argv[1:2] == ["--solve"]:
        return solve_here(*sys.argv[2:])
    import threadpoolctl

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with slicot/, models/, rail/ and reference/")
    parser.add_argument("--pymor", metavar="PYTHON", help="a Python that has pyMOR 2026.1")
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="with its kernel built in place")
    parser.add_argument("--steady", nargs="*", default=STEADY, metavar="MODEL", help="a file's name, or KIND:n")
    parser.add_argument("--finite", nargs="*", default=list(FINITE), metavar="MODEL")
    parser.add_argument("--methods", nargs="+", default=["auto"], choices=("auto", "ADI", "Projection", "Dense"))
    parser.add_argument("--repeats", type=int, default=2, help="of a solve that takes under five seconds")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, threadpoolctl.threadpool_limits(1):
        for name in arguments.steady:
            race = Race(name, arguments, Path(scratch))
            race.steady("lyapunov")
            race.steady("lqr")
        for name in arguments.finite:
            Race(name, arguments, Path(scratch)).finite()
    return None


if __name__ == "__main__":
    main()
