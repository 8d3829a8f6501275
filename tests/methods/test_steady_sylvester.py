import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

import dense
import hpclr
import random_systems

pytestmark = pytest.mark.mpi

A, E, U, _ = dense.system(120)
B, F, V, _ = dense.system(90, mass="definite", seed=1)
G = hpclr.LowRank(U, [[1.0, 2], [0, -1]], V)


@pytest.fixture(params=["all eigenvalues", "search"])
def search(request, monkeypatch):
    if request.param == "search":
        monkeypatch.setattr("hpclr.verification.sylvester.DENSE", 0)


def steady(equation, rtol=1e-6, max_basis=None, max_rank=None, **options):
    method = hpclr.Projection(max_basis=max_basis, max_rank=max_rank)
    return hpclr.solve(equation, (0, np.inf), method=method, rtol=rtol, **options)


def answer(A, B, G, E=None, F=None):
    left, right = (
        np.eye(n) if M is None else np.linalg.inv(dense.array(M)) for M, n in zip((E, F), G.shape, strict=True)
    )
    return scipy.linalg.solve_sylvester(left @ dense.array(A), (right @ dense.array(B)).T, -left @ G @ right.T)


def error(solution, expected):
    return dense.relative(solution[-1].toarray(), expected)


def shifted(matrix, shift):
    return matrix + shift * scipy.sparse.eye(matrix.shape[0])


def neumann(n):
    return dense.laplacian(n) + scipy.sparse.diags(np.r_[1.0, np.zeros(n - 2), 1] * (n + 1) ** 2)


def ones(A, B):
    return hpclr.LowRank(np.linspace(1, 2, A.shape[0]), 1.0, np.linspace(1, 3, B.shape[0]))


@pytest.mark.uneven
@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_the_tolerance_is_met_and_the_residual_is_that_of_the_full_matrices(rtol):
    solution, source = steady(hpclr.Sylvester(A, B, G, E=E, F=F), rtol), G.toarray()
    X = solution[-1].toarray()
    assert dense.relative(X, answer(A, B, source, E, F)) < rtol
    assert solution.residual == pytest.approx(dense.relative(A @ X @ F.T + E @ X @ B.T, -source), rel=1e-3)
    assert solution.settings["basis"] < 90


@pytest.mark.parametrize("size", [90, 120])
def test_a_source_may_be_an_array_or_a_sum(size):
    B, F, V, _ = dense.system(size, seed=2)
    solution = steady(hpclr.Sylvester(A, B, [U @ V.T, ones(A, B)], E=E, F=F))
    assert error(solution, answer(A, B, U @ V.T + ones(A, B).toarray(), E, F)) < 1e-6


def test_a_semilinear_equation_that_is_not_symmetric():
    source = hpclr.LowRank(U[:, 0], 1.0, U[:, 1])
    assert error(steady(hpclr.Semilinear(A, source, E=E)), answer(A, A, source.toarray(), E, E)) < 1e-6


def test_no_source_gives_zero():
    assert steady(hpclr.Sylvester(A, B))[-1].norm() == 0


@pytest.mark.uneven
@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("other", [shifted(dense.laplacian(50), 15), neumann(40), np.zeros((1, 1))])
def test_only_the_sums_of_eigenvalues_must_decay(other, swap, search):
    A, B = (other, dense.laplacian(70))[:: -1 if swap else 1]
    assert error(steady(hpclr.Sylvester(A, B, ones(A, B))), answer(A, B, ones(A, B).toarray())) < 1e-6


ROTATION = np.array([[0.0, 2], [-2, 0]])
UNSTEADY = {
    "growth": (dense.laplacian(70), shifted(dense.laplacian(50), 25), r"-9\.86\d* and B the eigenvalue 15\.13"),
    "singular": (neumann(40), neumann(30), "eigenvalue 0 and B the eigenvalue 0, .* to working precision"),
    "undamped": (scipy.sparse.block_diag([ROTATION, A]), np.zeros((1, 1)), "0 ± 2i and B the eigenvalue 0,"),
    "damped by rounding": (scipy.sparse.block_diag([ROTATION - 1e-15 * np.eye(2), A]), np.zeros((1, 1)), "0 ± 2i"),
    "unexcited": (scipy.sparse.block_diag([A, [[40.0]]]), B, "A has the eigenvalue 40 and B"),
}


