"""Start up, run one command, and turn its outcome into one message and an exit status."""

from __future__ import annotations

import contextlib
import functools
import sys
import time
import traceback
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING

from hpclr.cli.arguments import EQUATIONS, SMALL_MODELS, Answered, parse
from hpclr.cli.process import INTERRUPTED, Signals, surviving_closed_pipes
from hpclr.errors import ON_COMMAND_LINE, Error, Interrupted, explanation
from hpclr.locate import locate_petsc
from hpclr.parallel.threads import start_no_idle_threads
from hpclr.verbs.ticker import CLEAR

if TYPE_CHECKING:
    from mpi4py import MPI

PATIENCE = 20.0  # seconds that a rank which could not start waits for the others to fail as well
HEAD_START = 3.0  # seconds for the first process to give the cause, before the exit of another gets it killed


def main(words: list[str] | None = None) -> int:
    with surviving_closed_pipes(), contextlib.ExitStack() as stack:
        stack.callback(ON_COMMAND_LINE.reset, ON_COMMAND_LINE.set(True))
        try:
            arguments, petsc_options = parse(sys.argv[1:] if words is None else words)
        except (Answered, Error) as outcome:
            return _conclude(outcome)
        signals = Signals(has_checkpoint=bool(getattr(arguments, "checkpoint", None)))
        try:
            return _run(arguments, petsc_options, signals)
        except KeyboardInterrupt:
            print(signals.farewell() if "checkpoint" in arguments else "hpclr: interrupted", file=sys.stderr)
            return INTERRUPTED


def _run(arguments: Namespace, petsc_options: list[str], signals: Signals) -> int:
    start_no_idle_threads()
    warnings.showwarning = _show_warning
    try:
        with signals.deferred():
            _start_petsc(petsc_options)
            from hpclr.cli import assimilating, simulating, small_models, solving, tools
            from hpclr.parallel.team import WORLD

            signals.join(WORLD.rank, WORLD.size)
    except Exception as error:  # one node may lack a library, or the memory to load it
        return _conclude(error, may_be_alone=True)
    try:
        with WORLD.together():
            if arguments.command in EQUATIONS:
                solving.run(arguments, signals.early)
            elif arguments.command in SMALL_MODELS or "controller" in arguments:
                small_models.run(arguments, signals.early)
            elif arguments.command == "assimilate":
                assimilating.run(arguments, signals.early)
            elif arguments.command == "simulate":
                simulating.run(arguments)
            else:
                tools.run(arguments)
    except Exception as error:
        return _conclude(error)
    return 0


@functools.cache
def _own_world() -> MPI.Comm:
    """A duplicate of COMM_WORLD, on which a failed rank can wait whatever others send. Collective at first."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def _start_petsc(options: list[str]) -> None:
    """Collective. Start MPI, and then PETSc with these options."""
    _own_world()  # it starts MPI before PETSc, as in a script
    locate_petsc()
    if not options and "petsc4py.PETSc" in sys.modules:
        return
    with contextlib.suppress(ImportError):  # the next import says what to install
        import petsc4py

        petsc4py.init(["hpclr", *options, "-no_signal_handler"])  # its handlers abort, even on a closed pipe


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    clear = CLEAR if sys.stderr.isatty() else ""  # the bar may be on this line
    print(f"{clear}hpclr: warning: {message}\n", end="", file=sys.stderr, flush=True)


def _conclude(outcome: Exception, may_be_alone: bool = False) -> int:
    """Report the outcome on rank 0 and return the exit status. All ranks wait, as mpirun kills all once one exits."""
    world = _own_world()
    status = 0 if isinstance(outcome, Answered) else getattr(outcome, "exit_status", 1)
    if getattr(outcome, "is_told_elsewhere", False):  # by a process that MPI cannot reach, so time must do
        time.sleep(HEAD_START)
    elif world.rank == 0:
        _report(outcome, "" if status == Interrupted.exit_status else "error: ")
    all_have_come, deadline = world.Ibarrier(), time.monotonic() + PATIENCE
    while not all_have_come.Test():
        if may_be_alone and time.monotonic() > deadline:
            if world.rank:
                _report(outcome, f"error on rank {world.rank}: ")
            world.Abort(status)
        time.sleep(0.002)
    return status


def _report(outcome: Exception, heading: str) -> None:
    if isinstance(outcome, Answered):
        print(outcome, end="")
    elif cause := str(outcome) if isinstance(outcome, ImportError) else explanation(outcome):
        print(f"hpclr: {heading}{cause}", file=sys.stderr)
    else:
        traceback.print_exception(outcome)
    sys.stdout.flush()
    sys.stderr.flush()
