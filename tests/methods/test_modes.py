"""The variance and the leading modes of a Lyapunov equation whose data have full rank."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import filters
import hpclr
from command_line import run_fixture  # noqa: F401
from hpclr.linalg.block import random_block
from hpclr.linalg.covariance import SplitCovariance
from hpclr.linalg.operators import as_matrix
from rods import rod

D = 300
x = np.linspace(0, 1, D)
KERNEL = np.exp(-8 * np.abs(x - x[:, None]))


def covariance(A, E, Q, X0, t):
    inverse = np.linalg.inv(E.toarray())
    A, Q = inverse @ A, inverse @ Q @ inverse.T
    if t == np.inf:
        return scipy.linalg.solve_continuous_lyapunov(A, -Q)
    flow, gathered = filters.transition(A, Q, None, 0, t)[:2]
    return flow @ (X0 + 0 * A) @ flow.T + gathered


def assert_is_right(solution, k, X):
    values, modes, variance = np.linalg.eigvalsh(X)[::-1], solution[k].toarray(), np.diag(X)
    assert np.allclose(np.linalg.eigvalsh(modes)[:-5:-1], values[:4], rtol=0, atol=1e-5 * values[0])
    assert np.linalg.norm(X @ modes - modes @ modes) < 1e-5 * values[0] ** 2
    stated = solution.settings["variance_error"]
    assert np.linalg.norm(solution.variance_at(k) - variance) / np.linalg.norm(variance) < 2 * stated + 1e-9 < 0.07


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("Q", "X0", "T"),
    [
        (np.ones(D), 0, np.inf),
        pytest.param(x**4, 0, 0.05, marks=pytest.mark.uneven),
        pytest.param(KERNEL, KERNEL / 50, 0.05, marks=pytest.mark.slow_on_ranks),
        pytest.param(KERNEL[:, ::100] @ KERNEL[::100], 0, 0.05, marks=pytest.mark.slow_on_ranks),
    ],
    ids=["white", "diagonal", "kernels", "low rank"],
)
@pytest.mark.thinned
def test_they_agree_with_the_dense_solution(Q, X0, T, projected, shared_path):
    (A, E), Q = rod(D), np.diag(Q) if Q.ndim == 1 else Q
    hpclr.solve(hpclr.Lyapunov(A, Q, E=E, X0=X0), (0, T), modes=4, times=2).save(shared_path / "x.h5")
    solution = hpclr.load(shared_path / "x.h5")
    assert solution.settings["basis"] < D
    for k in range(np.inf > T, len(solution)):
        assert_is_right(solution, k, covariance(A, E, Q, X0, solution.t[k]))


@pytest.mark.parametrize("size", [30, D])
@pytest.mark.thinned
def test_the_modes_are_those_in_the_users_units(size, request):
    size == D and request.getfixturevalue("projected")
    (A, E), units = rod(size), 2.0 ** np.random.default_rng(0).integers(-8, 8, size)
    C, X = scipy.sparse.diags(1 / units), covariance(A, E, np.eye(size), 0, 0.1)
    solution = hpclr.solve(hpclr.Lyapunov(A @ C, 1, E=E @ C), (0, 0.1), modes=4, times=1)
    assert_is_right(solution, -1, units[:, None] * X * units)


@pytest.mark.mpi
@pytest.mark.parametrize("matrix", [np.diag(x), KERNEL], ids=["diagonal", "kernel"])
@pytest.mark.thinned
def test_the_exact_part_and_the_samples_make_up_a_covariance(matrix):
    given = as_matrix(matrix, "Q")
    split = SplitCovariance(given, seen := random_block(given.layout, 3, seed=1), "Q")
    (samples, error), F = split.samples(4000, 2, 1e-3), split.exact.gather()
    G, rest = samples.gather(), matrix - F @ F.T
    assert error <= 1e-3 and np.abs(seen.T @ samples).max() < 1e-9 * samples.norm()
    assert np.abs(G @ G.T / 4000 - rest).max() < 0.1 * rest.max()


def test_a_checkpoint_resumes(projected, tmp_path, monkeypatch):
    (A, E), polls = rod(D), iter(range(99))
    options = {"modes": 4, "checkpoint": hpclr.Checkpoint(tmp_path / "c.h5", resume=True)}
    monkeypatch.setattr("hpclr.storage.checkpoint.Keeper.poll", lambda _: (next(polls) == 1,) * 2)
    with pytest.raises(hpclr.Interrupted):
        hpclr.solve(hpclr.Lyapunov(A, 1, E=E), (0, np.inf), **options)
    solution = hpclr.solve(hpclr.Lyapunov(A, 1, E=E), (0, np.inf), **options)
    assert_is_right(solution, 0, covariance(A, E, np.eye(D), 0, np.inf))


def test_the_command_and_its_tools(run, projected):
    pytest.importorskip("matplotlib")
    summary = json.loads(run("lyapunov heat:n=20 --B none --Q 2 -T inf --modes 3 --json -o x.h5").out)
    exact = -np.diag(np.linalg.inv(hpclr.model("heat:n=20").gather().A.toarray()))
    assert summary["rank"] == [3] and summary["trace"][0] == pytest.approx(exact.sum(), rel=0.02)
    assert "only 3 modes" in run("info x.h5").out
    run("plot x.h5"), run("export x.h5 -o x.mat")
    assert np.linalg.norm(scipy.io.loadmat("x.mat")["variance"] - exact) < 0.06 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        (hpclr.Riccati(-1, 1, 1), {}, "not a Lyapunov equation"),
        (hpclr.Lyapunov(-1, 1, noise=0.1), {}, "noise terms"),
        (hpclr.Lyapunov(-1, np.cos), {}, "vary in time"),
        (hpclr.Lyapunov(-1, -1), {}, "Q has a negative eigenvalue"),
        (hpclr.Lyapunov(-1, 1), {"modes": 0}, "positive whole number"),
        (hpclr.Lyapunov(-1, 1), {"variance_rtol": 0}, "variance_rtol"),
        (hpclr.Lyapunov(-1, 1), {"method": hpclr.Strang()}, "leave out the method"),
    ],
)
def test_bad_input_is_named(equation, options, message):
    with pytest.raises(hpclr.InputError, match=message):
        hpclr.solve(equation, (0, 1), **{"modes": 1} | options)
