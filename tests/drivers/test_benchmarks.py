"""Benchmarks run to their conclusions, on models that are too small for their times to mean anything."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import dense
import hpclr
import launch

DRIVERS = Path(__file__).parents[2] / "drivers"

pytestmark = pytest.mark.slow


@pytest.fixture
def rails(tmp_path):
    """A data folder with two short rods in the place of steel profiles."""
    (tmp_path / "rail").mkdir()
    for name, d in ((371, 70), (1357, 140)):
        A, E, B, C = dense.system(d, mass="definite")
        scipy.io.savemat(tmp_path / "rail" / f"rail_{name}.mat", {"A": 1e-6 * A, "E": E, "B": 1e-4 * B, "C": C})
    return tmp_path


def numbers(pattern, output):
    found = np.array(re.findall(pattern, output), float)
    assert found.size, output
    return found


def test_the_ratios_of_all_three_kinds_of_lqr_problem(rails):
    output = launch.python(DRIVERS / "benchmark_lqr.py", "--grids", "--rails", rails / "rail/rail_371.mat").stdout
    assert list(numbers(r"\(target (\d+)×\)", output)) == [8, 15, 25, 3, 3]


def test_lqr_by_size_and_by_ranks(rails):
    files = [rails / "rail" / f"rail_{name}.mat" for name in (371, 1357)]
    words = ("--scaling", "--grids", 8, 16, "--rails", *files, "--rows", "noise", "--rtol", 1e-2)
    output = launch.python(DRIVERS / "benchmark_lqr.py", *words).stdout
    assert list(numbers(r"([\d.]+)× the size", output)) == [4, 2]
    assert (numbers(r"([\d.]+) GB", output) > 0).sum() == 6 and len(numbers(r"two ranks are ([\d.]+)×", output)) == 2


def test_the_comparison_with_a_plain_dense_solution(rails):
    output = launch.python(DRIVERS / "benchmark_dense.py", rails, "--models", "rail/rail_371").stdout
    assert "d = 70" in output and "1,000 outputs" in output and numbers(r"difference (\S+)", output).max() < 1e-5


def test_the_comparison_of_the_time_steppers(rails):
    words = (rails, "--rail", 371, "--n", 6, "--earlier", DRIVERS.parent)
    output = launch.python(DRIVERS / "benchmark_steppers.py", *words).stdout
    assert output.count("at no larger an error") == 2 and numbers(r"gain error (\S+)", output).max() < 0.1


def test_the_race_on_generated_models(tmp_path):
    words = "--steady", "recirculation:14", "--finite", "membrane:8", "--repeats", 1, "--methods", "ADI", "Dense"
    output = launch.python(DRIVERS / "benchmark_peers.py", tmp_path, *words).stdout
    assert len(numbers(r"residual (\S+), (?:adi|dense)", output)) == 4
    assert numbers(r"differs by (\S+)", output).max() < 1e-5


def test_the_benchmark_of_a_general_G_compares_at_equal_error():
    output = launch.python(DRIVERS / "benchmark_general.py", "--quick").stdout
    assert len(numbers(r"speed-up (\S+)", output)) == 7 and numbers(r"error (\de-\d+)", output).max() <= 1e-4


def test_the_gallery(tmp_path):
    output = launch.python(DRIVERS / "gallery.py", "--quick", "--out", tmp_path).stdout
    errors = numbers(r"s, (\de-\d+)", output).reshape(3, 3)
    assert len(list(tmp_path.glob("*.png"))) == 3 and errors[:, 0].max() < 1e-4 and (errors[:, 2] < errors[:, 1]).all()


def test_small_models_and_controllers_beside_one_regulator(rails):
    reduced = launch.python(DRIVERS / "benchmark_reduce.py", rails / "rail/rail_1357.mat").stdout
    assert numbers(r"error (\S+),", reduced).max() < 1e-4
    assert numbers(r"order (\d+)", launch.python(DRIVERS / "benchmark_lqg.py", "heat:n=8", "--R", 1e-4).stdout) < 20


def test_structures_beside_their_modes():
    assert numbers(r"([\d.]+)×", launch.python(DRIVERS / "benchmark_structures.py", "plate:3").stdout).min() > 0


def test_the_filter_beside_an_ensemble():
    output = launch.python(DRIVERS / "benchmark_assimilate.py", "--n", 12, "--count", 10).stdout
    assert len(numbers(r"([\d.]+)×", output)) == 7 and numbers(r"(\d+) members", output) >= 2


def test_a_large_ensemble_approaches_the_filter():
    from benchmark_assimilate import R, ensemble_means

    system, t = hpclr.model("heat:n=6,sources=5").gather(), 1e-3 * np.arange(1, 21)
    B, C, y = 10 * system.B / np.abs(system.B).max(), np.eye(36)[::8], np.sin(np.outer(100 * t, np.arange(5)))
    exact = hpclr.assimilate(system.A, B, C, t=t, y=y, R=R).mean
    assert np.linalg.norm(ensemble_means(system.A, B, C, t, y, 5000) - exact) < 0.1 * np.linalg.norm(exact)
