"""Results survive a round trip through their file, and appear whole or not at all."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import dense
import hpclr
import stored
from hpclr import files
from hpclr.storage import shared_file

WORLD = MPI.COMM_WORLD
A, E, B, C = dense.system(d=11)
TINY, _, F, _ = dense.system(d=2)  # on three ranks, one owns no rows


def solve(equation):
    return hpclr.solve(equation, (0, 0.1), times=2, method=hpclr.Strang(steps=2))


CASES = {
    "lqr": lambda comm: hpclr.lqr(A, B, C, E=E, T=0.1, times=2, comm=comm),
    "steady": lambda comm: hpclr.lqr(A, B, C, T=np.inf, comm=comm),
    "zero": lambda comm: hpclr.solve(hpclr.Lyapunov(A, comm=comm), (0, 1)),
    "non-symmetric": lambda comm: solve(hpclr.Semilinear(A, hpclr.LowRank(B, 1.0, C.T), comm=comm)),
    "rectangular": lambda comm: solve(hpclr.Sylvester(A, TINY, hpclr.LowRank(B, 1.0, F), comm=comm)),
}


def assert_equal(loaded, solution):
    assert type(loaded) is type(solution) and solution.settings.items() <= loaded.settings.items()
    assert (loaded.converged, loaded.message, loaded.residual) == (True, "", solution.residual)
    for name in ("t", "error_estimate", "history"):
        np.testing.assert_equal(getattr(loaded, name), getattr(solution, name))
    for t, X, right in zip(loaded.t, loaded, solution, strict=True):
        assert X.symmetric == right.symmetric and X.norm() == pytest.approx(right.norm(), rel=1e-13)
        assert np.linalg.norm(X.toarray() - right.toarray()) <= 1e-15 * right.norm()
        if isinstance(solution, hpclr.ControlSolution):
            assert np.array_equal(loaded.gain(t), solution.gain(t))


@pytest.mark.mpi
@pytest.mark.parametrize("case", CASES)
def test_round_trips_between_all_ranks_and_one(shared_path, monkeypatch, case):
    monkeypatch.setattr(shared_file, "PIECE_BYTES", 72)  # several pieces on each rank
    solution = CASES[case](WORLD)
    solution.save(shared_path / "all.h5")
    alone = hpclr.load(shared_path / "all.h5", MPI.COMM_SELF)
    assert_equal(alone, solution)
    assert np.allclose(stored.states(shared_path / "all.h5")[-1], solution[-1].toarray(), rtol=0, atol=1e-13)
    if WORLD.rank == 0:
        alone.save(shared_path / "one.h5")
    WORLD.Barrier()
    assert_equal(hpclr.load(shared_path / "one.h5"), solution)


def test_times_that_share_a_basis_store_it_once(tmp_path):
    CASES["lqr"](MPI.COMM_SELF).save(tmp_path / "x.h5")
    with h5py.File(tmp_path / "x.h5") as file:
        assert file["X/0/U"].id == file["X/1/U"].id


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(hpclr.InputError, match="exists"), files.atomic_write(tmp_path / "x", False) as partial:
        (tmp_path / partial).write_text("ours")
        (tmp_path / "x").write_text("theirs")
    assert os.listdir(tmp_path) == ["x"] and (tmp_path / "x").read_text() == "theirs"


def test_what_a_killed_writer_left_is_removed(tmp_path):
    script = "import os, hpclr.files\nwith hpclr.files.atomic_write('x', False) as name: open(name, 'w'); os._exit(0)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]
    with files.atomic_write(tmp_path / "x", False) as partial:
        (tmp_path / partial).touch()
    assert os.listdir(tmp_path) == ["x"]
