"""Start PETSc and SLEPc without waiting for the other ranks, which may never use hpclr.

PETSc's start and end are collective on its world. So each rank starts with itself as that world, which is then
widened to all ranks. It is narrowed again before the end, unless all ranks are known to have PETSc running.
That leans on PETSc's insides, so it is done only for the releases on which it has been tested.
"""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import importlib
import sys
from collections.abc import Callable, Iterator
from types import ModuleType

from hpclr.locate import locate_petsc

TESTED = ("3.18.", "3.26.")
ARGUMENTS = (sys.executable, "-no_signal_handler")  # PETSc's would replace the program's, and abort on a closed pipe

_everywhere = False


def start_petsc() -> None:
    """Initialise PETSc, unless the user's program has done so already."""
    locate_petsc()
    import petsc4py.lib
    from mpi4py import MPI

    is_started = "petsc4py.PETSc" in sys.modules
    if MPI.COMM_WORLD.size == 1 or not petsc4py.__version__.startswith(TESTED):
        if not is_started:
            petsc4py.init(ARGUMENTS)
        return
    if not is_started:
        _start_alone(petsc4py.lib.ImportPETSc())
    with _no_exit_handlers(), contextlib.suppress(ImportError):  # what needs SLEPc reports its absence
        importlib.import_module("slepc4py.SLEPc")


def note_all_ranks_run_petsc() -> None:
    """Let all ranks finalise PETSc together at exit, so that `-log_view` reports on all of them."""
    global _everywhere
    _everywhere = True


def _start_alone(PETSc: ModuleType) -> None:
    import petsc4py
    from mpi4py import MPI

    try:
        world = ctypes.c_char.in_dll(ctypes.CDLL(PETSc.__file__), "PETSC_COMM_WORLD")
    except (OSError, ValueError):  # a build that hides its symbols
        world = None
    if world is None or PETSc.Sys.isInitialized():
        petsc4py.init(ARGUMENTS)
        return

    def set_world(comm: MPI.Comm) -> None:
        ctypes.memmove(ctypes.addressof(world), MPI._addressof(comm), MPI._sizeof(comm))

    with _no_exit_handlers():
        petsc4py.init(ARGUMENTS, comm=MPI.COMM_SELF)
        set_world(MPI.COMM_WORLD)
        petsc4py.init()  # on a running PETSc, this only takes note of its world
    atexit.register(lambda: PETSc.garbage_cleanup() if _everywhere else set_world(MPI.COMM_SELF))


@contextlib.contextmanager
def _no_exit_handlers() -> Iterator[None]:
    """Drop the exit handlers that petsc4py and slepc4py register, since those would wait for all ranks."""
    register = atexit.register

    def register_others(function: Callable[..., object], /, *arguments: object, **keywords: object) -> object:
        is_theirs = getattr(function, "__name__", "") == "_pre_finalize"
        return function if is_theirs else register(function, *arguments, **keywords)

    atexit.register = register_others  # type: ignore[assignment]
    try:
        yield
    finally:
        atexit.register = register
