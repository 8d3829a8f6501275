"""The commands reduce, bode, lqg and simulate --controller."""

import numpy as np
import pytest
import scipy.io

import hpclr
import responses
from command_line import run_fixture  # noqa: F401


@pytest.fixture
def system(run):
    A, B, C, E = responses.random_system(1, 30)
    scipy.io.savemat("rod.mat", {"A": A, "B": B[:, :1], "C": C[:1], "E": E})
    return responses.plain(A, B[:, :1], C[:1], E)


def test_reduce_and_all_that_takes_its_file(run, system):
    shown = run("reduce rod.mat --rtol 1e-3 --static -o small.mat -o small.h5 --json").json
    assert responses.error_of(hpclr.load("small.mat"), *system) == pytest.approx(shown["error"], rel=0.01)
    assert (
        f"order {shown['order']}" in run("info small.h5").out
        and "exists" in run("reduce rod.mat -o small.mat", status=2).err
    )
    run("plot small.mat"), run("export small.h5 small.npz"), run("lqr small.h5 -T 1")
    table = run("bode rod.mat small.npz -o bode.png -o bode.csv --json").json["table"]
    expected = np.abs(responses.response(*system, table["frequency"]))[:, 0, 0]
    assert np.allclose(table["system1_y1_u1_gain"], expected, rtol=1e-5, atol=1e-11)
    assert np.allclose(table["system2_y1_u1_gain"], expected, rtol=0, atol=1e-3 * expected.max())
    assert "frequency" in run("bode rod.mat --band 1 10 --points 5").out


def test_a_controller_is_designed_and_run(run, system):
    shown = run("lqg rod.mat --R 0.01 --V 0.01 --dt 0.01 --integral 9 -o k.mat -o k.c --json").json
    assert shown["loop"]["cost"] == pytest.approx(
        responses.Loop(*system, R=0.01, V=0.01, dt=0.01).cost(hpclr.load("k.mat")), rel=1e-6
    )
    assert "stable on the full model" in run("info k.mat").out and run("plot k.mat").out
    np.savetxt("steps.csv", [[0, 0], [1, 0], [1, 2]], delimiter=",")
    table = run(
        "simulate rod.mat --controller k.mat --until 10 --reference steps.csv --load 1 -o loop.png --json"
    ).json["table"]
    assert table["y1"][-1] == pytest.approx(2, abs=1e-4) and len(table["t"]) == 1001


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("reduce rod.mat -o small.png", "must end in .mat"),
        ("reduce rod.mat --C none", "C is missing"),
        ("lqg rod.mat -o k.c", "design it with --dt"),
        ("bode rod.mat --band 0 1", "0 < LOW"),
        ("simulate rod.mat --controller k.mat --until 1", "nothing to simulate"),
        ("simulate rod.mat --controller k.mat --until 1 --load 1", "cannot read k.mat"),
    ],
)
def test_bad_flags(words, cause, run, system):
    assert cause in run(words, status=2).err
