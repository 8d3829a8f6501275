import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import dense
import launch
from paper import problems

matplotlib_image = pytest.importorskip("matplotlib.image")

DRIVERS = Path(__file__).resolve().parents[2] / "drivers"
FIGURES = {
    "lyapunov": {"lie", "strang"},
    "comparison": {"kpik", "work"},
    "riccati": {"steady", "lie", "strang"},
    "stochastic": {"gain", "lie", "strang"},
}


def quick(name, folder, *options, ranks=1):
    """The driver's tables, once its figures and its printed output have been checked."""
    printed = launch.python(DRIVERS / f"paper_{name}.py", "--quick", "-o", folder, *options, ranks=ranks).stdout
    assert printed == (folder / f"{name}.md").read_text(encoding="utf-8")
    assert "failed" not in printed
    assert {path.stem for path in folder.glob("*.png")} == {f"{name}_{figure}" for figure in FIGURES[name]}
    for path in folder.glob("*.png"):
        for panel in np.array_split(matplotlib_image.imread(path)[..., :3], 2, axis=1):
            assert np.sum(np.ptp(panel, axis=2) > 0.2) > 300  # only data are in colour
    return json.loads((folder / f"{name}.json").read_text())


def values(table):
    return np.array([list(row.values()) for row in table.values()])


def last(row):
    return list(row.values())[-1]


def check_lyapunov(tables):
    assert last(tables["reference"]["DOPRI5"]) < 1e-10
    assert last(tables["lie_orders"]["rank 25"]) == pytest.approx(1, abs=0.1)
    assert last(tables["strang_orders"]["d = 25"]) == pytest.approx(2, abs=0.1)
    assert last(tables["strang_orders"]["d = 256"]) < 1.7
    assert (values(tables["lie"])[:, :-1] >= values(tables["lie"])[:, -1:]).all()  # none beats the best at its rank
    assert last(tables["strang"]["rank 4"]) > 5 * last(tables["strang"]["rank 25"])
    assert values(tables["symmetry"]).max() < 1e-13 and values(tables["definiteness"]).max() < 1e-13
    assert values(tables["general"]).min() > 1e-6


def check_comparison(tables):
    errors, orders = tables["errors"], tables["orders"]
    assert errors["K-PIK, tolY 1e-12"] == pytest.approx(errors["dense lyap"], rel=1e-7)
    assert last(tables["ranks"]["K-PIK, tolY 1e-02"]) < last(tables["ranks"]["K-PIK, tolY 1e-12"])
    assert last(orders["K-PIK, tolY 1e-12"]) == pytest.approx(1, abs=0.1)
    assert last(orders["Richardson, tolY 1e-08"]) > 1.5
    assert last(errors["Lie, rank 25"]) < last(errors["dense lyap"])
    assert tables["default"]["rtol 1e-8"]["error"] < 1e-8
    assert min(min(row.values()) for row in tables["seconds"].values()) > 0


def check_splitting(tables):
    assert values(tables["orders"])[:, -1] == pytest.approx([1, 2], abs=0.1)
    assert 1e-5 < values(tables["defect_shares"]).max() < 0.05


def check_riccati(tables):
    distances, ranks = values(tables["steady"]), values(tables["ranks"])
    assert distances[:, 0].min() > 0.5 and distances[:, -1].max() < 1e-9
    np.testing.assert_allclose(distances[1::2], distances[::2], atol=1e-9)
    assert ranks[0, 0] < ranks[0, -1] == ranks[2, -1] < ranks[2, 0] == 36
    assert max(last(tables["default"][f"hpclr, X(0) = {start}"]) for start in "0I") < 1e-9
    assert values(tables["algebraic"])[0, 0] < 1e-9
    check_splitting(tables)


def check_stochastic(tables):
    costs, _, _, errors = values(tables["noise"]).T
    assert (np.diff(costs) > 0.01 * costs[0]).all() and errors.max() < 1e-5
    check_splitting(tables)


CHECKS = dict(zip(FIGURES, (check_lyapunov, check_comparison, check_riccati, check_stochastic), strict=True))


@pytest.mark.parametrize(("name", "ranks"), [("lyapunov", 1), ("comparison", 2), ("riccati", 3), ("stochastic", 1)])
@pytest.mark.slow
def test_a_quick_run_shows_what_the_paper_claims(name, ranks, tmp_path):
    CHECKS[name](quick(name, tmp_path, ranks=ranks))


def test_the_regulator_is_the_papers():
    problem = problems.regulator(20)
    X = dense.riccati(problem.A, problem.F @ problem.F.T, problem.G @ problem.G.T, T=0.1, intervals=1, precision=float)
    assert problems.scaled_norm(X[-1]) == pytest.approx(73.594378476 / 400, rel=1e-10)


def test_the_dense_twin_takes_the_steps_of_a_general_solver():
    problem = problems.heat(4, "normal")
    X, h = problem.initial(), problems.T / 3
    for _ in range(3):
        X = scipy.linalg.solve_continuous_lyapunov(
            h * problem.A.toarray() - np.eye(16) / 2, -X - h * problem.F @ problem.F.T
        )
    assert dense.relative(problems.dense_backward_euler(problem, 3), X) < 1e-12


def test_the_defects_are_those_of_the_polar_decomposition():
    from paper.sweep import defects

    U, S, V = (
        np.random.default_rng(seed).standard_normal(shape) for seed, shape in enumerate([(9, 3), (3, 3), (9, 3)])
    )
    Y = U @ S @ V.T
    nearest = (Y + Y.T + scipy.linalg.polar(Y + Y.T)[1]) / 4
    assert defects(U, S, V) == pytest.approx((np.linalg.norm(Y - Y.T), np.linalg.norm(Y - nearest)))
