"""hpclr's multigrid beside hypre's BoomerAMG and PETSc's GAMG, within a whole steady regulator. Run it without mpirun.

python drivers/benchmark_multigrid.py [--n 32] [--bar 5]
"""

from __future__ import annotations

import argparse
import functools
import sys
import time

import numpy as np
import scipy.sparse

from bench import process

MODELS = ("anisotropic", "two materials", "elasticity")
SOLVERS = {
    "hpclr": {"hpclr_solver": "multigrid"},
    "BoomerAMG": {"hpclr_shift_ksp_type": "cg", "hpclr_shift_pc_type": "hypre"},
    "GAMG": {"hpclr_shift_ksp_type": "cg", "hpclr_shift_pc_type": "gamg"},
    "Cholesky": {"hpclr_solver": "direct"},
}


def conduction(name: str, n: int) -> tuple[scipy.sparse.csr_matrix, np.ndarray, np.ndarray]:
    """In a cube, which conducts 1000 times better along one axis, or in every other of 4 × 4 × 4 blocks."""
    slope, unit = scipy.sparse.eye(n + 1, n) - scipy.sparse.eye(n + 1, n, -1), scipy.sparse.identity(n)
    A = scipy.sparse.csr_matrix((n**3, n**3))
    for axis in range(3):
        gradient = functools.reduce(scipy.sparse.kron, [slope if k == axis else unit for k in range(3)]).tocsr()
        blocks = (4 * np.indices([n + (k == axis) for k in range(3)]) // (n + 1)).sum(axis=0).ravel()
        is_good = np.full(len(blocks), axis == 0) if name == "anisotropic" else blocks % 2 == 0
        A -= gradient.T @ scipy.sparse.diags(np.where(is_good, 1.0, 1e-3) * n**2) @ gradient
    points = np.indices((n, n, n)).reshape(3, -1).T / n
    B, C = (np.exp(-40 * ((points - centre) ** 2).sum(axis=1)) for centre in (0.35, 0.55))
    return A, B, C / C.sum()


def solve_here(name: str, solver: str, n: str, bar: str) -> None:
    import hpclr

    system = [hpclr.model(f"bar:n={bar}")] if name == "elasticity" else conduction(name, int(n))
    from petsc4py import PETSc

    for option, value in SOLVERS[solver].items():
        PETSc.Options().setValue(option, value)
    start = time.perf_counter()
    try:
        control = hpclr.lqr(*system, T=np.inf, Q=1e8 if name == "elasticity" else 1, R=1e-4, rtol=1e-4)
    except hpclr.Error as error:
        return print(f"fails: {error}")
    return print(f"{time.perf_counter() - start:6.1f} s, {control.settings['linear_solver']}")


def main() -> None:
    if sys.argv[1:2] == ["--solve"]:
        return solve_here(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--n", type=int, default=32, help="points along a side of the cube")
    parser.add_argument("--bar", type=int, default=5, help="elements across the steel bar")
    parser.add_argument("--limit", default="60", help="seconds for each solve")
    arguments = parser.parse_args()
    for name in MODELS:
        print(name, flush=True)
        for solver in SOLVERS:
            command = ["timeout", arguments.limit, sys.executable, __file__, "--solve", name, solver]
            output = process.measure([*command, arguments.n, arguments.bar], statuses=(0, 124)).output.strip()
            print(f"  {solver:10}{output or f'over {arguments.limit} s'}", flush=True)
    return None


if __name__ == "__main__":
    main()
