"""Flows in a cube that are hard on projection: a body that loses no heat, and an input far from the output."""

import functools

import numpy as np
import pytest
import scipy.linalg

import dense
import elements
import hpclr
from hpclr.linalg.operators import as_matrix
from hpclr.solves.mass import Mass
from hpclr.solves.options import solver_options
from hpclr.solves.pencil import Pencil

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]

OPTIONS = {
    "direct": {"hpclr_solver": "direct"},
    "multigrid": {"hpclr_solver": "multigrid"},
    "petsc": {"ksp_type": "gmres", "pc_type": "jacobi"},
    "matrix-free": {},
}


def corner(n, last):
    """1 on the eight nodes of the first or the last corner."""
    line = np.arange(n) >= n - 2 if last else np.arange(n) < 2
    return functools.reduce(np.kron, [line] * 3)[:, None].astype(float)


def insulated(n, wind):
    M, K, D = elements.line(n, 1 / (n - 1))
    A = -elements.kron(K + wind * D, M, M) - elements.kron(M, K, M) - elements.kron(M, M, K)
    return A, elements.kron(M, M, M)


@pytest.fixture(autouse=True)
def several_levels(monkeypatch):
    monkeypatch.setattr("hpclr.solves.multigrid.interpolation.COARSEST", 50)
    monkeypatch.setattr("hpclr.solves.multigrid.hierarchy.COARSEST", 50)


@functools.cache
def steady_regulator(n, noise):
    A, E = insulated(n, 3.0)
    B, C = 100 * E @ corner(n, False), 100 * (E @ corner(n, True)).T
    F, G = np.linalg.solve(E.toarray(), A.toarray()), np.linalg.solve(E.toarray(), B)
    F += noise**2 / 2 * np.eye(n**3)  # noise in proportion to the state only shifts A
    gain = np.ones((1, n**3)) @ E  # feedback from the mean temperature stabilises the body
    for _ in range(12):
        X = scipy.linalg.solve_continuous_lyapunov((F - G @ gain).T, -C.T @ C - gain.T @ gain)
        gain, last = G.T @ X, gain
        if dense.relative(last, gain) < 1e-10:
            return A, B, C, E, gain
    raise AssertionError("Newton's method has not converged")


@pytest.mark.parametrize(("solver", "noise"), [("direct", 0), ("multigrid", 0), ("direct", 0.3)])
def test_an_insulated_body_has_a_steady_gain_in_a_small_basis(solver, noise):
    A, B, C, E, expected = steady_regulator(6, noise)
    with solver_options("", OPTIONS[solver], {}):
        control = hpclr.lqr(A, B, C, E=E, noise=noise * E if noise else None, T=np.inf, method=hpclr.Projection())
    assert control.settings["basis"] < 40
    assert dense.relative(control.gain(), expected) < 3e-6


@pytest.mark.parametrize("wind", [0.5, 5.0, 50.0])
def test_the_skew_part_bounds_the_frequencies_closely(wind):
    A, E = insulated(5, wind)
    A_on_ranks = as_matrix(A, "A")
    pencil = Pencil(A_on_ranks, Mass(as_matrix(E, "E", A_on_ranks.layout)))
    bendixson = np.abs(np.linalg.eigvals(np.linalg.solve(E.toarray(), (A - A.T).toarray() / 2))).max()
    assert bendixson <= pencil.skew_height <= 2.1 * bendixson


def downwind(n, wind):
    A, E = elements.convection(n, (wind, wind / 2, wind / 4))
    return A, E @ corner(n, True), (E @ corner(n, False)).T, E


def solved(solver, method, A, B, C, E, **options):
    if solver == "matrix-free":
        rows = hpclr.LowRank(B).U
        function, transpose = (lambda W, M=M: (M @ rows.with_local(W).gather())[rows.rows] for M in (A, A.T))
        A = hpclr.Operator(size=len(B), function=function, transpose=transpose)
    with solver_options("", OPTIONS[solver], {}):
        return hpclr.lqr(A, B, C, E=E, method=method(), **options)


@functools.cache
def gain_downwind(n, wind, T):
    A, B, C, E = downwind(n, wind)
    return B.T @ dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=T, intervals=1, precision=float)[-1] @ E


@pytest.mark.parametrize("solver", ["multigrid", "petsc", pytest.param("matrix-free", marks=pytest.mark.slow)])
def test_iterative_solves_are_fine_enough_for_a_gain_of_2e_minus_11_of_its_factors(solver):
    control = solved(solver, hpclr.Projection, *downwind(7, 14), T=0.1, times=1, rtol=1e-6)
    assert control.settings["basis"] < 60
    assert dense.relative(control.gain(), gain_downwind(7, 14, 0.1)) < 3e-6


@pytest.mark.parametrize("solver", ["direct", "petsc", pytest.param("multigrid", marks=pytest.mark.slow)])
def test_adi_solves_and_compresses_as_finely_as_that_gain_needs(solver):
    control = solved(solver, hpclr.ADI, *downwind(7, 14), T=np.inf, rtol=1e-5)
    assert dense.relative(control.gain(), gain_downwind(7, 14, 3.0)) < 3e-5


@pytest.mark.parametrize(
    ("method", "T", "cause"),
    [(hpclr.Projection, 0.003, "rounding errors limit.*practically zero"), (hpclr.ADI, np.inf, "gain is so small")],
)
def test_a_gain_below_the_rounding_of_the_basis_is_not_called_accurate(method, T, cause):
    with pytest.raises(hpclr.ConvergenceError, match=cause):
        solved("petsc", method, *downwind(7, 30), T=T, rtol=1e-5 if np.inf == T else 1e-4)


@pytest.mark.slow
def test_auto_takes_that_gain_from_the_dense_route():
    A, B, C, E = downwind(7, 30)
    control = hpclr.lqr(A, B, C, E=E, T=0.003, times=1, rtol=1e-4)
    assert dense.relative(control.gain(), gain_downwind(7, 30, 0.003)) < 1e-4
