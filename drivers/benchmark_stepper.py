"""The heat equation with a rough, rotating source: Collocation's order and steps, and its time beside Strang's."""

from __future__ import annotations

import argparse
import time
from typing import Any

import numpy as np
from mpi4py import MPI

import hpclr
from bench import heat

T, FREQUENCY = 0.1, 60.0


def say(line: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def mix(t: float) -> np.ndarray:
    return np.array([[np.cos(FREQUENCY * t)], [np.sin(FREQUENCY * t)]])


class Problem:
    """Q(t) = f fᵀ, where f(t) turns in the plane of two vectors of white noise."""

    def __init__(self, n: int) -> None:
        system = hpclr.model(f"heat:n={n},sources=2")
        self.equation = hpclr.Lyapunov(system.A, lambda t: hpclr.LowRank(system.B @ mix(t)))
        self._probes = heat.probes(n * n)
        self._expected = heat.exact_times(self._probes, system.grid, system.B.gather(), T, mix)

    def run(self, method: Any, rtol: float) -> tuple[float, float, int]:
        """The error at T, the seconds and the number of steps."""
        start = time.perf_counter()
        solution = hpclr.solve(self.equation, (0, T), method=method, rtol=rtol, times=1)
        seconds = time.perf_counter() - start
        return heat.relative(solution[-1] @ self._probes, self._expected), seconds, len(solution.history["t"])


def orders(n: int) -> None:
    problem, counts = Problem(n), (2, 4, 8, 16)
    errors = [problem.run(hpclr.Collocation(steps=steps), 1e-9)[0] for steps in counts]
    say(f"d = {n * n}: errors at {counts} steps: {', '.join(f'{error:.1e}' for error in errors)}")
    say(f"  observed orders: {', '.join(f'{order:.1f}' for order in -np.diff(np.log2(errors)))}")
    for rtol in (1e-4, 1e-6):
        error, seconds, steps = problem.run(None, rtol)
        say(f"  rtol {rtol:g}: {steps} steps, error {error:.1e}, {seconds:.1f} s")


def race(n: int, goal: float) -> None:
    """Strang gets the least rank that can reach the goal, and about the least number of steps."""
    problem = Problem(n)
    error, ours, steps = min((problem.run(None, goal) for _ in range(3)), key=lambda run: run[1])
    say(f"d = {n * n}, error {goal:g}:\n  collocation: {steps} steps, error {error:.1e}, {ours:.2f} s")
    rank = hpclr.solve(problem.equation, (0, T), rtol=goal / 100, times=1)[-1].compress(goal / 3).rank + 2
    steps, error = 256, np.inf
    while error > goal:
        error, seconds, _ = problem.run(hpclr.Strang(steps=steps, rank=rank, exponential=hpclr.Leja(1e-9)), goal)
        say(f"  Strang, rank {rank}: {steps} steps, error {error:.1e}, {seconds:.1f} s")
        steps = int(1.06 * steps * np.sqrt(error / goal))  # its order is two at best, so this does not overshoot
    say(f"  collocation is {seconds / ours:.0f}× faster")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small grids, to check the driver")
    quick = parser.parse_args().quick
    for n in (10,) if quick else (20, 200):
        orders(n)
    race(*((8, 1e-3) if quick else (60, 1e-4)))


if __name__ == "__main__":
    main()
