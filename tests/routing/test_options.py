"""Every option with every engine: it works, against a dense answer, or is refused by name before any work is done."""

import functools
import os
import signal

import numpy as np
import pytest
import scipy.linalg

import dense
import hpclr
from hpclr.parallel.profile import Stopwatch
from hpclr.solves.options import solver_options

D, T = 44, 0.05
A, E, B, C = dense.system(D, inputs=1, outputs=1)
NOISE, WEIGHT = 0.4 * np.diag(np.linspace(0, 1, D)), np.linspace(0.5, 2, D)
PROJECTION, STEADY, FULL = hpclr.Projection(), {"T": np.inf}, {"C": None, "Q": WEIGHT, "gain_only": True}
ENGINES = {
    "projection": {"method": PROJECTION},
    "projection, steady": {"method": PROJECTION} | STEADY,
    "projection, noise": {"method": PROJECTION, "noise": NOISE},
    "projection, noise, steady": {"method": PROJECTION, "noise": NOISE} | STEADY,
    "gain": {"method": PROJECTION} | FULL,
    "gain, steady": {"method": PROJECTION} | FULL | STEADY,
    "gain, noise": {"method": PROJECTION, "noise": NOISE} | FULL,
    "gain, noise, steady": {"method": PROJECTION, "noise": NOISE} | FULL | STEADY,
    "adi": {"method": hpclr.ADI()} | STEADY,
    "dense": {"method": hpclr.Dense()},
    "dense, steady": {"method": hpclr.Dense()} | STEADY,
    "dense, noise": {"method": hpclr.Dense(), "noise": NOISE},
    "dense, noise, steady": {"method": hpclr.Dense(), "noise": NOISE} | STEADY,
    "collocation": {"method": hpclr.Collocation()},
    "sylvester": {"method": PROJECTION} | STEADY,
}
ONE_STEP = ("dense", "dense, steady", "dense, noise, steady")  # so there is nothing to stop

pytestmark = [pytest.mark.mpi, pytest.mark.slow_on_ranks, pytest.mark.parametrize("engine", ENGINES)]


def solve(engine, **options):
    options = {"T": T, "rtol": 1e-5} | ENGINES[engine] | options
    if engine != "sylvester":
        return hpclr.lqr(**{"A": A, "B": B, "C": C, "E": E, "times": 2} | options)
    equation = hpclr.Sylvester(A, A.T, hpclr.LowRank(B, 1.0, C.T), E=E, F=E.T)
    return hpclr.solve(equation, (0, options.pop("T")), **options)


@functools.cache
def answer(has_noise, is_full, is_steady):
    """X at t = 0."""
    a, e, N = A.toarray(), E.toarray(), NOISE * has_noise
    Q = np.diag(WEIGHT) if is_full else C.T @ C
    if not is_steady:

        def right_side(t, X):
            return a.T @ X @ e + e.T @ X @ a + Q - e.T @ X @ B @ B.T @ X @ e + N.T @ X @ N

        return dense.integrate(right_side, 0 * a, [0, T], e.T)[-1]
    X = 0 * a
    for _ in range(30 if has_noise else 1):
        X = scipy.linalg.solve_continuous_are(a, B, Q + N.T @ X @ N / 2 + (N.T @ X @ N).T / 2, 1, e, balanced=False)
    return X


def expected(engine):
    if engine != "sylvester":
        return answer("noise" in engine, "gain" in engine, ENGINES[engine].get("T") == np.inf)
    a, inverse = A.toarray(), np.linalg.inv(E.toarray())
    return scipy.linalg.solve_sylvester(inverse @ a, a @ inverse, -inverse @ B @ C @ inverse)


def error(solution, engine):
    """Relative: that of the gain and, if there is one, of X."""
    X = expected(engine)
    errors = [] if solution.settings.get("gain_only") else [dense.relative(solution[0].toarray(), X)]
    return max(errors + ([] if engine == "sylvester" else [dense.relative(solution.gain(), B.T @ X @ E)]))


@pytest.mark.thinned
def test_atol_alone(engine):
    X = expected(engine)
    atol = 1e-6 * np.linalg.norm(X)
    solution = solve(engine, rtol=0, atol=atol)
    assert solution.settings.get("gain_only") or np.linalg.norm(solution[0].toarray() - X) < 10 * atol
    if engine != "sylvester":
        allowed = 10 * atol * np.linalg.norm(B) * np.linalg.norm(E.toarray(), 2)
        assert np.linalg.norm(solution.gain() - B.T @ X @ E) < allowed
    assert 0 < solution.error_estimate[0] < 1e-3


def test_residual(engine):
    if ENGINES[engine].get("T") == np.inf:
        solution = solve(engine, rtol=1e-2, residual=1e-8)
        assert solution.residual <= 1e-8 and error(solution, engine) < 1e-6
        return
    stopwatch = Stopwatch()
    with pytest.raises(hpclr.InputError, match="residual can be asked only for a steady state"):
        solve(engine, residual=1e-8)
    assert stopwatch.read()["counts"]["factorisations"] <= 2  # those of E and of its transpose, which check the input


def test_gain_only(engine):
    if engine == "sylvester":
        with pytest.raises(TypeError, match="gain_only"):
            solve(engine, gain_only=True)
    else:
        solution = solve(engine, gain_only=True)
        assert solution.settings["gain_only"] and error(solution, engine) < 1e-4


def test_a_named_linear_solver(engine):
    if engine == "collocation":  # it does not report its solver, so give one that it can only fail on
        with (
            solver_options("", {"hpclr_shift_pc_type": "unknown"}, {}),
            pytest.raises(hpclr.InputError, match="PETSc rejects"),
        ):
            solve(engine)
        return
    with solver_options("", {"hpclr_shift_ksp_type": "gmres", "hpclr_shift_pc_type": "asm"}, {}):
        solution = solve(engine)
    assert solution.settings["linear_solver"] == ("LAPACK" if "dense" in engine else "gmres with asm")
    assert error(solution, engine) < 1e-4


@pytest.mark.thinned
def test_a_checkpoint(engine, shared_path):
    checkpoint, steps = hpclr.Checkpoint(shared_path / "c.h5", resume=True), []
    try:
        solution = solve(engine, checkpoint=checkpoint, callback=lambda step: os.kill(os.getpid(), signal.SIGUSR1))
    except hpclr.Interrupted:
        solution = solve(engine, checkpoint=checkpoint, callback=steps.append)
    assert bool(steps) == (engine not in ONE_STEP) and len(solution.history["t"]) == len(steps) + 1
    assert error(solution, engine) < 1e-4
