import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi

Q, R = np.array([[2.0, 0.5], [0.5, 1]]), np.array([[0.5, -0.1], [-0.1, 2]])


def problem(d=14):
    A, E, B, C = (dense.array(M) for M in dense.system(d))
    return A + np.eye(d), E, B, C, C.T @ np.array([[0.3, 0], [0.1, -0.4]]), np.cos(np.arange(d))[:, None]


@pytest.mark.parametrize(
    "method",
    [None, hpclr.Collocation(), pytest.param(hpclr.Strang(), marks=pytest.mark.slow)],
    ids=["auto", "collocation", "strang"],
)
@pytest.mark.uneven
def test_weights_cross_weight_and_terminal_cost(method):
    A, E, B, C, S, Z = problem()

    def gain(X):
        return np.linalg.solve(R, B.T @ X @ E + S.T)

    def right_side(t, X):
        return A.T @ X @ E + E.T @ X @ A + C.T @ Q @ C - gain(X).T @ R @ gain(X)

    solution = hpclr.lqr(A, B, C, T=0.5, E=E, Q=Q, R=R, cross=S, terminal=hpclr.LowRank(Z), method=method, rtol=1e-5)
    expected = dense.integrate(right_side, Z @ Z.T, solution.t, E.T)[::-1]
    assert dense.worst_excess(solution, expected, 1e-5) < 3
    for t, X in zip(solution.t, expected, strict=True):
        assert dense.relative(solution.gain(t), gain(X)) < 1e-4
    between = dense.integrate(right_side, Z @ Z.T, [0, 0.5 - 0.123], E.T)[-1]
    assert dense.relative(solution(0.123).toarray(), between) < 3e-5
    assert dense.relative(solution.gain(0.123), gain(between)) < (1e-4 if method else 1e-5)


@pytest.mark.parametrize("T", [1.0, np.inf])
def test_the_simulated_cost_is_the_predicted_one(T):
    A, E, B, C, S, Z = problem()
    solution = hpclr.lqr(A, B, C, T=T, E=E, Q=Q, R=R, cross=S, terminal=hpclr.LowRank(Z), rtol=1e-9)
    x0 = np.linspace(-1, 2, len(A))
    path = solution.simulate(x0, [0, 0.3, 1] if T == 1 else [0, 0.3, 20], rtol=1e-6)
    assert path.cost == pytest.approx(solution.cost(x0), rel=1e-6)
    np.testing.assert_allclose(path.u[1], -solution.gain(0.3) @ path.x.gather()[:, 1], rtol=1e-5)
    if np.inf == T:
        flow = scipy.linalg.expm(0.3 * np.linalg.solve(E, A - B @ solution.gain()))
        assert dense.relative(path.x.gather()[:, 1], flow @ x0) < 1e-5


def test_a_wrong_gain_costs_more():
    A, E, B, C, _, _ = problem(6)
    solution = hpclr.lqr(A, B, C, T=np.inf, E=E)
    solution._gains = [2 * gain for gain in solution._gains]
    assert solution.simulate(np.ones(6), [0, 10], rtol=1e-4).cost > 1.02 * solution.cost(np.ones(6))
    with pytest.raises(hpclr.InputError, match="rtol is 'a'"):
        solution.simulate(np.ones(6), [0, 10], rtol="a")


@pytest.mark.parametrize("method", [None, hpclr.Collocation()], ids=["auto", "collocation"])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_time_varying_coefficients_are_in_physical_time(method):
    A, E, B, C, _, _ = problem(8)

    def A_at(t):
        return A * (1 + t) + t * np.eye(8, k=2)

    def B_at(t):
        return B * [1, np.sin(3 * t)]

    def C_at(t):
        return np.cos(2 * t) * C + t * C[::-1, ::-1]

    def right_side(s, X):
        t = 1 - s
        K = B_at(t).T @ X @ E / (1 + t)
        return A_at(t).T @ X @ E + E.T @ X @ A_at(t) + (2 - t) * C_at(t).T @ C_at(t) - (1 + t) * K.T @ K

    seen = []
    solution = hpclr.lqr(
        A_at, B_at, C_at, T=1, E=E, Q=lambda t: 2 - t, R=lambda t: 1 + t, times=20, method=method, callback=seen.append
    )
    expected = dense.integrate(right_side, np.zeros((8, 8)), solution.t, E.T)[::-1]
    assert dense.worst_excess(solution, expected, 1e-6) < 3
    assert dense.relative(solution.gain(0.5), B_at(0.5).T @ expected[10] @ E / 1.5) < 1e-5
    assert seen[-1].t == 0 and (method is None or seen[0].t > 0)
    assert solution.simulate(np.ones(8), rtol=1e-4).cost == pytest.approx(solution.cost(np.ones(8)), rel=1e-3)


