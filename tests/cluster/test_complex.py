"""Debian's complex PETSc is refused, and does not displace the real one."""

import glob
import subprocess
from pathlib import Path

import numpy as np
import pytest

from launch import ENVIRONMENT, cli, python

TREES = {f"{name.upper()}_DIR": glob.glob(f"/usr/lib/{name}dir/{name}3*/*-complex")[0] for name in ("petsc", "slepc")}
COMPLEX = TREES | {"PYTHONPATH": ":".join(f"{tree}/lib/python3/dist-packages" for tree in TREES.values())}


@pytest.mark.parametrize("system, ranks", [("heat:n=4", 1), ("system.npz", 2)])
def test_the_command_line_refuses_it(tmp_path, system, ranks):
    np.savez(tmp_path / "system.npz", A=-np.eye(3), B=np.ones((3, 1)))
    words = ("lyapunov", system, "-T", 1)
    assert cli(*words, env=COMPLEX, status=2, ranks=ranks, cwd=tmp_path).stderr.count("built for complex128") == 1
    assert "solved" in cli(*words, cwd=tmp_path).stdout


def test_solve_refuses_it():
    script = "import hpclr, numpy as np; hpclr.solve(hpclr.Lyapunov(-np.eye(3), np.eye(3)), (0, 1))"
    assert "InputError: this PETSc is built for complex128" in python("-c", script, env=COMPLEX, status=1).stderr


def test_the_set_up_script_refuses_it(tmp_path):
    script = Path(__file__).parents[2] / "containers" / "setup.sh"
    result = subprocess.run([script, tmp_path / "venv"], env=ENVIRONMENT | TREES, capture_output=True, text=True)
    assert result.returncode == 1 and "not complex" in result.stderr
    assert not (tmp_path / "venv").exists()
