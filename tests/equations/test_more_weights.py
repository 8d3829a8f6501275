"""A terminal weight on the outputs, correlated noises, and sparse factors of any shape."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

import dense
import hpclr

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("gain_only", [False, True])
@pytest.mark.thinned
def test_a_terminal_weight_on_the_error(gain_only, route):
    """The reference is one more state, which stays 1."""
    A, E, B, C = map(dense.array, dense.system(10))
    r, weight, x0 = np.array([[1.0], [-2]]), np.diag([30.0, 5]), np.linspace(0, 1, 10)
    options = {"method": None if gain_only else route, "gain_only": gain_only}
    control = hpclr.lqr(A, B, C, E=E, T=0.4, reference=r, terminal_Q=[30, 5], terminal=0.1, **options)
    a, b, c = np.pad(np.linalg.solve(E, A), (0, 1)), np.vstack([np.linalg.solve(E, B), [0, 0]]), np.hstack([C, -r])
    X = dense.riccati(a.T, c.T @ c, b @ b.T, c.T @ weight @ c + 0.1 * np.pad(E.T @ E, (0, 1)), T=0.4, intervals=1)[-1]
    assert dense.relative(control.gain(0), (b.T @ X)[:, :-1]) < 1e-5
    assert dense.relative(control.feedforward(0), -(b.T @ X)[:, -1]) < 1e-4
    least = np.r_[x0, 1] @ X @ np.r_[x0, 1]
    assert control.cost(x0) == pytest.approx(least, rel=1e-4) == control.simulate(x0, [0, 0.4], 1e-6).cost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"T": np.inf}, "terminal_Q .* finite T"),
        ({"D": 1}, "feedthrough"),
        ({"terminal_Q": [1, 2]}, "terminal_Q has 2"),
    ],
)
def test_a_terminal_weight_that_means_nothing(options, message):
    with pytest.raises(hpclr.InputError, match=message):
        hpclr.lqr(-np.eye(3), [1, 0, 0], [1, 1, 1], **{"T": 1, "terminal_Q": 1} | options)


def test_correlated_noises(route):
    A, E, B, C = map(dense.array, dense.system(30, outputs=3))
    N = np.array([[0.3, 0, -0.2], [0.1, 0.5, 0]])
    X = scipy.linalg.solve_continuous_are(A.T, C.T, 2 * B @ B.T, np.eye(3), e=E.T, s=B @ N, balanced=False)
    estimator = hpclr.kalman(A, B, C, E=E, Q=2, cross=N, T=np.inf, method=route)
    assert dense.relative(estimator.gain(), E @ X @ C.T + B @ N) < 1e-5
    with pytest.raises(hpclr.InputError, match="cross is 3 × 2, but must be 2 × 3"):
        hpclr.kalman(A, B, C, cross=N.T, T=1)


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("given", ["regulator", "filter", "file"])
@pytest.mark.thinned
def test_a_sparse_factor_of_any_shape_stays_sparse(given, shared_path):
    """As an array it would take 29 GB. Only the slowest mode is fed back."""
    d = 60_000
    A, mode = dense.laplacian(d) / d, np.sin(np.pi * np.arange(1, d + 1) / (d + 1)) * np.sqrt(2 / (d + 1))
    C = scipy.sparse.vstack([2 * scipy.sparse.eye(d), scipy.sparse.csr_matrix((3, d))], "csr")
    options = {"T": np.inf, "gain_only": True, "rtol": 1e-4}
    if given == "file":
        scipy.io.savemat(path := shared_path / f"{MPI.COMM_WORLD.rank}.mat", {"A": A, "B": mode[:, None], "C": C})
        gain = hpclr.lqr(hpclr.read_system(path), **options).gain()
    else:
        gain = (
            hpclr.lqr(A, mode, C, **options) if given == "regulator" else hpclr.kalman(A, C.T, mode, **options)
        ).gain()
    rate = mode @ (A @ mode)
    assert dense.relative(gain.ravel(), (rate + np.hypot(rate, 2)) * mode) < 1e-3


def test_advice_names_arguments_in_python():
    with pytest.raises(hpclr.ConvergenceError, match="gain_only=True"):
        hpclr.lqr(dense.laplacian(400), np.ones(400), T=1, method=hpclr.Projection(max_basis=20))
    with pytest.raises(hpclr.InputError, match=r'name it with A="FILE\[:name\]"'):
        hpclr.read_system()
