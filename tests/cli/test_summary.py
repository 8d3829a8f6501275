"""What the check of a result found reaches the file, the summary and the JSON."""

import json

import h5py
import numpy as np
import pytest

import hpclr
from hpclr.cli.summary import report


@pytest.mark.parametrize("pole", [None, 0j, -1.5 + 2j])
def test_the_rightmost_pole_is_kept(pole, tmp_path, capsys):
    solution, path = hpclr.lqr(0, 1, T=1, times=1), tmp_path / "x.h5"
    solution.rightmost_pole, solution.residual = pole, 2e-9
    solution.save(path)
    pair = None if pole is None else [pole.real, pole.imag]
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1 and np.array_equal(file.attrs.get("rightmost_pole"), pair)
    loaded = hpclr.load(path)
    assert loaded.rightmost_pole == pole and "rightmost_pole" not in loaded.settings
    report(loaded, None, True)
    summary = json.loads(capsys.readouterr().out)
    assert summary["rightmost_pole"] == pair and summary["gain_norm"] == pytest.approx([np.tanh(1), 0], abs=1e-6)
    report(loaded, None, False)
    text = capsys.readouterr().out
    assert "2.0e-09, relative, at t = 0" in text
    assert ("closed-loop pole" in text) == (pole is not None) and ("-1.5 ± 2i" in text) == bool(pole)


def test_a_runs_pole_reaches_the_solution():
    pole = hpclr.solve(hpclr.Lyapunov(-2, 1), (0, 1)).rightmost_pole
    assert pole == -2 and type(pole) is complex
