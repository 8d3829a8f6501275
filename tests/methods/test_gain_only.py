"""The gain for weights of full rank, by projection, against dense answers."""

import functools
import os
import signal

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hard_systems
import hpclr
from hpclr.equations.regulator import Regulator
from hpclr.equations.task import Task
from hpclr.parallel.runtime import MPI
from hpclr.routing.rank import is_of_high_rank

PROJECTION, D = hpclr.Projection(), 130
DIAGONAL = np.linspace(0.1, 2, D)


@functools.cache
def answer(mass, T):
    """X at four times, for Q = diag(DIAGONAL) and, over a finite horizon, a terminal value of 0.01 I."""
    A, E, B, _ = dense.system(D, inputs=1, mass=mass)
    a, e = A.toarray(), np.eye(D) if E is None else E.toarray()
    if np.inf == T:
        return [scipy.linalg.solve_continuous_are(a, B, np.diag(DIAGONAL), 1, e, balanced=False)], e
    return dense.riccati(a.T, np.diag(DIAGONAL), B @ B.T, 0.01 * np.eye(D), e.T, T, 3, float)[::-1], e


def solve(mass, T, **options):
    A, E, B, _ = dense.system(D, inputs=1, mass=mass)
    terminal = 0.01 if np.inf > T else None
    return hpclr.lqr(
        A, B, E=E, Q=DIAGONAL, terminal=terminal, T=T, times=3, gain_only=True, method=PROJECTION, **options
    ), B


def gain_error(control, expected):
    expected = np.array(expected)
    return (
        np.linalg.norm(control.gain(control.t) - expected, axis=(1, 2)).max()
        / np.linalg.norm(expected, axis=(1, 2)).max()
    )


@pytest.mark.mpi
@pytest.mark.uneven
@pytest.mark.parametrize("T", [0.3, np.inf])
@pytest.mark.parametrize(
    ("mass", "rtol"),
    [("general", 1e-4), ("definite", 1e-7)]
    + [pytest.param(*pair, marks=pytest.mark.slow) for pair in (("general", 1e-7), ("definite", 1e-4), (None, 1e-7))],
)
@pytest.mark.slow_on_ranks
def test_the_gain_meets_the_tolerance_with_a_part_of_the_space(mass, rtol, T):
    (control, B), (X, E) = solve(mass, T, rtol=rtol), answer(mass, T)
    assert control.settings["basis"] < D or (mass, rtol, T) == ("general", 1e-7, 0.3)  # its last round fills the space
    assert gain_error(control, [B.T @ state @ E for state in X]) < 3 * rtol


@pytest.mark.mpi
@pytest.mark.parametrize("T", [0.3, pytest.param(np.inf, marks=pytest.mark.slow)])
def test_the_cost_and_the_simulation_of_any_state(T):
    (control, _), (X, E) = solve("definite", T, rtol=1e-5), answer("definite", T)
    x0 = np.sign(np.sin(np.arange(D) / 7))
    assert control.cost(x0) == pytest.approx(x0 @ E @ X[0] @ E @ x0, rel=3e-5)
    assert control.cost(x0, 0.3) == pytest.approx(x0 @ E @ X[-1] @ E @ x0, rel=3e-5)
    assert control.simulate(x0, [0, 0.1], rtol=1e-4).cost == pytest.approx(control.cost(x0), rel=3e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [PROJECTION, hpclr.Dense()], ids=["projection", "dense"])
def test_the_result_has_no_x(method, shared_path):
    A, E, B, _ = dense.system(20)
    control = hpclr.lqr(A, B, E=E, T=0.1, gain_only=True, method=method)
    control.save(shared_path / "k.h5")
    loaded = hpclr.load(shared_path / "k.h5")
    np.testing.assert_array_equal(loaded.gain(loaded.t), control.gain(control.t))
    for result in (control, loaded):
        assert len(result) == 11 and "gain only" in repr(result)
        for ask in (lambda r: r[0], list, lambda r: r(0.03)):
            with pytest.raises(hpclr.InputError, match="the gain only, and no X"):
                ask(result)
    with h5py.File(shared_path / "k.h5", locking=False) as file:
        assert "X" not in file


