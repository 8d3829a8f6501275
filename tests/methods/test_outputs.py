"""Many outputs, which are partly interpolated, and the choice between the routes."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.small import flow

pytestmark = pytest.mark.mpi


@pytest.fixture
def steps(monkeypatch):
    """Counts, on rank 0, the flows that are applied."""
    calls, apply = [], flow.Flow.apply
    monkeypatch.setattr(flow.Flow, "apply", lambda *arguments: calls.append(1) or apply(*arguments))
    return calls


def test_a_thousand_outputs_cost_few_steps_and_all_meet_the_tolerance(route, steps):
    A, E, B, C = (dense.array(M) for M in dense.system(40))
    control = hpclr.lqr(A, B, C, E=E, T=1, times=1000, terminal=hpclr.LowRank(B), method=route)
    expected = dense.riccati(A.T, C.T @ C, B @ B.T, B @ B.T, E.T, intervals=1000, precision=float)[::-1]
    assert dense.worst_excess(control, expected, 1e-6) < 2
    gains = B.T @ expected @ E
    assert (
        np.linalg.norm(control.gain(control.t) - gains, axis=(1, 2)).max()
        < 2e-6 * np.linalg.norm(gains, axis=(1, 2)).max()
    )
    assert len(steps) < 700


@pytest.mark.parametrize("times", [256, np.geomspace(1e-6, 1, 150)], ids=["even", "geometric"])
@pytest.mark.parametrize("turns", [4, 32, 33, 64, 500])
def test_a_faint_oscillation_is_not_interpolated_away(turns, times):
    """At 32 turns it is at rest on every eighth output."""
    A = scipy.linalg.block_diag(-0.1, np.pi * turns * np.array([[0, 1], [-1, 0]]))
    z = np.array([1, 3e-3, 0])
    solution = hpclr.solve(hpclr.Lyapunov(A, X0=hpclr.LowRank(z)), (0, 1), times=times)
    assert dense.worst_excess(solution, [np.outer(*2 * [scipy.linalg.expm(t * A) @ z]) for t in solution.t], 1e-6) < 1


def test_a_lightly_damped_system_is_not_marched_in_small_steps(data, steps):
    system = hpclr.read_system(data / "slicot" / "CDplayer.mat")
    assert hpclr.lqr(system.A, system.B, system.C, T=1).converged
    assert len(steps) < 100


def chain(d):
    return scipy.sparse.diags([-1.0, -1e-2, 1.0], [-1, 0, 1], (d, d)) * d


@pytest.mark.parametrize(
    ("A", "Q", "method", "reason"),
    [
        (dense.laplacian(80), hpclr.LowRank(np.ones(80)), "dense", "d is small"),
        (dense.laplacian(200), np.ones((200, 200)), "projection", "low rank"),
        (dense.laplacian(200), np.eye(200), "dense", "rank of the data"),
        (chain(200), hpclr.LowRank(np.eye(200)[0]), "dense", "still growing"),
        (
            scipy.sparse.eye(4000) * -1.0,
            scipy.sparse.diags(np.r_[np.ones(70), np.zeros(3930)]),
            "collocation",
            "not of low rank",
        ),
    ],
    ids=["small", "low rank", "full rank", "transport", "large"],
)
def test_auto_says_what_it_chose(A, Q, method, reason):
    solution = hpclr.solve(hpclr.Lyapunov(A, Q), (0, 1), times=1, rtol=1e-3)
    assert solution.settings["method"] == method and reason in solution.settings["reason"]
    if A.shape[0] <= 200:
        expected = dense.riccati(A, Q.toarray() if isinstance(Q, hpclr.LowRank) else Q, intervals=1, precision=float)
        assert dense.worst_excess(solution, expected, 1e-3) < 2


def test_a_matrix_free_system_has_a_steady_state():
    rates = np.arange(1.0, 201)
    own = rates[hpclr.LowRank(rates).U.rows, None]
    solution = hpclr.solve(hpclr.Lyapunov(hpclr.Operator(lambda W: -own * W, 200), 1), (0, np.inf))
    np.testing.assert_allclose(solution[0].diagonal(), 0.5 / rates)
