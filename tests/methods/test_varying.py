"""Projection with noise and with coefficients that vary, against dense integration."""

import dataclasses
import os
import signal

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
import varying
from hpclr import LowRank
from hpclr.krylov.space import KrylovSpace
from hpclr.methods.projection.growth import defect
from hpclr.methods.projection.models import stepped
from hpclr.methods.projection.problem import Problem
from hpclr.parallel.runtime import MPI
from hpclr.small import piecewise

PROJECTION = hpclr.Projection()
QUICK = ("noise", "everything")


def solved(problem, **options):
    return hpclr.lqr(**problem.arguments, **{"method": PROJECTION, "times": 4} | options)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=pytest.mark.uneven if kind in QUICK else pytest.mark.slow) for kind in varying.KINDS],
)
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_one_basis_meets_the_tolerance(kind):
    problem = varying.regulator(kind, d=90 if kind == "moving source" else 50)
    expected = problem.solve(np.linspace(0, 0.5, 5))
    for rtol in (1e-4, 1e-7):
        control = solved(problem, rtol=rtol)
        assert varying.excess(problem, control, rtol, expected=expected) < 3
        assert control.settings["basis"] < problem.d and control.residual < 300 * rtol


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("kind", varying.KINDS)
def test_other_units_of_time_cost_and_states(kind, seed, route):
    rng = np.random.default_rng(seed)
    problem = varying.regulator(kind, d=40, seed=seed, mass=(None, "definite", "general")[seed % 3])
    rtol, clock, cost = 10 ** rng.uniform(-8, -3), 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-10, 10)
    units = np.logspace(0, rng.uniform(0, 5), problem.d)
    control = hpclr.lqr(**varying.in_units(problem, clock, cost, units), method=route, rtol=rtol, times=3)
    times = np.linspace(0, 0.5, 4)
    expected = problem.solve(times)
    gains = np.array([problem.gain(t, X) * units for t, X in zip(times, expected, strict=True)])
    assert dense.worst_excess(control, [cost * X * np.outer(units, units) for X in expected], rtol) < 10
    assert dense.relative(control.gain(control.t), gains) < 10 * rtol


@pytest.mark.mpi
@pytest.mark.uneven
@pytest.mark.parametrize("rtol", [1e-2, *(pytest.param(rtol, marks=pytest.mark.slow) for rtol in (1e-4, 1e-7))])
def test_a_pruned_basis_meets_the_tolerance_and_resumes(rtol, monkeypatch, shared_path):
    for name, value in (("LEAST_PRUNED", 0), ("WORTH_PRUNING", 0.95)):
        monkeypatch.setattr(defect, name, value)
    problem, widths = varying.windy_square(lambda t: [1 + np.sin(9 * t) / 2] * 2), []
    checkpoint, replace_basis = hpclr.Checkpoint(shared_path / "c.h5", resume=True), KrylovSpace.replace_basis

    def prune_and_stop(space, V):
        if V.shape[1] < space.basis.size:
            widths.append((space.basis.size, V.shape[1]))
            os.kill(os.getpid(), signal.SIGUSR1)
        replace_basis(space, V)

    monkeypatch.setattr(KrylovSpace, "replace_basis", prune_and_stop)
    with pytest.raises(hpclr.Interrupted):
        solved(problem, rtol=rtol, checkpoint=checkpoint)
    control = solved(problem, rtol=rtol, checkpoint=checkpoint, comm=MPI.COMM_SELF)
    [(before, after)] = widths
    assert after < before and varying.excess(problem, control, rtol) < 3


@pytest.mark.slow
def test_a_gain_that_is_small_beside_x_is_not_blamed_on_rounding():
    problem = varying.windy_square(lambda t: (-0.75 - t / 4, 0))
    control = solved(problem, rtol=1e-2)
    assert np.linalg.norm(control.gain()) < 1e-5 * control[0].norm() and varying.excess(problem, control, 1e-2) < 3


