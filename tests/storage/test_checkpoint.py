"""Stop every method, resume it on other ranks, and get the result of a run that was never stopped."""

import os
import signal
import sys
from functools import partial
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import dense
import hpclr
from disk import room_for
from hpclr.methods.projection.loop import ProjectionRun
from hpclr.parallel.team import Team

pytestmark = pytest.mark.mpi

WORLD = MPI.COMM_WORLD
A, E, B, C = dense.system(d=30, inputs=1, outputs=1)
PROJECTION = hpclr.Projection()
SMALL = dense.system(d=7, inputs=1, seed=1)


def lqr(**options):
    return hpclr.lqr(**{"A": A, "B": B, "C": C, "E": E, "T": 0.01, "times": 2, "rtol": 1e-3} | options)


def steady(**options):
    return lqr(T=np.inf, rtol=1e-8, **options)


def sylvester(comm=None, **options):
    equation = hpclr.Sylvester(A, SMALL[0], hpclr.LowRank(B, 1.0, SMALL[2]), E=E, F=SMALL[1], comm=comm)
    return hpclr.solve(equation, (0, 0.01), times=2, rtol=1e-3, **options)


def lyapunov(comm=None, **options):
    return hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B), E=E, comm=comm), (0, 0.01), times=2, **options)


def fine_lqr(method=PROJECTION, **options):
    return lqr(**{"T": 1, "rtol": 1e-8} | options, method=method)


CASES = {
    "projection": (fine_lqr, hpclr.Projection()),
    "steady state": (steady, hpclr.Projection()),
    "projection, varying": (
        partial(fine_lqr, B=lambda t: (1 + t) * B, noise=0.3 * E, T=0.05, rtol=1e-5),
        hpclr.Projection(),
    ),
    "steady state, noise": (partial(steady, noise=0.3 * E), hpclr.Projection()),
    "collocation": (lqr, hpclr.Collocation()),
    "collocation, equal steps": (lqr, hpclr.Collocation(steps=4)),
    "lie, equal steps": (lqr, hpclr.Lie(steps=6, rank=5)),
    "strang": (partial(lqr, T=1e-3, rtol=1e-2), hpclr.Strang()),
    "strang, equal steps": (lqr, hpclr.Strang(steps=6)),
    "backward euler": (lyapunov, hpclr.BackwardEuler(steps=4, extrapolate=True)),
    "sylvester, collocation": (sylvester, hpclr.Collocation()),
    "sylvester, strang": (sylvester, hpclr.Strang(steps=6, rank=4)),
}


def after(count, action):
    """A callback that acts after so many steps, on the last rank alone."""
    steps = []

    def callback(step):
        steps.append(step)
        if len(steps) == count and WORLD.rank == WORLD.size - 1:
            action()

    return callback


def stop(solve, path, count=2, number=signal.SIGUSR1, **options):
    callback = after(count, lambda: os.kill(os.getpid(), number))
    with pytest.raises(hpclr.Interrupted):
        solve(checkpoint=hpclr.Checkpoint(path, resume=True), callback=callback, **options)


def resume(solve, path, **options):
    """The solution, and how many steps were left."""
    steps = []
    return solve(checkpoint=hpclr.Checkpoint(path, resume=True), callback=steps.append, **options), len(steps)


def assert_same(found, expected, rtol=1e-7):
    assert np.array_equal(found.t, expected.t)
    for t, X, right in zip(found.t, found, expected, strict=True):
        assert np.linalg.norm(X.toarray() - right.toarray()) <= rtol * right.norm()
        if isinstance(expected, hpclr.ControlSolution):
            assert np.linalg.norm(found.gain(t) - expected.gain(t)) <= rtol * np.linalg.norm(expected.gain(t))
    assert found.history["t"] == pytest.approx(expected.history["t"])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.uneven
def test_every_method_resumes_on_other_ranks(shared_path, case):
    solve, method = CASES[case]
    path, steps = shared_path / "c.h5", []
    expected = solve(method=method, callback=steps.append)
    stop(solve, path, len(steps) - 1, method=method)
    for comm in (MPI.COMM_SELF, WORLD)[-WORLD.size :]:
        found, left = resume(solve, path, method=method, comm=comm)
        assert left == 1
        assert_same(found, expected)


def test_auto_resumes_with_collocation_if_that_wrote_the_checkpoint_or_had_taken_over(shared_path, monkeypatch):
    noisy = partial(lqr, noise=0.3 * E)
    expected = noisy(method=hpclr.Collocation())
    stop(noisy, shared_path / "named.h5", 1, method=hpclr.Collocation())
    with monkeypatch.context() as patch:
        patch.setattr(ProjectionRun, "advance", mock.Mock(side_effect=hpclr.ConvergenceError("it moves")))
        stop(noisy, shared_path / "reserve.h5")
    for name in ("named.h5", "reserve.h5"):
        found, _ = resume(noisy, shared_path / name)
        assert found.settings["method"] == "collocation" and found[0].distance(expected[0]) < 1e-7 * found[0].norm()


