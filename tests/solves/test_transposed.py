"""One factorisation serves a matrix and its transpose."""

import weakref

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import elements
import hpclr
from hpclr.linalg.block import as_block
from hpclr.linalg.operators import as_matrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import has_package
from hpclr.parallel.team import WORLD
from hpclr.solves import groups, serial
from hpclr.solves.descriptor.mass import SingularMass
from hpclr.solves.iterative import direction_solver
from hpclr.solves.mass import Mass
from hpclr.solves.options import solver_options
from hpclr.solves.pencil import Pencil
from hpclr.solves.recipes import Recipe
from hpclr.solves.second_order import SecondOrderSolver

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]

POLES = [30.0, 20 + 50j]


def unsymmetric(n=4):
    """A and E, with rows and columns in different units."""
    A, E = elements.convection(n, (10, 5, 0))
    rows, columns = map(scipy.sparse.diags, np.random.default_rng(0).uniform(0.5, 2, (2, n**3)))
    return (rows @ A @ columns).tocsr(), (rows @ (E + 0.3 * scipy.sparse.triu(E, 1)) @ columns).tocsr()


def pencil_of(A, E):
    return Pencil(as_matrix(A, "A"), Mass(as_matrix(E, "E")))


def error(solver, A, E, poles=POLES, count=2):
    B = np.random.default_rng(count).standard_normal((A.shape[0], count))
    errors = []
    for pole, found in zip(poles, solver.solve(poles, [as_block(B, "B")] * len(poles)), strict=True):
        x = np.linalg.solve((pole * E - A).toarray(), B)
        errors.append(dense.relative(found.gather(), np.hstack([x.real, x.imag]) if pole.imag else x))
    return max(errors)


def set_ups(watch):
    return WORLD.sum(watch.read()["counts"]["factorisations"])


@pytest.mark.parametrize("transposed_first", [False, True])
@pytest.mark.thinned
def test_a_pole_is_factorised_once_for_both(transposed_first, linear_solver):
    A, E = unsymmetric(9 if linear_solver == "multigrid" else 4)
    first, allowed = direction_solver(pencil_of(A, E), 2), 1e-8 if linear_solver == "multigrid" else 1e-12
    if transposed_first:
        first, A, E = first.T, A.T, E.T
    second, own_hierarchy = first.T, linear_solver == "multigrid" and not transposed_first
    for poles in (POLES, [7 + 1j, 4.0]):  # each slot changes its kind of pole
        assert error(first, A, E, poles) < allowed
        watch, before = profile.Stopwatch(), first.factorisations
        for count in (2, serial.WORTH_UNPACKING, 1):
            assert error(second, A.T, E.T, poles, count) < allowed
            assert error(second.T, A, E, poles, count) < allowed
        assert set_ups(watch) == (WORLD.size if own_hierarchy and poles is POLES else 0)
        assert first.factorisations == second.factorisations == before and first.work == second.work
        assert first.poles == second.poles == sorted(poles, key=abs) and first.description == second.description
    assert type(second) is type(first) and second.is_iterative == (linear_solver == "multigrid")


def test_a_complex_right_side_is_not_conjugated(linear_solver):
    A, E = unsymmetric()
    B = np.random.default_rng(0).standard_normal((64, 4)).view(complex)
    block = as_block(B.real, "B") + as_block(B.imag, "B") * 1j
    [found] = direction_solver(pencil_of(A, E), 1).T.solve_complex([20 + 50j], [block])
    x = np.linalg.solve(((20 + 50j) * E - A).T.toarray(), B)
    assert np.abs(found.local - x[found.rows]).max(initial=0) < 1e-9 * np.abs(x).max()


@pytest.mark.parametrize("package", ["umfpack", "petsc", "mumps", None])
def test_each_serial_factorisation_is_shared(package, monkeypatch):
    if package in ("umfpack", "mumps") and not has_package("suitesparse" if package == "umfpack" else package):
        pytest.skip(f"this PETSc has no {package}")
    recipe = Recipe("preonly", "lu" if package else "python", package)
    monkeypatch.setattr(groups, "direct_recipes", lambda ranks, symmetric: iter([recipe]))
    monkeypatch.setattr(serial.SerialPolynomial, "factorised", lambda self, shift: None)
    A, E = unsymmetric()
    solver = direction_solver(pencil_of(A, E), 2)
    assert error(solver, A, E) < 1e-12 and solver.description.startswith(package or "python")
    watch = profile.Stopwatch()
    assert error(solver.T, A.T, E.T) < 1e-12 and error(solver, A, E) < 1e-12 and set_ups(watch) == 0


@pytest.mark.parametrize(
    ("package", "options"),
    [
        ("mumps", {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}),
        ("hypre", {"pc_type": "hypre"}),
        (None, {"pc_type": "gamg"}),
        (None, {"pc_type": "bjacobi"}),
        (None, {"pc_type": "sor", "pc_sor_local_forward": ""}),
        (None, {"pc_type": "jacobi", "ksp_type": "bcgs"}),
    ],
)
def test_any_solver_of_the_users_has_a_transpose(package, options, monkeypatch):
    # MUMPS plays a package without one. PETSc 3.18 corrupts the heap when it frees four factors of SuperLU_DIST.
    monkeypatch.setattr("hpclr.solves.ksp.TRANSPOSING", ())
    if package and not has_package(package):
        pytest.skip(f"this PETSc has no {package}")
    A, E = unsymmetric()
    pencil = pencil_of(A, E)
    with solver_options("", options, {}):
        solver = direction_solver(pencil, 2)
        for poles in (POLES, [40.0, 10 + 10j]):
            assert error(solver.T, A.T, E.T, poles) < 1e-7 and error(solver, A, E, poles) < 1e-7
        with solver.aiming_at(1e-14):
            assert error(solver.T, A.T, E.T) < 1e-11


