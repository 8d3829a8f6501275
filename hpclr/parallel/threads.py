"""Keep the threads of BLAS and OpenMP within what the user asks for, and within this rank's cores."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import re
import sys
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController

from hpclr.parallel.limits import PROCESS, Sharers, allowed_cores, core_fraction, core_share, has_ulimit

# Each library takes the first of its variables that is set.
OPENMP = ("OMP_NUM_THREADS",)
VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", *OPENMP),
    "mkl": ("MKL_NUM_THREADS", *OPENMP),
    "blis": ("BLIS_NUM_THREADS", *OPENMP),
    "flexiblas": ("FLEXIBLAS_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", *OPENMP),
}
CHOLMOD_THREADS = 4  # CHOLMOD asks OpenMP for this many threads, whatever the limit


def start_no_idle_threads() -> None:
    """Keep OpenBLAS from starting unused threads, whose buffers count against `ulimit -v`. Call before NumPy loads."""
    if not _asked("openblas"):
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if _asked("openblas") == 1 and not _asked("openmp"):  # a build on OpenMP reads only this
        os.environ["OMP_NUM_THREADS"] = "1"


@contextlib.contextmanager
def thread_limit(sharers: Sharers) -> Iterator[None]:
    """Limit each library to one thread, or to what its environment variables ask for and this rank's cores allow."""
    pools = _thread_pools(len(sys.modules))
    # An OpenBLAS that is built on OpenMP has one count with it, so OpenBLAS's variables must rule both.
    is_shared = any(pool.get("threading_layer") == "openmp" for pool in pools.select(internal_api="openblas").info())
    kinds = [
        "openblas" if is_shared and pool.user_api == "openmp" else pool.internal_api for pool in pools.lib_controllers
    ]
    asked = [_asked(kind) or 1 for kind in kinds]
    cores = core_share(sharers) if max(asked, default=1) > 1 else 1
    with contextlib.ExitStack() as stack:
        for pool, count in zip(pools.lib_controllers, asked, strict=True):
            if (pool.get_num_threads() or 1) > (most := min(count, cores)):
                stack.enter_context(pools.select(filepath=pool.filepath).limit(limits=most))
        if not any(map(_runs_on_openmp, pools.select(user_api="blas").lib_controllers)):
            for pool in pools.select(user_api="openmp").lib_controllers:
                if pool.get_num_threads() < CHOLMOD_THREADS:  # only this setting refuses them
                    _set_active_levels(stack, _library(pool), 0)
        yield


@contextlib.contextmanager
def borrowing(cores: set[int], threads: int) -> Iterator[None]:
    """Run BLAS on so many threads and on these cores, which belong to ranks that wait."""
    bound = {thread: os.sched_getaffinity(thread) for thread in _own_threads()}
    try:
        for thread in bound:
            with contextlib.suppress(OSError):  # a cgroup may forbid it, or the thread may have ended
                os.sched_setaffinity(thread, cores)
        pools, threads = _thread_pools(len(sys.modules)), min(threads, len(allowed_cores()))
        with contextlib.ExitStack() as stack:
            # An OpenBLAS on OpenMP waits for ever if it gets fewer threads than it was promised.
            for openmp in map(_library, pools.select(user_api="openmp").lib_controllers):
                _set_active_levels(stack, openmp, max(openmp.omp_get_max_active_levels(), 1))
                threads = 1 if openmp.omp_get_dynamic() else min(threads, openmp.omp_get_thread_limit())
            stack.enter_context(pools.limit(limits=threads, user_api="blas"))
            yield
    finally:
        for thread in _own_threads():
            with contextlib.suppress(OSError):
                os.sched_setaffinity(thread, bound.get(thread, bound[os.getpid()]))


def lendable_threads(sharers: Sharers) -> float:
    """How many threads this rank would leave idle. Under a `ulimit`, none: their buffers might not fit."""
    return 0 if has_ulimit() else min(_asked("openblas") or 1, core_fraction(sharers))


def _library(pool: LibController) -> ctypes.CDLL:
    return getattr(pool, "dynlib", None) or pool._dynlib


def _set_active_levels(stack: contextlib.ExitStack, openmp: ctypes.CDLL, levels: int) -> None:
    """Allow so many nested parallel regions until the stack closes. With 0, every region has one thread."""
    stack.callback(openmp.omp_set_max_active_levels, openmp.omp_get_max_active_levels())
    openmp.omp_set_max_active_levels(levels)


def _own_threads() -> list[int]:
    """Their numbers, where the system tells them. A launcher binds all threads of a rank to that rank's cores."""
    return [*map(int, os.listdir(PROCESS / "task"))] if (PROCESS / "task").is_dir() else []


def _asked(library: str) -> int:
    """The thread count that the environment sets for a library, or 0. Of a list for nested regions, the first."""
    found = (re.match(r"\s*\+?([0-9]+)", os.environ.get(name, "")) for name in VARIABLES.get(library, OPENMP))
    return next(filter(None, (int(match[1]) for match in found if match)), 0)


def _runs_on_openmp(blas: LibController) -> bool:
    is_threaded = (blas.get_num_threads() or 1) > 1
    return is_threaded and getattr(blas, "threading_layer", "") in ("openmp", "gnu", "intel")


@functools.lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """The loaded thread pools. The search is slow, so it is repeated only after an import, which may add a BLAS."""
    return ThreadpoolController()
