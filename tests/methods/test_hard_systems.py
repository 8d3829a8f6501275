"""Property tests: no run is wrong, no reason is false, and only the cases that hard_systems.py names are refused."""

import numpy as np
import pytest

import dense
import exact
import hard_systems
import hpclr

SWEEPS = [
    (range(3), 12),
    pytest.param(range(3, 30), 20, marks=pytest.mark.slow),
    pytest.param(range(30, 33), 50, marks=pytest.mark.slow),
]
METHODS = (None, hpclr.Projection())


def judge(case, methods=METHODS):
    for method in methods:
        case.judge(method)


@pytest.mark.parametrize("is_steady", [False, True], ids=["finite", "steady"])
@pytest.mark.parametrize("kind", hard_systems.KINDS)
@pytest.mark.parametrize(("seeds", "largest"), SWEEPS, ids=["few", "many", "large"])
@pytest.mark.thinned
def test_every_run_is_right_or_honest(kind, is_steady, seeds, largest):
    for seed in seeds:
        judge(hard_systems.Case(kind, seed, is_steady, largest))


@pytest.mark.parametrize("kind", hard_systems.KINDS)
@pytest.mark.parametrize(
    "seeds", [range(3, 4), pytest.param(range(4, 12), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.thinned
def test_the_ways_of_large_problems_are_right_or_honest_too(kind, seeds, monkeypatch):
    """ADI, and thin flows at an order that has exact answers."""
    monkeypatch.setattr("hpclr.small.thin_flow.LEAST_ORDER", 2)
    monkeypatch.setattr("hpclr.small.thin_flow.WIDEST", 20)
    for seed in seeds:
        judge(hard_systems.Case(kind, seed, False, 12))
        if kind != "indefinite":
            judge(hard_systems.Case(kind, 3 * seed, True, 12), [hpclr.ADI()])


@pytest.mark.mpi
@pytest.mark.parametrize("kind", hard_systems.OWN_KINDS)
@pytest.mark.uneven
def test_hard_systems_on_several_ranks(kind):
    judge(hard_systems.Case(kind, 100 + len(kind), len(kind) % 2, 10))


def test_the_two_references_agree():
    A, E, B, C = (dense.array(M) for M in dense.system(6))
    finite = exact.riccati(A, (B, np.eye(2)), C.T @ C, np.eye(6), E, 40.0, 2)
    assert dense.relative(np.array(finite), dense.riccati(A, B @ B.T, C.T @ C, np.eye(6), E, 40.0, 2)) < 1e-14
    assert dense.relative(exact.steady(A, B @ B.T, C.T @ C, E)[0], finite[-1]) < 1e-14
