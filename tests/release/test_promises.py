"""What was written for or by a release keeps working. The releases themselves come from the git history."""

import functools
import io
import json
import re
import shlex
import shutil
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pytest
import release_cases
import scipy.io
from mpi4py import MPI

import dense
import hpclr
import stored
from command_line import run_fixture  # noqa: F401
from hpclr.linalg import _kernel, _sweep
from launch import python

FIRST, SECOND = RELEASES = tuple(release_cases.CASES_OF)
CASES = [(commit, case) for commit, cases in release_cases.CASES_OF.items() for case in cases]
BOTH = [FIRST, pytest.param(SECOND, marks=pytest.mark.slow)]
PROGRAMS = {FIRST: 15, SECOND: 24}  # in their documentation
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    """Gives the source tree of a release, ready to run."""
    return functools.cache(lambda commit: checked_out(commit, tmp_path_factory.mktemp(commit)))


@pytest.fixture(scope="module")
def folders(trees, tmp_path_factory):
    """Gives the folder of a release's results, checkpoints and account of its interface."""

    @functools.cache
    def write(commit):
        folder, path = tmp_path_factory.mktemp("written"), f"{trees(commit)}:{ROOT / 'tests' / 'support'}"
        python(release_cases.__file__, commit, cwd=folder, env={"PYTHONPATH": path})
        assert json.loads((folder / "interface.json").read_text())["root"] == str(trees(commit))
        return folder

    return write


