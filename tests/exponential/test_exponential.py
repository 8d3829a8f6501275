from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.exponential.leja_points import divided_differences, leja_points
from hpclr.parallel.profile import Stopwatch
from hpclr.parallel.runtime import PETSc

pytestmark = pytest.mark.mpi

ADVECTION = scipy.sparse.diags([-30.0, 30.0], [-1, 1], (60, 60))
CASES = {
    "diffusion": (dense.laplacian(60), None, 0.1),
    "decay by 1e-13": (dense.laplacian(20), None, 3.0),
    "advection": (ADVECTION, None, 1.0),
    "both": (ADVECTION + dense.laplacian(60) / 150, None, 0.5),
    "growth": (dense.laplacian(30) + 40 * scipy.sparse.eye(30), None, 0.5),
    "definite mass": (*dense.system(40, mass="definite")[:2], 0.7),
    "general mass": (*dense.system(40)[:2], 0.7),
    "diagonal mass": (dense.laplacian(30), np.diag(np.linspace(1, 3, 30)), 0.1),
    "fewer rows than ranks": (np.array([[1.0, 2], [0, -3]]), None, 1.0),
    "zero": (np.zeros((3, 3)), None, 1.0),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", [hpclr.Leja, hpclr.MFN, hpclr.ShiftInvert])
def test_action_matches_the_dense_exponential(kind, case):
    A, E, tau = CASES[case]
    generator = dense.array(A) if E is None else np.linalg.solve(dense.array(E), dense.array(A))
    W = np.random.default_rng(0).standard_normal((A.shape[0], 3)) * [1, 0, 1]
    for tolerance in (1e-5, 1e-10):
        assert (
            dense.relative(kind(tolerance).action(A, E)(tau, W), scipy.linalg.expm(tau * generator) @ W)
            < 10 * tolerance
        )


def test_small_divided_differences_are_accurate():
    rho, count = 200.0, 201
    with localcontext(prec=120):
        points = [Decimal(float(point)) for point in leja_points(count, False)]
        table = [(Decimal(rho) * (point - 2)).exp() for point in points]
        for order in range(1, count):
            for j in range(count - 1, order - 1, -1):
                table[j] = (table[j] - table[j - 1]) / (points[j] - points[j - order])
    assert table[-1] < 1e-20
    np.testing.assert_allclose(divided_differences(rho, count, False), np.array(table, dtype=float), rtol=1e-11)


def test_leja_takes_one_long_step_with_few_reductions():
    action = hpclr.Leja(1e-8).action(dense.laplacian(200))
    W = np.random.default_rng(0).standard_normal((200, 4))
    stopwatch = Stopwatch()
    action(804 / (4 * 201**2), W)
    counts = stopwatch.read()["counts"]
    assert 100 < counts["products"] < 150  # Chebyshev's optimum is about 125
    assert counts["reductions"] < 12


def test_overflow_is_an_error():
    with pytest.raises(hpclr.ConvergenceError, match="blew up"):
        hpclr.Leja().action(np.eye(3) * 50)(100.0, np.ones(3))


@pytest.mark.parametrize("solver", ["krylov", "expokit"])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_mfn_does_not_depend_on_the_unit_of_time(solver, unit):
    A = dense.laplacian(60) / 20 + ADVECTION
    W = np.random.default_rng(0).standard_normal((60, 2))
    found = hpclr.MFN(1e-10, solver, basis_size=15).action(A / unit)(0.3 * unit, W)
    assert dense.relative(found, scipy.linalg.expm(0.3 * A.toarray()) @ W) < 1e-10


@pytest.mark.parametrize("solver", ["krylov", "expokit"])
@pytest.mark.parametrize("basis_size", [2, 5, 30])
def test_mfn_holds_its_tolerance_however_the_columns_decay(solver, basis_size):
    rates = np.append(0, np.linspace(1, 400, 79))
    steady, fast = np.eye(80)[0], 1.0 * (rates > 200)
    W = np.column_stack([1e-3 * steady, np.ones(80) - steady, fast + 1e-4, steady + 1e-3 * fast + 1e-5, fast])
    found = hpclr.MFN(1e-7, solver, basis_size).action(scipy.sparse.diags(-rates))(1.0, W)
    for column, expected in zip(found.T[:4], (np.exp(-rates) * W.T)[:4], strict=True):
        assert dense.relative(column, expected) < 1e-7
    assert np.linalg.norm(found[:, 4]) < 1e-20


def test_mfn_options_take_effect():
    A, W, options = dense.laplacian(60), np.cos(np.arange(60.0) ** 2), PETSc.Options("hpclr_")
    options["mfn_tol"], options["mfn_type"] = 1e-11, "expokit"
    try:
        action = hpclr.MFN(0.1, basis_size=8).action(A)
    finally:
        del options["mfn_tol"], options["mfn_type"]
    assert dense.relative(action(0.003, W), scipy.linalg.expm(0.003 * A.toarray()) @ W) < 1e-11
