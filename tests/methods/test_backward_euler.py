import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.methods.backward_euler import kpik
from hpclr.parallel.runtime import MPI

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error")]


def twin(A, Q, X, E, T, steps, extrapolate=False):
    """The same steps by Bartels and Stewart's dense solver."""
    inverse = np.eye(len(X)) if E is None else np.linalg.inv(E.toarray())
    A, Q, h = inverse @ A.toarray(), inverse @ Q @ inverse.T, T / steps

    def euler(h, X):
        return scipy.linalg.solve_continuous_lyapunov(h * A - np.eye(len(X)) / 2, -X - h * Q)

    for _ in range(steps):
        X = 2 * euler(h / 2, euler(h / 2, X)) - euler(h, X) if extrapolate else euler(h, X)
    return X


def final(equation, T=0.4, rtol=1e-6, **options):
    return hpclr.solve(equation, (0, T), method=hpclr.BackwardEuler(**options), times=1, rtol=rtol)[-1]


@pytest.mark.parametrize("extrapolate", [False, True])
@pytest.mark.parametrize("mass", [None, "definite", "general"])
def test_it_matches_its_dense_twin(mass, extrapolate):
    A, E, B, C = dense.system(150, inputs=1, mass=mass)
    signs = np.array([1.0, -1.0])  # an indefinite X, so that no eigenvalue is clipped
    equation = hpclr.Lyapunov(A, hpclr.LowRank(B), E=E, X0=hpclr.LowRank(C.T, signs))
    found = final(equation, T=0.01, steps=2, tol=1e-14, tolY=1e-13, extrapolate=extrapolate)
    assert found.symmetric and found.rank < 100
    assert dense.relative(found.toarray(), twin(A, B @ B.T, C.T * signs @ C, E, 0.01, 2, extrapolate)) < 1e-9


@pytest.mark.parametrize(("extrapolate", "order"), [(False, 1), (True, 2)])
def test_order_of_convergence(extrapolate, order):
    A, E, B, C = dense.system(10)
    expected = dense.riccati(A, B @ B.T, None, C.T @ C, E, T=0.2)[-1]
    equation = hpclr.Lyapunov(A, B @ B.T, E=E, X0=C.T @ C)
    coarse, fine = (final(equation, 0.2, 1e-10, steps=steps, extrapolate=extrapolate).toarray() for steps in (24, 48))
    assert np.log2(dense.relative(coarse, expected) / dense.relative(fine, expected)) == pytest.approx(order, abs=0.15)


def heat(scale=1.0, n=14, **options):
    A = scipy.sparse.kronsum(dense.laplacian(n), dense.laplacian(n))
    F = scale * np.random.default_rng(0).random((n * n, 1))
    return A, F, hpclr.Lyapunov(A, hpclr.LowRank(F), **options)


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
def test_it_stops_by_the_scaled_residual(tol):
    A, F, equation = heat()
    X = final(equation, T=0.1, steps=1, tol=tol, tolY=1e-30).toarray()
    shifted = 0.1 * A.toarray() - np.eye(len(X)) / 2
    residual = np.linalg.norm(shifted @ X + X @ shifted.T + 0.1 * F @ F.T, 2)
    assert tol / 300 < residual / (2 * np.linalg.norm(shifted) * np.linalg.norm(X) + 0.1 * np.sum(F**2)) <= tol


def test_tolY_is_an_absolute_bound_on_the_eigenvalues():
    A, F, equation = heat()
    values = np.linalg.eigvalsh(twin(A, F @ F.T, np.zeros(A.shape), None, 0.1, 1))
    for tolY in (1e-6, 1e-9):
        assert final(equation, T=0.1, steps=1, tol=1e-15, tolY=tolY).rank == np.sum(values >= tolY)


def test_a_tiny_solution_is_kept_by_default_and_a_tolY_that_drops_it_warns():
    expected = final(heat()[2], steps=3).toarray()
    assert dense.relative(1e20 * final(heat(1e-10)[2], steps=3).toarray(), expected) < 1e-8
    with pytest.warns(hpclr.AccuracyWarning, match="tolY has dropped"):
        final(heat(1e-10, comm=MPI.COMM_SELF)[2], steps=3, tolY=1e-12)


def test_an_extrapolated_output_is_semidefinite():
    A, F, _ = heat()
    values, W = np.linalg.eigh(twin(A, 0 * F @ F.T, F @ F.T, None, 0.2, 1, extrapolate=True))
    found = final(hpclr.Lyapunov(A, X0=hpclr.LowRank(F)), T=0.2, rtol=1e-10, steps=1, extrapolate=True)
    assert values[0] < -1e-3 * values[-1]
    assert dense.relative(found.toarray(), W * np.maximum(values, 0) @ W.T) < 1e-7


@pytest.mark.parametrize(("extrapolate", "count"), [(False, 1), (True, 2)])
def test_one_factorisation_for_each_step_size(extrapolate, count):
    method = hpclr.BackwardEuler(steps=4, extrapolate=extrapolate)
    assert hpclr.solve(heat(n=6)[2], (0, 0.1), method=method).profile["counts"]["factorisations"] == count


def test_no_source_and_no_start_stay_zero():
    assert final(hpclr.Lyapunov(dense.laplacian(2)), steps=2, extrapolate=True).rank == 0


def test_no_convergence_is_an_error(monkeypatch):
    monkeypatch.setattr(kpik, "MOST_ITERATIONS", 2)
    with pytest.raises(hpclr.ConvergenceError, match="K-PIK did not converge"):
        final(heat()[2], steps=1)


@pytest.mark.parametrize("growth", [0.5, 2.0])
def test_a_step_beyond_the_growth_rate_is_an_error(growth):
    equation = hpclr.Lyapunov(np.array([[growth - 1, 1], [1, growth - 1]]), hpclr.LowRank(np.ones(2)))
    with pytest.raises(hpclr.ConvergenceError):
        final(equation, T=1, steps=1)
    assert final(equation, T=1, steps=100).diagonal()[0] == pytest.approx(np.expm1(2 * growth) / (2 * growth), rel=0.1)


A, Q = dense.laplacian(6), hpclr.LowRank(np.ones(6))


@pytest.mark.parametrize(
    ("equation", "T", "cause"),
    [
        (hpclr.Riccati(A, Q, Q), 1, "riccati"),
        (hpclr.Lyapunov(A, Q, noise=A), 1, "noise"),
        (hpclr.Lyapunov(lambda t: A, Q), 1, "depends on time"),
        (hpclr.Lyapunov(A, lambda t: Q), 1, "depends on time"),
        (hpclr.Lyapunov(dense.laplacian(210), scipy.sparse.eye(210)), 1, "rank of Q"),
        (hpclr.Lyapunov(A, Q), np.inf, "steady state"),
    ],
)
def test_other_equations_are_refused(equation, T, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        final(equation, T, steps=2)


@pytest.mark.parametrize("options", [{"steps": None}, {"steps": 0}, {"tol": 0}, {"tol": np.nan}, {"tolY": -1}])
def test_bad_settings_are_refused(options):
    with pytest.raises(hpclr.InputError, match=next(iter(options))):
        hpclr.BackwardEuler(**{"steps": 2} | options)
