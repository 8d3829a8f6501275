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
    "--modes": "modes=10",
    "--max-basis": "Projection(max_basis=…)",
    **{f"--{name}": f"{name.replace('-', '_')}=True" for name in ("gain-only", "resume", "overwrite")},
    **{
        f"--{name}": name.replace("-", "_")
        for name in ("rtol", "atol", "index", "dt", "rayleigh", "damping-ratio", "terminal-Q")
    },
}


def worded(advice: str) -> str:
    """Turn the flags in a message into Python arguments, unless the command line is running."""

    def argument(match: re.Match[str]) -> str:
        return f'{match[1]}="{match[2]}"' if match[2] else f"{match[1]}=…"

    if ON_COMMAND_LINE.get():
        return advice
    advice = re.sub(rf"(?<!\S)({'|'.join(ARGUMENTS)})\b", lambda match: ARGUMENTS[match[1]], advice)
    return re.sub(r"(?<!\S)--([A-EKMQR])\b(?: (none|FILE\[:name]|\S+[.:][^\s,;]+))?", argument, advice)


class Advice(Exception):
    """An error or a warning whose message names flags on the command line, and arguments in Python."""

    def __str__(self) -> str:
        return worded(super().__str__())


class Error(Advice):
    """The base class of hpclr's errors. Catch it to handle any of them.

    In a parallel run, each error is raised on every rank.

    Attributes
    ----------
    exit_status : int
        The status with which the command line exits after this error.

    Examples
    --------
    >>> try:
    ...     hpclr.load("missing.h5")
    ... except hpclr.Error as error:
    ...     print(type(error).__name__, error.exit_status)
    InputError 2
    """

    exit_status = 1


class InputError(Error, ValueError):
    """A matrix, a file or an option is wrong, or the problem has no solution.

    The message names the cause. The command line exits with status 2. This error is also a `ValueError`.

    Examples
    --------
    >>> try:
    ...     hpclr.lqr(-np.eye(3), np.ones((1, 3)), T=1)
    ... except hpclr.InputError as error:
    ...     print(error)
    B is 1 × 3, but needs 3 rows; it seems to be transposed
    """

    exit_status = 2


class ConvergenceError(Error, ArithmeticError):
    """The tolerance was missed, or the solution blew up.

    The message says why. The command line exits with status 3. This error is also an `ArithmeticError`.

    Attributes
    ----------
    solution : result or None
        The best result that was found, if there is one.

    Examples
    --------
    This X has rank 2, so a cap of 1 cannot meet the tolerance.

    >>> equation = hpclr.Lyapunov(-np.eye(2), Q=1)
    >>> try:
    ...     hpclr.solve(equation, (0, np.inf), method=hpclr.Dense(max_rank=1))
    ... except hpclr.ConvergenceError as error:
    ...     print(error.solution.converged, error.solution[0].rank)
    False 1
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
    """A signal stopped a run that has a `Checkpoint`. The run has saved its state, and can be resumed.

    The command line exits with status 75.

    Examples
    --------
    Here the callback stands in for a batch system, which sends SIGUSR1 before the time limit.

    >>> import signal
    >>> equation = hpclr.Lyapunov(-0.5, Q=1)
    >>> options = {"method": hpclr.Strang(steps=20), "checkpoint": hpclr.Checkpoint("state.h5", resume=True)}
    >>> try:
    ...     hpclr.solve(equation, (0, 1), callback=lambda step: signal.raise_signal(signal.SIGUSR1), **options)
    ... except hpclr.Interrupted:
    ...     print("stopped")
    stopped
    >>> round(hpclr.solve(equation, (0, 1), **options)[-1].trace(), 3)  # 1 − exp(−1)
    0.632
    """

    exit_status = 75


class AccuracyWarning(Advice, UserWarning):
    """A result, or a part of it, is less accurate than you might expect.

    Only rank 0 warns. The usual causes are these:

    - A fixed rank limits the accuracy.
    - Some entries of a diagonal, or a cost, are smaller than the error that the tolerance allows.
    - The constraints of a singular E change x0, or hide a part of the result. See docs/descriptor.md.
    - A file holds the gain at the output times only.
    - A reduced model cannot use as many states as you asked for.

    Examples
    --------
    Python's warning filters can turn the warning into an error.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hpclr.AccuracyWarning)
    ...     try:
    ...         hpclr.reduce(-1, 1, 1, order=3)
    ...     except hpclr.AccuracyWarning as warning:
    ...         print(warning)
    the order is 1, not 3: further states would add nothing but rounding errors
    """


def is_out_of_memory(error: BaseException) -> bool:
    if (code := getattr(error, "ierr", None)) is None:
        return isinstance(error, MemoryError)
    return code == PETSC_ERR_MEM or bool(re.search(FAILED_ALLOCATION, str(error)))


def explanation(error: BaseException) -> str:
    """One line for the user, or nothing if the error is a fault of the program and needs its traceback."""
    if is_out_of_memory(error):
        return "out of memory; use more memory or more nodes, fewer outputs or a looser tolerance"
    return str(error) if isinstance(error, Error) else ""