@pytest.mark.parametrize("C", [None, scipy.sparse.eye(110) + scipy.sparse.eye(110, k=1)], ids=["no C", "square C"])
def test_a_cost_on_the_whole_state(C):
    A, _, B, _ = dense.system(110)
    weight = 3 * (np.eye(110) if C is None else C.T @ C)
    expected = dense.riccati(A.T, weight, B @ B.T, T=0.05, intervals=1, precision=float)[::-1]
    assert dense.worst_excess(hpclr.lqr(A, B, C, Q=3, T=0.05, times=1, rtol=1e-4), expected, 1e-4) < 3


def two_machines(unit):
    """A, B, C and x₀, with the first machine's state in that unit; and the least costs for T = 2 and inf."""
    A, B, C = np.array([[-0.1, 0, 0], [0, 0, 4], [0, -4, -0.5]]), np.eye(3)[:, ::2], np.eye(3)[:2]
    x0, units = np.array([1, 1, 0.0]), np.array([unit, 1, 1])
    X = {
        2: dense.riccati(A.T, C.T @ C, B @ B.T, T=2, intervals=1)[-1],
        np.inf: scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(2)),
    }
    return A, units[:, None] * B, C / units, units * x0, {T: x0 @ value @ x0 for T, value in X.items()}


@pytest.mark.parametrize("T", [2, np.inf])
def test_the_cost_keeps_the_states_that_compression_drops(T, route):
    *system, x0, costs = two_machines(1e-7)
    assert hpclr.lqr(*system, T=T, method=route, times=1).cost(x0) == pytest.approx(costs[T], rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_the_stored_solution_gives_the_cost_in_any_units(unit):
    *system, x0, costs = two_machines(unit)
    assert hpclr.lqr(*system, T=np.inf, method=hpclr.ADI(), rtol=1e-3).cost(x0) == pytest.approx(
        costs[np.inf], rel=1e-2
    )


def test_a_cost_below_the_error_of_the_stored_solution_has_a_warning():
    A, x = dense.laplacian(200), np.linspace(0, np.pi, 202)[1:-1]
    control = hpclr.lqr(A, np.sin(x), np.sin(x), T=np.inf, method=hpclr.ADI(), rtol=1e-3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        control.cost(np.sin(2 * x))
    assert sum("less than the error" in str(w.message) for w in caught) == (WORLD.rank == 0)


def test_a_simulation_ends_though_its_tolerance_is_below_rounding():
    path = hpclr.lqr(0, 1, 1, T=np.inf).simulate(1, [0, 0.05], rtol=1e-17)
    assert path.y[-1, 0] == pytest.approx(np.exp(-0.05), rel=1e-11)


@pytest.mark.parametrize("design", [hpclr.lqr, hpclr.kalman])
def test_a_gain_of_rounding_errors_is_named(design):
    """An odd input cannot move an even output of a symmetric rod."""
    A, x = dense.laplacian(8), np.linspace(-1, 1, 8)
    with pytest.raises(hpclr.ConvergenceError, match="the gain is practically zero"):
        design(A, x, np.cos(x), T=np.inf)
    result, source = design(A, x, np.cos(x), T=np.inf, rtol=0, atol=1e-9), np.cos(x) if design is hpclr.lqr else x
    X = scipy.linalg.solve_continuous_lyapunov(A.toarray(), -np.outer(source, source))
    assert np.abs(result.gain()).max() < 1e-14 and np.linalg.norm(result[0].toarray() - X) < 1e-8


@pytest.mark.parametrize("n", [22, 24])
def test_a_gain_of_rounding_errors_does_not_keep_the_basis_growing(n):
    A, x, sizes = dense.laplacian(n), np.linspace(-1, 1, n), []
    B, C = np.kron(np.cos(x), np.cos(x)), np.kron(x, np.ones(n))
    options = {"method": hpclr.Projection(), "callback": lambda step: sizes.append(step.rank)}
    with pytest.raises(hpclr.ConvergenceError, match="the gain is practically zero"):
        hpclr.lqr(scipy.sparse.kronsum(A, A), B, C, T=np.inf, **options)
    assert max(sizes) < 100
