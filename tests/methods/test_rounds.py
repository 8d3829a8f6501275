"""What must hold between the rounds of projection, whatever its parts: for callbacks, checkpoints and reserves."""

import shutil

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.methods.projection.models import stepped
from hpclr.parallel.runtime import MPI

pytestmark = [pytest.mark.mpi, pytest.mark.slow_on_ranks]

PROJECTION, D = hpclr.Projection(), 50
ROD, ONES = dense.laplacian(D) / 100, np.ones((D, 1))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_callback_reads_x_after_the_check_has_added_a_mode(noise):
    A, B, C = scipy.linalg.block_diag(ROD.toarray(), 0.5), np.ones((D + 1, 1)), np.append(ONES, 0)[None]
    seen, options = [], {"noise": noise * np.eye(D + 1)} if noise else {}
    control = hpclr.lqr(A, B, C, T=np.inf, method=PROJECTION, callback=lambda step: seen.append(step.X), **options)
    X = scipy.linalg.solve_continuous_are(A + noise**2 / 2 * np.eye(D + 1), B, C.T @ C, 1)
    assert dense.relative(control.gain(), B.T @ X) < 1e-5 and dense.relative(seen[-1].toarray(), X) < 1e-5
    assert dense.relative(seen[0].toarray(), X) > 0.01


def test_a_run_resumes_after_a_round_with_no_solution(shared_path):
    """The first basis has an unstable projection, and the defect of that round shows nothing."""
    A = scipy.linalg.block_diag(*([[-1, 30.0], [0, -1 - k]] for k in range(30)))
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 60)))[0]  # so that no units can mend it
    F = np.kron(np.random.default_rng(1).standard_normal((30, 13)), np.ones((2, 1)))
    A, F = turn @ A @ turn.T, turn @ F
    equation, steps = hpclr.Lyapunov(A, hpclr.LowRank(F), noise=0.005 * np.eye(60)), []

    def keep_the_first_checkpoint(step):
        steps.append(step)
        if len(steps) == 2 and MPI.COMM_WORLD.rank == 0:
            shutil.copy(shared_path / "c.h5", shared_path / "first.h5")

    options = {"method": PROJECTION, "rtol": 1e-4}
    checkpoint = hpclr.Checkpoint(shared_path / "c.h5", every=0)
    hpclr.solve(equation, (0, np.inf), checkpoint=checkpoint, callback=keep_the_first_checkpoint, **options)
    found = hpclr.solve(
        equation, (0, np.inf), checkpoint=hpclr.Checkpoint(shared_path / "first.h5", resume=True), **options
    )
    X = scipy.linalg.solve_continuous_lyapunov(A + 0.005**2 / 2 * np.eye(60), -F @ F.T)
    assert steps[0].X is None and dense.worst_excess(found, [X], 1e-4) < 3


def test_the_gain_alone_does_not_give_way_to_a_stepper_that_must_find_all_of_x(monkeypatch):
    monkeypatch.setattr(stepped, "MOST_STEPS_WITH_RESERVE", -(10**6))
    A, B = dense.laplacian(210) / 1e4, np.ones(210)
    control = hpclr.lqr(A, B, T=0.1, noise=0.1 * scipy.sparse.eye(210), gain_only=True, rtol=1e-3, times=1)
    X = dense.riccati(
        A.toarray() + 0.005 * np.eye(210), np.eye(210), np.outer(B, B), T=0.1, intervals=1, precision=float
    )
    assert control.settings["method"] == "gain-projection" and dense.relative(control.gain(), B @ X[-1]) < 3e-3


def test_no_gain_claims_a_residual_below_rounding():
    with pytest.raises(hpclr.ConvergenceError, match="the residual is"):
        hpclr.lqr(ROD[:8, :8], np.eye(8, 3), T=np.inf, gain_only=True, method=PROJECTION, residual=1e-25)


@pytest.mark.parametrize("T", [1.0, np.inf])
def test_no_cost_gives_no_gain_with_noise(T):
    control = hpclr.lqr(ROD, ONES, 0 * ONES.T, T=T, noise=0.1 * np.eye(D), gain_only=True, method=PROJECTION)
    assert not control.gain().any()
