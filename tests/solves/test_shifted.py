import numpy as np
import pytest

import dense
from hpclr.linalg.block import as_block
from hpclr.linalg.operators import as_matrix
from hpclr.solves.mass import Mass
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]


@pytest.mark.parametrize("mass", [None, "definite", "general"])
def test_shifted_solves_match_dense(mass, linear_solver):
    A, E, B, _ = dense.system(30, mass=mass)
    solver = ShiftedSolver(Pencil(as_matrix(A, "A"), mass and Mass(as_matrix(E, "E"))), slots=2)
    for poles in ([1.0, 2 + 3j], [5.0, 1.0], [7.0, 1 + 1j]):  # slots are reused, for either kind of pole
        for pole, found in zip(poles, solver.solve(poles, [as_block(B, "B")] * 2), strict=True):
            x = np.linalg.solve(pole * (E.toarray() if mass else np.eye(30)) - A.toarray(), B)
            assert dense.relative(found.gather(), np.hstack([x.real, x.imag]) if pole.imag else x) < 1e-7


def test_a_pole_on_an_eigenvalue_moves():
    solver = ShiftedSolver(Pencil(as_matrix(np.diag([2.0, -1, -3]), "A"), None), slots=1)
    [found] = solver.solve([2.0], [as_block(np.ones(3), "b")])
    np.testing.assert_allclose(found.gather()[:, 0], 1 / (solver.moved[2.0] - np.array([2.0, -1, -3])))
