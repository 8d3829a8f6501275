import contextlib

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import dense
import hpclr
import random_systems
from hpclr.parallel.runtime import MPI

PROJECTION = hpclr.Projection()


def test_the_two_dense_references_agree():
    A, E, B, C = (dense.array(M) for M in dense.system(8))

    def right_side(t, X):
        return A @ X @ E.T + E @ X @ A.T + B @ B.T - E @ X @ C.T @ C @ X @ E.T

    integrated = dense.integrate(right_side, np.eye(8), np.linspace(0, 1, 11), E)
    assert dense.relative(dense.riccati(A, B @ B.T, C.T @ C, np.eye(8), E), integrated) < 1e-10


@pytest.mark.mpi
@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
@pytest.mark.parametrize("mass", [None, "definite", "general"])
@pytest.mark.parametrize("quadratic", [None, "factors", "matrix"])
@pytest.mark.thinned
def test_meets_the_tolerance_with_a_small_basis(quadratic, mass, rtol):
    A, E, B, C = dense.system(120, inputs=1, mass=mass)
    Z, P = np.sin(np.arange(120.0))[:, None], quadratic and C.T @ C
    given_P = hpclr.LowRank(C.T) if quadratic == "factors" else P
    solution = hpclr.solve(
        hpclr.Riccati(A, hpclr.LowRank(B), given_P, E=E, X0=hpclr.LowRank(Z)), (2, 3), rtol=rtol, method=PROJECTION
    )
    expected = dense.riccati(A, B @ B.T, P, Z @ Z.T, E, precision=float)
    assert solution.settings["method"] == "projection" and solution.settings["basis"] < 110
    assert dense.worst_excess(solution, expected, rtol) < 2
    errors = [dense.relative(X.toarray(), right) for X, right in zip(solution, expected, strict=True)]
    assert (errors < 2 * solution.error_estimate + 1e-11).all()


@pytest.mark.mpi
@pytest.mark.uneven
def test_the_solution_is_known_between_the_outputs(route):
    A, E, B, _ = dense.system(80, inputs=1)
    solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B), E=E), (0, 1), rtol=1e-8, times=[0.5, 0.55], method=route)
    np.testing.assert_array_equal(solution.t, [0, 0.5, 0.55, 1])
    for t in (0.0731, 0.55, 0.9):
        assert dense.relative(solution(t).toarray(), dense.riccati(A, B @ B.T, E=E, T=t, precision=float)[-1]) < 1e-7
    with pytest.raises(hpclr.InputError, match="outside the span"):
        solution(1.5)


@pytest.mark.mpi
def test_results_are_compressed_to_what_the_tolerance_needs():
    system = hpclr.model("heat:n=30,sources=2")
    equation = hpclr.Lyapunov(system.A, hpclr.LowRank(system.B))
    exact = hpclr.solve(equation, (0, 0.1), rtol=1e-11)[-1]
    for rtol in (1e-3, 1e-7):
        assert (
            hpclr.solve(equation, (0, 0.1), rtol=rtol)[-1].rank <= 1.5 * exact.compress(rtol).rank
        )  # one basis for all times


# These may be refused: a transient, or units over eight decades, magnify rounding beyond a tolerance of 1e-6 to 1e-9.
BEYOND_ROUNDING = {("non-normal", seed, "dense") for seed in (25, 33, 52)}
BEYOND_ROUNDING |= {("non-normal", 64, "projection"), ("badly scaled", 32, "dense")}


