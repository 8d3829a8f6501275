"""Weights from files."""

import numpy as np
import pytest
from mpi4py import MPI

from command_line import run_fixture  # noqa: F401

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_an_indefinite_diagonal_beside_a_large_square_factor(run, shape):
    q = np.append([3.0, -1], np.zeros(118))
    if MPI.COMM_WORLD.rank == 0:
        np.savez("large.npz", A=-np.eye(120), B=2 * np.eye(120), Q=q.reshape(shape))
    summary = run("lyapunov large.npz --Q large.npz -T 1 --times 1 --method collocation --json").json
    assert summary["trace"][-1] == pytest.approx(-2 * q.sum() * np.expm1(-2), rel=1e-5)
