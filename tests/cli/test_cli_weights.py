"""Weights from files."""

import numpy as np
import pytest
from mpi4py import MPI

import command_line
import dense
from command_line import run_fixture  # noqa: F401

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_an_indefinite_diagonal_beside_a_large_square_factor(run, shape):
    q = np.append([3.0, -1], np.zeros(118))
    if MPI.COMM_WORLD.rank == 0:
        np.savez("large.npz", A=-np.eye(120), B=2 * np.eye(120), Q=q.reshape(shape))
    summary = run("lyapunov large.npz --Q large.npz -T 1 --times 1 --method collocation --json").json
    assert summary["trace"][-1] == pytest.approx(-2 * q.sum() * np.expm1(-2), rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "projection"])
def test_the_gain_alone_for_a_weight_on_the_whole_state(run, method):
    words = "lqr --A system.npz --B system.npz --E system.npz -T 1 --Q more.npz:X0 --x0 more.npz:x0 --gain-only"
    summary = run(f"{words} --method {method} --json -o k.h5").json
    A, E, B, Z, x0 = (getattr(command_line, name) for name in ("A", "E", "B", "Z", "x0"))
    X = dense.riccati(A.T, Z @ Z.T, B @ B.T, E=E.T)[-1]
    assert summary["norm"] is None and summary["gain_norm"][0] == pytest.approx(np.linalg.norm(B.T @ X @ E), rel=1e-5)
    assert summary["settings"]["cost"] == pytest.approx(x0 @ E.T @ X @ E @ x0, rel=1e-5)
    assert "the gain only" in run("info k.h5").out and "identity" in run("info k.h5").out
    run("export k.h5 k.npz"), run("plot k.h5")
    assert set(np.load("k.npz")) == {"t", "converged", "gain"}


def test_a_number_as_the_terminal_or_the_initial_value(run):
    A, E, B, C = (getattr(command_line, name) for name in "AEBC")
    start = 2 * np.eye(len(B))
    X = dense.riccati(A.T, C.T @ C, B @ B.T, start, E.T)[-1]
    found = run("lqr system.npz -T 1 --terminal 2 --json").json
    assert found["gain_norm"][0] == pytest.approx(np.linalg.norm(B.T @ X @ E), rel=1e-5)
    assert "weights E x(T), and not x(T)" in run("lqr system.npz -T 1 --terminal 2").out
    found = run("lyapunov system.npz -T 1 --initial 2 --json").json
    assert found["trace"][-1] == pytest.approx(np.trace(dense.riccati(A, B @ B.T, None, start, E)[-1]), rel=1e-5)


def test_without_outputs_the_terminal_weight_is_on_the_state_itself(run):
    A, E, B = command_line.A, command_line.E, command_line.B
    inverse = np.linalg.inv(E)
    X = dense.riccati(A.T, np.eye(len(B)), B @ B.T, 2 * inverse.T @ inverse, E.T)[-1]
    found = run("lqr system.npz --C none -T 1 --terminal-Q 2 --json").json
    assert found["gain_norm"][0] == pytest.approx(np.linalg.norm(B.T @ X @ E), rel=1e-5)


def test_a_residual_on_request(run):
    summary = run("lqr system.npz -T inf --method adi --rtol 1e-2 --residual 1e-10 --json").json
    assert summary["settings"]["method"] == "adi" and summary["residual"] < 1e-10