@pytest.mark.mpi
def test_it_resumes_on_other_ranks(shared_path):
    checkpoint, steps = hpclr.Checkpoint(shared_path / "c.h5", resume=True), []

    def stop(step):
        steps.append(step)
        if len(steps) == 3:
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(hpclr.Interrupted):
        solve("general", 0.3, checkpoint=checkpoint, callback=stop)
    control, B = solve("general", 0.3, checkpoint=checkpoint, callback=steps.append, comm=MPI.COMM_SELF)
    X, E = answer("general", 0.3)
    assert steps[3].rank >= steps[2].rank and gain_error(control, [B.T @ state @ E for state in X]) < 3e-6


@pytest.mark.mpi
def test_auto_takes_it_where_x_has_no_low_rank():
    """With B a sum of two modes of a symmetric A, and Q = I, the problem is one of those two modes."""
    system, n = hpclr.model("heat:n=60"), 60
    line = [np.sin(k * np.pi * np.arange(1, n + 1) / (n + 1)) * np.sqrt(2 / (n + 1)) for k in (1, 2)]
    modes = np.column_stack([np.kron(line[0], other) for other in line])
    rates = [
        -4 * (n + 1) ** 2 * (np.sin(np.pi / (2 * n + 2)) ** 2 + np.sin(k * np.pi / (2 * n + 2)) ** 2) for k in (1, 2)
    ]
    b = np.array([[30.0], [50]])
    control = hpclr.lqr(system.A, modes @ b, T=0.1, times=2)
    X = dense.riccati(np.diag(rates), np.eye(2), b @ b.T, T=0.1, intervals=2)[::-1]
    assert control.settings["gain_only"] and "not of low rank" in control.settings["reason"]
    assert gain_error(control, b.T @ X @ modes.T) < 3e-6


def test_auto_keeps_x_where_it_has_low_rank():
    def guess(A, Q, rtol, terminal=None):
        form = Regulator(A, (np.ones(4000), None, Q, None, None), None, terminal, None, None).form(-1.0)
        return is_of_high_rank(Task(form, -1.0, np.array([-1.0, 0]), rtol, 0.0))

    rod, few = dense.laplacian(4000), scipy.sparse.diags(1.0 * (np.arange(4000) % 40 == 0))
    assert guess(rod, 1, 1e-6) and guess(rod, few, 1e-3, terminal=1)
    assert not guess(rod, 1, 1e-2) and not guess(-rod @ rod, 1, 1e-6) and not guess(rod, few, 1e-9)


@pytest.mark.mpi
def test_a_mode_that_the_input_cannot_move_is_named():
    A = scipy.sparse.block_diag([[[0.5]], dense.laplacian(400)])
    with pytest.raises(hpclr.InputError, match="not stabilisable.*eigenvalue 0.5,"):
        hpclr.lqr(A, np.r_[0, np.ones(400)], T=np.inf, gain_only=True)


@pytest.mark.parametrize("is_steady", [False, True], ids=["finite", "steady"])
@pytest.mark.parametrize("kind", hard_systems.KINDS)
@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 8), marks=pytest.mark.slow)], ids=["one", "many"])
@pytest.mark.thinned
def test_no_random_gain_is_wrong(kind, is_steady, seeds):
    for seed in seeds:
        case = hard_systems.Case(kind, 3 * seed + 1, is_steady, 24 if seed else 12, has_full_rank=True)
        case.judge(PROJECTION, gain_only=True)


@pytest.mark.mpi
def test_a_lightly_damped_system_goes_over_to_the_dense_route():
    A = scipy.sparse.diags([-1.0, -1e-2, 1.0], [-1, 0, 1], (170, 170)) * 170
    control = hpclr.lqr(A, np.eye(170)[0], T=1, times=1, gain_only=True)
    X = dense.riccati(A.T, np.eye(170), np.diag(np.eye(170)[0]), intervals=1, precision=float)[::-1]
    assert control.settings["method"] == "dense" and control.settings["gain_only"]
    assert gain_error(control, X[:, :1]) < 3e-6 and control.cost(np.ones(170)) == pytest.approx(X[0].sum(), rel=1e-5)


@pytest.mark.mpi
def test_no_input_gives_no_gain():
    assert not hpclr.lqr(dense.laplacian(30), np.zeros(30), T=1, gain_only=True, method=PROJECTION).gain().any()
