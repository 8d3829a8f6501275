"""Install the last commit outside the checkout, as a user would, and solve a real model with it."""

import json
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import dense
import stored
from launch import ENVIRONMENT

CHECKOUT = Path(__file__).parents[2]

# Counts the kernel's calls in a run of the command line.
COUNTING = """
import json, sys
from hpclr.cli.main import main
from hpclr.linalg import _kernel
calls, terms = [], _kernel.terms
_kernel.terms = lambda *arguments: calls.append(1) or terms(*arguments)
print(json.dumps([main(sys.argv[1:]), _kernel.__file__, len(calls)]))
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_solves_rail_1357(tmp_path, data, source):
    def run(*words):
        result = subprocess.run(words, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=600)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    run(sys.executable, "-m", "venv", "--system-site-packages", "venv")
    if sys.base_prefix != "/usr":  # hpclr finds only Debian's PETSc by itself
        shutil.copy(Path(sysconfig.get_path("purelib"), "petsc-stack.pth"), next(tmp_path.glob("venv/lib/*/site-*")))
    package = f"git+file://{CHECKOUT}"
    if source == "wheel":
        run("venv/bin/pip", "wheel", "--no-deps", package)
        (package,) = tmp_path.glob("hpclr-*.whl")
    run("venv/bin/pip", "install", package)

    words = ("lqr", data / "rail" / "rail_1357.mat", "-T", "4500", "--quiet")
    run("mpirun", "-n", "2", "venv/bin/hpclr", *words, "-o", "gain.h5")
    expected = np.load(data / "reference" / "rail_1357_gain.npy")
    error = dense.relative(stored.dataset(tmp_path / "gain.h5", "gain")[0], expected)
    status, kernel, calls = json.loads(run("venv/bin/python", "-c", COUNTING, *words))
    print(f"{source}: gain error {error:.1e}, {calls} calls of {Path(kernel).name}")
    assert error < 1e-5
    assert status == 0 and calls and kernel.endswith(".so") and Path(kernel).is_relative_to(tmp_path)
