"""Files of format version 1 must stay readable for ever. If a test here fails, mend the reader, not the data."""

import json

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import dense
import hpclr

pytestmark = pytest.mark.mpi


def write(path, kind, datasets, **attributes):
    if MPI.COMM_WORLD.rank == 0:
        with h5py.File(path, "w") as file:
            file.attrs.update({"format": f"hpclr {kind}", "format_version": 1} | attributes)
            file.update(datasets)
    MPI.COMM_WORLD.Barrier()
    return path


RESULT = {
    "t": [0.0, 2.0],
    "error_estimate": [1e-7, 0.0],
    "X/0/U": [[0.6], [0.8]],
    "X/0/S": [[25.0]],
    "X/1/U": np.empty((2, 0)),
    "X/1/S": np.empty((0, 0)),
    "history/t": [0.0],
}
ATTRIBUTES = {"equation": "lqr", "method": "projection", "T": 2.0, "converged": True, "message": "", "profile": "{}"}


def test_a_result_with_a_gain(shared_path):
    gain = {"gain": [[[9.0, 12.0]], [[0.0, 0.0]]]}
    solution = hpclr.load(write(shared_path / "x.h5", "result", RESULT | gain, **ATTRIBUTES))
    assert np.allclose(solution(0).toarray(), [[9, 12], [12, 16]]) and solution(2).norm() == 0
    assert solution.gain(0).tolist() == [[9, 12]] and solution.converged and solution.settings["T"] == 2


def test_a_rectangular_result(shared_path):
    right = {"X/0/V": [[0.0], [1.0], [0.0]], "X/1/V": np.empty((3, 0))}
    solution = hpclr.load(write(shared_path / "x.h5", "result", RESULT | right, **ATTRIBUTES))
    assert np.allclose(solution[0].toarray(), [[0, 15, 0], [0, 20, 0]])


def test_other_files_are_refused(shared_path):
    with pytest.raises(hpclr.InputError, match="upgrade"):
        hpclr.load(write(shared_path / "newer.h5", "result", RESULT, format_version=1000))
    with pytest.raises(hpclr.InputError, match="but an hpclr checkpoint"):
        hpclr.load(write(shared_path / "c.h5", "checkpoint", {}))
    with pytest.raises(hpclr.InputError, match="damaged"):
        hpclr.load(write(shared_path / "part.h5", "result", {"t": [0.0]}))


A, B = np.diag([-1.0, -2.0]), np.ones((2, 1))
PROBLEM = {
    "the kind of equation": "lyapunov",
    "the size": "(2, 2)",
    "the time span or the outputs": [0.0, 0.0, 1.0],
    "rtol": [1e-06],
    "atol": [0.0],
    "the number of terms": "1",
    "E": "None",
    "A": "8953575222647292793",
    "the source term (term 1)": [1.1332098439181122, 1.2553409462107779, 1.255340946210778, 1.390634664613139],
    "the initial or terminal value": [0.0, 0.0, 0.0, 0.0],
}
X = {"stored": "LowRank", "at": "data/X"}
DIAGONAL = [[-0.7071067811865477], [-0.7071067811865475]]


def resume(folder, method, description, run, data, has_output=True):
    """X(1), from a checkpoint after one step."""
    first = {"X": {"stored": "LowRank", "at": "data/first"}, "gain": None, "error": 0.0}
    history = {"stored": "ndarray", "at": "data/history"}
    datasets = {
        "problem": json.dumps(PROBLEM | {"the method": description}),
        "state": json.dumps({"run": run, "status": [0, "", ""], "outputs": [first] * has_output, "history": history}),
        "data/first/U": np.empty((2, 0)),
        "data/first/S": np.empty((0, 0)),
        "data/history": [0.5, 0.5, 1.0, 0.125],
    }
    checkpoint = hpclr.Checkpoint(write(folder / "c.h5", "checkpoint", datasets | data), resume=True)
    solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, 1), times=1, method=method, checkpoint=checkpoint)
    assert solution.history["error"][0] == 0.125  # the file was really used
    return solution[-1].toarray()


def test_a_checkpoint_of_equal_steps(shared_path):
    run, data = {"X": X, "done": 1, "lost": 0.0}, {"data/X/U": DIAGONAL, "data/X/S": [[1.0]]}
    found = resume(shared_path, hpclr.Strang(steps=2, rank=2), "method=strang steps=2 rank=2", run, data)
    rates = np.array([[2, 3], [3, 4]])
    assert dense.relative(found, (np.exp(-rates / 4) + np.exp(-3 * rates / 4)) / 2) < 1e-9  # the midpoint rule


def test_a_checkpoint_of_adaptive_steps(shared_path):
    track = {"t": 0.36787944117144233, "h": 1.4715177646857693, "X": X, "reference": 0.0}
    run = {"tightening": 1.0, "cut": 1.0, "lost": 0.0, "lost_share": 0.0, "largest_cut": 5e-08, "largest_gain": 0.0}
    run |= {"gain_errors": [], "fine": track, "coarse": track, "last_error": None}
    data = {
        "data/X/U": [[-0.7584482304515852, -0.6517332903303766], [-0.6517332903303767, 0.7584482304515852]],
        "data/X/S": [[0.4518629976433205, 0.0], [0.0, 0.0011719536875973197]],
    }
    found = resume(shared_path, hpclr.Collocation(), "method=collocation", run, data)
    assert dense.relative(found, dense.riccati(A, B @ B.T)[-1]) < 1e-5


def test_a_checkpoint_of_projection(shared_path):
    run = {"V": {"stored": "Block", "at": "data/V"}, "Y": None, "poles": [[1.0, 0.0], [2.0, 0.0]]}
    run |= {"renewed_at": 0, "has_scouted": False, "block_size": 1, "changes": [np.inf]}
    found = resume(shared_path, hpclr.Projection(), "method=projection", run, {"data/V": DIAGONAL}, has_output=False)
    assert dense.relative(found, dense.riccati(A, B @ B.T)[-1]) < 1e-5
