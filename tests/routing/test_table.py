"""The routing table: each row is reached by a problem, and the manual shows the table as it is."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr
from hpclr.equations.regulator import Regulator
from hpclr.equations.task import Task
from hpclr.routing.table import ROUTES, Reason, choose
from hpclr.routing.traits import Auto
from hpclr.solves.options import solver_options

pytestmark = pytest.mark.mpi

ROTATION = np.array([[0.0, 300], [-300, 0]])


def lqr(d, T=1.0, C="thin", noise=False, gain_only=False, A=None, Q=None):
    outputs = {"thin": np.ones((1, d)), "several": np.eye(9, d), "full": None}[C]
    weights, N = (np.ones(d), outputs, Q, None, None), scipy.sparse.eye(d) if noise else None
    return Regulator(dense.laplacian(d) if A is None else A, weights, None, None, N, None, gain_only), T


def lyapunov(A, Q, T=1.0, **options):
    return hpclr.Lyapunov(A, Q, **options), T


def spikes(d, count):
    """A diagonal of this rank."""
    return scipy.sparse.diags(1.0 * (np.arange(d) < count))


def plan(problem, given=None, resumed=""):
    equation, T = problem
    task = Task(equation.form(0.0), 0.0, np.array([np.inf] if np.inf == T else [0, T]), 1e-6, 0.0)
    methods, reason = choose(given, task, resumed)
    return " ".join(method.name for method in methods), reason


FREE, ROD = hpclr.Operator(lambda W: -W, 200), dense.laplacian(4000)
WIND = dense.system(200, mass=None)[0]
# In the order of the table.
PROBLEMS = [
    (lyapunov(hpclr.Propagator(lambda tau, W: W, 9), 1), None, "strang"),
    (lqr(9), Auto(steps=4), "collocation"),
    ((hpclr.Sylvester(-1, -2, 1), np.inf), None, "projection"),
    (lqr(200, C="full", gain_only=True), None, "gain-projection dense"),
    (lqr(4000, C="full"), None, "gain-projection"),
    (lqr(100, C="full", gain_only=True, noise=True), None, "gain-projection dense collocation"),
    (lyapunov(ROTATION, lambda t: 1 + t), None, "collocation"),
    (lqr(160), None, "dense"),
    (lyapunov(FREE, hpclr.LowRank(np.ones(200)), np.inf), None, "dense"),
    (lqr(40, noise=True), None, "dense collocation"),
    (lqr(41, noise=True, gain_only=True), None, "projection collocation"),
    (lyapunov(ROD, 1, noise=ROD / 1e9), None, "collocation"),
    (lqr(200, C="full", noise=True), None, "dense collocation"),
    (lqr(170, C="several"), None, "dense"),
    (lyapunov(ROD, 1), None, "collocation"),
    (lyapunov(ROD, spikes(4000, 100)), None, "collocation"),
    (lqr(200, np.inf, A=WIND), None, "adi projection dense"),
    (lqr(4000, gain_only=True), None, "projection"),
]


@pytest.mark.parametrize("row", range(len(ROUTES)))
def test_each_row_is_taken_by_a_problem(row):
    problem, given, methods = PROBLEMS[row]
    assert plan(problem, given) == (methods, ROUTES[row].reason)


def test_a_checkpoint_goes_on_with_its_method_and_its_reserves():
    assert plan(lqr(9), resumed="projection") == ("projection dense", Reason.RESUMED)
    assert plan(lqr(9, noise=True), resumed="gain-projection") == ("gain-projection dense collocation", Reason.RESUMED)
    assert plan(lqr(4000, C="full", noise=True), resumed="gain-projection") == ("gain-projection", Reason.RESUMED)


def test_a_named_linear_solver_keeps_a_small_problem_sparse():
    for name, methods in (("auto", "dense"), ("direct", "projection dense")):
        with solver_options("", {"hpclr_solver": name}, {}):
            assert plan(lqr(9))[0] == methods


def test_what_no_method_can_do_is_refused_by_name():
    with pytest.raises(hpclr.InputError, match="steady state is not available: A is matrix-free, with no transpose"):
        plan(lyapunov(hpclr.Operator(lambda W: -W, 4000), hpclr.LowRank(np.ones(4000)), np.inf))


def test_the_manual_shows_the_table():
    rows = [f"| {route.kind.value} | {route.reason.value} | {', '.join(route.methods)} |" for route in ROUTES]
    assert "\n".join(rows) in (Path(__file__).parents[2] / "docs" / "methods.md").read_text()
