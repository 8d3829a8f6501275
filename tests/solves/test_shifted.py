import numpy as np
import pytest
import scipy.sparse.linalg

import dense
from hpclr.linalg.block import as_block
from hpclr.linalg.operators import as_matrix
from hpclr.parallel.team import WORLD
from hpclr.solves.definiteness import is_proved_definite
from hpclr.solves.mass import Mass
from hpclr.solves.options import solver_options
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver, solver_is_named

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]


@pytest.mark.parametrize("mass", [None, "definite", "general"])
def test_shifted_solves_match_dense(mass, linear_solver):
    A, E, B, _ = dense.system(30, mass=mass)
    solver = ShiftedSolver(Pencil(as_matrix(A, "A"), mass and Mass(as_matrix(E, "E"))), slots=2)
    for poles in ([1.0, 2 + 3j], [5.0, 1.0], [7.0, 1 + 1j]):  # slots are reused, for either kind of pole
        for pole, found in zip(poles, solver.solve(poles, [as_block(B, "B")] * 2), strict=True):
            x = np.linalg.solve(pole * (E.toarray() if mass else np.eye(30)) - A.toarray(), B)
            assert dense.relative(found.gather(), np.hstack([x.real, x.imag]) if pole.imag else x) < 1e-7


@pytest.mark.parametrize(("option", "name"), [({}, "superlu"), ({"pc_factor_mat_solver_type": "petsc"}, "petsc")])
def test_complex_poles_have_complex_factors_unless_the_user_chooses(option, name, monkeypatch):
    orderings, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr("scipy.sparse.linalg.splu", lambda M, *a, **k: orderings.append(a[0]) or splu(M, *a, **k))
    A, _, B, _ = dense.system(30)
    with solver_options("", option | {"hpclr_solver": "direct"}, {}):
        solver = ShiftedSolver(Pencil(as_matrix(A, "A"), None), slots=1)
        for pole in (2 + 3j, 1 + 1j):
            [found] = solver.solve_complex([pole], [as_block(B, "B") * (1 + 2j)])
            x = np.linalg.solve(pole * np.eye(30) - A, B * (1 + 2j))
            assert np.abs(found.local - x[found.rows]).max() < 1e-12
    assert solver.description == f"{name} lu"
    assert orderings == (["MMD_AT_PLUS_A", "NATURAL"] if WORLD.rank == 0 and not option else [])


@pytest.mark.parametrize(("shift", "is_definite"), [(9.0, True), (11.0, False)])
def test_a_matrix_is_proved_definite_only_if_it_is(shift, is_definite, linear_solver):
    matrix = as_matrix(-dense.laplacian(40) - shift * scipy.sparse.eye(40), "A")  # the least eigenvalue was π²
    assert is_proved_definite(matrix) == is_definite


def test_a_pole_on_an_eigenvalue_moves():
    solver = ShiftedSolver(Pencil(as_matrix(np.diag([2.0, -1, -3]), "A"), None), slots=1)
    [found] = solver.solve([2.0], [as_block(np.ones(3), "b")])
    np.testing.assert_allclose(found.gather()[:, 0], 1 / (solver.moved[2.0] - np.array([2.0, -1, -3])))


@pytest.mark.parametrize(
    ("options", "is_named"),
    [
        ({}, False),
        ({"hpclr_solver": "auto"}, False),
        ({"hpclr_mass_pc_type": "lu"}, False),
        ({"hpclr_solver": "direct"}, True),
        ({"hpclr_solver": "auto", "pc_type": "lu"}, True),
        ({"hpclr_shift_ksp_type": "bcgs"}, True),
        ({"pc_factor_mat_solver_type": "mumps"}, True),
    ],
)
def test_which_options_name_a_solver(options, is_named):
    with solver_options("", options, {}):
        assert solver_is_named() == is_named