@pytest.fixture(params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture
def release(trees, commit):
    return trees(commit)


@pytest.fixture
def written(folders, commit):
    return folders(commit)


def checked_out(commit, tree):
    if MPI.COMM_WORLD.size > 1:
        pytest.skip("it starts processes of its own")
    git = ["git", "-c", f"safe.directory={ROOT}", "-C", ROOT]
    if not shutil.which("git") or subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
        pytest.skip(f"this copy has no git history back to {commit}")
    archive = subprocess.run([*git, "archive", commit], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tree)
    kernels = [(path, ROOT / path.relative_to(tree)) for path in tree.glob("hpclr/linalg/*.c")]
    if all(old.read_bytes() == new.read_bytes() for old, new in kernels):
        for module in (_kernel, _sweep):
            shutil.copy(module.__file__, tree / "hpclr" / "linalg")
    else:
        python("setup.py", "build_ext", "--inplace", cwd=tree)
    return tree


@pytest.mark.parametrize(("commit", "case"), CASES)
def test_its_results_load_whole_and_equal(written, case):
    solution, expected = hpclr.load(written / f"{case}.h5"), dict(np.load(written / f"{case}.npz"))
    found = release_cases.contents(solution)
    assert set(found) == set(expected)
    for name, value in found.items():
        np.testing.assert_array_equal(value, expected[name], name)


def assert_right(solution, expected):
    """The release's own run is within 10 rtol of the truth, or takes the same equal steps."""
    tolerance = 1e-7 if "steps" in solution.settings else 10 * solution.settings["rtol"]
    np.testing.assert_array_equal(solution.t, expected["t"])
    assert solution.converged
    assert solution.settings.get("gain_only") or dense.worst_excess(solution, expected["X"], tolerance) <= 1
    if "gain" in expected:
        assert dense.relative(solution.gain(solution.t), expected["gain"]) <= tolerance


@pytest.mark.parametrize(("commit", "case"), CASES)
def test_its_checkpoints_resume(written, commit, case, tmp_path, capsys):
    checkpoint = hpclr.Checkpoint(shutil.copy(written / f"{case}.checkpoint", tmp_path), resume=True)
    solution = release_cases.CASES_OF[commit][case](checkpoint=checkpoint, progress=True)
    assert "resuming from the checkpoint" in capsys.readouterr().err
    assert_right(solution, np.load(written / f"{case}.npz"))


@pytest.mark.slow
def test_its_checkpoints_resume_on_two_ranks(written, commit, tmp_path):
    for path in written.glob("*.checkpoint"):
        shutil.copy(path, tmp_path)
    script = (
        "import hpclr, release_cases\n"
        f"for name, solve in release_cases.CASES_OF[{commit!r}].items():\n"
        "    solve(checkpoint=hpclr.Checkpoint(name + '.checkpoint', resume=True)).save(name + '.h5')"
    )
    path = f"{ROOT}:{ROOT / 'tests' / 'support'}:{Path(__file__).parent}"
    python("-c", script, ranks=2, cwd=tmp_path, env={"PYTHONPATH": path})
    for case in release_cases.CASES_OF[commit]:
        assert_right(hpclr.load(tmp_path / f"{case}.h5"), np.load(written / f"{case}.npz"))


def test_its_names_and_arguments_exist(written):
    before, now = json.loads((written / "interface.json").read_text())["python"], release_cases.python_interface()
    assert len(before) > 100 and set(before) <= set(now)
    for name, parameters in before.items():
        for parameter, (place, default) in parameters.items():
            assert parameter in now[name], (name, parameter)
            place_now, default_now = now[name][parameter]
            assert place in (None, place_now) and default in ("required", default_now), (name, parameter)
        assert [new for new, (_, default) in now[name].items() if default == "required" and new not in parameters] == []
    assert {name for name, (place, _) in before["solve"].items() if place is None} <= set(now["lqr"])


ODD_CALLS = """\
import json, sys, numpy as np, hpclr
as_given = (lambda t: np.ravel(t)[0]) if "numbers" in sys.argv else (lambda t: t)
A, B, C = -np.eye(3) + np.eye(3, k=1), np.eye(3)[:, 1:], np.ones((1, 3))
finite, steady, idle = (hpclr.lqr(A, B[:, :m], C, T=T) for m, T in ((2, 1), (2, np.inf), (0, 1)))
found = [steady.gain(steady.t), steady(steady.t).toarray(), idle.gain(), idle.gain(0.55), idle.cost(C.T)]
idle.save("idle.h5", overwrite=True)
found += [hpclr.load("idle.h5").gain(), idle.simulate(C.T, [0, 1], rtol=1e-6).cost]
for t in map(as_given, ([0.5], np.array([0.55]), [[0.5]], finite.t[:1])):
    found += [finite.gain(t), finite(t).toarray(), finite.cost(C.T, t)]
print(json.dumps([np.asarray(value).tolist() for value in found]))
"""


@pytest.mark.parametrize("commit", BOTH)
def test_a_list_of_one_time_and_a_system_without_inputs_give_what_they_gave(release, tmp_path):
    # The release left it to NumPy to take a list for a number, which NumPy 2.4 no longer does.
    old_times = "lists" if np.lib.NumpyVersion(np.__version__) < "2.4.0" else "numbers"
    before, now = (
        json.loads(python("-c", ODD_CALLS, times, cwd=tmp_path, env={"PYTHONPATH": str(tree)}).stdout)
        for tree, times in ((release, old_times), (ROOT, "lists"))
    )
    for expected, found in zip(before, now, strict=True):
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_its_functions_in_submodules_keep_their_paths():
    from hpclr.io.export import export_result
    from hpclr.io.sources import convert_system

    assert hpclr.export_result is export_result and hpclr.convert_system is convert_system


def test_its_commands_and_drivers_keep_their_paths_and_flags(release, written):
    before = json.loads((written / "interface.json").read_text())["flags"]
    assert "lqr --method=strang" in before["hpclr/__main__.py"] and "--sst" in before["drivers/el_nino.py"]
    for script, flags in before.items():
        assert set(flags) <= set(release_cases.flags_of(ROOT / script)), script
    for script in filter(lambda script: (release / script).exists(), release_cases.OPTIONAL_DRIVERS):
        old, new = (
            set(re.findall(r'"--?\w[\w-]*"|argv\[\d\]', (tree / script).read_text())) for tree in (release, ROOT)
        )
        assert old and old <= new, script


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def write_model():
    """The files that the pages assume."""
    A, E, B, C = dense.system(8)
    scipy.io.savemat("model.mat", {"A": A, "E": E, "B": B, "C": C})
    np.savetxt("x0.txt", B[:, 0])
    return A, B, C


@pytest.mark.parametrize("commit", BOTH)
def test_its_documented_programs_run(release, commit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, B, C = write_model()
    hpclr.lqr(A, B, C, T=1).save("gain.h5")
    # Some pages show a fragment, and leave these names to the reader.
    given = {"hpclr": hpclr, "numpy": np, "A": A, "B": B, "C": C, "equation": hpclr.Lyapunov(A, hpclr.LowRank(B))}
    count = 0
    for page in (release / "README.md", *sorted(release.glob("docs/*.md"))):
        names = dict(given)
        for program in blocks(page, "python"):
            exec(program, names)
            count += 1
    assert count == PROGRAMS[commit] and hpclr.load("covariance.h5").converged
    for written in ("model", "model.npz"):
        np.testing.assert_array_equal(hpclr.read_system(written).B.gather(), B)


@pytest.mark.parametrize("page", ["README.md", "docs/command-line.md", "docs/cluster.md"])
@pytest.mark.parametrize("commit", BOTH)
def test_its_documented_command_lines_run(release, page, run):
    """On one rank, and with a coarser grid."""
    write_model()
    text = "\n".join(blocks(release / page, "sh")).replace("n=300", "n=10")
    commands = re.findall(r"(?:^|; )(?:mpirun -n \d+ )?hpclr ([^;#\n]*)", text, re.MULTILINE)
    for command in commands:
        run("", *shlex.split(command))
    assert commands and stored.attributes("gain.h5")["converged"]
