"""Steady regulators and filters for steel structures, beside 30 modes and SciPy. Run it without mpirun.

python drivers/benchmark_structures.py [MODEL ...] [--earlier CHECKOUT] [--ranks 2]

A MODEL is plate:N or bar:N, with N elements across and ",free" for no clamp, or beam:N. Only the solve is timed.
The errors are those of the gain, against a solve to a hundredth of the tolerance.
"""

from __future__ import annotations

import argparse
import pickle
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import eigsh

from bench import heat, process

MODELS = ["plate:31", "plate:31,free", "plate:70", "bar:9", "bar:9,free", "beam:1000"]
MODES, RTOL = 30, 1e-4
WEIGHTS = {"lqr": (1e8, 1e-4), "kalman": (1e4, 1e-12)}
RAYLEIGH = 9.8, 2.31e-6  # as in the built-in models
AMPLIFIER = 2e3 * np.pi


def build(name: str) -> dict[str, Any]:
    import hpclr

    kind, _, rest = name.partition(":")
    n = int(rest.partition(",")[0])
    if kind != "beam":
        whole = hpclr.model(f"{kind}:n={n},free={int(rest.endswith('free'))}").gather()
        half = len(whole.B) // 2
        M, K, B, C = whole.E[half:, half:], -whole.A[half:, :half], whole.B[half:], whole.C[:, :half]
        if kind == "bar" and rest.endswith("free"):  # six rigid motions need six forces and six sensors
            places = np.random.default_rng(0).choice(len(B), (2, 3))
            extra = [np.array([np.eye(1, len(B), place)[0] for place in row]) for row in places]
            B, C = np.hstack([B, extra[0].T]), np.vstack([C, extra[1]])
        return {"M": M, "K": K, "B": B, "C": C, "rayleigh": RAYLEIGH}
    h, rigidity, density = 2.0 / n, 2800.0, 6.28
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * rigidity / h**3
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * density * h / 420
    ends = scipy.sparse.vstack([scipy.sparse.eye(4, 2 * n + 2, 2 * k) for k in range(n)], "csc")[:, 2:]
    ends = scipy.sparse.diags(np.tile([1, h], 2 * n)) @ ends
    M, K = (ends.T @ scipy.sparse.kron(scipy.sparse.identity(n), part) @ ends for part in (inertia, bending))
    tip = np.eye(2 * n)[:, [-2]]
    return {"M": M.tocsr(), "K": K.tocsr(), "B": tip, "C": tip.T, "rayleigh": (0.1, 1e-5)}


def by_modes(model: dict[str, Any], verb: str) -> tuple[float, np.ndarray]:
    (M, K, B, C, (alpha, beta)), (Q, R), start = model.values(), WEIGHTS[verb], time.perf_counter()
    squares, modes = eigsh(K.tocsc(), MODES, M.tocsc(), sigma=-1.0)
    scale, zero = np.sqrt(np.abs(squares) + 1e3), np.zeros((MODES, MODES))
    a = np.block([[zero, np.diag(scale)], [-np.diag(squares / scale), -np.diag(alpha + beta * squares)]])
    b, c = np.vstack([0 * modes.T @ B, modes.T @ B]), np.hstack([C @ modes / scale, 0 * C @ modes])
    a, b, c = (a, b, c) if verb == "lqr" else (a.T, c.T, b.T)
    k = scipy.linalg.solve_continuous_are(a, b / np.sqrt(R), Q * c.T @ c, np.eye(b.shape[1])) @ b / R
    positions = M @ modes * scale if verb == "lqr" else modes / scale
    gain = np.vstack([positions @ k[:MODES], M @ modes @ k[MODES:]])
    return time.perf_counter() - start, gain


