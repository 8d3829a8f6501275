"""Show the latest status now and then. This runs as a script in a process of its own, so it imports no hpclr.

A thread would not do: PETSc and SciPy's LAPACK hold Python's lock for a whole factorisation.
"""

from __future__ import annotations

import contextlib
import os
import sys
import time
from collections.abc import Callable
from typing import IO

STATUS_BYTES, BAR_WIDTH, CLEAR = 256, 24, "\r\x1b[K"
PAUSE, FIRST_BAR, FIRST_LINE, LONGEST_SILENCE = 0.2, 0.5, 5.0, 600.0  # seconds


def tick(status: int, stream: IO[str], goes_on: Callable[[], bool]) -> None:
    """`status` is an open file with a line of text, which may begin with a percentage. `goes_on` also waits."""
    start, is_terminal = time.monotonic(), stream.isatty()
    due = FIRST_BAR if is_terminal else FIRST_LINE
    while goes_on():
        if (elapsed := time.monotonic() - start) < due:
            continue
        text = f"{os.pread(status, STATUS_BYTES, 0).decode(errors='ignore').rstrip()}, {elapsed:.0f} s"
        if is_terminal:
            if (percent := text.partition("%")[0].strip()).isdigit():
                text = f"[{'#' * (BAR_WIDTH * int(percent) // 100):-<{BAR_WIDTH}}] {text}"
            stream.write(f"\r{text[: _columns(stream) - 1]}\x1b[K")  # a line that wraps could not be redrawn
        else:
            stream.write(f"hpclr: {text}\n")
            due = elapsed + min(max(FIRST_LINE, elapsed / 2), LONGEST_SILENCE)
        stream.flush()


def _columns(stream: IO[str]) -> int:
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except OSError:
        return 80


def _parent_lives() -> bool:
    time.sleep(PAUSE)
    return os.getppid() == int(sys.argv[1])


if __name__ == "__main__":
    with contextlib.suppress(OSError):  # the reader has gone
        tick(0, sys.stderr, _parent_lives)