@pytest.mark.mpi
@pytest.mark.slow
def test_the_gain_and_the_cost_hold_between_many_outputs():
    problem, x0 = varying.regulator("jumps", d=24), np.sin(np.linspace(0, 3, 24))
    control = solved(problem, rtol=1e-5, times=30, jumps=problem.edges)
    assert varying.excess(problem, control, 1e-5, np.union1d(control.t, [0.0123, 0.2499, 0.2501, 0.49])) < 3
    assert control.simulate(x0, [0, 0.25, 0.5], rtol=1e-4).cost == pytest.approx(control.cost(x0), rel=1e-3)


def test_the_pole_is_that_of_the_frozen_closed_loop():
    problem = varying.regulator("varying A", d=50)
    control = solved(problem, rtol=1e-4)
    loop = problem.inverse @ (problem.arguments["A"](0) - problem.arguments["B"] @ control.gain())
    assert control.rightmost_pole.real == pytest.approx(np.linalg.eigvals(loop).real.max(), rel=0.2)


def counted(function, calls):
    return lambda t: calls.append(t) or function(t)


def test_coefficients_cost_few_evaluations_and_named_jumps_none():
    A, _, B, _ = dense.system(8)
    counts = []
    for scale, jumps in (
        (lambda t: 2 + np.sin(9 * t), ()),
        (lambda t: 1 + (t > 0.3), [0.3, 7]),
        (lambda t: 1 + (t > 0.3), ()),
    ):
        calls = []
        hpclr.solve(
            hpclr.Lyapunov(counted(lambda t, f=scale: f(t) * A, calls), LowRank(B)), (0, 1), jumps=jumps, rtol=1e-3
        )
        assert min(calls) >= 0 and max(calls) <= 1
        counts.append(len(calls))
    assert counts[0] < 180 and counts[1] < 140 and counts[2] < 300


