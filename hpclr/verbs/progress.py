"""Show progress on standard error: a bar on a terminal, sparse lines in a batch log."""

from __future__ import annotations

import sys
import time

from hpclr.methods.base import Step

BAR_WIDTH = 24


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._terminal = enabled, sys.stderr.isatty()
        self._start = time.monotonic()
        self._due = 0.5 if self._terminal else 5.0
        self._has_bar = False

    def say(self, line: str) -> None:
        if self._enabled:
            self.close()
            print(f"hpclr: {line}", file=sys.stderr, flush=True)

    def update(self, share: float, step: Step) -> None:
        elapsed = time.monotonic() - self._start
        if not self._enabled or elapsed < self._due:
            return
        where = f"t = {step.t:.4g}, rank {step.rank}" if step.size else f"basis {step.rank}, error {step.error:.0e}"
        text = f"{share:4.0%}  {where}, {elapsed:.0f} s"
        if self._terminal:
            bar = ("#" * int(BAR_WIDTH * share)).ljust(BAR_WIDTH, "-")
            print(f"\r[{bar}] {text}\x1b[K", end="", file=sys.stderr, flush=True)
            self._due, self._has_bar = elapsed + 0.2, True
        else:
            self.say(text)
            self._due = elapsed + min(max(5.0, elapsed / 2), 600.0)

    def close(self) -> None:
        if self._has_bar:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._has_bar = False
