"""The dense solvers on their own."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import dense
import exact
from hpclr.small import accurate, horizon
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.riccati import Rounding, SmallRiccati
from hpclr.small.steady import solve_steady

EXACT_DATA = Rounding(0.0, 0.0, 0.0)


def test_they_need_no_mpi():
    modules = ", ".join(f"hpclr.small.{name}" for name in ("horizon", "steady", "obstacles", "samples", "sylvester"))
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'mpi4py' not in sys.modules"], check=True)


def test_the_accurate_product_sees_through_cancellation():
    rng = np.random.default_rng(0)
    left = rng.standard_normal((3, 200))
    right = np.linalg.svd(left)[2][3:5].T
    expected = [
        [float(sum(Fraction(a) * Fraction(b) for a, b in zip(row, column, strict=True))) for column in right.T]
        for row in left
    ]
    assert dense.relative(sum(accurate.product(left, right)), np.array(expected)) < 1e-4


@pytest.mark.parametrize("size", [1, 7, 131])
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_the_lyapunov_solver_leaves_no_residual(size, is_symmetric):
    H, C = np.random.default_rng(size).standard_normal((2, size, size))
    H, C = H + is_symmetric * H.T - 4 * np.sqrt(size) * np.eye(size), C + C.T
    solver = LyapunovSolver(H)
    Y = solver.solve(C)
    assert dense.relative(H @ Y + Y @ H.T, -C) < 1e-13
    assert solver.abscissa == pytest.approx(np.linalg.eigvals(H).real.max())


def unstable(seen):
    """The source excites the fastest growing mode by the share `seen`."""
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    F = U @ np.r_[seen, np.ones(7)]
    H = U * np.r_[3, 1, -np.geomspace(0.1, 100, 6)] @ U.T
    return SmallRiccati(H, np.outer(F, F), U @ np.ones((8, 1)), np.eye(1), np.zeros((8, 8)))


@pytest.mark.parametrize("care", range(len(horizon.CARE)))
@pytest.mark.parametrize("seen", [1, 1e-4, 0])
def test_the_error_estimates_of_a_horizon_cover_its_error(seen, care):
    equation = unstable(seen)
    solution = horizon.solve_horizon(equation, np.linspace(0, 20, 5), 5.0, care)
    error = np.linalg.norm(solution.Y - exact.riccati(equation.H, equation.Q, (equation.G, 1.0), T=20, intervals=4))
    assert error < max(map(np.linalg.norm, solution.error_bounds(EXACT_DATA)))
    assert error < 10 * max(map(np.linalg.norm, solution.errors(EXACT_DATA)))
    assert seen < 1 or error < 1e-11 * np.linalg.norm(solution.Y)


def test_a_ladder_that_does_not_fit_in_memory_still_reaches_every_time(monkeypatch):
    monkeypatch.setattr(horizon, "LADDER_BYTES", 1)
    equation = unstable(1)
    found = horizon.solve_horizon(equation, np.array([0, 20.0]), 20.0).at(0.7311)
    assert (
        dense.relative(found, exact.riccati(equation.H, equation.Q, (equation.G, 1.0), T=0.7311, intervals=1)[1])
        < 1e-12
    )


@pytest.mark.parametrize("seen", [1, 1e-7, 0])
def test_newton_reaches_the_last_digit(seen):
    equation = unstable(seen)
    expected = exact.steady(equation.H, equation.Q, (equation.G, 1.0))[0]
    assert dense.relative(solve_steady(equation, 0.0, care=1).Y[0], expected) < 1e-15