@pytest.mark.parametrize("kind", random_systems.KINDS)
@pytest.mark.parametrize(
    "seeds", [range(1, 5), pytest.param([0, *range(5, 120)], marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.thinned
def test_no_random_system_is_solved_outside_the_tolerance(kind, seeds, route):
    for seed in seeds:
        outcome = random_systems.trial(kind, seed, largest=120 if seed % 8 == 0 else 40, method=route)
        assert max(outcome) < 10 if outcome else (kind, seed, route.name) in BEYOND_ROUNDING, seed


@pytest.mark.mpi
@pytest.mark.parametrize("kind", random_systems.KINDS)
@pytest.mark.uneven
def test_random_systems_on_several_ranks(kind, route):
    assert max(random_systems.trial(kind, 1000, largest=25, rtol=1e-6, method=route)) < 10


@pytest.mark.mpi
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("d", [371, 1357, *(pytest.param(d, marks=pytest.mark.slow) for d in (5177, 79841))])
@pytest.mark.thinned
def test_rail_gain(data, d, rtol):
    system = hpclr.read_system(data / "rail" / f"rail_{d}.mat")
    solution = hpclr.lqr(system.A, system.B, system.C, E=system.E, T=4500, rtol=rtol)
    assert dense.relative(solution.gain(0), np.load(data / "reference" / f"rail_{d}_gain.npy")) < rtol


def slicot(data, name):
    model = scipy.io.loadmat(data / "slicot" / f"{name}.mat")
    return model["A"].astype(float), dense.array(model["B"]), dense.array(model["C"]), model["hsv"].ravel()


@pytest.mark.parametrize("method", [None, pytest.param(PROJECTION, marks=pytest.mark.slow)], ids=["auto", "projection"])
@pytest.mark.parametrize("name", ["build", "CDplayer", "heat-cont", "iss"])
def test_published_hankel_singular_values(data, name, method):
    A, B, C, published = slicot(data, name)
    P, Q = (
        hpclr.solve(hpclr.Lyapunov(M, hpclr.LowRank(F)), (0, np.inf), rtol=1e-10, method=method)[0]
        for M, F in ((A, B), (A.T, C.T))
    )
    found = np.sqrt(np.sort(np.linalg.eigvals(P.S @ (P.U.T @ Q.U) @ Q.S @ (Q.U.T @ P.U)).real)[::-1][:4])
    np.testing.assert_allclose(found, np.sort(published)[::-1][:4], rtol=1e-6)


@pytest.mark.parametrize("method", [None, pytest.param(PROJECTION, marks=pytest.mark.slow)], ids=["auto", "projection"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
@pytest.mark.parametrize(("name", "T"), [("build", 10), ("CDplayer", 1), ("heat-cont", 10), ("iss", 20)])
@pytest.mark.thinned
def test_slicot_finite_horizon(data, name, T, rtol, method):
    A, B, C, _ = slicot(data, name)
    expected = dense.riccati(A.T, C.T @ C, B @ B.T, T=T, intervals=4, precision=float)[::-1]
    assert dense.worst_excess(hpclr.lqr(A, B, C, T=T, rtol=rtol, times=4, method=method), expected, rtol) < 3


@pytest.mark.mpi
@pytest.mark.parametrize("shift", [0.0, 5.0], ids=["stable", "unstable"])
@pytest.mark.parametrize("mass", [None, "definite", "general"])
@pytest.mark.uneven
@pytest.mark.thinned
def test_steady_riccati_and_its_residual(mass, shift, route):
    A, E, B, C = dense.system(90, inputs=1, mass=mass)
    e = dense.array(E) if mass else np.eye(90)
    a = A.toarray() + shift * np.eye(90)
    solution = hpclr.solve(
        hpclr.Riccati(a, hpclr.LowRank(B), hpclr.LowRank(C.T), E=E), (0, np.inf), rtol=1e-7, method=route
    )
    X, F = solution[0].toarray(), np.linalg.solve(e, B)
    assert solution.t.tolist() == [np.inf]
    assert dense.relative(X, scipy.linalg.solve_continuous_are(np.linalg.solve(e, a).T, C.T, F @ F.T, np.eye(2))) < 2e-7
    residual = a @ X @ e.T + e @ X @ a.T + B @ B.T - e @ X @ C.T @ C @ X @ e.T
    assert solution.residual == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(B @ B.T), rel=1e-3)
    poles = scipy.linalg.eigvals(a - e @ X @ C.T @ C, e)
    assert solution.rightmost_pole.real == pytest.approx(poles.real.max(), rel=1e-2)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": hpclr.Projection(max_basis=14)}, "cap of 14"),
        ({"method": hpclr.Projection(max_rank=4)}, "rank above 4"),
        ({"method": hpclr.Dense(max_rank=4)}, "rank above 4"),
        ({"method": PROJECTION, "rtol": 1e-17}, "rounding"),
        ({"rtol": 1e-17}, "rounding"),
    ],
)
@pytest.mark.thinned
def test_an_unreachable_tolerance_keeps_the_best_result(options, cause):
    A, _, B, _ = dense.system(100)
    with pytest.raises(hpclr.ConvergenceError, match=cause) as caught:
        hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, 1), **options)
    best = caught.value.solution
    assert not best.converged and cause in best.message
    assert dense.relative(best[-1].toarray(), dense.riccati(A, B @ B.T, precision=float)[-1]) < 0.2


@pytest.mark.mpi
def test_overflow_is_an_error(route):
    with pytest.raises(hpclr.ConvergenceError, match="blew up: A has the eigenvalue 500,"):
        hpclr.solve(hpclr.Lyapunov(np.diag([500.0, -1, -2]), hpclr.LowRank(np.ones(3))), (0, 1), method=route)


@pytest.mark.mpi
def test_a_rough_initial_value_decays_with_relative_accuracy(route):
    A, Z = dense.laplacian(150), np.random.default_rng(0).standard_normal((150, 1))
    values, vectors = np.linalg.eigh(A.toarray())
    solution = hpclr.solve(hpclr.Lyapunov(A, X0=hpclr.LowRank(Z)), (0, 4), method=route)
    factors = [vectors * np.exp(t * values) @ vectors.T @ Z for t in solution.t]
    assert dense.worst_excess(solution, [F @ F.T for F in factors], 1e-6) < 2


