import functools

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.linalg.mats import local_rows
from hpclr.parallel.runtime import MPI

pytestmark = pytest.mark.filterwarnings("ignore::hpclr.AccuracyWarning")


@functools.cache
def paper_lqr_answer():
    system = hpclr.model("advection-diffusion:n=20", comm=MPI.COMM_SELF)
    A, B, C = local_rows(system.A), system.B.gather(), system.C.gather()
    return dense.riccati(A.T, 100 * C.T @ C, B @ B.T, T=0.1, intervals=1, precision=float)[-1]


def test_the_model_is_the_papers():
    X = paper_lqr_answer()
    assert (np.linalg.norm(X), np.trace(X)) == pytest.approx((73.594378476, 95.731448901), rel=1e-10)


@pytest.mark.parametrize(
    ("kind", "steps", "error", "exponential"),
    [
        (hpclr.Lie, 16, 4.71e-1, hpclr.Leja),
        (hpclr.Lie, 16, 4.71e-1, hpclr.MFN),
        (hpclr.Strang, 16, 9.56e-2, hpclr.Leja),
        pytest.param(hpclr.Strang, 128, 2.23e-3, hpclr.MFN, marks=pytest.mark.slow),
        pytest.param(hpclr.Lie, 2048, 2.66e-3, hpclr.Leja, marks=pytest.mark.slow),
        pytest.param(hpclr.Strang, 2048, 9.10e-6, hpclr.Leja, marks=pytest.mark.slow),
    ],
)
def test_known_errors_on_the_papers_lqr_example(kind, steps, error, exponential):
    system = hpclr.model("advection-diffusion:n=20")
    method = kind(steps=steps, rank=30, exponential=exponential())
    solution = hpclr.lqr(system.A, system.B, system.C, Q=100, T=0.1, method=method, times=1)
    assert dense.relative(solution[0].toarray(), paper_lqr_answer()) == pytest.approx(error, rel=0.05)


def heat_equation(**options):
    rng = np.random.default_rng(0)
    A = scipy.sparse.kronsum(dense.laplacian(12), dense.laplacian(12))
    F, Z = rng.random((144, 5)), rng.random((144, 10))
    return hpclr.Lyapunov(A, hpclr.LowRank(F), X0=hpclr.LowRank(Z), **options)


@pytest.mark.mpi
@pytest.mark.parametrize(("rank", "steps"), [(2, 2), (8, 128), (14, 16)])
def test_algorithm_1_keeps_symmetry_and_semidefiniteness_unaided(rank, steps):
    method = hpclr.Lie(steps=steps, rank=rank, variant="symmetric")
    X = hpclr.solve(heat_equation(), (0, 0.1), method=method)[-1].toarray()
    assert dense.relative(X.T, X) < 1e-13
    assert np.linalg.eigvalsh(X).min() > -1e-13 * np.linalg.norm(X)


@pytest.mark.mpi
def test_the_unmodified_integrator_loses_symmetry():
    X = hpclr.solve(heat_equation(), (0, 0.1), method=hpclr.Lie(steps=16, rank=4, variant="general"))[-1]
    assert not X.symmetric
    assert X.distance(X.T) > 1e-5 * X.norm()


@pytest.mark.mpi
def test_algorithm_1_is_the_papers():
    A, _, F, _ = dense.system(20, inputs=3)
    U, S, Q, tau = (
        np.linalg.qr(np.random.default_rng(1).standard_normal((20, 4)))[0],
        np.diag([4.0, 3, 2, 1]),
        F @ F.T,
        0.01,
    )
    equation = hpclr.Lyapunov(A, hpclr.LowRank(F), X0=hpclr.LowRank(U, S))
    found = hpclr.solve(equation, (0, 5 * tau), method=hpclr.Lie(steps=5, rank=4))[-1]
    for _ in range(5):
        U, R = np.linalg.qr(scipy.linalg.expm(tau * A.toarray()) @ U)
        U1, S = np.linalg.qr(U @ R @ S @ R.T + tau * Q @ U)
        U, S = U1, ((S - tau * U1.T @ Q @ U) @ U.T + tau * U1.T @ Q) @ U1
    assert dense.relative(found.toarray(), U @ S @ U.T) < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("mass", [None, "general"])
