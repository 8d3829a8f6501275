"""The same answer in any units, and each variance on its own scale."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from mpi4py import MPI

import dense
import hpclr
from hpclr import LowRank
from mixed_units import Problem, tridiagonal

pytestmark = pytest.mark.mpi


def assert_same_in_any_units(seed, largest, method=None):
    problem = Problem(seed, largest)
    answer = problem.answer()
    plain, mixed = (problem.outcome(span, answer, method=method) for span in (0, 20))
    assert max(plain.as_given, mixed.as_given, mixed.scaled_back) < 10
    assert mixed.method == plain.method and mixed.size <= 1.5 * plain.size + 8


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.thinned
def test_all_features_together(seed):
    assert_same_in_any_units(seed, 30, hpclr.Projection() if seed % 2 else None)


@pytest.mark.uneven
@pytest.mark.parametrize("seed", [101, 103, 109])
@pytest.mark.thinned
def test_large_enough_for_projection(seed):
    assert_same_in_any_units(seed, 260)


@pytest.mark.slow
@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("seed", range(1000, 1200, 7))
def test_more_of_them(seed):
    assert_same_in_any_units(seed + seed % 5, 60)


def rescaled(d, seed=0):
    return 2.0 ** np.random.default_rng(seed).integers(-20, 21, (2, d, 1))


@pytest.mark.parametrize(
    ("method", "T"),
    [(hpclr.ADI(), np.inf), (hpclr.Projection(), np.inf), (hpclr.Collocation(), 0.05), (hpclr.Dense(), 0.05)],
)
@pytest.mark.parametrize("mass", ["definite", "general"])
def test_every_method(method, T, mass):
    A, E, B, C = map(dense.array, dense.system(40, mass=mass))
    rows, columns = rescaled(40)
    if np.inf > T:
        X = dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=T, intervals=1, precision=float)[-1]
    else:
        X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(2), e=E, balanced=False)
    system = rows * A * columns.T, rows * B, C * columns.T
    control = hpclr.lqr(*system, E=rows * E * columns.T, T=T, method=method, rtol=1e-5, times=1)
    assert dense.relative(control[0].toarray(), X / rows / rows.T) < 1e-4
    assert dense.relative(control[0].toarray() * rows * rows.T, X) < 1e-4
    assert dense.relative(control.gain() / columns.T, B.T @ X @ E) < 1e-4
    U = control[0].U.gather()
    assert np.allclose(U.T @ U, np.eye(U.shape[1]), atol=1e-12)


def test_a_symmetric_model_is_found_again():
    A, E = 1e3 * tridiagonal(200, 1, -2, 1), tridiagonal(200, 1, 4, 1) / 6
    B, (rows, columns) = np.exp(-((np.arange(200.0)[:, None] - 50) ** 2) / 200), rescaled(200)
    plain = hpclr.solve(hpclr.Lyapunov(A, LowRank(B), E=E), (0, np.inf))
    mixed = hpclr.solve(hpclr.Lyapunov(rows * A * columns.T, LowRank(rows * B), E=rows * E * columns.T), (0, np.inf))
    assert mixed.settings["method"] == plain.settings["method"] == "projection"  # ADI would take a non-symmetric one
    assert dense.relative(mixed[0].toarray() * columns * columns.T, plain[0].toarray()) < 1e-5


@pytest.mark.parametrize("G", ["constant", "function"])
def test_a_sylvester_equation(G):
    (A, _, U, _), (B, _, V, _) = (dense.system(d, mass=None, seed=d) for d in (60, 50))
    (left, _), (right, _) = rescaled(60), rescaled(50, 1)
    source = LowRank(left * U, None, right * V)
    A, B = A.toarray(), B.toarray()
    given = source if G == "constant" else lambda t, X: source
    equation = hpclr.Sylvester(left * A / left.T, right * B / right.T, given)
    steady = scipy.linalg.solve_sylvester(A, B.T, -U @ V.T)
    X = steady - scipy.linalg.expm(0.01 * A) @ steady @ scipy.linalg.expm(0.01 * B).T
    assert dense.relative(hpclr.solve(equation, (0, 0.01), rtol=1e-4, times=1)[-1].toarray(), left * X * right.T) < 1e-3


def navigation():
    """Position, velocity, tilt and the bias of a gyro, in SI units."""
    A = np.array([[0, 1, 0, 0], [0, 0, -9.81, 0], [0, 1 / 6.371e6, 0, 1], [0, 0, 0, -1 / 3600]])
    return A, np.diag([0, 1e-6, 1e-12, 2e-14 / 3600]), np.diag([1e2, 1e-2, 1e-6, 1e-14])


@pytest.mark.parametrize("method", [None, hpclr.Projection(), hpclr.Collocation()])
def test_each_variance_is_right_on_its_own_scale(method, shared_path):
    A, Q, X0 = navigation()
    s = np.sqrt(X0.diagonal())[:, None]
    X = dense.integrate(lambda t, Y: (A @ (s * Y * s.T) + (s * Y * s.T) @ A.T + Q) / s / s.T, np.eye(4), [0, 600])[-1]
    hpclr.solve(hpclr.Lyapunov(A, Q, X0=X0), (0, 600), method=method, times=2).save(shared_path / "x.h5")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        variances = hpclr.load(shared_path / "x.h5")[-1].diagonal()
    np.testing.assert_allclose(variances, (s * X * s.T).diagonal(), rtol=1e-3)
    assert variances[3] == pytest.approx(1e-14, rel=1e-3)


def test_a_small_bias_beside_a_mesh():
    d = 300
    A = scipy.sparse.bmat([[dense.laplacian(d) / 50, np.full((d, 1), 1e7)], [None, [[-0.1]]]])
    F = scipy.linalg.block_diag(np.ones((d, 1)), 1e-7)
    solution = hpclr.solve(hpclr.Lyapunov(A, LowRank(F)), (0, np.inf))
    assert solution[0].toarray()[-1, -1] == pytest.approx(1e-14 / 0.2, rel=1e-3)


def test_variances_below_the_accuracy_are_named():
    A, source = dense.laplacian(200), np.arange(200) == 100
    X = hpclr.solve(hpclr.Lyapunov(A, LowRank(1.0 * source)), (0, 1e-3), times=1)[-1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        X.diagonal()
    assert len(caught) == (MPI.COMM_WORLD.rank == 0)
    for warning in caught:
        ends = str(warning.message).split("from 0: 0–")[1].split("–199)")[0].split(", ")
        assert 60 < int(ends[0]) < 95 and int(ends[0]) + int(ends[1]) == 200


def test_a_run_in_balanced_units_resumes(shared_path):
    A, E, B, C = map(dense.array, dense.system(200, mass="definite"))
    rows, columns = rescaled(200)
    system, options = (rows * A * columns.T, rows * B, C * columns.T), {"E": rows * E * columns.T, "T": 0.01}
    steps = []

    def stop(step):
        steps.append(step)
        if len(steps) == 3:
            raise KeyError

    with pytest.raises(KeyError):
        hpclr.lqr(*system, checkpoint=hpclr.Checkpoint(shared_path / "c.h5", every=0), callback=stop, **options)
    control = hpclr.lqr(
        *system, checkpoint=hpclr.Checkpoint(shared_path / "c.h5", resume=True), callback=stop, **options
    )
    X = dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=0.01, intervals=1, precision=float)[-1]
    assert dense.relative(control.gain() / columns.T, B.T @ X @ E) < 1e-5
    assert len(steps) == len(control.history["t"]) + 1


def test_a_regulator_follows_costs_and_saves_in_the_users_units(shared_path):
    A, E, B, C = map(dense.array, dense.system(12))
    (rows, columns), x0, options = rescaled(12), np.ones((12, 1)), {"T": 0.5, "reference": [1, -1], "terminal_Q": 3}
    plain = hpclr.lqr(A, B, C, E=E, **options)
    mixed = hpclr.lqr(rows * A * columns.T, rows * B, C * columns.T, E=rows * E * columns.T, **options)
    paths = plain.simulate(x0, [0, 0.5], 1e-6), mixed.simulate(x0 / columns, [0, 0.5], 1e-6)
    assert dense.relative(paths[1].x.gather() * columns, paths[0].x.gather()) < 1e-4
    assert mixed.cost(x0 / columns) == pytest.approx(plain.cost(x0), rel=1e-4) == paths[1].cost
    mixed.save(shared_path / "k.h5")
    assert dense.relative(hpclr.load(shared_path / "k.h5").gain(0.123) / columns.T, plain.gain(0.123)) < 1e-5
    assert dense.relative(mixed(0.123).toarray() * rows * rows.T, plain(0.123).toarray()) < 1e-5


def test_a_gramian_in_companion_form():
    poles = np.outer(np.linspace(1, 3, 18), [-0.2 + 1j, -0.2 - 1j]).ravel()
    A, B, _, _ = scipy.signal.tf2ss([1.0], np.poly(poles).real)
    s = 1j * np.linspace(-200, 200, 40001)
    response = s ** np.arange(35, -1, -1)[:, None] / np.prod(s - poles[:, None], axis=0)
    X = hpclr.solve(hpclr.Lyapunov(A, LowRank(B)), (0, np.inf))[0].toarray()
    assert dense.relative(X, (response @ response.conj().T).real * 0.01 / (2 * np.pi)) < 1e-5


def test_a_tiny_feedthrough_mirrors_the_zeros():
    A, B, C = np.array([[1.0, 0], [2, 3]]), np.array([[1.0], [2]]), np.array([[-1.0, 3]])
    K = hpclr.lqr(A, B, C, D=1e-8, R=0, T=np.inf).gain()
    zeros = np.roots(1e-8 * np.poly(A) + scipy.signal.ss2tf(A, B, C, 0)[0][0])
    _, linear, constant = np.poly(-np.abs(zeros))
    assert (
        dense.relative(K, np.linalg.solve(np.hstack([B, A @ B]), A @ A + linear * A + constant * np.eye(2))[-1:]) < 1e-5
    )


def test_a_right_answer_has_a_small_residual():
    A = np.array([[-1.0, 1e4, 0], [0, -2, 1e4], [0, 0, -3]])
    assert hpclr.solve(hpclr.Lyapunov(A, LowRank([0, 0, 1])), (0, np.inf)).residual < 1e-3


@pytest.mark.parametrize("R", [1e-2, 1e-5])
def test_the_rightmost_pole_is_an_eigenvalue_of_the_loop(R):
    rng, d = np.random.default_rng(2), 300
    slope = scipy.sparse.diags([1.0, -1.0], [0, -1], (d + 1, d))
    A = -(slope.T @ scipy.sparse.diags(np.where(np.arange(d + 1) % 50 < 5, 1, 1e3)) @ slope).toarray()
    B, C = np.eye(d)[:, rng.integers(d, size=3)], np.eye(d)[rng.integers(d, size=3)]
    control = hpclr.lqr(A, B, C, T=np.inf, R=R, method=hpclr.Projection())
    poles = np.linalg.eigvals(A - B @ control.gain())
    assert control.rightmost_pole.real == pytest.approx(poles.real.max(), rel=1e-3)
