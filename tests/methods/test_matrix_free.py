"""Projection for an A that is known by its products, with and without a solve of the user's."""

import functools
import os
import signal

import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr

pytestmark = pytest.mark.mpi

D = 90
A, E, B, C = (dense.array(M) for M in dense.system(D, inputs=1, outputs=1))
ROWS = hpclr.LowRank(B).U


def on_own_rows(function):
    return lambda W: function(ROWS.with_local(W).gather())[ROWS.rows]


def operator(kind, A=A, E=E, calls=None):
    @functools.cache
    def inverse(sigma):
        shifted = sigma * E - A
        return np.linalg.inv(shifted if kind == "exact" else shifted + 0.3 * sigma * np.eye(D))

    def solve(sigma, W, transposed):
        if calls is not None:
            calls.append(transposed)
        return on_own_rows((inverse(sigma).T if transposed else inverse(sigma)).__matmul__)(W)

    products = {"function": on_own_rows(A.__matmul__), "transpose": on_own_rows(A.T.__matmul__)}
    return hpclr.Operator(size=D, **products, shifted_solve=kind and solve)


@functools.cache
def regulator(T):
    return dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=min(T, 200), intervals=2, precision=float)[::-1]


SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "T", "rtol"),
    [("exact", 0.5, 1e-7), ("rough", np.inf, 1e-4), pytest.param(None, 0.02, 1e-4, marks=pytest.mark.uneven)]
    + [pytest.param(*case, marks=SLOW) for case in (("rough", 0.5, 1e-7), (None, np.inf, 1e-7), (None, 0.5, 1e-7))]
    + [pytest.param(*case, marks=SLOW) for case in (("exact", np.inf, 1e-7), ("exact", 0.5, 1e-4))],
)
def test_the_regulator_meets_the_tolerance(kind, T, rtol):
    control = hpclr.lqr(operator(kind), B, C, E=E, T=T, times=2, rtol=rtol, method=hpclr.Projection())
    assert control.settings["basis"] < D
    assert dense.worst_excess(control, regulator(T)[: len(control)], rtol) < 3


@SLOW
@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_it_resumes(rtol, shared_path):
    checkpoint, steps = hpclr.Checkpoint(shared_path / "c.h5", resume=True), []

    def stop(step):
        steps.append(step)
        if len(steps) == 2:
            os.kill(os.getpid(), signal.SIGUSR1)

    options = {"T": 0.5, "times": 2, "rtol": rtol, "method": hpclr.Projection(), "checkpoint": checkpoint}
    with pytest.raises(hpclr.Interrupted):
        hpclr.lqr(operator("rough"), B, C, E=E, callback=stop, **options)
    control = hpclr.lqr(operator("rough"), B, C, E=E, callback=steps.append, **options)
    assert steps[2].rank > steps[1].rank and dense.worst_excess(control, regulator(0.5), rtol) < 3


def test_an_exact_solve_is_called_once_a_column_and_the_right_way_round():
    calls = []
    control = hpclr.lqr(operator("exact", calls=calls), B, C, E=E, T=0.5, rtol=1e-3, method=hpclr.Projection())
    assert set(calls) == {True} and len(calls) < 4 * control.settings["basis"] + 60


@pytest.mark.parametrize("kind", ["exact", pytest.param(None, marks=SLOW)])
def test_an_oscillating_system_gets_complex_poles(kind):
    waves = scipy.sparse.diags([-1.0, -0.5, 1.0], [-1, 0, 1], (D, D)).toarray() * 20
    equation = hpclr.Lyapunov(operator(kind, waves, np.eye(D)), hpclr.LowRank(np.eye(D)[D // 2]))
    expected = dense.riccati(waves, np.diag(np.eye(D)[D // 2]), T=100, intervals=1, precision=float)[1:]
    assert dense.worst_excess(hpclr.solve(equation, (0, np.inf), method=hpclr.Projection()), expected, 1e-6) < 3


def test_the_gain_alone():
    control = hpclr.lqr(operator("exact"), B, E=E, T=np.inf, rtol=1e-4, gain_only=True, method=hpclr.Projection())
    X = dense.riccati(A.T, np.eye(D), B @ B.T, E=E.T, T=200, intervals=1, precision=float)[1]
    assert dense.relative(control.gain(), B.T @ X @ E) < 3e-4


def test_auto_needs_the_transpose_for_projection():
    rates = np.linspace(1, 30, 200)
    own = rates[hpclr.LowRank(rates).U.rows, None]
    for symmetric, method in ((True, "projection"), (False, "collocation")):
        equation = hpclr.Lyapunov(hpclr.Operator(lambda W: -own * W, 200, symmetric=symmetric), hpclr.LowRank(rates))
        solution = hpclr.solve(equation, (0, 1), times=1, rtol=1e-4)
        assert solution.settings["method"] == method
        assert solution[-1].trace() == pytest.approx(np.sum(-rates * np.expm1(-2 * rates) / 2), rel=3e-4)


def test_a_fault_of_the_users_solve_is_not_hidden():
    def failing(sigma, W, transposed):
        raise KeyError("mine")

    for solve, error in ((failing, KeyError), (lambda sigma, W, transposed: W[:, 0], hpclr.InputError)):
        given = hpclr.Operator(on_own_rows((A + A.T).__matmul__), D, symmetric=True, shifted_solve=solve)
        with pytest.raises(error, match="mine|shifted solve has shape"):
            hpclr.solve(hpclr.Lyapunov(given, hpclr.LowRank(B)), (0, 1), method=hpclr.Projection())
