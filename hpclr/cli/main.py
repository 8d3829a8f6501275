"""Start up, run one command, and turn its outcome into one message and an exit status."""

from __future__ import annotations

import contextlib
import os
import sys
import traceback
import warnings
from argparse import Namespace
from typing import Any

from hpclr.cli.arguments import EQUATIONS, Answered, parse
from hpclr.cli.process import INTERRUPTED, Signals, surviving_closed_pipes
from hpclr.errors import Error
from hpclr.locate import locate_petsc


def main(words: list[str] | None = None) -> int:
    with surviving_closed_pipes():
        try:
            arguments, petsc_options = parse(sys.argv[1:] if words is None else words)
        except (Answered, Error) as outcome:
            return _conclude(outcome)
        signals = Signals(has_checkpoint=bool(getattr(arguments, "checkpoint", None)))
        try:
            return _run(arguments, petsc_options, signals)
        except KeyboardInterrupt:
            print(signals.farewell() if arguments.command in EQUATIONS else "hpclr: interrupted", file=sys.stderr)
            return INTERRUPTED


def _run(arguments: Namespace, petsc_options: list[str], signals: Signals) -> int:
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads slow the start
    warnings.showwarning = _show_warning
    try:
        with signals.deferred():
            _start_petsc(petsc_options)
            from hpclr.cli import simulating, solving, tools
            from hpclr.parallel.team import WORLD

            signals.join(WORLD.rank, WORLD.size)
        with WORLD.together():
            if arguments.command in EQUATIONS:
                solving.run(arguments, signals.early)
            elif arguments.command == "simulate":
                simulating.run(arguments)
            else:
                tools.run(arguments)
    except Exception as error:
        return _conclude(error)
    return 0


def _start_petsc(options: list[str]) -> None:
    """On all ranks together."""
    locate_petsc()
    if not options and "petsc4py.PETSc" in sys.modules:
        return
    with contextlib.suppress(ImportError):  # the next import says what to install
        import mpi4py.MPI  # noqa: F401  it starts MPI, as in a script
        import petsc4py

        petsc4py.init(["hpclr", *options, "-no_signal_handler"])  # its handlers abort, even on a closed pipe


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"hpclr: warning: {message}", file=sys.stderr, flush=True)


def _conclude(outcome: Exception) -> int:
    """Every rank gets here. The first reports, and the rest wait, because mpirun kills all once one has failed."""
    from mpi4py import MPI

    status = 0 if isinstance(outcome, Answered) else getattr(outcome, "exit_status", 1)
    if MPI.COMM_WORLD.rank == 0:
        if isinstance(outcome, Answered):
            print(outcome, end="")
        elif isinstance(outcome, Error | ImportError):
            print(f"hpclr: {'' if status == 75 else 'error: '}{outcome}", file=sys.stderr)
        elif isinstance(outcome, MemoryError):
            print("hpclr: error: out of memory; use more nodes, fewer outputs or a looser tolerance", file=sys.stderr)
        else:
            traceback.print_exception(outcome)
        sys.stdout.flush()
        sys.stderr.flush()
    MPI.COMM_WORLD.Barrier()
    return status
