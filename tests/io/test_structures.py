"""Models as finite-element programs and toolboxes export them."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import hpclr
from command_line import run_fixture  # noqa: F401
from hpclr.linalg.block import as_block
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi

N = 5
NEIGHBOURS = np.eye(N, k=1) + np.eye(N, k=-1)
K, M, B = 7.5 * np.eye(N) - 2.5 * NEIGHBOURS, 2.5 * np.eye(N) + 0.5 * NEIGHBOURS, np.eye(N, 1)
D, CP, CV = 0.1 * K, np.arange(2.0 * N).reshape(2, N), np.eye(2, N, 2)
PAIRS = ["-1,1", "2,1", "2,3", "10,2", "10,6"]
ROWS = [str(row + 1) for row in range(N)]


@pytest.fixture(autouse=True)
def in_shared_folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)


def write(name, text):
    WORLD.on_root(Path(name).write_text, text)
    return name


def listed(name, matrix, names=ROWS, gap=" "):
    return write(name, "".join(f"{names[i]}{gap}{names[j]}{gap}{matrix[i, j]:e}\n" for i, j in np.argwhere(matrix)))


def save(**variables):
    WORLD.on_root(scipy.io.savemat, "m.mat", variables)
    return "m.mat"


def read(*path, **specs):
    """The system, and the warnings of all ranks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        system = hpclr.read_system(*path, **specs)
    return system, sum(WORLD.gather([str(warning.message) for warning in caught]), [])


def lower_half(matrix):
    return np.hsplit(as_block(matrix, "A").gather()[N:], 2)


def abaqus(names=PAIRS):
    return {name: listed(f"{name}.mtx", np.tril(part), names, ", ") for name, part in (("K", K), ("M", M))}


@pytest.mark.parametrize(
    "text, columns",
    [
        ("** Loads\n*CLOAD, REAL\n10,2, -4.0e+00\n-1,1, 1.5e+00\n", [[1.5, 0, 0, -4, 0]]),
        ("*Cload\r\n2, 3, 1.\r\n2, 3, 2.\r\n*CLOAD, IMAGINARY\r\n2, 3, 0.\r\n", [[0, 0, 3, 0, 0]]),
        ("*CLOAD, REAL\n2,1, 1.0\n** Another case\n*CLOAD, REAL\n10,6, 2.0\n", [[0, 1, 0, 0, 0], [0, 0, 0, 0, 2]]),
    ],
)
def test_loads_take_the_numbering_of_the_stiffness(text, columns):
    system, messages = read(**abaqus(), B=write("load.mtx", text))
    assert system.B.gather().T.tolist() == [[0] * N + column for column in columns]
    assert ["a column for each" in message for message in messages] == [True] * (len(columns) - 1)


