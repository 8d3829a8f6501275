"""Do serial work on the first rank, and let all ranks end alike."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

import hpclr

WORLD = MPI.COMM_WORLD
Result = TypeVar("Result")


def on_root(work: Callable[[], Result]) -> Result:
    """Collective. The result of `work`, or its complaint about the input, on every rank."""
    result, failure = None, None
    if WORLD.rank == 0:
        try:
            result = work()
        except hpclr.Error as error:
            failure = error
        except OSError as error:
            failure = hpclr.InputError(str(error))
    result, failure = WORLD.bcast((result, failure))
    if failure:
        raise failure
    return result


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def warn(text: str) -> None:
    if WORLD.rank == 0:
        print(f"el_nino: warning: {text}", file=sys.stderr, flush=True)


def exit_status(main: Callable[[], None]) -> int:
    """Collective. Run `main`, and turn a failure into one message and the same status on all ranks."""
    try:
        main()
    except hpclr.Error as error:
        if WORLD.rank == 0:
            print(f"el_nino: error: {error.args[0]}", file=sys.stderr, flush=True)
        WORLD.Barrier()  # mpirun kills all ranks once one has failed, perhaps before the message is out
        return error.exit_status
    except Exception:
        if WORLD.size == 1:
            raise
        traceback.print_exc()
        WORLD.Abort(1)  # the other ranks may be waiting for this one
    return 0