def test_a_transposed_solve_that_is_wrong_is_replaced(monkeypatch):
    solve = serial.SerialSolver.solve
    monkeypatch.setattr(serial.SerialSolver, "solve", lambda self, b, transposed: solve(self, b))
    A, E = unsymmetric()
    assert error(direction_solver(pencil_of(A, E), 2).T, A.T, E.T) < 1e-12


def test_a_pole_moves_for_both():
    A = np.diag([2.0, -1, -3]) + np.eye(3, k=1)
    solver = direction_solver(Pencil(as_matrix(A, "A"), None), 1)
    [found] = solver.T.solve([2.0], [as_block(np.ones(3), "b")])
    np.testing.assert_allclose(found.gather()[:, 0], np.linalg.solve(solver.moved[2.0] * np.eye(3) - A.T, np.ones(3)))


def test_a_symmetric_matrix_needs_no_second_hierarchy():
    A, E = elements.convection(9, (0, 0, 0))
    with solver_options("", {"hpclr_solver": "multigrid"}, {}):
        solver = direction_solver(pencil_of(A, E), 2)
    watch = profile.Stopwatch()
    assert error(solver.T, A, E) < 1e-8 and set_ups(watch) == 0


@pytest.mark.parametrize("is_dual", [False, True])
@pytest.mark.parametrize("skew", [0.0, 0.3])
def test_second_order_pencils_in_either_orientation(is_dual, skew, linear_solver):
    rng, turn = np.random.default_rng(0), skew * np.eye(12, k=1)
    K, M = -dense.laplacian(12).toarray() + 40 * turn, np.eye(12) + 0.2 * (np.eye(12, k=1) + np.eye(12, k=-1))
    A = np.block([[0 * K, np.diag(rng.uniform(1, 2, 12) if skew else np.ones(12))], [-K, -0.01 * K - M - turn]])
    A, E = map(scipy.sparse.csr_matrix, (A.T if is_dual else A, scipy.linalg.block_diag(3 * np.eye(12), M)))
    solver = direction_solver(pencil_of(A, E), 2)
    assert isinstance(solver.T, SecondOrderSolver) and error(solver, A, E) < 1e-9
    watch = profile.Stopwatch()
    assert error(solver.T, A.T, E) < 1e-9 and error(solver.T.T, A, E) < 1e-9
    assert set_ups(watch) == (WORLD.size if skew and linear_solver == "multigrid" else 0)


@pytest.mark.parametrize("has_solve", [False, True])
def test_a_matrix_free_solver_has_a_transpose(has_solve):
    A, E = unsymmetric(3)
    layout = Layout.even(27, WORLD)

    def on_rows(function):
        return lambda W: function(np.concatenate(WORLD.gather(W)))[layout.start : layout.stop]

    def shifted_solve(sigma, W, transposed):
        M = (sigma * E - A).toarray()
        return on_rows(lambda b: np.linalg.solve(M.T if transposed else M, b))(W)

    own_solve = shifted_solve if has_solve else None
    operator = hpclr.Operator(on_rows(A.dot), 27, transpose=on_rows(A.T.dot), shifted_solve=own_solve)
    solver = direction_solver(pencil_of(operator, E), 2)
    assert error(solver.T, A.T, E.T) < 1e-7 and error(solver.T.T, A, E) < 1e-7
    assert solver.factorisations == 2 and solver.poles == POLES and not solver.is_iterative


def test_the_transposed_pencil():
    A, E = unsymmetric(3)
    pencil, identity = pencil_of(A, E), as_block(np.eye(27), "I")
    assert pencil.T is pencil.T and pencil.T.T is pencil
    assert dense.relative((pencil.T @ identity).gather(), np.linalg.solve(E.T.toarray(), A.T.toarray())) < 1e-12
    assert pencil_of(A + A.T, E).T.mass.E.symmetric is False
    symmetric = pencil_of(A + A.T, -E - E.T)
    assert symmetric.T is symmetric


def test_the_transposed_pencil_with_a_singular_mass():
    A, E = unsymmetric(3)
    E = (scipy.sparse.diags(1.0 * (np.arange(27) % 4 > 0)) @ E).tocsr()
    masses = [SingularMass(as_matrix(M, "E"), as_matrix(N, "A")) for M, N in ((E, A), (E.T, A.T))]
    pencil, expected = (Pencil(mass.A, mass) for mass in masses)
    identity = as_block(np.eye(27), "I")
    assert pencil.T.T is pencil and pencil.T.A is pencil.T.singular.A
    assert dense.relative((pencil.T @ identity).gather(), (expected @ identity).gather()) < 1e-9
    assert error(direction_solver(pencil, 2).T, A.T, E.T) < 1e-8


def test_transposes_keep_no_factors_alive():
    A, E = unsymmetric()
    pencil = pencil_of(A, E)
    solver = direction_solver(pencil.T.T, 2)
    error(solver.T, A.T, E.T)
    references = weakref.ref(pencil), weakref.ref(solver._backend)
    del pencil, solver
    assert [reference() for reference in references] == [None, None]