@pytest.mark.parametrize("form", ["factors", "matrices"])
@pytest.mark.parametrize(("kind", "order"), [(hpclr.Lie, 1), (hpclr.Strang, 2)])
@pytest.mark.thinned
def test_order_of_convergence(kind, order, form, mass):
    A, E, B, C = dense.system(10, mass=mass)
    Z = np.random.default_rng(1).standard_normal((10, 1))
    Q, P, X0 = (hpclr.LowRank(F) if form == "factors" else scipy.sparse.csr_matrix(F @ F.T) for F in (B, C.T / 3, Z))
    expected = dense.riccati(A, B @ B.T, C.T @ C / 9, Z @ Z.T, E, T=0.4)[-1]
    solutions = [
        hpclr.solve(hpclr.Riccati(A, Q, P, E=E, X0=X0), (0, 0.4), method=kind(steps=n, rank=15)) for n in (32, 64)
    ]
    coarse, fine = (dense.relative(solution[-1].toarray(), expected) for solution in solutions)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("rank", [1, 5, 12])
def test_a_limiting_rank_gives_the_same_result_on_any_number_of_ranks(rank):
    A, E, B, C = dense.system(40)
    method = hpclr.Strang(steps=20, rank=rank)
    alone, together = (hpclr.lqr(A, B / 4, C, E=E, T=0.5, method=method, comm=comm) for comm in (MPI.COMM_SELF, None))
    assert alone[0].rank == rank
    assert dense.relative(together[0].toarray(), alone[0].toarray()) < 1e-9


@pytest.mark.mpi
def test_outputs_fall_on_the_nearest_step():
    solution = hpclr.solve(heat_equation(), (1, 2), method=hpclr.Lie(steps=7, rank=10), times=2)
    np.testing.assert_allclose(solution.t, [1, 1 + 4 / 7, 2])
    assert len(hpclr.solve(heat_equation(), (0, 1), method=hpclr.Lie(steps=3, rank=10))) == 4


@pytest.mark.mpi
def test_the_rank_follows_the_tolerance():
    def run(rtol, **options):
        return hpclr.solve(heat_equation(), (0, 0.1), method=hpclr.Strang(steps=20, **options), rtol=rtol)[-1]

    full, loose, tight = run(1e-6, rank=144), run(1e-3), run(1e-7)
    assert loose.rank < tight.rank < full.rank
    assert loose.distance(full) < 1e-3 * full.norm() and tight.distance(full) < 1e-7 * full.norm()
    assert run(1e-7, max_rank=9).rank == 9


@pytest.mark.filterwarnings("error")
def test_only_a_limiting_rank_warns():
    with pytest.warns(hpclr.AccuracyWarning, match="rank 3 limits"):
        hpclr.solve(heat_equation(), (0, 0.1), method=hpclr.Strang(steps=10, rank=3))
    hpclr.solve(heat_equation(), (0, 0.1), method=hpclr.Strang(steps=10, rank=70))
    hpclr.solve(
        hpclr.Lyapunov(dense.laplacian(9), X0=hpclr.LowRank(np.ones(9))), (0, 1), method=hpclr.Lie(steps=3, rank=1)
    )


@pytest.mark.mpi
def test_an_unstable_step_is_an_error():
    A, _, B, C = dense.system(10)
    with pytest.raises(hpclr.ConvergenceError, match="unstable|blew up"):
        hpclr.lqr(A, 100 * B, 100 * C, T=1, method=hpclr.Strang(steps=4, rank=10))


@pytest.mark.parametrize(("name", "T"), [("build", 0.5), ("CDplayer", 2e-4), ("heat-cont", 0.05), ("iss", 0.5)])
@pytest.mark.slow
def test_slicot_models_converge_through_the_kernel(data, name, T):
    model = scipy.io.loadmat(data / "slicot" / f"{name}.mat")
    A, B = model["A"], dense.array(model["B"])
    expected = dense.riccati(A, B @ B.T, T=T, intervals=1, precision=float)[-1]
    methods = [hpclr.Strang(steps=steps, rank=60, exponential=hpclr.Leja()) for steps in (100, 200)]
    solutions = [hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, T), method=method) for method in methods]
    coarse, fine = (dense.relative(solution[-1].toarray(), expected) for solution in solutions)
    assert fine < coarse / 3.5 and fine < 1e-2
    assert solutions[0].profile["counts"]["solves"] == 0
