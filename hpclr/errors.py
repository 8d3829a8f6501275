"""What hpclr raises and warns of. Each error carries the command line's exit status."""

from __future__ import annotations

import re
from contextvars import ContextVar
from typing import Any

PETSC_ERR_MEM = 55
# PETSc 3.18 gives a line number as the code of a failed allocation, and one code for all that fails in a package.
FAILED_ALLOCATION = r"Petsc(Malloc|Realloc)Align|CHOLMOD .*status -2\b|umfpack_UMF_(symbolic|numeric) failed"


ON_COMMAND_LINE = ContextVar("hpclr", default=False)
ARGUMENTS = {
    "--rayleigh ALPHA BETA": "rayleigh=(alpha, beta)",
    "--max-basis": "Projection(max_basis=…)",
    **{f"--{name}": f"{name.replace('-', '_')}=True" for name in ("gain-only", "resume", "overwrite")},
    **{
        f"--{name}": name.replace("-", "_")
        for name in ("rtol", "atol", "index", "dt", "rayleigh", "damping-ratio", "terminal-Q")
    },
}


def worded(advice: str) -> str:
    """Messages name flags. Outside the command line, these become the arguments that do the same."""

    def argument(match: re.Match[str]) -> str:
        return f'{match[1]}="{match[2]}"' if match[2] else f"{match[1]}=…"

    if ON_COMMAND_LINE.get():
        return advice
    advice = re.sub(rf"(?<!\S)({'|'.join(ARGUMENTS)})\b", lambda match: ARGUMENTS[match[1]], advice)
    return re.sub(r"(?<!\S)--([A-EKMQR])\b(?: (none|FILE\[:name]|\S+[.:][^\s,;]+))?", argument, advice)


class Advice(Exception):
    """An error or a warning whose message is `worded` for its reader."""

    def __str__(self) -> str:
        return worded(super().__str__())


class Error(Advice):
    """The base of hpclr's errors. In a parallel run each is raised on every rank."""

    exit_status = 1


class InputError(Error, ValueError):
    """The problem, a file or a setting is wrong. The message names the cause."""

    exit_status = 2


class ConvergenceError(Error, ArithmeticError):
    """The tolerance was not reached, or the run blew up.

    Attributes
    ----------
    solution : Solution or None
        The best result, if there is one.
    """

    exit_status = 3

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution  # untyped: every module imports this one, so it cannot import `Solution`

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self.args  # a distributed solution cannot be sent to another process


class NotFinite(ConvergenceError):
    """A step has overflowed. A shorter one may not."""


class BadValue(NotFinite):
    """The user's function has returned NaN or inf. A shorter step may keep X where it is defined."""


class Interrupted(Error):
    """A signal stopped the run, and a checkpoint holds its state."""

    exit_status = 75


class AccuracyWarning(Advice, UserWarning):
    """A result, or a part of it, is less accurate than one would expect, as with a fixed rank."""


def is_out_of_memory(error: BaseException) -> bool:
    if (code := getattr(error, "ierr", None)) is None:
        return isinstance(error, MemoryError)
    return code == PETSC_ERR_MEM or bool(re.search(FAILED_ALLOCATION, str(error)))


def explanation(error: BaseException) -> str:
    """One line for the user, or nothing if the error is a fault of the program and needs its traceback."""
    if is_out_of_memory(error):
        return "out of memory; use more memory or more nodes, fewer outputs or a looser tolerance"
    return str(error) if isinstance(error, Error) else ""
