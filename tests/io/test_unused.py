"""Nothing that looks like a part of the problem is dropped without a word, and what is missing is explained."""

import functools
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from mpi4py import MPI

from command_line import A, B, C, E, Q, R, run_fixture  # noqa: F401

ABC = {"A": A, "B": B, "C": C}


def save(variables):
    if MPI.COMM_WORLD.rank == 0:
        scipy.io.savemat("m.mat", variables)


def gramian_norm(E):
    source = np.linalg.solve(E, B)
    return np.linalg.norm(scipy.linalg.solve_continuous_lyapunov(np.linalg.solve(E, A), -source @ source.T))


def warnings_of(shown):
    return [line for line in shown.err.splitlines() if "warning" in line]


@pytest.mark.parametrize(
    "variables, words, remedies",
    [
        (ABC | {"E": E}, "lyapunov --A m.mat --B m.mat", ["--E m.mat:E"]),
        ({"a": A, "b": B, "e": E}, "lyapunov --A m.mat --B m.mat", ["--E m.mat:e"]),
        ({"P": {"A": A, "aux": {"E": E, "B": B}}}, "lyapunov m.mat:P --B m.mat", ["--E m.mat:P.aux.E"]),
        ({"eqn": {"A_": A, "E_": E, "B": B, "haveE": 0}}, "lyapunov m.mat", ["--E m.mat:eqn.E_"]),
        ({"one": ABC, "two": ABC | {"E": E}}, "lyapunov m.mat:one", []),
        (ABC, "lqr --A m.mat --B m.mat", ["--C m.mat:C"]),
        (ABC | {"Q": Q, "R": R, "N": B, "D": np.zeros((3, 2))}, "lqr m.mat --R 2", ["--Q m.mat:Q", "--cross m.mat:N"]),
        (ABC | {"S": E, "R": E, "Ts": 0}, "lqr m.mat", []),
        (ABC | {"Ts": 0.1}, "lyapunov m.mat --A m.mat", ["d2c"]),
        ({"M": E, "K": -A, "E": E, "B": B}, "lyapunov m.mat --rayleigh 50 0", ["--D m.mat:E"]),
    ],
)
def test_warnings(run, variables, words, remedies):
    save(variables)
    found = warnings_of(run(f"{words} -T 0.01 --times 1"))
    assert len(found) == len(remedies) and all(remedy in line for remedy, line in zip(remedies, found, strict=True))


@pytest.mark.mpi
@pytest.mark.parametrize("stiffness, mass", [("rod.txt", "rod_E.txt"), ("job_STIF1.txt", "job_MASS1.txt")])
def test_a_mass_matrix_in_a_file_of_its_own(run, stiffness, mass):
    if MPI.COMM_WORLD.rank == 0:
        np.savetxt(stiffness, A, header=" ".join("abcdefghi"), comments="")
        np.savetxt(mass, [(i + 1, j + 1, E[i, j]) for i, j in np.argwhere(E)], fmt="%d %d %.17e")
    words = f"lyapunov --A {stiffness} --B system.npz:B -T inf --json"
    assert sum(f"--E {mass}" in line for line in warnings_of(run(words))) == 1
    shown = run(f"{words} --E {mass}")
    assert not warnings_of(shown) and shown.json["norm"] == pytest.approx([gramian_norm(E)], rel=1e-5)


@pytest.mark.parametrize(
    "variables", [{"A_": A, "E_": E, "B": B, "haveE": 1}, {"MA": A, "Mc": E, "MB": B, "D": 0}], ids=["mess", "comsol"]
)
def test_other_programs_names(run, variables):
    save({"s": variables})
    shown = run("lyapunov m.mat -T inf --json")
    assert not warnings_of(shown) and shown.json["norm"] == pytest.approx([gramian_norm(E)], rel=1e-5)


@pytest.mark.mpi
def test_a_vector_may_lie_either_way(run):
    save({"A": A, "b": B[:, 0], "C": C[:1].T, "x0": np.ones(9)})
    X = scipy.linalg.solve_continuous_are(A, B[:, :1], C[:1].T @ C[:1], 1)
    settings = run("lqr m.mat --x0 m.mat -T inf --json").json["settings"]
    assert settings["cost"] == pytest.approx(X.sum(), rel=1e-5) and settings["B_shape"] == [9, 1]


@pytest.mark.parametrize(
    "variables, cause",
    [
        ({"sys": ABC | {"Ts": 0.1}}, "discrete-time system, as its Ts is 0.1"),
        ({"A": A, "inputs": B, "note": "text"}, "B is missing from m.mat, which holds A, inputs, note (text)"),
        (functools.reduce(lambda inner, _: {"s": inner}, range(9), ABC), "nested too deeply"),
    ],
)
def test_refusals_name_the_cause(run, variables, cause):
    save(variables)
    assert cause in run("lyapunov m.mat -T 1", status=2).err


def test_an_archive_is_not_called_damaged(run):
    with tarfile.open("m.tar.gz", "w:gz") as archive:
        archive.add("system.npz")
    assert "tar archive; unpack" in run("lyapunov m.tar.gz -T 1", status=2).err
