"""A finite-horizon gain for a DOLFINx model, from its own distributed matrices: mpirun -n 2 python dolfinx_heat.py"""

from __future__ import annotations

import argparse
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

import hpclr


def assemble(n: int, comm: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Heat in a flow, with cooling through the boundary. One spot is heated, and another is measured."""
    domain = mesh.create_unit_square(comm, n, n)
    space = getattr(fem, "functionspace", fem.FunctionSpace)(domain, ("Lagrange", 1))
    w, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)

    def matrix(form: Any) -> Any:
        assembled = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
        assembled.assemble()
        return assembled

    def spot(centre: float) -> Any:
        density = 30 * ufl.exp(-50 * ((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2))
        vector = dolfinx.fem.petsc.assemble_vector(fem.form(density * v * ufl.dx))
        vector.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
        return vector

    A = matrix(-(0.05 * ufl.dot(ufl.grad(w), ufl.grad(v)) + 0.5 * w.dx(0) * v) * ufl.dx - 0.1 * w * v * ufl.ds)
    return A, matrix(w * v * ufl.dx), spot(0.3), spot(0.7), space


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=64, help="cells a side")
    A, E, b, c, space = assemble(parser.parse_args().n, MPI.COMM_WORLD)

    solution = hpclr.lqr(A, b, c, E=E, T=2.0, R=0.1)

    # The gain's local columns are DOLFINx's owned degrees of freedom, so it drops straight into a Function.
    gain, start = fem.Function(space), fem.Function(space)
    gain.vector.array[:] = solution.gain(0.0, local=True)[0]
    start.interpolate(lambda x: np.sin(np.pi * x[0]))
    first_input = -gain.vector.dot(start.vector)
    predicted, simulated = solution.cost(start.vector), solution.simulate(start.vector, rtol=1e-5).cost
    if MPI.COMM_WORLD.rank == 0:
        print(f"u(0) = {first_input:.7f}\npredicted cost = {predicted:.7f}\nsimulated cost = {simulated:.7f}")


if __name__ == "__main__":
    main()
