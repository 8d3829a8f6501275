"""Large grids and many ranks, against the closed form. Nothing here is timed."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr
import launch
from bench import heat
from benchmark_stepper import Problem
from hpclr.linalg.block import Block
from hpclr.parallel import limits

DRIVERS = Path(__file__).parents[2] / "drivers"


def heat_error(spec, **options):
    system = hpclr.model(spec)
    solution = hpclr.solve(hpclr.Lyapunov(system.A, hpclr.LowRank(system.B)), (0, 0.1), times=2, **options)
    W = heat.probes(system.B.shape[0])
    return heat.relative(solution[-1] @ W, heat.exact_times(W, system.grid, system.B.gather(), 0.1)), solution


def test_the_closed_form_matches_the_dense_solution():
    A, B = scipy.sparse.kronsum(dense.laplacian(6), dense.laplacian(6)), np.random.default_rng(0).random((36, 2))
    assert dense.relative(heat.exact_times(np.eye(36), (6, 6), B, 0.1), dense.riccati(A, B @ B.T, T=0.1)[-1]) < 1e-11


@pytest.mark.mpi
def test_a_solve_gathers_no_factor(monkeypatch):
    system = hpclr.model("advection-diffusion:n=30")
    monkeypatch.setattr(Block, "gather", lambda self: pytest.fail("a tall factor was gathered"))
    for method in (None, hpclr.Collocation(steps=30), hpclr.Strang(steps=30, rank=30)):
        solution = hpclr.lqr(system.A, system.B, system.C, T=0.005, method=method, rtol=1e-4)
        assert len(solution[0].U.local) == system.A.getLocalSize()[0]


@pytest.mark.mpi
@pytest.mark.slow
def test_two_dimensions_are_factorised():
    error, solution = heat_error("heat:n=230,sources=1")
    assert error < 1e-6 and "cholesky" in solution.settings["linear_solver"]


def test_multigrid_takes_over_where_a_factorisation_does_not_fit(monkeypatch):
    monkeypatch.setattr(limits, "_physical_memory", lambda: 4e8)
    error, solution = heat_error("heat3d:n=37", rtol=1e-4)
    assert error < 1e-4 and solution.settings["linear_solver"] == "gmres with multigrid"


@pytest.mark.parametrize("sizes", [(20, 50), pytest.param((20, 200), marks=pytest.mark.slow)])
def test_the_stepper_keeps_its_order_and_its_steps_on_finer_grids(sizes):
    counts = []
    for problem in map(Problem, sizes):
        coarse, fine = (problem.run(hpclr.Collocation(steps=steps), 1e-7)[0] for steps in (4, 8))
        assert np.log2(coarse / fine) > 3.5
        error, _, steps = problem.run(None, 1e-4)
        assert error < 1e-4
        counts.append(steps)
    assert counts[1] <= 2 * counts[0]


@pytest.mark.parametrize("ranks", [5, pytest.param(16, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "method",
    [("auto",), pytest.param(("strang", "--steps", 16, "--rank", 8), marks=pytest.mark.slow)],
    ids=["auto", "strang"],
)
@pytest.mark.slow
def test_many_ranks_give_the_same_answer_with_no_more_reductions(method, ranks, tmp_path):
    def run(count):
        words = ("lqr", "advection-diffusion:n=20", "-T", 0.1, "--method", *method, "-o", tmp_path / f"{count}.h5")
        return json.loads(launch.cli(*words, "--json", ranks=count).stdout)["counts"]["reductions"]

    _, few, many = run(1), run(2), run(ranks)
    alone, together = (hpclr.load(tmp_path / f"{count}.h5") for count in (1, ranks))
    assert together[0].distance(alone[0]) < 1e-9 * alone[0].norm()
    assert many <= few


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "conclusion"),
    [
        (("benchmark_exponential.py", "--quick"), "faster again on two"),
        (("benchmark_stepper.py", "--quick"), "collocation is"),
        (("benchmark_lqr.py", "--grids", 30), "(target 25×)"),
        (("benchmark_scale.py", "--quick"), "one Strang step"),
        (("benchmark_3d.py", "--quick", "--earlier", DRIVERS.parent), "the earlier speed"),
        (("scaling.py", "--n", 10), "The first bottleneck"),
    ],
)
def test_the_benchmarks_run_to_their_conclusion(words, conclusion):
    assert conclusion in launch.python(DRIVERS / words[0], *words[1:]).stdout
