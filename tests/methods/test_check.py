"""Modes that the data hide from the basis, at sizes beyond the dense route, and the check that finds them."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.methods.projection import convergence

pytestmark = pytest.mark.mpi

N = 60  # points on a side of the square
x = np.arange(1, N + 1) / (N + 1)
LINE = -4 * (N + 1) ** 2 * np.sin(np.pi * x / 2) ** 2
RATES = np.add.outer(LINE, LINE).ravel()
HEAT = scipy.sparse.kronsum(dense.laplacian(N), dense.laplacian(N), "csr")


def modal(W):
    return scipy.fft.dstn(W.reshape(N, N, -1), type=1, axes=(0, 1), norm="ortho").reshape(W.shape)


def smooth(*weights):
    """A combination of the 6 × 6 slowest modes of HEAT, so that the problem has a small exact reduction."""
    coefficients = np.zeros((N, N, len(weights)))
    coefficients[:6, :6] = np.dstack(weights)
    return modal(coefficients.reshape(N * N, -1))


@pytest.mark.parametrize("has_mass", [False, True], ids=["symmetric", "general mass"])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_the_steady_gain_stabilises_a_double_mode_that_the_sensor_misses(has_mass, linear_solver):
    rng, shift = np.random.default_rng(0), 60.0  # modes (1, 1), (1, 2) and (2, 1) grow
    even = np.outer(*2 * [np.arange(6) % 2 == 0])
    B, C = smooth(*rng.standard_normal((2, 6, 6))), smooth(even * rng.standard_normal((6, 6))).T
    A, E = HEAT + shift * scipy.sparse.eye(N * N), scipy.sparse.diags([1.0, 0.3], [0, 1], (N * N, N * N))
    control = hpclr.lqr(E @ A, E @ B, C, E=E, T=np.inf) if has_mass else hpclr.lqr(A, B, C, T=np.inf)

    slow = np.flatnonzero(np.abs(modal(B)).sum(axis=1) > 1e-10)
    a, b, c = np.diag(RATES[slow] + shift), modal(B)[slow], modal(C.T)[slow].T
    gain = np.zeros((N * N, 2))
    gain[slow] = scipy.linalg.solve_continuous_are(a, b, c.T @ c, np.eye(2), balanced=False) @ b
    assert control.settings["method"] in ("adi", "projection")
    assert dense.relative(control.gain(), modal(gain).T) < 3e-6
    assert control.rightmost_pole.real == pytest.approx(np.linalg.eigvals(a - b @ gain[slow].T).real.max(), rel=1e-2)


def with_modes(block, excitation):
    """HEAT beside a few more states: A, B, and the A and the basis of its exact reduction."""
    B = np.vstack([smooth(np.ones((6, 6))), np.reshape(excitation, (-1, 1))])
    slow = np.flatnonzero(np.abs(modal(B[: N * N])) > 1e-10)
    Z = scipy.linalg.block_diag(_columns(slow), np.eye(len(block)))
    return scipy.sparse.block_diag([HEAT, block], "csr"), B, scipy.linalg.block_diag(np.diag(RATES[slow]), block), Z


def _columns(modes):
    return modal(scipy.sparse.eye(N * N, format="csc")[:, modes].toarray())


GROWING = {
    "real": ([[40.0]], [1e-9]),
    "double": (40.0 * np.eye(2), [1e-9, -2e-9]),
    "oscillating": ([[35.0, 900], [-900, 35]], [1e-8, 0]),
    "transient": (200 * np.eye(6, k=1) - np.eye(6), 1e-9 * np.eye(6)[-1]),
}


def assert_growth_is_found(kind):
    A, B, a, Z = with_modes(*GROWING[kind])
    solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, 0.62), times=1)
    expected = hpclr.LowRank(Z, dense.riccati(a, Z.T @ B @ B.T @ Z, T=0.62, intervals=1)[-1])
    assert solution.settings["method"] == "projection"
    assert solution[-1].distance(expected) < 3e-6 * expected.norm()


@pytest.mark.thinned
def test_growth_that_the_source_barely_excites_is_found_by_every_solver(linear_solver):
    assert_growth_is_found("real")


@pytest.mark.parametrize("kind", list(GROWING)[1:])
@pytest.mark.thinned
@pytest.mark.slow_on_ranks
def test_growth_of_every_kind_is_found(kind):
    assert_growth_is_found(kind)


@pytest.mark.parametrize("size", [20, 4000])
def test_growth_that_no_data_reach_does_no_harm(size):
    rates = np.linspace(1, 50, size)
    A, B = scipy.sparse.block_diag([scipy.sparse.diags(-rates), [[900.0, 1], [2, 800]]]), np.r_[np.ones(size), 0, 0]
    solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, 1), times=1)
    assert solution[-1].trace() == pytest.approx(np.sum(-np.expm1(-2 * rates) / (2 * rates)), rel=1e-5)
    assert solution.rightmost_pole == pytest.approx(np.linalg.eigvals([[900.0, 1], [2, 800]]).max(), rel=1e-3)


@pytest.mark.parametrize("T", [0.1, np.inf])
def test_the_defect_rejects_a_solution_that_the_changes_accept(T, monkeypatch):
    A, E, B, C = dense.system(400, inputs=1, mass="definite")
    right = hpclr.lqr(A, B, C, E=E, T=T, rtol=1e-9, method=hpclr.Projection())[0]
    estimate = convergence.Convergence.estimate
    monkeypatch.setattr(convergence.Convergence, "estimate", lambda *arguments: 1e-5 * estimate(*arguments))
    monkeypatch.setattr("hpclr.methods.projection.growth.krylov.resonance_error", lambda *arguments: 0.0)
    assert hpclr.lqr(A, B, C, E=E, T=T, method=hpclr.Projection())[0].distance(right) < 1e-5 * right.norm()


@pytest.mark.thinned
def test_the_defect_of_a_finite_horizon_is_reported(route):
    A, E, B, C = (dense.array(M) for M in dense.system(60))
    equation = hpclr.Riccati(A, hpclr.LowRank(B), hpclr.LowRank(C.T), E=E)
    solution = hpclr.solve(equation, (0, 0.2), rtol=1e-3, method=route)

    def right_side(X):
        return A @ X @ E.T + E @ X @ A.T + B @ B.T - E @ X @ C.T @ C @ X @ E.T

    defect = right_side(solution[-1].toarray()) - right_side(dense.riccati(A, B @ B.T, C.T @ C, E=E, T=0.2)[-1])
    assert solution.residual == pytest.approx(np.linalg.norm(defect) / np.linalg.norm(B @ B.T), rel=0.4)
