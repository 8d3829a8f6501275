"""Steady states by ADI and RADI, and residuals on request."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr

pytestmark = pytest.mark.mpi


def steady(A, E, B, C, R=None):
    A, E = dense.array(A), np.eye(A.shape[0]) if E is None else dense.array(E)
    R = np.eye(B.shape[1]) if R is None else R
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, E, balanced=False)
    return X, np.linalg.solve(R, B.T @ X @ E)


def residual(A, E, B, C, X):
    A, E = dense.array(A), np.eye(A.shape[0]) if E is None else dense.array(E)
    half, gain = A.T @ X @ E, B.T @ X @ E
    return np.linalg.norm(half + half.T + C.T @ C - gain.T @ gain) / np.linalg.norm(C.T @ C)


def lqr(A, E, B, C, **options):
    return hpclr.lqr(A, B, C, E=E, T=np.inf, **{"method": hpclr.ADI()} | options)


@pytest.mark.uneven
@pytest.mark.parametrize(("mass", "rtol", "shift"), [(None, 1e-4, 0), ("definite", 1e-7, 6), ("general", 1e-8, 0)])
def test_radi_meets_the_tolerance(mass, rtol, shift):
    A, E, B, C = dense.system(60, mass=mass)
    A, R = A + shift * scipy.sparse.eye(60), np.array([[2, 0.01], [0.01, 1e-3]])
    control, (X, gain) = lqr(A, E, B, C, R=R, rtol=rtol), steady(A, E, B, C, R)
    U = control[0].U.gather()
    assert control.settings["method"] == "adi" and control.rightmost_pole.real < 0
    assert dense.relative(control[0].toarray(), X) < 3 * rtol and dense.relative(control.gain(), gain) < 3 * rtol
    np.testing.assert_allclose(U.T @ U, np.eye(U.shape[1]), atol=1e-13)


def test_adi_with_every_linear_solver(linear_solver):
    A, E, B, _ = dense.system(60, mass="definite")
    F, G = (np.linalg.solve(E.toarray(), dense.array(M)) for M in (A, B))
    solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B), E=E), (0, np.inf), method=hpclr.ADI())
    assert dense.relative(solution[0].toarray(), scipy.linalg.solve_continuous_lyapunov(F, -G @ G.T)) < 3e-6


@pytest.mark.parametrize("method", [hpclr.ADI(), hpclr.Projection(), hpclr.Dense()], ids=lambda method: method.name)
def test_a_residual_that_is_asked_for_is_met_and_reported(method):
    system = dense.system(150, inputs=1, outputs=1)
    control = lqr(*system, method=method, rtol=1e-3, residual=1e-10)
    found = residual(*system, control[0].toarray())
    assert found < 1e-10 < lqr(*system, method=method, rtol=1e-3).residual
    assert control.residual == pytest.approx(found, rel=0.01, abs=1e-12)


@pytest.mark.parametrize("method", [hpclr.ADI(), hpclr.Projection()], ids=lambda method: method.name)
def test_a_residual_below_rounding_fails_with_the_best_result(method):
    with pytest.raises(hpclr.ConvergenceError, match="residual") as caught:
        lqr(*dense.system(60), method=method, residual=1e-19)
    assert caught.value.solution.residual < 1e-11 and not caught.value.solution.converged


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"T": 1.0, "method": hpclr.ADI()}, "steady states only"),
        ({"Q": [1, -1e-3], "method": hpclr.ADI()}, "semidefinite"),
        ({"cross": 1e-3 * np.ones((24, 2)), "method": hpclr.ADI()}, "cross weight"),
        ({"T": 1.0, "residual": 1e-8}, "only for a steady"),
        ({"residual": 0.0}, "between 0 and 1"),
    ],
)
def test_what_does_not_apply_is_named(options, cause):
    A, E, B, C = dense.system()
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.lqr(A, B, C, E=E, **{"T": np.inf} | options)


def beside_diffusion(block, weights, d=3400):
    """A Lyapunov equation that is too large to be dense, and the right X on the block."""
    A = scipy.sparse.block_diag([block, dense.laplacian(d) / d], "csr")
    b = np.r_[weights, np.ones(d) / d**0.5]
    return hpclr.Lyapunov(A, hpclr.LowRank(b)), scipy.linalg.solve_continuous_lyapunov(
        block, -np.outer(weights, weights)
    )


@pytest.mark.parametrize(
    ("block", "weights"), [([[-1e-9]], [4e-5]), ([[-1e-7, 3], [-3, -1e-7]], [4e-4, 0])], ids=["slow", "ringing"]
)
def test_a_faint_mode_that_barely_decays_is_not_missed(block, weights):
    equation, right = beside_diffusion(block, weights)
    X, count = hpclr.solve(equation, (0, np.inf), rtol=1e-4, residual=0.1)[0], len(weights)
    assert np.linalg.norm((X @ np.eye(X.shape[0], count))[:count] - right) < 1e-3 * X.norm() < np.linalg.norm(right)


def test_auto_takes_adi_and_leaves_it_for_a_mode_that_the_cost_does_not_see():
    d = 3400
    for rate, method in ((-2.0, "adi"), (2.0, "projection")):
        A = scipy.sparse.block_diag([[[rate]], dense.laplacian(d) / d], "csr")
        control = hpclr.lqr(A, np.ones(d + 1), np.r_[0, np.ones(d)] / d, T=np.inf, residual=1e-3)
        assert control.settings["method"] == method and control.rightmost_pole.real < 0


def test_no_source_gives_zero():
    A, E, B, C = dense.system()
    control = lqr(A, E, B, 0 * C)
    assert control[0].rank == 0 and not control.gain().any()


def test_a_rank_cap_is_named():
    with pytest.raises(hpclr.ConvergenceError, match="rank above 3") as caught:
        lqr(*dense.system(60), method=hpclr.ADI(max_rank=3))
    assert caught.value.solution[0].rank == 3


def test_adi_resumes_from_a_checkpoint(shared_path):
    system, steps = dense.system(60), []

    def stop_at_the_third(step):
        steps.append(step.rank)
        if len(steps) == 3:
            raise KeyError

    checkpoint = hpclr.Checkpoint(shared_path / "state.h5", every=0, resume=True)
    with pytest.raises(KeyError):
        lqr(*system, rtol=1e-9, checkpoint=checkpoint, callback=stop_at_the_third)
    control = lqr(*system, rtol=1e-9, checkpoint=checkpoint, callback=stop_at_the_third)
    assert steps[3] == steps[2] and dense.relative(control.gain(), steady(*system)[1]) < 3e-9


def test_a_stiff_system_is_not_taken_for_one_with_an_undamped_mode():
    rates = np.geomspace(1e-4, 1e5, 40)
    solution = hpclr.solve(hpclr.Lyapunov(-np.diag(rates), hpclr.LowRank(np.ones(40))), (0, np.inf), method=hpclr.ADI())
    assert dense.relative(solution[0].toarray(), 1 / np.add.outer(rates, rates)) < 3e-6
