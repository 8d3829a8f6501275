"""No library gets more threads than the user asks for, than it had, or than the rank has or is lent cores."""

import os

import numpy as np
import pytest
import threadpoolctl

import hpclr
from hpclr.parallel import limits, threads
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def nothing_asked(monkeypatch):
    for name in {name for names in threads.VARIABLES.values() for name in names}:
        monkeypatch.setenv(name, "")


def counts():
    return {pool["internal_api"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}


def counts_in_a_solve(before):
    seen = []
    equation = hpclr.Lyapunov(-np.eye(2), np.eye(2))
    with threadpoolctl.threadpool_limits(before):
        outside = counts()
        hpclr.solve(equation, (0, 1), times=1, callback=lambda step: seen.append(counts()))
        assert counts() == outside
    return seen[0]


@pytest.mark.parametrize(
    "asked, before, blas, openmp",
    [
        ({}, 4, 1, 1),
        ({"OMP_NUM_THREADS": "2"}, 4, 2, 2),
        ({"OMP_NUM_THREADS": "64"}, 4, 3, 3),
        ({"OMP_NUM_THREADS": "2"}, 1, 1, 1),
        ({"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}, 4, 1, 2),
        ({"OPENBLAS_NUM_THREADS": "2"}, 4, 2, 1),
        ({"MKL_NUM_THREADS": "2"}, 4, 1, 1),
    ],
)
def test_each_library_keeps_to_its_own_count(asked, before, blas, openmp, monkeypatch):
    layers = {pool.get("threading_layer") for pool in threadpoolctl.threadpool_info()}
    if set(counts()) != {"openblas", "openmp"} or "openmp" in layers:
        pytest.skip("this needs OpenMP, and an OpenBLAS with threads of its own")
    monkeypatch.setattr(threads, "core_share", lambda sharers: 3)
    for name, value in asked.items():
        monkeypatch.setenv(name, value)
    assert counts_in_a_solve(before) == {"openblas": blas, "openmp": openmp}


def test_large_dense_work_gets_the_cores_of_the_ranks_that_wait():
    def seen():
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")

    own = os.sched_getaffinity(0)
    cores = set().union(*WORLD.gather(own))
    room = min(int(WORLD.sum(min(limits.core_fraction(WORLD.sharers), 1)) + 1e-9), 8) or 1
    with WORLD.working():
        assert WORLD.on_root(seen) == 1
        WORLD.dense_order = 1000
        assert WORLD.on_root(seen) == room and (room == 1 or WORLD.on_root(os.sched_getaffinity, 0) == cores)
        with pytest.raises(ZeroDivisionError):
            WORLD.on_root(divmod, 1, 0)
        assert seen() == 1 and os.sched_getaffinity(0) == own
    assert WORLD.dense_order == 0


def test_openmp_gives_the_threads_that_blas_is_lent():
    """An OpenBLAS on OpenMP hangs in a product otherwise."""
    libraries = list(
        map(threads._library, threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers)
    )
    if not libraries:
        pytest.skip("no library uses OpenMP")
    with threads.thread_limit({}):
        with threads.borrowing(os.sched_getaffinity(0), 2):
            assert all(library.omp_get_max_active_levels() for library in libraries)
            assert (np.ones((600, 600)) @ np.ones((600, 600)) == 600).all()
        assert not any(library.omp_get_max_active_levels() for library in libraries)


def test_threads_stay_within_the_cores_and_the_affinity(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    assert max(counts_in_a_solve(4).values()) <= max(os.cpu_count() // WORLD.size, 1)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert set(counts_in_a_solve(4).values()) == {1}
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(
    "library, asked, count",
    [
        ("openblas", {"GOTO_NUM_THREADS": "2", "OMP_NUM_THREADS": "8"}, 2),
        ("openblas", {"OPENBLAS_NUM_THREADS": "0", "OMP_NUM_THREADS": " 4,1"}, 4),
        ("mkl", {"MKL_NUM_THREADS": "2", "OMP_NUM_THREADS": "8", "OPENBLAS_NUM_THREADS": "9"}, 2),
        ("blis", {"BLIS_NUM_THREADS": "2", "OMP_NUM_THREADS": "8"}, 2),
        ("flexiblas", {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "8"}, 2),
        ("openmp", {"OMP_NUM_THREADS": "²", "MKL_NUM_THREADS": "2"}, 0),
    ],
)
def test_which_variable_counts(library, asked, count, monkeypatch):
    for name, value in asked.items():
        monkeypatch.setenv(name, value)
    assert threads._asked(library) == count


@pytest.mark.parametrize("goto, expected", [("", "1"), ("2", "")])
def test_the_command_line_starts_one_thread_unless_more_are_asked_for(goto, expected, monkeypatch):
    monkeypatch.setenv("GOTO_NUM_THREADS", goto)
    threads.start_no_idle_threads()
    assert os.environ["OPENBLAS_NUM_THREADS"] == os.environ["OMP_NUM_THREADS"] == expected


@pytest.mark.parametrize("openblas, openmp, count", [("1", "3", 1), ("2", "", 2), ("", "3", 3)])
def test_openmp_follows_an_openblas_that_is_built_on_it(openblas, openmp, count, monkeypatch):
    pools = threadpoolctl.ThreadpoolController()
    if set(counts()) != {"openblas", "openmp"}:
        pytest.skip("this needs OpenMP and OpenBLAS")
    monkeypatch.setattr(threads, "core_share", lambda sharers: 4)
    monkeypatch.setattr(threads, "_thread_pools", lambda modules: pools)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", openblas)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    pools.select(internal_api="openblas").lib_controllers[0].threading_layer = "openmp"
    with threadpoolctl.threadpool_limits(4), threads.thread_limit({}):
        assert counts()["openmp"] == count


@pytest.mark.parametrize("asked, levels", [(2, 0), (4, 1)])
def test_cholmod_gets_its_four_threads_only_if_they_are_allowed(asked, levels, monkeypatch):
    pools = threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers
    if not pools:
        pytest.skip("no library uses OpenMP")
    monkeypatch.setattr(threads, "core_share", lambda sharers: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", str(asked))
    monkeypatch.setattr(threads, "_runs_on_openmp", lambda blas: False)
    active_levels = (getattr(pools[0], "dynlib", None) or pools[0]._dynlib).omp_get_max_active_levels
    with threadpoolctl.threadpool_limits(8, "openmp"), threads.thread_limit({}):
        assert min(active_levels(), 1) == levels
    assert active_levels() > 0