def test_loads_in_the_coordinate_format():
    system, _ = read(K=listed("k", K), M=listed("m", M), B=write("load", "*CLOAD, REAL\n2 1.5e0\n4 -1.0e0\n"))
    assert system.B.gather()[N:, 0].tolist() == [0, 1.5, 0, -1, 0]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("*CLOAD, REAL\n2,2, 1.0\n", "node 2, degree of freedom 2, has no row in K.mtx"),
        ("*CLOAD, REAL\n1,65, 1.0\n", "has no row"),
        ("*CLOAD, REAL\n2 1.0\n", "the same FORMAT"),
        ("*CLOAD, REAL\n2,1, 1.0\n*CLOAD, IMAGINARY\n2,1, 1.0\n", "complex"),
        ("*STEP\n*CLOAD\n2,1, 1.0\n*END STEP\n", "more than plain"),
        ("** A set\n*CLOAD\nTIP,1, 1.0\n", "line 3: 'TIP'"),
    ],
)
def test_loads_that_are_refused(text, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        read(**abaqus(), B=write("load.mtx", text))


def test_lists_that_name_other_unknowns_are_refused():
    with pytest.raises(hpclr.InputError, match="other nodes or degrees of freedom than K.mtx"):
        read(**abaqus() | {"M": listed("other.mtx", M, [*PAIRS[:-1], "11,1"], ", ")})


@pytest.mark.parametrize(
    "names, mass, warned", [(("j.sti", "j.mas"), M, 0), (("j.sti", "j.mas"), np.eye(N), 0), (("k.txt", "m.txt"), M, 2)]
)
def test_triangles_of_stiffness_and_mass_are_mirrored(names, mass, warned):
    system, messages = read(K=listed(names[0], np.triu(K)), M=listed(names[1], np.triu(mass)))
    assert np.array_equal(lower_half(system.A)[0], -K) and np.array_equal(lower_half(system.E)[1], mass)
    assert ["taken as one triangle" in message for message in messages] == [True] * warned


def test_a_one_way_coupling_stays_triangular():
    system, [message] = read(K=listed("k.txt", np.tril(K)), M=listed("m.txt", np.eye(N)))
    assert np.array_equal(lower_half(system.A)[0], -np.tril(K)) and "@symmetric" in message


@pytest.mark.parametrize(
    "variables, C, warned",
    [
        ({"D": D, "Cp": CP, "Cv": CV}, [CP, CV], 0),
        ({"D": D, "C_p": CP, "C_v": np.zeros((0, 0))}, [CP, 0 * CV], 0),
        ({"D": D, "Cvel": CV[:1].T}, [0 * CP[:1], CV[:1]], 0),
        ({"C": D, "Cp": CP}, [CP, 0 * CV], 1),
        ({"D": D, "C": CV, "Cp": CP}, [CV, 0 * CV], 1),
    ],
)
def test_outputs_of_position_and_velocity(variables, C, warned):
    system, messages = read(save(M=M, K=K, B=B, **variables))
    assert np.array_equal(system.C.gather(), np.hstack(C)) and np.array_equal(lower_half(system.A)[1], -D)
    assert len(messages) == warned


def test_both_outputs_are_converted_and_described(run):
    WORLD.on_root(hpclr.convert_system, save(M=M, K=K, B=B, Cp=CP, Cv=CV), "folder")
    assert np.array_equal(read("folder")[0].C.gather(), np.hstack([CP, CV]))
    summary = run("info m.mat --json").json
    assert summary["matrices"]["Cv"]["source"] == "m.mat:Cv" and summary["outputs"] == 2 and not summary["unused"]
    with pytest.raises(hpclr.InputError, match="as many rows as Cp"):
        read(save(M=M, K=K, Cp=CP, Cv=CV[:1]))


@pytest.mark.parametrize("name, matrix", [("H", CP), ("Cp", CP), ("probe", B), ("c", CP.T), ("Ct", CP.T)])
def test_what_could_be_the_output_is_not_passed_over_in_silence(name, matrix):
    path = save(A=-K, B=B, x0=B, other=np.ones((3, 3)), **{name: matrix})
    [message] = read(path)[1]
    assert f"m.mat:{name} is not used" in message and "output matrix" in message
    assert not read(path, C="none")[1]


def test_nor_is_what_could_drive_a_filter(run):
    assert "--B m.mat:G" in run(f"kalman {save(A=-K, C=CP, G=CV.T)} -T inf").err


def test_an_E_that_is_no_mass_matrix(run):
    system, [message] = read(save(A=-K, B=B, C=CP, E=CV.T))
    assert system.E is None and 'E="none"' in message
    for E in (2.1e11, np.ones(N), np.eye(N - 1), "steel", M):
        save(A=-K, B=B, C=CP, E=E)
        assert E is M or "--E none" in run("info m.mat", status=2).err
        shown = run("lyapunov m.mat -T inf --E none --json")
        gramian = scipy.linalg.solve_continuous_lyapunov(-K, -B @ B.T)
        assert shown.json["norm"] == pytest.approx([np.linalg.norm(gramian)]) and "warning" not in shown.err


def test_a_velocity_output_is_not_offered_as_C():
    path = save(M=M, K=K, Cv=CV)
    [message] = read(M=path, K=path)[1]
    assert "m.mat:Cv is not used" in message and "[Cp, Cv]" in message


def test_a_conversion_warns_of_a_possible_output_that_it_leaves_behind(run):
    assert "m.mat:H is not used" in run(f"convert {save(A=-K, B=B, H=CP)} -o folder").err