@pytest.mark.mpi
def test_a_named_pulse_is_seen_however_short():
    equation = hpclr.Lyapunov(np.zeros((3, 3)), lambda t: LowRank(np.ones(3), 1e6 * (0.41 < t < 0.410001)))
    assert hpclr.solve(equation, (0, 1), jumps=[0.41, 0.410001])[-1].trace() == pytest.approx(3, rel=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("jumps", [[[0.1]], [np.nan], "soon"])
def test_bad_jumps_are_refused(jumps):
    with pytest.raises(hpclr.InputError, match="jumps"):
        hpclr.lqr(0, 1, T=1, jumps=jumps)


def test_one_row_that_changes_in_many_ways():
    A, _, B, _ = (dense.array(M) for M in dense.system(10))

    def A_at(t):
        return A + np.outer(np.eye(10)[0], 5 * np.cos(3 * t * np.arange(10)))

    solution = hpclr.solve(hpclr.Lyapunov(A_at, LowRank(B)), (0, 1), method=PROJECTION, times=2)
    expected = dense.integrate(lambda t, X: A_at(t) @ X + X @ A_at(t).T + B @ B.T, 0 * A, solution.t)
    assert dense.worst_excess(solution, expected, 1e-6) < 3


def faint_growth(cause, excitation):
    """The variance of a state that the source hardly reaches, as it is found and as it is. It grows to about one."""
    d, growth = 80, -2 * np.log(excitation)
    rates, b, last = -np.linspace(1, 60, d), np.append(np.ones(d - 1), excitation), np.eye(d)[-1]
    s, weights = np.polynomial.legendre.leggauss(200)
    s = (s + 1) / 2
    if cause == "noise":
        equation = hpclr.Lyapunov(np.diag(rates), LowRank(b), noise=np.diag(np.sqrt(120 + growth) * last))
        exponent = growth * (1 - s)
    else:
        equation = hpclr.Lyapunov(lambda t: np.diag(rates + (60 + growth * t) * last), LowRank(b))
        exponent = growth * (1 - s**2)
    found = hpclr.solve(equation, (0, 1), method=PROJECTION, rtol=1e-4, times=2)[-1].diagonal()[-1]
    return found, excitation**2 * weights @ np.exp(exponent) / 2


@pytest.mark.parametrize("cause", ["A", "noise"])
@pytest.mark.parametrize("excitation", [1e-5, *(pytest.param(size, marks=pytest.mark.slow) for size in (1e-7, 1e-14))])
def test_growth_that_the_data_hardly_excite_is_found(cause, excitation):
    try:
        found, expected = faint_growth(cause, excitation)
    except hpclr.ConvergenceError:
        assert excitation**2 < 1e-12  # rounding is as large
    else:
        assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("lucky_solve", [6, 7])
def test_two_erratic_solves_that_agree_by_luck_are_not_trusted(lucky_solve, monkeypatch):
    def erratic(self, equation, basis, seed):
        factor = 1 + 0.01 * (-1) ** (seed - (seed >= lucky_solve))
        return dataclasses.replace(equation, Y0=factor * equation.Y0)

    monkeypatch.setattr(Problem, "perturbed", erratic)
    equation = hpclr.Lyapunov(-np.diag(np.linspace(1, 60, 80)), X0=LowRank(np.ones(80)), noise=0.5 * np.eye(80))
    with pytest.raises(hpclr.ConvergenceError, match="rounding"):
        hpclr.solve(equation, (0, 1), method=PROJECTION, rtol=1e-4, times=2)


@pytest.mark.mpi
def test_noise_that_leads_straight_out_of_the_basis():
    d = 50
    solution = hpclr.solve(
        hpclr.Lyapunov(-np.eye(d), X0=LowRank(np.eye(d)[0]), noise=np.eye(d, k=-1)), (0, 1), method=PROJECTION
    )
    poisson = np.exp(-2) / np.cumprod([1.0, *range(1, d)])
    assert dense.relative(solution[-1].toarray(), np.diag(poisson)) < 3e-6 and solution.settings["basis"] < d


@pytest.mark.mpi
def test_auto_takes_one_basis_and_steps_where_that_fails(monkeypatch):
    problem = varying.regulator("noise", d=50)
    problem.arguments["T"] = 0.05
    assert solved(problem, method=None, rtol=1e-3).settings["method"] == "projection"
    for name, value in (("MOVING_FROM", 10), ("MOVING_RATIO", 1), ("MOVING_GOAL", 0)):
        monkeypatch.setattr(stepped, name, value)
    control = solved(problem, method=None, rtol=1e-3)
    assert control.settings["method"] == "collocation" and "moves too much" in control.settings["reason"]
    assert varying.excess(problem, control, 1e-3) < 3


def test_growth_costs_no_steps_while_nothing_is_there_to_grow():
    equation = hpclr.Lyapunov(1e6, lambda t: float(t > 1 - 1e-6))
    solution = hpclr.solve(equation, (0, 1), method=PROJECTION, jumps=[1 - 1e-6], times=2)
    assert solution[-1].trace() == pytest.approx(np.expm1(2) / 2e6, rel=1e-5)


def test_a_small_system_that_oscillates_fast_is_left_to_collocation():
    equation = hpclr.Lyapunov([[0, 300], [-300, 0]], lambda t: np.diag([1 + t, 0]))
    solution = hpclr.solve(equation, (0, 10), times=1)
    assert solution[-1].trace() == pytest.approx(60) and solution.settings["method"] == "collocation"


def test_a_coefficient_that_is_too_rough_is_left_to_collocation(monkeypatch):
    monkeypatch.setattr(piecewise, "MOST_EVALUATIONS", 0)
    solution = hpclr.solve(hpclr.Lyapunov(0, np.sqrt), (0, 1), rtol=1e-4, times=1)
    assert solution[-1].trace() == pytest.approx(2 / 3, rel=1e-3) and "too rough" in solution.settings["reason"]


@pytest.mark.mpi
def test_a_cap_and_an_escape_are_errors():
    with pytest.raises(hpclr.ConvergenceError, match="cap of 8 columns") as caught:
        solved(varying.regulator("noise", d=50), method=hpclr.Projection(max_basis=8))
    assert not caught.value.solution.converged
    with pytest.raises(hpclr.ConvergenceError, match="near t = 1.41: the solution escapes"):
        hpclr.solve(hpclr.Riccati(0, P=lambda t: -t, X0=1), (0, 2), method=PROJECTION, rtol=1e-3)


@pytest.mark.mpi
@pytest.mark.uneven
@pytest.mark.parametrize(
    ("kind", "shift"),
    [
        ("noise", 2.5),
        pytest.param("noise", 0, marks=pytest.mark.slow),
        pytest.param("transport noise", 0, marks=pytest.mark.slow),
    ],
)
def test_the_steady_state_is_the_stabilising_one(kind, shift):
    problem = varying.regulator(kind, d=30 if shift else 50)
    problem.arguments |= {"A": problem.arguments["A"] + shift * np.eye(problem.d), "T": 3}
    expected = [problem.steady()]
    problem.arguments["T"] = np.inf
    for method in (PROJECTION, hpclr.Dense()):
        for rtol in (1e-4, 1e-7):
            control = solved(problem, method=method, rtol=rtol)
            assert varying.excess(problem, control, rtol, [0.0], expected) < 3
            assert control.residual < 100 * rtol and control.rightmost_pole.real < 0


@pytest.mark.mpi
def test_noise_on_all_states_alike_is_a_shift_of_a():
    A, x = dense.laplacian(60).toarray(), np.linspace(0, 1, 62)[1:-1, None]
    B, C = np.exp(-40 * (x - 0.3) ** 2), np.exp(-40 * (x.T - 0.6) ** 2)
    X = scipy.linalg.solve_continuous_are(A + 200 * np.eye(60), B, C.T @ C, 1)
    control = hpclr.lqr(A, B, C, noise=20 * np.eye(60), T=np.inf, method=PROJECTION)
    assert dense.relative(control.gain(), B.T @ X) < 3e-6


@pytest.mark.mpi
def test_a_steady_covariance_exists_up_to_the_edge_of_stability(route):
    d = 60
    rates, b = np.linspace(1, 40, d), np.ones(d)

    def steady(strength):
        equation = hpclr.Lyapunov(np.diag(-rates), LowRank(b), noise=np.sqrt(2 * strength) * np.eye(d))
        return hpclr.solve(equation, (0, np.inf), method=route)

    solution = steady(0.99)
    assert dense.worst_excess(solution, [1 / (rates[:, None] + rates - 1.98)], 1e-6) < 3
    assert solution.settings.get("basis", 0) < d
    with pytest.raises(hpclr.InputError, match="not mean-square stable: the noise returns 1.5 times"):
        steady(1.5)


@pytest.mark.mpi
def test_noise_on_a_state_that_neither_input_nor_cost_touches(route):
    d = 50
    A, last = scipy.sparse.diags(-np.linspace(1, 40, d)), np.eye(d)[-1]
    with pytest.raises(hpclr.InputError, match="not mean-square stabilisable"):
        hpclr.lqr(A, 1 - last, 1 - last, noise=np.diag(12 * last), T=np.inf, method=route, rtol=1e-3)


@pytest.mark.mpi
def test_the_least_solution_is_not_taken_for_the_stabilising_one(route):
    assert hpclr.lqr(-0.1, 1, Q=0, noise=1, T=np.inf, method=route).gain().item() == pytest.approx(0.8)
    with pytest.raises(hpclr.ConvergenceError, match="no proof"):
        hpclr.solve(hpclr.Lyapunov(-0.5, 1, noise=1), (0, np.inf), method=route)
