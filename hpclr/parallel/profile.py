"""Time by phase and counts of operations, for `--json` and for PETSc's `-log_view`."""

from __future__ import annotations

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from hpclr.parallel.runtime import PETSc

COUNTED = ("products", "solves", "factorisations", "reductions", "halo_exchanges", "bytes_sent", "bytes_written")

_counts: Counter[str] = Counter()
_seconds: defaultdict[str, float] = defaultdict(float)
_running: list[str] = []
_since = _check_seconds = 0.0
activities: list[str] = []  # what this rank is doing, in words for the user; the outermost first
watchers: list[Callable[[], None]] = []  # called when that changes


def _charge() -> None:
    global _since
    now = time.perf_counter()
    if _running:
        _seconds[_running[-1]] += now - _since
    _since = now


def count(name: str, amount: int) -> None:
    _counts[name] += amount


@contextlib.contextmanager
def doing(activity: str) -> Iterator[None]:
    """Name the block in the progress display."""
    _announce([*activities, activity])
    try:
        yield
    finally:
        _announce(activities[:-1])


def _announce(current: list[str]) -> None:
    activities[:] = current
    for watcher in watchers:
        watcher()


class Phase:
    """A `with` block whose time, less that of the phases inside it, is charged to `name`."""

    def __init__(self, name: str, counts: str | None = None, activity: str = "") -> None:
        self._name, self._counted, self._activity = name, counts, activity
        self._event = PETSc.Log.Event("hp" + name.title().replace("_", ""))

    def __enter__(self) -> None:
        _charge()
        _running.append(self._name)
        if self._counted:
            _counts[self._counted] += 1
        if self._activity:
            _announce([*activities, self._activity])
        self._event.begin()

    def __exit__(self, *exception: object) -> None:
        self._event.end()
        _charge()
        _running.pop()
        if self._activity:
            _announce(activities[:-1])


PRODUCT = Phase("product", "products")
SOLVE = Phase("solve", "solves")
FACTORISE = Phase("factorise", "factorisations", "factorising")
REDUCE = Phase("reduce", "reductions")
HALO = Phase("halo", "halo_exchanges")
MOVE = Phase("move_rows")
BLAS = Phase("tall_blas")
QR = Phase("tall_qr")
SMALL = Phase("small_dense")
FILES = Phase("files")
OTHER = Phase("other")


@contextlib.contextmanager
def checking() -> Iterator[None]:
    """Time the verification of a finished result. That time is also counted in the phases."""
    global _check_seconds
    start = time.perf_counter()
    try:
        with doing("checking"):
            yield
    finally:
        _check_seconds += time.perf_counter() - start


class Stopwatch:
    """Measures this rank's time by phase, and its operation counts, from the moment it is made."""

    def __init__(self) -> None:
        _charge()
        self._counts, self._seconds, self._start = _counts.copy(), _seconds.copy(), _since
        self._check_seconds = _check_seconds

    def read(self) -> dict[str, Any]:
        _charge()
        phases = {name: total - self._seconds[name] for name, total in sorted(_seconds.items())}
        return {
            "seconds": _since - self._start,
            "check_seconds": _check_seconds - self._check_seconds,
            "phases": {name: seconds for name, seconds in phases.items() if seconds},
            "counts": {name: _counts[name] - self._counts[name] for name in COUNTED},
        }
