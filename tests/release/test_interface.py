"""The public names, as an editor, a type checker and `help` show them."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import hpclr
from launch import python

ROOT = Path(__file__).parents[2]
NAMES = sorted(set(hpclr.__all__) - {"__version__"})
SCRIPT = """\
import numpy as np
import scipy.sparse
import hpclr

system = hpclr.model("heat:n=3")
A = scipy.sparse.eye(9)
control = hpclr.lqr(lambda t: t * A, system.B, system.C, T=1, Q=2, R=[1, 2], noise=[A], times=np.ones(1), rtol=1e-3)
K: np.ndarray = control.gain([0, 0.5])
X = hpclr.solve(hpclr.Riccati([[1, 0], [0, 1]], hpclr.LowRank(K), 1.0), (0, 1), method=hpclr.Strang(steps=2))(0.5)
size: float = (X @ X).norm() + (X @ X.U).norm() + (X @ K).sum()
hpclr.Semilinear(hpclr.Operator(lambda W: -W, 9).T, [X, lambda t, X: -(X @ X), hpclr.Action(lambda t, X, W: X @ W)])
hpclr.Lyapunof  # wrong
hpclr.lqr(A, A, T=1, rtoll=1e-3)  # wrong
hpclr.lqr(A, A, T=1, method="strang")  # wrong
hpclr.Lyapunov(A, E=X)  # wrong
hpclr.Lyapunov("A.mat")  # wrong
hpclr.Propagator(lambda W: W, 9)  # wrong
control.gains  # wrong
X.rank.upper()  # wrong
"""


def test_importing_starts_nothing():
    script = "import sys, hpclr; hpclr.InputError; print({'numpy', 'mpi4py', 'petsc4py'} & set(sys.modules))"
    assert python("-c", script).stdout == "set()\n"


def check_with_mypy(folder, cache, *options, path=""):
    (folder / "user.py").write_text(SCRIPT + "".join(f"reveal_type(hpclr.{name})\n" for name in NAMES))
    words = "--ignore-missing-imports", "--cache-dir", cache, *options
    report = python("-m", "mypy", *words, "user.py", cwd=folder, env={"PYTHONPATH": path}, status=1).stdout
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert {int(number) for number in re.findall(r"user.py:(\d+): error", report)} == wrong, report[:3000]
    types = re.findall(r'Revealed type is "(.*)"', report)
    assert len(types) == len(NAMES) and all(kind.startswith("def (") for kind in types)


@pytest.mark.slow
def test_mypy_knows_every_name(tmp_path):
    check_with_mypy(tmp_path, ROOT / ".mypy_cache" / "user", path=str(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--editable"], []], ids=["editable", "wheel"])
def test_mypy_finds_the_installed_package(flags, tmp_path):
    checkout, venv = tmp_path / "checkout", tmp_path / "venv"
    shutil.copytree(ROOT / "hpclr", checkout / "hpclr", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, checkout)
    python("-m", "venv", "--system-site-packages", "--without-pip", venv)
    executable = venv / "bin" / "python"
    [packages] = venv.glob("lib/*/site-packages")
    (packages / "numpy").symlink_to(os.path.dirname(np.__file__))
    python("-m", "pip", "--python", executable, "install", "--no-deps", *flags, checkout, env={"PYTHONPATH": ""})
    check_with_mypy(tmp_path, tmp_path / "cache", "--python-executable", executable)