@pytest.mark.parametrize("case", UNSTEADY)
def test_no_steady_state_comes_with_the_eigenvalues(case, search):
    A, B, evidence = UNSTEADY[case]
    source = hpclr.LowRank(np.eye(A.shape[0], 1), 1.0, np.ones(B.shape[0]))
    with pytest.raises(hpclr.InputError, match=f"no steady state: .*{evidence}"):
        steady(hpclr.Sylvester(A, B, source))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"max_basis": 12}, "cap of 12 columns"), ({"max_rank": 3}, "rank above 3"), ({"rtol": 1e-16}, "rounding")],
)
def test_a_missed_tolerance_keeps_the_best_result(options, cause):
    with pytest.raises(hpclr.ConvergenceError, match=cause) as caught:
        steady(hpclr.Sylvester(A, B, G, E=E, F=F), **options)
    best = caught.value.solution
    assert error(best, answer(A, B, G.toarray(), E, F)) < min(10 * best.error_estimate[-1] + 1e-12, 0.5)


def test_growth_that_cannot_be_confirmed_is_no_success_and_no_refusal(search):
    A, B = np.eye(5) + np.eye(5, k=1), -np.eye(3) / 2 + np.eye(3, k=1)
    with pytest.raises(hpclr.ConvergenceError, match="there may be no steady state") as caught:
        steady(hpclr.Sylvester(A, B, ones(A, B)))
    assert error(caught.value.solution, answer(A, B, ones(A, B).toarray())) < 1e-6


def test_obstacles():
    equations = {
        "G is not made of constant matrices and products": hpclr.Sylvester(A, B, lambda t, X: G),
        "the coefficients vary in time": hpclr.Sylvester(A, lambda t: B, G),
        "B is matrix-free": hpclr.Sylvester(A, hpclr.Operator(lambda W: -W, 90), G),
    }
    for cause, equation in equations.items():
        with pytest.raises(hpclr.InputError, match=f"a steady state is not available: {cause}"):
            steady(equation)


@pytest.mark.uneven
def test_a_run_resumes_on_other_ranks(shared_path):
    def run(comm=None, **options):
        return steady(hpclr.Sylvester(A, B, G, E=E, F=F, comm=comm), 1e-7, **options)

    def fail_in_the_third_round(step):
        steps.append(step)
        return 1 / (3 - len(steps))

    expected, steps = run(), []
    with pytest.raises(ZeroDivisionError):
        run(checkpoint=hpclr.Checkpoint(shared_path / "c.h5", every=0), callback=fail_in_the_third_round)
    for comm in (MPI.COMM_SELF, None):
        steps = []
        found = run(comm, checkpoint=hpclr.Checkpoint(shared_path / "c.h5", resume=True), callback=steps.append)
        assert len(steps) == len(found.history["t"]) - 2
        assert error(found, expected[-1].toarray()) < 1e-7


@pytest.mark.parametrize("seed", [2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 60))])
def test_random_pairs(seed, search):
    """A random pair whose rightmost sum of eigenvalues is moved to a chosen rate, in random units."""
    rng = np.random.default_rng(seed)
    kinds = rng.choice([kind for kind in random_systems.KINDS if kind != "non-normal"], 2)
    sizes = [int(rng.integers(1, 5) if kind == "tiny" else rng.integers(20, 150)) for kind in kinds]
    A, B = (random_systems.matrix(kind, rng, d) for kind, d in zip(kinds, sizes, strict=True))
    rate = 10 ** rng.uniform(-1.5, 1) * (1 if seed % 4 == 3 else -1)
    A = A + (rate - sum(np.linalg.eigvals(M).real.max() for M in (A, B))) * np.eye(len(A))
    rank, rtol, second = rng.integers(1, 4), rng.choice([1e-4, 1e-7]), 10 ** rng.uniform(-6, 6)
    U, V = (rng.standard_normal((d, rank)) for d in sizes)
    E, F = (np.eye(d) + 0.3 * rng.standard_normal((d, d)) / np.sqrt(d) * rng.integers(2) for d in sizes)
    left, right = (
        10 ** rng.uniform(-3, 3, d) if kind == "badly scaled" else np.ones(d)
        for kind, d in zip(kinds, sizes, strict=True)
    )
    source = hpclr.LowRank(E @ U, 1 / second, F @ V)
    equation = hpclr.Sylvester(E @ A * left / second, F @ B * right / second, source, E=E * left, F=F * right)
    if rate > 0:
        # A singular kind may have a Jordan block, whose eigenvalue first-order theory cannot confirm.
        with pytest.raises(hpclr.Error if "singular" in kinds else hpclr.InputError, match="no steady state"):
            steady(equation, rtol)
        return
    try:
        solution = steady(equation, rtol)
    except hpclr.ConvergenceError as failure:
        assert "stiff" in kinds and "rounding" in str(failure)
    else:
        assert error(solution, answer(A, B, U @ V.T) / left[:, None] / right) < 10 * rtol
