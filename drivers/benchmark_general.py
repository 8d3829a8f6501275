"""Entrywise and Product beside SciPy on the whole grid, at rtol 1e-4 and equal error.

python drivers/benchmark_general.py [--parts allen-cahn large fokker-planck plate] [--quick]
"""

from __future__ import annotations

import argparse
import functools
import itertools
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import threadpoolctl
from mpi4py import MPI

import hpclr
from bench import process
from bench.fields import AllenCahn, FokkerPlanck, Plate
from bench.heat import relative

T = TypeVar("T")

RTOL = 1e-4
VARIANTS = {"u − u³": ("cubic", False), "sin(πu) / π": ("sine", False), "u − u³, elements": ("cubic", True)}
TIMED_SAMPLES = 50  # of the plate; the time of all is taken to be in proportion


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """The fastest of three runs, unless they take long."""
    runs: list[tuple[float, T]] = []
    while len(runs) < 3 and sum(seconds for seconds, _ in runs) < 5:
        start, result = time.perf_counter(), call()
        runs.append((time.perf_counter() - start, result))
    return min(runs, key=lambda run: run[0])


def solved(problem: AllenCahn | FokkerPlanck | Plate, rtol: float = RTOL) -> hpclr.Solution:
    return hpclr.solve(problem.equation, problem.span, rtol=rtol)


def allen_cahn(sizes: list[int]) -> None:
    """The grid's scheme and steps are chosen on the first size, against many steps there."""
    for name, (reaction, elements) in VARIANTS.items():
        choices: list[tuple[int, bool]] = []
        for n in sizes:
            problem = AllenCahn(n - elements, reaction, elements)
            exact = solved(problem, 1e-7)[-1].toarray() if choices else problem.on_grid(120)
            seconds, solution = timed(functools.partial(solved, problem))
            error = relative(solution[-1].toarray(), exact)
            if not choices:
                for lawson in (False, True):
                    steps = next(k for k in itertools.count(6) if relative(problem.on_grid(k, lawson), exact) <= error)
                    choices.append((steps, lawson))
                choices.sort(key=lambda choice: timed(functools.partial(problem.on_grid, *choice))[0])  # noqa: B023
            baseline, field = timed(functools.partial(problem.on_grid, *choices[0]))
            print(
                f"Allen–Cahn, {name}, {problem.n}²: {seconds:.2f} s, error {error:.0e}, rank {solution[-1].rank}; "
                f"{choices[0][0]} steps on the grid {baseline:.2f} s, error {relative(field, exact):.0e}; "
                f"speed-up {baseline / seconds:.2f}",
                flush=True,
            )


def measure_alone(reaction: str, n: int) -> None:
    """Print the seconds and the gigabytes of one solve, after a small one has loaded the libraries."""
    solved(AllenCahn(128, reaction))
    problem, start = AllenCahn(n, reaction), time.perf_counter()
    solved(problem)
    seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    memory = MPI.COMM_WORLD.allreduce(memory)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([seconds, memory]))


def large(small: int, n: int) -> None:
    def run(reaction: str, size: int, ranks: int) -> list[float]:
        command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--alone", reaction, str(size)]
        return json.loads(subprocess.check_output(command, env=process.ENVIRONMENT))

    for reaction in ("cubic", "sine"):
        (base, _), (one, memory), (two, _) = run(reaction, small, 1), run(reaction, n, 1), run(reaction, n, 2)
        print(
            f"Allen–Cahn, {reaction}, {n}²: {one:.1f} s and {memory:.2f} GB, {one / base:.1f} times {small}²; "
            f"two ranks {two:.1f} s, speed-up {one / two:.2f}",
            flush=True,
        )


def fokker_planck(n: int) -> None:
    problem = FokkerPlanck(n)
    (seconds, solution), exact = timed(lambda: solved(problem)), problem.gaussian(1.0)
    written, matrix = timed(lambda: problem.right_side(exact))[0], problem.assembled()
    assembled = timed(lambda: matrix @ exact.ravel())[0]
    print(
        f"Fokker–Planck, {n}²: {seconds:.2f} s, {solution.settings['basis']} columns, "
        f"{relative(solution[-1].toarray(), exact):.0e} from the Gaussian; as long as {seconds / written:.1f} "
        f"evaluations of the right side as written, or {seconds / assembled:.1f} with its assembled matrix",
        flush=True,
    )


def plate(n: int, samples: int) -> None:
    for T in (0.1, np.inf):
        problem, some = Plate(n, samples, T), range(min(samples, TIMED_SAMPLES))

        def one_by_one(solves: int, problem: Plate = problem, some: range = some) -> np.ndarray:
            return np.transpose([problem.one_sample(index, solves) for index in some])

        (seconds, solution), exact = timed(functools.partial(solved, problem)), one_by_one(14)
        error = relative(solution[-1].toarray()[:, some], exact)
        solves = next(k for k in itertools.count(1) if relative(one_by_one(k), exact) <= error)
        baseline = timed(functools.partial(one_by_one, solves))[0] * samples / len(some)
        print(
            f"plate, {n}² × {samples}, T = {T}: {seconds:.2f} s, {solution.settings['basis']} columns, error "
            f"{error:.0e}; the samples one by one {baseline:.1f} s; speed-up {baseline / seconds:.1f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = ["allen-cahn", "large", "fokker-planck", "plate"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--alone", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    quick = arguments.quick
    runs = {
        "allen-cahn": lambda: allen_cahn([48] if quick else [512, 4096]),
        "large": lambda: large(*((128, 256) if quick else (4096, 65536))),
        "fokker-planck": lambda: fokker_planck(128 if quick else 2048),
        "plate": lambda: plate(*((12, 60) if quick else (100, 1000))),
    }
    with threadpoolctl.threadpool_limits(1):
        if arguments.alone:
            measure_alone(arguments.alone[0], int(arguments.alone[1]))
        for part in [] if arguments.alone else arguments.parts:
            runs[part]()


if __name__ == "__main__":
    main()
