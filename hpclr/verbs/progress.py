"""Show progress on standard error: a bar on a terminal, sparse lines in a batch log. Nothing here calls MPI."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator

from hpclr.errors import worded
from hpclr.methods.base import Step
from hpclr.parallel import profile
from hpclr.verbs import ticker


def percent(share: float) -> str:
    """The share as a percentage, at most 99%, since a check or a file may still follow the last step."""
    return f"{min(share, 0.99):.0%}"


def say(line: str) -> None:
    """Print a line, in place of the bar if there is one."""
    sys.stderr.write(f"{ticker.CLEAR if profile.watchers and sys.stderr.isatty() else ''}hpclr: {worded(line)}\n")
    sys.stderr.flush()


class Progress:
    """Keeps the share done, the last step and the current activity in the file `status`, which a ticker shows."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self._share, self._where = enabled, "", ""
        self.status: int | None = None

    def say(self, line: str) -> None:
        if self._enabled:
            say(line)

    def update(self, share: float, step: Step) -> None:
        self._share = f"{percent(share):>4}  "
        self._where = (
            f"t = {step.t:.4g}, rank {step.rank}" if step.size else f"basis {step.rank}, error {step.error:.0e}"
        )
        self()

    def __call__(self) -> None:
        """Note the present state."""
        if self.status is None:
            return
        activities = list(dict.fromkeys(filter(None, profile.activities)))
        if self._where and activities[:1] == ["solving"]:
            activities[0] = self._where
        text = self._share + (", ".join(activities) or "working")
        with contextlib.suppress(OSError):  # a full disk must not end the run here
            os.pwrite(self.status, text.encode().ljust(ticker.STATUS_BYTES), 0)


@contextlib.contextmanager
def showing(enabled: bool, activity: str = "") -> Iterator[Progress]:
    """Show progress during the block. Blocks inside it share the display, and only the outermost ends at 100%."""
    with profile.doing(activity):
        if not enabled or profile.watchers:
            yield next((old for old in profile.watchers if enabled and isinstance(old, Progress)), Progress(False))
            return
        display, start, is_terminal = Progress(True), time.monotonic(), sys.stderr.isatty()
        with contextlib.ExitStack() as stack:
            if is_terminal:
                stack.callback(print, ticker.CLEAR, end="", file=sys.stderr, flush=True)
            with contextlib.suppress(OSError, RuntimeError):  # no temporary folder or no thread: go on without
                display.status = stack.enter_context(tempfile.TemporaryFile()).fileno()
                display()
                _start_ticker(display.status, stack)
            profile.watchers.append(display)
            stack.callback(profile.watchers.remove, display)
            yield display
        if (elapsed := time.monotonic() - start) > (ticker.FIRST_BAR if is_terminal else ticker.FIRST_LINE):
            say(f"100%  done, {elapsed:.0f} s")


def _start_ticker(status: int, stack: contextlib.ExitStack) -> None:
    """A process, or else a thread: a notebook's standard error is not one that a process could write to."""
    with contextlib.suppress(OSError, AttributeError):
        if sys.stderr.fileno() == 2 and sys.executable:
            # MPI libraries may not survive a fork. Signals to the whole job are not meant for the ticker.
            process = os.posix_spawn(
                sys.executable,
                [sys.executable, "-I", "-S", ticker.__file__, str(os.getpid())],
                os.environ,
                file_actions=[(os.POSIX_SPAWN_DUP2, status, 0)],
                setsigmask=(signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2),
            )
            stack.callback(_end, process)
            return
    is_over = threading.Event()
    thread = threading.Thread(target=ticker.tick, args=(status, sys.stderr, lambda: not is_over.wait(ticker.PAUSE)))
    thread.start()
    stack.callback(thread.join)
    stack.callback(is_over.set)


def _end(process: int) -> None:
    with contextlib.suppress(OSError):  # a program that ignores SIGCHLD has no child to wait for
        os.kill(process, signal.SIGKILL)
        os.waitpid(process, 0)
