"""The whole class of equations against dense integration, with no rank and no step given."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
import random_systems
from hpclr import LowRank
from hpclr.parallel.runtime import MPI, PETSc


def stochastic_lyapunov(mass="general"):
    A, E, B, _ = dense.system(30, mass=mass)
    a, e = A.toarray(), dense.array(E) if mass else np.eye(30)
    N = [np.eye(30, k=1) + 0.3 * np.eye(30), np.diag(np.linspace(-1, 1, 30))]
    return (
        hpclr.Lyapunov(A, LowRank(B), E=E, noise=N),
        lambda t, X: a @ X @ e.T + e @ X @ a.T + B @ B.T + sum(M @ X @ M.T for M in N),
        np.zeros((30, 30)),
        E,
    )


def time_varying():
    A, E, B, C = (dense.array(M) for M in dense.system(30))
    turn = 8 * (np.eye(30, k=2) - np.diag(np.linspace(0, 1, 30)))  # does not commute with A

    def A_at(t):
        return A + np.sin(6 * t) * turn

    def F_at(t):
        return B @ [np.cos(5 * t), np.sin(5 * t)]

    return (
        hpclr.Riccati(A_at, lambda t: LowRank(F_at(t)), lambda t: LowRank(C.T, 0.2 + t), E=E),
        lambda t, X: A_at(t) @ X @ E.T
        + E @ X @ A_at(t).T
        + np.outer(F_at(t), F_at(t))
        - (0.2 + t) * E @ X @ C.T @ C @ X @ E.T,
        np.zeros((30, 30)),
        E,
    )


def full_rank_source():
    A, _, _, C = (M if M is None else dense.array(M) for M in dense.system(70, mass=None))
    return (
        hpclr.Riccati(A / 4, scipy.sparse.eye(70), LowRank(C.T / 3)),
        lambda t, X: (A @ X + X @ A.T) / 4 + np.eye(70) - X @ C.T @ C @ X / 9,
        np.zeros((70, 70)),
        None,
    )


def allen_cahn():
    A, B = dense.laplacian(20).toarray() / 100, dense.laplacian(14).toarray() / 100
    x, y = np.linspace(0, 1, 22)[1:-1], np.linspace(0, 1, 16)[1:-1]
    U, V = (
        np.column_stack([np.sin(np.pi * x), np.sin(2 * np.pi * x)]),
        np.column_stack([np.sin(2 * np.pi * y), y * (1 - y)]),
    )
    return (
        hpclr.Sylvester(A, B, lambda t, X: X - X.hadamard(X).compress().hadamard(X), X0=LowRank(U, None, V)),
        lambda t, X: A @ X + X @ B.T + X - X**3,
        U @ V.T,
        None,
    )


def sylvester_by_action():
    A, E, B, _ = (dense.array(M) for M in dense.system(26))
    K, F, D, _ = (dense.array(M) for M in dense.system(11, mass="definite", seed=1))

    def G(t, X):
        return np.sin(X + t)

    action = hpclr.Action(
        lambda t, X, W: (G(t, X.toarray()) @ W.gather())[X.U.rows],
        lambda t, X, W: (G(t, X.toarray()).T @ W.gather())[X.V.rows],
    )
    return (
        hpclr.Sylvester(A, K, [action, LowRank(B, None, D)], E=E, F=F),
        lambda t, X: A @ X @ F.T + E @ X @ K.T + G(t, X) + B @ D.T,
        np.zeros((26, 11)),
        E,
        F,
    )


def semilinear(symmetric):
    A, _, B, C = dense.system(30, mass=None)
    a, right = A.toarray(), B if symmetric else C.T
    source = LowRank(B) if symmetric else LowRank(B, None, right)
    return (
        hpclr.Semilinear(A, lambda t, X: np.cos(4 * t) * source - (X @ X) / 5, symmetric=symmetric),
        lambda t, X: a @ X + X @ a.T + np.cos(4 * t) * B @ right.T - X @ X / 5,
        np.zeros((30, 30)),
        None,
    )


def matrix_free(kind):
    A, _, B, _ = dense.system(30, mass=None)
    a, rows = A.toarray(), LowRank(B).U.rows

    def whole(local):
        return np.concatenate(MPI.COMM_WORLD.allgather(local))

    class Shell:
        def mult(self, mat, x, y):
            y.array[:] = a[rows] @ whole(x.array_r)

    if kind == "shell":
        given = PETSc.Mat().createPython((30, 30), Shell())
        given.setUp()
    elif kind == "callable":
        given = hpclr.Operator(lambda W: a[rows] @ whole(W), 30)
    else:
        given = hpclr.Propagator(lambda tau, W: scipy.linalg.expm(tau * a)[rows] @ whole(W), 30)
    return hpclr.Lyapunov(given, LowRank(B)), lambda t, X: a @ X + X @ a.T + B @ B.T, np.zeros((30, 30)), None


KINDS = {
    "noise": stochastic_lyapunov,
    "noise without E": lambda: stochastic_lyapunov(None),
    "time-varying": time_varying,
    "full-rank Q": full_rank_source,
    "Allen-Cahn": allen_cahn,
    "Sylvester by action": sylvester_by_action,
    "own symmetric G": lambda: semilinear(True),
    "own G": lambda: semilinear(False),
    **{kind: lambda kind=kind: matrix_free(kind) for kind in ("shell", "callable", "propagator")},
}


def excess(kind, rtol, method=None, T=0.5):
    equation, right_side, X0, *masses = KINDS[kind]()
    solution = hpclr.solve(equation, (0, T), rtol=rtol, times=3, method=method)
    return dense.worst_excess(solution, dense.integrate(right_side, X0, np.linspace(0, T, 4), *masses), rtol)


@pytest.mark.mpi
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thinned
def test_auto_meets_the_tolerance(kind, rtol):
    assert excess(kind, rtol, T=0.03 if kind == "propagator" else 0.5) < 3  # splitting takes many steps


@pytest.mark.mpi
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", ["noise", "noise without E", "time-varying"])
@pytest.mark.thinned
def test_collocation_meets_the_tolerance_where_auto_projects(kind, rtol):
    assert excess(kind, rtol, hpclr.Collocation()) < 3


SLOW_TO_SPLIT = ("time-varying", "full-rank Q", "own symmetric G", "own G")


@pytest.mark.parametrize("T", [0.05, pytest.param(0.5, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW_TO_SPLIT)) for kind in KINDS]
)
@pytest.mark.thinned
def test_strang_meets_the_tolerance(kind, T):
    assert excess(kind, 1e-3, hpclr.Strang(), T) < 3


def test_lie_meets_the_tolerance():
    assert excess("noise without E", 1e-3, hpclr.Lie(), T=0.002) < 3


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "rtol"), [(hpclr.Collocation(), 1e-3), (hpclr.Collocation(), 1e-6), (hpclr.Strang(), 1e-3)]
)
@pytest.mark.uneven
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_stochastic_lqr_stays_symmetric_and_semidefinite(method, rtol):
    A, E, B, C = (dense.array(M) for M in dense.system(30))
    N = np.eye(30, k=1) - 0.5 * np.eye(30, k=-3)

    def right_side(t, X):
        return A.T @ X @ E + E.T @ X @ A + C.T @ C - E.T @ X @ B @ B.T @ X @ E + N.T @ X @ N

    solution = hpclr.lqr(A, B, C, E=E, noise=N, T=0.03 if method.name == "strang" else 0.5, rtol=rtol, method=method)
    expected = dense.integrate(right_side, np.zeros((30, 30)), solution.t, E.T)[::-1]
    assert dense.worst_excess(solution, expected, rtol) < 3
    assert dense.relative(solution.gain(), B.T @ expected[0] @ E) < 3 * rtol
    assert all(X.symmetric and np.linalg.eigvalsh(X.S).min(initial=0) >= 0 for X in solution)


@pytest.mark.parametrize("kind", random_systems.KINDS)
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 30), marks=pytest.mark.slow)], ids=["few", "many"])
@pytest.mark.thinned
def test_no_random_system_is_stepped_outside_the_tolerance(kind, seeds):
    outcomes = [random_systems.trial(kind, seed, largest=20, method=hpclr.Collocation(), rtol=1e-4) for seed in seeds]
    solved = [max(outcome) for outcome in outcomes if outcome]
    assert max(solved) < 10
    assert len(solved) >= 0.7 * len(outcomes)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["late jump", "flat start", "sign change"])
@pytest.mark.parametrize("method", [None, hpclr.Collocation()], ids=["auto", "collocation"])
def test_sources_that_trouble_a_relative_tolerance(shape, method):
    amplitude, integral = {
        "late jump": (lambda t: float(t > 0.43), lambda t: max(t - 0.43, 0)),
        "flat start": (lambda t: t**7, lambda t: t**8 / 8),
        "sign change": (lambda t: 0.1 - t, lambda t: 0.1 * t - t**2 / 2),
    }[shape]
    equation = hpclr.Lyapunov(np.zeros((4, 4)), lambda t: LowRank(np.ones(4), amplitude(t)))
    solution = hpclr.solve(equation, (0, 1), method=method, times=3)
    assert dense.worst_excess(solution, [np.full((4, 4), integral(t)) for t in solution.t], 1e-6) < 3


@pytest.mark.mpi
def test_a_small_slow_part_outlives_a_large_fast_one():
    A, X0 = np.diag([-100.0, -0.1, -50]), LowRank(np.eye(3)[:, :2], [1, 1e-9])
    solution = hpclr.solve(hpclr.Lyapunov(A, X0=X0), (0, 1), method=hpclr.Collocation(), rtol=1e-3)
    assert solution[-1].trace() == pytest.approx(1e-9 * np.exp(-0.2), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "method", [None, pytest.param(hpclr.Strang(), marks=pytest.mark.slow)], ids=["collocation", "strang"]
)
def test_blow_up_in_finite_time_is_an_error(method):
    equation = hpclr.Semilinear(np.zeros((3, 3)), lambda t, X: X @ X, X0=LowRank(np.ones(3)), symmetric=True)
    with pytest.raises(hpclr.ConvergenceError, match="blows up") as caught:
        hpclr.solve(equation, (0, 1), rtol=1e-2, method=method)
    escape, norm = re.search(r"near t = (\S+): .* to (\S+) at", str(caught.value)).groups()
    assert float(escape) == pytest.approx(1 / 3, rel=1e-3) and float(norm) > 1e10


@pytest.mark.slow
@pytest.mark.mpi
def test_the_escape_of_the_coarse_solution_alone_is_no_blow_up():
    equation = hpclr.Semilinear(np.zeros((1, 1)), lambda t, X: X @ X, X0=LowRank(np.ones(1)), symmetric=True)
    solution = hpclr.solve(equation, (0, 0.9999), rtol=0.1, times=1, method=hpclr.Strang())
    assert solution[-1].norm() == pytest.approx(1e4, rel=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [hpclr.Collocation(), hpclr.Strang()], ids=["collocation", "strang"])
def test_a_collapse_without_growth_is_not_called_a_blow_up(method):
    def G(t, X):
        return X * (np.nan if t > 0.4 else 1.0)

    equation = hpclr.Semilinear(np.zeros((3, 3)), G, X0=LowRank(np.ones(3)), symmetric=True)
    with pytest.raises(hpclr.ConvergenceError, match=r"collapsed at t = 0.4, where ‖X‖ = 4.5e\+00") as caught:
        hpclr.solve(equation, (0, 1), rtol=1e-2, method=method)
    assert not re.search("bl[eo]ws? up", str(caught.value))


@pytest.mark.mpi
def test_an_overflow_of_the_regulator_is_reported_in_physical_time():
    with pytest.raises(hpclr.ConvergenceError, match="blew up") as caught:
        hpclr.lqr([[500.0]], [[0.0]], [[1.0]], T=1, rtol=1e-2, method=hpclr.Collocation())
    norm, t = map(float, re.search(r"to (\S+) at t = (\S+),", str(caught.value)).groups())
    assert norm == pytest.approx(np.exp(1000 * (1 - t)) / 1000, rel=0.1) and norm > 1e100


@pytest.mark.mpi
@pytest.mark.parametrize("method", [hpclr.Collocation(max_rank=3), hpclr.Strang(rank=3)], ids=["collocation", "strang"])
@pytest.mark.slow
def test_a_cap_on_the_rank_is_reported(method):
    with pytest.raises(hpclr.ConvergenceError, match="rank above 3") as caught:
        hpclr.solve(stochastic_lyapunov()[0], (0, 0.05), method=method, times=2, rtol=1e-3)
    assert caught.value.solution[-1].rank == 3


@pytest.mark.mpi
def test_callbacks_see_what_the_history_records():
    seen = []
    solution = hpclr.solve(
        stochastic_lyapunov()[0],
        (0, 0.2),
        method=hpclr.Collocation(),
        times=2,
        callback=lambda step: seen.append((step, step.X.norm())),
    )
    for name, values in solution.history.items():
        assert [getattr(step, name) for step, _ in seen] == values.tolist()
    assert solution.history["size"].sum() == pytest.approx(0.2) and solution.history["error"].max() <= 1e-6
    assert seen[-1][1] == pytest.approx(solution[-1].norm())
