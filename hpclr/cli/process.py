"""What happens to the process from outside: signals, and readers of its output that go away."""

from __future__ import annotations

import atexit
import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import IO

INTERRUPTED = 128 + signal.SIGINT  # the shell's convention
LAST_WORDS = 0.5  # seconds for the first rank's line to get out: mpirun drops all output once a rank has died


class Signals:
    """Signal handlers. With --checkpoint a signal asks for one; without, or at a second Ctrl-C, it ends the run."""

    def __init__(self, has_checkpoint: bool) -> None:
        self.early: list[int] = []  # those that come before the time loop listens
        self._rank, self._ranks = 0, 1
        self._deferred: list[int] | None = None
        handlers: dict[int, Callable[[int, FrameType | None], None]]
        if has_checkpoint:
            handlers = {signal.SIGUSR1: self._note, signal.SIGTERM: self._note, signal.SIGINT: self._ask_for_checkpoint}
            for number in handlers:  # Python drops its handlers before MPI ends, and a signal would replace the status
                atexit.register(signal.signal, number, signal.SIG_IGN)
        else:
            handlers = {signal.SIGINT: self._stop}
        if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # as in a background job
            del handlers[signal.SIGINT]
        for number, handler in handlers.items():
            signal.signal(number, handler)
        self._has_checkpoint = has_checkpoint

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold back Ctrl-C during imports, which turn a KeyboardInterrupt into other errors or swallow it."""
        arrived: list[int] = []
        self._deferred = arrived
        try:
            yield
        finally:
            self._deferred = None
        if arrived:
            self._stop(arrived[0], None)

    def join(self, rank: int, ranks: int) -> None:
        """Note this rank once MPI runs, and stop on SIGTERM too, which is how mpirun passes on Ctrl-C."""
        self._rank, self._ranks = rank, ranks
        if ranks > 1 and not self._has_checkpoint:
            signal.signal(signal.SIGTERM, self._stop)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.early.append(number)

    def _ask_for_checkpoint(self, number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGINT, self._stop)
        signal.raise_signal(signal.SIGUSR1)

    def _stop(self, number: int, frame: FrameType | None) -> None:
        if self._deferred is not None:
            self._deferred.append(number)
            return
        if self._ranks == 1:
            raise KeyboardInterrupt  # which unwinds, and so removes a half-written file
        # The other ranks may be waiting in MPI, where they cannot be told, so nothing is unwound.
        signal.signal(number, signal.SIG_DFL)
        if self._rank:  # it works on for now, as the first rank may be waiting for it
            threading.Timer(2 * LAST_WORDS, os.kill, (os.getpid(), number)).start()
            return
        with contextlib.suppress(OSError):
            os.write(2, f"{self.farewell()}\n".encode())
        time.sleep(LAST_WORDS)
        signal.raise_signal(number)

    def farewell(self) -> str:
        kept = "without a new checkpoint" if self._has_checkpoint else "(--checkpoint FILE lets a run resume)"
        return f"hpclr: interrupted {kept}"


class _Forgiving:
    """An output stream that discards its text once the pipe is closed."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._reader_may_be_gone():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._reader_may_be_gone():
            self._stream.flush()

    @contextlib.contextmanager
    def _reader_may_be_gone(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())  # also for PETSc's output, and the flush at exit


@contextlib.contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """Keep running if stdout or stderr is closed, so that `hpclr ... | head -1` does not lose the result."""
    out = sys.stdout and _Forgiving(sys.stdout)
    err = sys.stderr and _Forgiving(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            yield
        finally:
            for stream in filter(None, (out, err)):
                stream.flush()