def solve_here(source: str, verb: str, variant: str, rtol: str, target: str) -> None:
    """In processes of their own, with whichever hpclr is first on the path."""
    from mpi4py import MPI

    import hpclr

    M, K, B, C, (alpha, beta) = pickle.loads(Path(source).read_bytes()).values()
    unit, (Q, R), options = scipy.sparse.identity(len(B)), WEIGHTS[verb], {}
    A, E = [[None, unit], [-K, -alpha * M - beta * K]], [unit, M]
    forces, B, C = B, np.vstack([0 * B, B]), np.hstack([C, 0 * C])
    if variant == "added states":  # an amplifier for each input, and an integrator
        lag, sensor = AMPLIFIER * np.eye(m := B.shape[1]), scipy.sparse.csr_matrix(C[:1, : len(forces)])
        A = [[*A[0], None, None], [*A[1], scipy.sparse.csr_matrix(forces), None], [None, None, -lag, None]]
        A, E = [*A, [sensor, None, None, scipy.sparse.csr_matrix((1, 1))]], [*E, np.eye(m + 1)]
        B, C = np.vstack([0 * B, lag, np.zeros(m)]), scipy.linalg.block_diag(np.pad(C, [(0, 0), (0, m)]), 100)
    if variant == "energy weight":
        C, Q, R, options = None, scipy.sparse.block_diag([K, M], "csr"), 1e-6, {"gain_only": True}
    A, E = scipy.sparse.bmat(A, "csr"), scipy.sparse.block_diag(E, "csr")
    hpclr.lqr(-np.eye(2), np.eye(2), T=np.inf)  # imports what a solve needs
    start = time.perf_counter()
    solution = getattr(hpclr, verb)(A, B, C, E=E, T=np.inf, Q=Q, R=R, rtol=float(rtol), **options)
    seconds, gain = time.perf_counter() - start, solution.gain()
    if MPI.COMM_WORLD.rank == 0:
        np.savez(target, seconds=seconds, gain=gain.T if verb == "lqr" else gain, basis=solution.settings["basis"])


def race(name: str, arguments: argparse.Namespace, scratch: Path) -> None:
    model = build(name)
    (scratch / "model").write_bytes(pickle.dumps(model))
    print(f"{name}, {len(model['B']):,} unknowns", flush=True)

    def ours(verb: str, variant: str = "", rtol: float = RTOL, ranks: int = 1, checkout: Path | None = None) -> Any:
        words = __file__, "--solve", scratch / "model", verb, variant, rtol, scratch / "gain.npz"
        variables = {"PYTHONPATH": str((checkout or Path(__file__).parents[1]).resolve())}
        gigabytes = process.python(ranks, *words, variables=variables).gigabytes
        with np.load(scratch / "gain.npz") as stored:
            return dict(stored, gigabytes=gigabytes)

    runs = {}
    for verb in arguments.verbs:
        run = runs[verb] = ours(verb)
        facts = f"  {verb:14}{run['seconds']:6.2f} s, {run['basis']} columns, {run['gigabytes']:.1f} GB"
        if not arguments.alone:
            (seconds, modal), fine = by_modes(model, verb), ours(verb, rtol=RTOL / 100)
            runs[verb, "fine"], errors = fine, [heat.relative(gain, fine["gain"]) for gain in (run["gain"], modal)]
            facts += f": {run['seconds'] / seconds:.2f}× the modes; errors {errors[0]:.0e} and {errors[1]:.0e}"
        print(facts, flush=True)
    for variant in arguments.variants:
        seconds = ours("lqr", variant)["seconds"]
        print(f"  {variant:14}{seconds:6.2f} s: {seconds / runs['lqr']['seconds']:.2f}× lqr", flush=True)
    if arguments.earlier:
        earlier, now = ours("lqr", rtol=RTOL / 100, checkout=arguments.earlier), runs["lqr", "fine"]
        print(f"  default rtol  {now['seconds']:6.2f} s: {earlier['seconds'] / now['seconds']:.1f}× the earlier speed")
    if arguments.ranks > 1:
        run = ours("lqr", ranks=arguments.ranks)
        lead = f": {runs['lqr']['seconds'] / run['seconds']:.2f}× one" if runs else ""
        print(f"  {arguments.ranks} ranks       {run['seconds']:6.2f} s, {run['gigabytes']:.1f} GB{lead}", flush=True)


def main() -> None:
    if sys.argv[1:2] == ["--solve"]:
        return solve_here(*sys.argv[2:])
    import threadpoolctl

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=MODELS, metavar="MODEL")
    parser.add_argument("--verbs", nargs="*", default=list(WEIGHTS), choices=list(WEIGHTS))
    parser.add_argument("--variants", nargs="*", default=[], choices=("added states", "energy weight"))
    parser.add_argument("--alone", action="store_true", help="leave out the modes and the errors")
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="with its kernel built in place")
    parser.add_argument("--ranks", type=int, default=1, help="also solve on so many")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, threadpoolctl.threadpool_limits(1):
        for name in arguments.models:
            race(name, arguments, Path(scratch))
    return None


if __name__ == "__main__":
    main()
