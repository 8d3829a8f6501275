"""Time by phase and counts of operations, for `--json` and for PETSc's `-log_view`."""

from __future__ import annotations

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from hpclr.parallel.runtime import PETSc

COUNTED = ("products", "solves", "factorisations", "reductions", "halo_exchanges", "bytes_sent", "bytes_written")

_counts: Counter[str] = Counter()
_seconds: defaultdict[str, float] = defaultdict(float)
_running: list[str] = []
_since = _check_seconds = 0.0


def _charge() -> None:
    global _since
    now = time.perf_counter()
    if _running:
        _seconds[_running[-1]] += now - _since
    _since = now


def count(name: str, amount: int) -> None:
    _counts[name] += amount


class Phase:
    """A `with` block whose time, less that of the phases inside it, is charged to `name`."""

    def __init__(self, name: str, counts: str | None = None) -> None:
        self._name, self._counted = name, counts
        self._event = PETSc.Log.Event("hp" + name.title().replace("_", ""))

    def __enter__(self) -> None:
        _charge()
        _running.append(self._name)
        if self._counted:
            _counts[self._counted] += 1
        self._event.begin()

    def __exit__(self, *exception: object) -> None:
        self._event.end()
        _charge()
        _running.pop()


PRODUCT = Phase("product", "products")
SOLVE = Phase("solve", "solves")
FACTORISE = Phase("factorise", "factorisations")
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