def test_a_checkpoint_of_one_rank_serves_all_and_survives_more_stops(shared_path):
    path, method = shared_path / "c.h5", hpclr.Strang(steps=8, rank=5)
    if WORLD.rank == WORLD.size - 1:
        stop(lqr, path, 2, method=method, comm=MPI.COMM_SELF)
    WORLD.Barrier()
    stop(lqr, path, 3, signal.SIGTERM, method=method)
    found, left = resume(lqr, path, method=method)
    assert left == 3
    assert_same(found, lqr(method=method), 1e-10)


def test_the_interval_and_a_failing_callback(shared_path):
    method = hpclr.Lie(steps=6, rank=5)
    for every, left in ((0, 3), (1000, 6)):
        path = shared_path / f"{every}.h5"
        with pytest.raises(ZeroDivisionError):
            lqr(method=method, checkpoint=hpclr.Checkpoint(path, every=every), callback=after(4, lambda: 1 / 0))
        assert resume(lqr, path, method=method)[1] == left


def test_an_exit_on_one_rank_reaches_all():
    with pytest.raises(SystemExit, match="7"):
        lqr(callback=after(1, lambda: sys.exit(7)))


def test_a_failure_leaves_no_messages_for_later_solves():
    team = Team.of()
    with pytest.raises(KeyError), team.together():
        if team.rank == team.size - 1:
            raise KeyError
        if team.rank == 0:
            team.comm.send("stale", team.size - 1)
    passed_on = team.comm.sendrecv("fresh", (team.rank - 1) % team.size, source=(team.rank + 1) % team.size)
    assert team.gather(passed_on) == ["fresh"] * team.size


def test_signal_handlers_are_put_back(shared_path):
    previous = signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    stop(fine_lqr, shared_path / "c.h5")
    assert signal.signal(signal.SIGUSR1, previous) == signal.SIG_IGN


def nudged(matrix):
    matrix = matrix.copy()
    matrix[0, 0] *= 1.0001
    return matrix


OTHERS = [
    {"A": nudged(A)},
    {"A": A.T},
    {"E": nudged(E)},
    {"E": None},
    {"B": nudged(B)},
    {"C": nudged(C)},
    {"Q": 1.0001},
    {"R": 1.0001},
    {"cross": 1e-3 * C.T},
    {"noise": 1e-3 * E},
    {"terminal": hpclr.LowRank(1e-3 * B)},
    {"T": 0.011},
    {"times": 3},
    {"rtol": 1e-4},
    {"atol": 1e-20},
    {"method": hpclr.Lie(steps=7, rank=5)},
    {"method": hpclr.Lie(steps=6, rank=4)},
    {"method": hpclr.Strang(steps=6, rank=5)},
    dict(zip("AEBC", SMALL, strict=True)),
]


def test_another_problem_is_refused(shared_path):
    path, method = shared_path / "c.h5", {"method": hpclr.Lie(steps=6, rank=5)}
    stop(lqr, path, **method)
    before = path.read_bytes()
    for change in OTHERS:
        with pytest.raises(hpclr.InputError, match="belongs to a different problem"):
            resume(lqr, path, **method | change)
    with pytest.raises(hpclr.InputError, match="resume=True"):
        lqr(checkpoint=hpclr.Checkpoint(path), **method)
    assert path.read_bytes() == before
    assert len(lqr(checkpoint=hpclr.Checkpoint(path, overwrite=True), T=0.02).t) == 3


def test_a_cut_off_checkpoint_is_refused(shared_path):
    path = shared_path / "c.h5"
    stop(fine_lqr, path)
    if WORLD.rank == 0:
        os.truncate(path, path.stat().st_size // 2)
    WORLD.Barrier()
    with pytest.raises(hpclr.InputError, match="damaged"):
        resume(fine_lqr, path)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_a_full_disk_leaves_the_last_checkpoint_and_no_result(shared_path, share):
    path, method = shared_path / "c.h5", hpclr.Lie(steps=6, rank=5)
    stop(lqr, path, method=method)
    before, solution = path.read_bytes(), lqr(method=method)
    with room_for(int(share * len(before))):
        with pytest.raises(hpclr.InputError, match="cannot write .*c.h5: File too large"):
            lqr(method=method, checkpoint=hpclr.Checkpoint(path, every=0, resume=True))
        with pytest.raises(hpclr.InputError, match="cannot write .*x.h5: File too large"):
            solution.save(shared_path / "x.h5")
    assert os.listdir(shared_path) == ["c.h5"] and path.read_bytes() == before
