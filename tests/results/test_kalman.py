import numpy as np
import pytest
import scipy.linalg

import dense
import hpclr
import stored

A, E, B, C = map(dense.array, dense.system(d=9, inputs=2, outputs=3))
Q, R = np.array([[2, 0.5], [0.5, 1]]), np.diag([0.5, 1, 2])
P = C.T @ np.linalg.solve(R, C)


def gain(X, E=E, C=C, R=R):
    return E @ X @ C.T @ np.linalg.inv(R)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [None, pytest.param(hpclr.Collocation(), marks=pytest.mark.slow)])
def test_the_covariance_and_the_gain(method, shared_path):
    estimator = hpclr.kalman(A, B, C, E=E, Q=Q, R=R, X0=0.1, t0=1, T=1.4, times=2, method=method)
    expected = dense.riccati(A, B @ Q @ B.T, P, 0.1 * np.eye(9), E, T=0.4, intervals=14)
    assert dense.worst_excess(estimator, expected[::7], 1e-6) < 10
    estimator.save(shared_path / "x.h5")
    assert dense.relative(stored.dataset(shared_path / "x.h5", "gain"), gain(expected[::7])) < 1e-5
    for result in (estimator, hpclr.load(shared_path / "x.h5")):
        assert isinstance(result, hpclr.FilterSolution)
        assert dense.relative(result.gain(np.linspace(1, 1.4, 15)), gain(expected)) < 1e-5


@pytest.mark.parametrize("T", [pytest.param(0.02, marks=[pytest.mark.slow, pytest.mark.mpi]), np.inf])
@pytest.mark.parametrize("options", [{}, {"gain_only": True, "method": hpclr.Projection()}], ids=["dense", "gain"])
def test_process_noise_of_full_rank(T, options):
    a, e, _, c = dense.system(d=40, outputs=1)
    estimator, a, e = hpclr.kalman(a, C=c, E=e, Q=3, T=T, **options), a.toarray(), e.toarray()
    if np.inf == T:
        X = scipy.linalg.solve_continuous_are(a.T, c.T, 3 * np.eye(40), 1, e.T, balanced=False)
    else:
        X = dense.riccati(a, 3 * np.eye(40), c.T @ c, E=e, T=0.0123, intervals=1)[-1]
    assert dense.relative(estimator.gain(0.0123), e @ X @ c.T) < 1e-5
    assert estimator.settings["method"] == ("gain-projection" if options else "dense")


@pytest.mark.slow
def test_varying_sensors_and_noise(tmp_path):
    N = 0.3 * np.eye(9, k=1)

    def slope(t, X):
        L = gain(X, C=C * (1 + t), R=R / (1 + t))
        return A @ X @ E.T + E @ X @ A.T + (2 - t) * B @ B.T - L @ R @ L.T / (1 + t) + N @ X @ N.T

    given = {"E": E, "Q": lambda t: 2 - t, "R": lambda t: R / (1 + t), "noise": N}
    hpclr.kalman(A, B, lambda t: C * (1 + t), T=0.5, **given).save(tmp_path / "x.h5")
    expected = gain(dense.integrate(slope, 0 * A, [0, 0.37], E)[-1], C=1.37 * C, R=R / 1.37)
    assert dense.relative(hpclr.load(tmp_path / "x.h5").gain(0.37), expected) < 1e-5


def test_the_covariance_is_that_of_a_seeded_ensemble():
    """The system and its filter, by the Euler–Maruyama method."""
    a, e, b, c = A[:3, :3] / 4, E[:3, :3], B[:3], C[:1, :3]
    estimator, rng = hpclr.kalman(a, b, c, E=e, Q=[2, 1], R=0.1, X0=1, T=0.5), np.random.default_rng(0)
    h, count, inverse = 0.002, 4000, np.linalg.inv(e)
    x, estimate = rng.standard_normal((3, count)), np.zeros((3, count))
    for L in estimator.gain(h * np.arange(250)):
        w, v = np.split(np.sqrt(h * np.array([[2], [1], [0.1]])) * rng.standard_normal((3, count)), [2])
        estimate = estimate + inverse @ (h * a @ estimate + L @ (h * c @ (x - estimate) + v))
        x = x + inverse @ (h * a @ x + b @ w)
    assert (
        dense.relative(np.cov(x - estimate), estimator[-1].toarray())
        < 0.06
        < dense.relative(np.cov(x), np.cov(x - estimate))
    )


def test_a_growing_mode_that_no_sensor_sees():
    with pytest.raises(hpclr.InputError, match="not detectable"):
        hpclr.kalman(np.diag([1, -1]), C=[0, 1], T=np.inf)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"C": None}, "C is missing"), ({"C": C.T}, "C is 9 × 3"), ({"R": 0}, "R is singular"), ({"Q": R}, "Q is 3 × 3")],
)
def test_refusals(changes, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.kalman(**{"A": A, "B": B, "C": C, "T": 1} | changes)
