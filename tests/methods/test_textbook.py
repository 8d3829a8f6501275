"""Small problems with published or closed-form answers, which are hard on a solver."""

from math import comb

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import dense
import exact
import hpclr

pytestmark = pytest.mark.mpi

PENDULUM = np.array([[0, 1, 0, 0], [40, 0, 0, 0], [0, 0, 0, 1], [20, 0, 0, 0.0]]), np.array([[0], [5], [0], [3.0]])


@pytest.mark.parametrize(("n", "T"), [(13, np.inf), (21, np.inf), (26, np.inf), (21, 400)])
def test_a_chain_of_integrators_has_the_butterworth_gain(n, T):
    poles = np.exp(1j * np.pi * (0.5 + (np.arange(n) + 0.5) / n))
    control = hpclr.lqr(np.eye(n, k=1), np.eye(n)[:, -1], np.eye(n)[0], T=T)
    assert dense.relative(control.gain()[0], np.poly(poles).real[:0:-1]) < 2e-6
    assert control.rightmost_pole == pytest.approx(poles[0], rel=1e-4)


@pytest.mark.parametrize(("n", "gain", "T"), [(12, 10, np.inf), (5, 1000, np.inf), (20, 10, 300), (40, 3, np.inf)])
def test_a_cascade_of_stable_lags_has_a_gramian(n, gain, T):
    expected = np.array([[(gain / 2) ** (i + j) * comb(i + j, i) / 2 for j in range(n)] for i in range(n)])
    solution = hpclr.solve(hpclr.Lyapunov(gain * np.eye(n, k=-1) - np.eye(n), hpclr.LowRank(np.eye(n)[0])), (0, T))
    assert dense.relative(solution[-1].toarray(), expected) < 2e-6
    assert solution.rightmost_pole == pytest.approx(-1)


@pytest.mark.parametrize("T", [60, np.inf])
@pytest.mark.parametrize("P", [np.diag([1.0, 0, 0]), hpclr.LowRank(np.eye(3)[0])], ids=["matrix", "factors"])
def test_the_filter_of_a_triple_integrator(P, T, route):
    a = 1 + np.sqrt(2)
    solution = hpclr.solve(hpclr.Riccati(np.eye(3, k=1), np.eye(3), P), (0, T), method=route)
    assert dense.relative(solution[-1].toarray(), np.array([[a, a, 1], [a, 2 * a, a], [1, a, a]])) < 2e-6


def test_cheap_control_of_a_double_integrator():
    R = 1e-14
    found = hpclr.lqr(np.eye(2, k=1), [0, 1], R=R, T=np.inf).gain()[0]
    np.testing.assert_allclose(found, [R**-0.5, np.sqrt(1 / R + 2 * R**-0.5)], rtol=1e-9)


@pytest.mark.parametrize("T", [5.0, np.inf])
def test_cheap_control_of_a_pendulum(T):
    A, B = PENDULUM
    weights = A.T, np.eye(4), (B, 1e10)
    answer = exact.steady(*weights) if np.inf == T else exact.riccati(*weights, T=T, intervals=1)
    control = hpclr.lqr(A, B, R=1e-10, T=T, times=1)
    assert dense.relative(control[0].toarray(), answer[-1]) < 2e-6
    assert dense.relative(control.gain(), 1e10 * answer.between(B.T, np.eye(4))[-1]) < 2e-6


@pytest.mark.parametrize("T", [100.0, np.inf])
@pytest.mark.parametrize("fast", [1e6, 1e12])
def test_a_fast_actuator_does_not_cost_the_slow_states_their_digits(fast, T):
    """CAREX 2.7 of Benner, Laub and Mehrmann."""
    A = np.array([[0, 0.4, 0, 0], [0, 0, 0.345, 0], [0, -0.524, -0.465, 0.262], [0, 0, 0, -1]])
    A[2:] *= fast
    B, Q = fast * np.eye(4)[:, -1:], np.diag([1.0, 0, 1, 0])
    expected = exact.steady(A.T, Q, (B, 1.0))[0]
    assert dense.relative(hpclr.lqr(A, B, Q=Q, T=T, rtol=1e-9)[0].toarray(), expected) < 2e-9


def test_poles_next_to_the_axis_are_not_called_undamped(route):
    """CAREX 2.8. Its closed loop decays at the rate 5e-13."""
    A = scipy.linalg.block_diag(*(np.array([[rate, 1], [-1, rate]]) for rate in (-1e-6, 1e-6)))
    expected = exact.steady(A.T, np.ones((4, 4)), np.ones((4, 4)))[0]
    try:
        control, allowed = hpclr.lqr(A, np.ones(4), np.ones(4), T=np.inf, method=route), 1e-5
    except hpclr.ConvergenceError as error:
        control, allowed = error.solution, 1e-2
    assert dense.relative(control[0].toarray(), expected) < allowed


def test_an_indefinite_state_weight():
    """CAREX 2.5, at a distance from the limit where its closed loop is undamped."""
    A, Q = np.array([[2.0, 1], [4, 1]]), np.array([[-7.0, -3], [-3, 0]])
    assert dense.relative(hpclr.lqr(A, [1, 1], Q=Q, T=np.inf)[0].toarray(), np.array([[2, 1], [1, 1]])) < 1e-9


@pytest.mark.parametrize("T", [2.0, np.inf])
def test_h_infinity_control_with_a_cross_weight(T, route):
    A, E, B, C = (dense.array(M) for M in dense.system(16))
    R, S = np.diag([1.0, -400]), np.outer(C[0], [1.2, 0])
    loop, Q = A - B @ np.linalg.solve(R, S.T), C.T @ C - S @ np.linalg.solve(R, S.T)
    weights = loop.T, Q, (B, np.linalg.inv(R))
    X = (exact.steady(*weights, E.T) if np.inf == T else exact.riccati(*weights, 9 * np.eye(16), E.T, T, 1))[-1]
    control = hpclr.lqr(A, B, C, E=E, R=R, cross=S, terminal=9, T=T, method=route)
    assert np.linalg.eigvalsh(Q).min() < -0.1
    assert dense.relative(control[0].toarray(), X) < 2e-6
    assert dense.relative(control.gain(), np.linalg.solve(R, B.T @ X @ E + S.T)) < 2e-6


def test_the_gramian_of_the_clamped_beam(data):
    system = hpclr.read_system(data / "models" / "beam.mat")
    solution = hpclr.solve(hpclr.Lyapunov(system.A, hpclr.LowRank(system.B)), (0, np.inf))
    model = {name: dense.array(M) for name, M in scipy.io.loadmat(data / "models" / "beam.mat").items() if name in "AB"}
    expected = scipy.linalg.solve_continuous_lyapunov(model["A"], -model["B"] @ model["B"].T)
    assert dense.relative(solution[0].toarray(), expected) < 2e-6
