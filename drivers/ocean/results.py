"""Files in the output folder appear whole, and replace nothing unless asked to."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import hpclr


class Folder:
    """For the first rank only. `names` are all the files that a driver may write."""

    def __init__(self, path: str, names: Sequence[str], overwrite: bool) -> None:
        self._path, self._names, self._overwrite = Path(path), names, overwrite

    def check(self) -> None:
        """Call this before the long computation."""
        for target in (self._path / name for name in self._names):
            if target.is_dir():
                raise hpclr.InputError(f"{target} is a folder")
            if os.path.lexists(target) and not self._overwrite:
                raise hpclr.InputError(f"{target} exists; use --overwrite to replace it")
        nearest = next(folder for folder in (self._path, *self._path.parents) if os.path.lexists(folder))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise hpclr.InputError(f"cannot write to {self._path}: {nearest} is not a writable folder")

    def publish(self, write: Callable[[Path], None]) -> None:
        """Let `write` fill a scratch folder, and move its files into place, in the order of `names`."""
        self._path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=self._path) as scratch:
            write(Path(scratch))
            self.check()
            for name in self._names:
                if (fresh := Path(scratch) / name).exists():
                    fresh.replace(self._path / name)
                else:  # an earlier run's picture would pass for this one's
                    (self._path / name).unlink(missing_ok=True)