@pytest.mark.mpi
def test_zero_stays_zero(route):
    solution = hpclr.solve(hpclr.Lyapunov(dense.laplacian(5), hpclr.LowRank(np.zeros(5))), (0, 1), method=route)
    assert [X.norm() for X in solution] == [0] * 11 and solution(0.55).rank == 0


@pytest.mark.mpi
def test_each_rank_can_solve_a_problem_of_its_own(route):
    rate = 1.0 + MPI.COMM_WORLD.rank
    equation = hpclr.Lyapunov(-rate * np.eye(4), hpclr.LowRank(np.ones(4)), comm=MPI.COMM_SELF)
    assert hpclr.solve(equation, (0, 1), method=route)[-1].trace() == pytest.approx(2 * -np.expm1(-2 * rate) / rate)


@pytest.mark.parametrize("method", [hpclr.Projection(), hpclr.Collocation()], ids=["projection", "collocation"])
@pytest.mark.parametrize("frequency", [0, 30])
@pytest.mark.thinned
def test_an_unstable_mode_that_is_barely_excited_is_not_lost(method, frequency):
    d = 300
    A = scipy.sparse.block_diag(
        [[[12, frequency], [-frequency, 12]], scipy.sparse.diags(-np.geomspace(0.1, 100, d - 2))]
    )
    B = np.append([1e-5, 0], np.ones(d - 2))[:, None]
    solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, 1), rtol=1e-4, times=1, method=method)
    assert dense.worst_excess(solution, dense.riccati(A, B @ B.T, intervals=1, precision=float), 1e-4) < 3


@pytest.mark.mpi
@pytest.mark.parametrize("seen", [0.0, 1e-7])
def test_the_steady_gain_stabilises_a_mode_that_the_cost_barely_sees(seen, route):
    A, B = np.diag(np.append(1.5, -np.geomspace(0.1, 100, 79))), np.ones((80, 1))
    C = np.append(seen, np.ones(79))[None]
    expected = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(1))
    assert dense.relative(hpclr.lqr(A, B, C, T=np.inf, method=route)[0].toarray(), expected) < 3e-6


@pytest.mark.parametrize("method", [hpclr.Projection(), hpclr.Collocation()], ids=["projection", "collocation"])
@pytest.mark.parametrize(("frequency", "excitation", "T"), [(8000, 0.05, 300), (300, 0.01, 800), (3000, 0.03, np.inf)])
def test_a_faint_mode_that_rings_for_long_is_not_lost(method, frequency, excitation, T):
    if np.inf == T and method.name == "collocation":
        T = 2000
    A = scipy.sparse.block_diag([dense.laplacian(98) / 10, [[-1e-3, frequency], [-frequency, -1e-3]]])
    B = np.append(np.ones(98), [excitation] * 2)[:, None]
    found = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, T), rtol=1e-3, times=1, method=method)[-1]
    expected = dense.riccati(A, B @ B.T, T=min(T, 2e4), intervals=1, precision=float)[-1]
    assert dense.relative(found.toarray(), expected) < 3e-3


@pytest.mark.slow
def test_a_tolerance_near_the_rounding_floor_is_met_or_refused(route):
    excesses = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        d, stiffness = int(rng.integers(2, 16)), rng.uniform(7, 12)
        rotation = np.linalg.qr(rng.standard_normal((d, d)))[0] if seed % 2 else np.eye(d)
        A = rotation * -(10 ** np.append([stiffness, 0], rng.uniform(-1, stiffness, d - 2))) @ rotation.T
        B, rtol = rng.standard_normal((d, 1)), 10 ** (stiffness - 16 + rng.uniform(-2, 1.5))
        with contextlib.suppress(hpclr.ConvergenceError):
            solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, 1), rtol=rtol, times=2, method=route)
            excesses.append(dense.worst_excess(solution, dense.riccati(A, B @ B.T, intervals=2), rtol))
    assert 20 < len(excesses) < 60 + (route.name == "dense") and max(excesses) < 10


def test_a_steady_state_reaches_eleven_digits_on_a_stiff_model(data):
    system = hpclr.read_system(data / "rail" / "rail_371.mat")
    assert hpclr.lqr(system.A, system.B, system.C, E=system.E, T=np.inf, rtol=1e-11).residual < 1e-10


def test_a_cap_below_the_rank_of_the_source_is_reported():
    equation = hpclr.Lyapunov(-np.eye(12), hpclr.LowRank(np.eye(12, 8)))
    with pytest.raises(hpclr.ConvergenceError, match="cap of 5"):
        hpclr.solve(equation, (0, 1), method=hpclr.Projection(max_basis=5))
