"""Stabilise a flow that DOLFINx assembles with Taylor–Hood elements: mpirun -n 2 python dolfinx_flow.py -o loops.png

Four vortices in a box are unstable. The matrices are those of the Navier–Stokes equations, linearised about them, just
as they come: velocities and pressures are mixed, the wall's rows are zero in E, and no pressure is pinned.
"""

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

VISCOSITY = 0.005
FORCES = ((0, 0.45, 0.3), (1, 0.3, 0.55), (0, 0.6, 0.75))  # the direction and the centre of each


def assemble(n: int, comm: Any) -> tuple[Any, Any, hpclr.Block, Any]:
    """A, E, B and a disturbance."""
    domain = mesh.create_unit_square(comm, n, n)
    elements = ufl.VectorElement("Lagrange", domain.ufl_cell(), 2), ufl.FiniteElement("Lagrange", domain.ufl_cell(), 1)
    space = fem.FunctionSpace(domain, ufl.MixedElement(elements))
    (v, p), (w, q), x = ufl.TrialFunctions(space), ufl.TestFunctions(space), ufl.SpatialCoordinate(domain)
    stream = ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1]) / (2 * np.pi)
    base, dx = ufl.as_vector([stream.dx(1), -stream.dx(0)]), ufl.dx(metadata={"quadrature_degree": 6})

    velocities = space.sub(0).collapse()[0]
    walls = mesh.locate_entities_boundary(domain, 1, lambda points: np.full(points.shape[1], True))
    on_walls = fem.locate_dofs_topological((space.sub(0), velocities), 1, walls)
    no_slip = [fem.dirichletbc(fem.Function(velocities), on_walls, space.sub(0))]

    def matrix(form: Any, diagonal: float) -> Any:
        assembled = dolfinx.fem.petsc.assemble_matrix(fem.form(form), no_slip, diagonal=diagonal)
        assembled.assemble()
        return assembled

    def spot(axis: int, *centre: float) -> np.ndarray:
        offset = x - fem.Constant(domain, np.array(centre))
        vector = dolfinx.fem.petsc.assemble_vector(fem.form(ufl.exp(-80 * ufl.dot(offset, offset)) * w[axis] * dx))
        vector.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(vector, no_slip)
        return vector.array.copy()

    transport = ufl.dot(ufl.grad(v) * base + ufl.grad(base) * v, w)
    stress = VISCOSITY * ufl.inner(ufl.grad(v), ufl.grad(w)) - p * ufl.div(w) - q * ufl.div(v)
    B = hpclr.Block.from_local(np.column_stack([spot(*force) for force in FORCES]), comm)
    disturbance = hpclr.Block.from_local(n**2 * spot(1, 0.65, 0.4), comm)
    return matrix(-(transport + stress) * dx, 1.0), matrix(ufl.dot(v, w) * dx, 0.0), B, disturbance


def energies(states: hpclr.Block, E: Any) -> np.ndarray:
    x, product = E.createVecs()
    values = []
    for state in states.local.T:
        x.array[:] = state
        E.mult(x, product)
        values.append(x.dot(product) / 2)
    return np.array(values)


def plot(path: str, times: np.ndarray, curves: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="t", ylabel="energy of the disturbance", yscale="log")
    for name, values in curves.items():
        axes.plot(times, values, label=name)
    axes.legend()
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=16, help="cells a side")
    parser.add_argument("-T", type=float, default=10.0, help="how long to simulate")
    parser.add_argument("-o", "--output", help="a picture of the two loops")
    arguments = parser.parse_args()
    A, E, B, disturbance = assemble(arguments.n, MPI.COMM_WORLD)

    # The cost is the kinetic energy, a weight of full rank, so only the gain is asked for.
    control = hpclr.lqr(A, B, E=E, Q=E, R=0.01, T=np.inf, gain_only=True, rtol=1e-4)

    # The disturbance is not free of divergence, so a warning says that it is projected.
    times = np.linspace(0, arguments.T, 61)
    curves = {
        name: energies(control.simulate(disturbance, times, rtol=1e-4, open_loop=is_open).x, E)
        for name, is_open in (("open loop", True), ("closed loop", False))
    }
    if MPI.COMM_WORLD.rank == 0:
        print(f"{control.settings['structure']}\nrightmost closed-loop pole = {control.rightmost_pole.real:.4f}")
        for name, values in curves.items():
            print(f"{name}: final energy over the initial one = {values[-1] / values[0]:.4e}")
        if arguments.output:
            plot(arguments.output, times, curves)


if __name__ == "__main__":
    main()
