"""What noise and a varying A cost, beside the same model's constant, noise-free LQR problem.

python drivers/benchmark_lqr.py --grids 100 316 --rails DATA/rail/rail_79841.mat
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from mpi4py import MPI

import hpclr

RAIL_NOISE = 0.065  # per √second, where the boundary acts most


@dataclass(frozen=True)
class Model:
    name: str
    plain: dict[str, Any]  # the arguments of `lqr`
    noise: Any
    varying: Callable[[float], Any]


@dataclass(frozen=True)
class Row:
    name: str
    changes: Callable[[Model], dict[str, Any]]  # to the arguments of `lqr`
    target: float  # the ratio that it is meant to stay below


ROWS = (
    Row("full rank", lambda model: {"C": None, "Q": model.plain.get("E", 1)}, 8),
    Row("noise", lambda model: {"noise": model.noise}, 15),
    Row("varying A", lambda model: {"A": model.varying}, 25),
)


def advection_diffusion(n: int) -> Model:
    """The paper's LQR example, with N = 5 diag(sin πx sin πy), or with the advection scaled by 1 + sin(60 t) / 2."""
    system, heat = (hpclr.model(f"{name}:n={n}", MPI.COMM_SELF) for name in ("advection-diffusion", "heat"))
    A, diffusion = (scipy.sparse.csr_matrix(M.getValuesCSR()[::-1]) for M in (system.A, heat.A))
    advection, wave = A - diffusion, np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    return Model(
        f"advection-diffusion, d = {n * n:,}",
        {"A": A, "B": system.B.gather(), "C": system.C.gather(), "T": 0.1},
        scipy.sparse.diags(5 * np.outer(wave, wave).ravel()),
        lambda t: diffusion + (1 + np.sin(60 * t) / 2) * advection,
    )


def rail(path: Path) -> Model:
    """The steel profile, with A scaled by 1 + sin(t / 700) / 2, or with noise in proportion to a smooth field.

    The field is the temperature that all inputs together cause in about 100 seconds.
    """
    matrices = scipy.io.loadmat(path)
    A, E, B, C = (scipy.sparse.csr_matrix(matrices[name], dtype=float) for name in "AEBC")
    field = scipy.sparse.linalg.spsolve((E / 100 - A).tocsc(), B @ np.ones(B.shape[1]))
    return Model(
        f"rail, d = {A.shape[0]:,}",
        {"A": A, "B": B.toarray(), "C": C.toarray(), "E": E, "T": 4500},
        E @ scipy.sparse.diags(RAIL_NOISE * field / np.abs(field).max()),
        lambda t: (1 + np.sin(t / 700) / 2) * A,
    )


def timed(arguments: dict[str, Any], repeats: int) -> tuple[float, hpclr.ControlSolution]:
    """The least processor time of the slowest rank."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        control = hpclr.lqr(**arguments)
        seconds.append(MPI.COMM_WORLD.allreduce(time.process_time() - start, MPI.MAX))
    return min(seconds), control


def compare(model: Model, rows: list[Row], rtol: float, repeats: int) -> Iterator[str]:
    def line(name: str, seconds: float, control: hpclr.ControlSolution) -> str:
        return f"  {name:10} {seconds:7.2f} s  {control.settings['method']}, {control.settings.get('basis')} columns"

    arguments = model.plain | {"rtol": rtol}
    unit, plain = timed(arguments, repeats + 1)  # the first solve also loads libraries
    yield f"{model.name}, rtol {rtol:g}\n{line('constant', unit, plain)}"
    for row in rows:
        seconds, control = timed(arguments | row.changes(model), repeats)
        change = np.linalg.norm(control.gain() - plain.gain()) / np.linalg.norm(plain.gain())
        facts = f"{seconds / unit:.1f}× (target {row.target:g}×), changes the gain by {change:.0%}"
        yield f"{line(row.name, seconds, control)}: {facts}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--grids", type=int, nargs="*", default=[100], help="points a side of the paper's example")
    parser.add_argument("--rails", type=Path, nargs="*", default=[], help="files of the steel profile")
    parser.add_argument("--rows", nargs="+", choices=[row.name for row in ROWS], help="default: all")
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-4])
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    rows = [row for row in ROWS if not arguments.rows or row.name in arguments.rows]
    for model in [*map(advection_diffusion, arguments.grids), *map(rail, arguments.rails)]:
        for rtol in arguments.rtol:
            for line in compare(model, rows, rtol, arguments.repeats):
                if MPI.COMM_WORLD.rank == 0:
                    print(line, flush=True)


if __name__ == "__main__":
    main()
