"""`assimilate` beside one Lyapunov solve over the same span, and beside an ensemble filter. Run it without mpirun.

python drivers/benchmark_assimilate.py [--n 300] [--count 200] [--rows again kernel ...] [--ranks 2]

The model is heat on an n × n grid, with five sources of noise and five point sensors. Only the calls are timed.
"""

from __future__ import annotations

import argparse
import functools
import json
import sys
import time

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg

from bench import process

SPAN, SENSORS, R = 0.1, 5, 0.01
ROWS = ("again", "variance", "longer", "kernel", "modes", "ensemble")


def matern(n: int, W: np.ndarray) -> np.ndarray:
    """A Matérn covariance with the mean variance 1, as a power of the Laplacian."""
    squares = np.arange(1, n + 1) ** 2.0
    spectrum = (1 + (squares + squares[:, None]) / 25) ** -2.0
    modes = scipy.fft.dstn(W.reshape(n, n, -1), 1, axes=(0, 1)) * (spectrum / spectrum.mean())[:, :, None]
    return scipy.fft.idstn(modes, 1, axes=(0, 1)).reshape(W.shape)


def shifted_solver(A, step: float):
    shifted = (scipy.sparse.identity(A.shape[0]) - step / 2 * A).tocsc()
    return scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def affordable_members(A, B, t, seconds: float) -> int:
    start = time.perf_counter()
    solve, trial = shifted_solver(A, t[0]), time.perf_counter()
    solve(B)
    return max(int((seconds - (trial - start)) / len(t) / (time.perf_counter() - trial) * B.shape[1]), 2)


def ensemble_means(A, B, C, t, y, members: int) -> np.ndarray:
    """With perturbed observations, and a trapezoidal step for each gap."""
    step, solve, rng = t[0], shifted_solver(A, t[0]), np.random.default_rng(1)
    x, means = np.zeros((len(B), members)), []
    for row in y:
        x = solve(2 * x + np.sqrt(step) * B @ rng.standard_normal((B.shape[1], members))) - x
        spread = (x - x.mean(axis=1, keepdims=True)) / np.sqrt(members - 1)
        seen, misses = C @ spread, row[:, None] + np.sqrt(R) * rng.standard_normal((SENSORS, members)) - C @ x
        x = x + spread @ (seen.T @ np.linalg.solve(seen @ seen.T + R * np.eye(SENSORS), misses))
        means.append(x.mean(axis=1))
    return np.array(means)


def here(n: int, count: int, rows: list[str]) -> None:
    from mpi4py import MPI

    import hpclr

    system, rng, facts = hpclr.model(f"heat:n={n},sources=5"), np.random.default_rng(0), {}
    C = scipy.sparse.csr_matrix((np.ones(SENSORS), (range(SENSORS), rng.choice(n * n, SENSORS))), (SENSORS, n * n))
    hpclr.assimilate(-1, 1, 1, t=1, y=1), hpclr.solve(hpclr.Lyapunov(-1, 1), (0, 1))  # imports what they need

    def timed(name, work):
        start, found = time.perf_counter(), work()
        facts[name] = time.perf_counter() - start
        return found

    X = timed("lyapunov", lambda: hpclr.solve(hpclr.Lyapunov(system.A, hpclr.LowRank(system.B)), (0, SPAN)))[-1]
    B = system.B * (X.trace() / n**2) ** -0.5  # so that the state has the mean variance 1
    del X

    def record(length):
        t = np.arange(1, length + 1) * SPAN / count
        return {
            "t": t,
            "y": np.sin(np.outer(t / SPAN, 4 + np.arange(SENSORS))) + rng.normal(0, R**0.5, (length, SENSORS)),
        }

    data, run = record(count), functools.partial(hpclr.assimilate, system.A, B, C, R=R)
    estimate = timed("plain", lambda: run(**data))
    if "again" in rows:
        timed("again", lambda: run(**data, Q=2, R=2 * R))
    if "variance" in rows:
        timed("variance", lambda: [estimate.variance_at(k).max() for k in range(count)])
    if "longer" in rows:
        hpclr.assimilate(np.eye(1), 1, 1, t=1, y=1)  # so that the last basis is forgotten
        timed("longer", lambda: run(**record(10 * count)))
    if "kernel" in rows:
        kernel = hpclr.Operator(functools.partial(matern, n), n * n, symmetric=True)
        wide = timed("kernel", lambda: run(**data, X0=kernel))
        timed("sampled", lambda: wide.variance_error)
    if "modes" in rows:
        timed("modes", lambda: hpclr.solve(hpclr.Lyapunov(system.A, 1), (0, np.inf), modes=10))
    if "ensemble" in rows:
        members = affordable_members(A := system.gather().A, B.gather(), data["t"], facts["plain"])
        means = ensemble_means(A, B.gather(), C, **data, members=members)
        facts["ensemble"] = [members, np.linalg.norm(means - estimate.mean) / np.linalg.norm(estimate.mean)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(facts))


def main() -> None:
    if sys.argv[1:2] == ["--here"]:
        return here(int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--n", type=int, default=300)
    parser.add_argument("--count", type=int, default=200, help="of the times")
    parser.add_argument("--rows", nargs="*", default=ROWS, choices=ROWS, help="kernel and ensemble need one rank")
    parser.add_argument("--ranks", type=int, default=1)
    arguments = parser.parse_args()
    facts = process.python(arguments.ranks, __file__, "--here", arguments.n, arguments.count, *arguments.rows).json
    for name, label, beside in (
        ("plain", "mean and likelihood", "lyapunov"),
        ("again", "with another Q and R", "plain"),
        ("variance", "all rows of the variance", "plain"),
        ("longer", "ten times the record", "plain"),
        ("kernel", "a Matérn kernel as X0", "lyapunov"),
        ("sampled", "its variance, to 3%", "lyapunov"),
        ("modes", "the steady variance and ten modes for white noise on every state", "lyapunov"),
    ):
        if name in facts:
            other = "one Lyapunov solve" if beside == "lyapunov" else "the first row"
            print(f"{label}: {facts[name]:.1f} s, {facts[name] / facts[beside]:.2f}× {other}")
    if "ensemble" in facts:
        print("an ensemble filter of equal time: {} members, and its mean is {:.0%} off".format(*facts["ensemble"]))
    return None


if __name__ == "__main__":
    main()
