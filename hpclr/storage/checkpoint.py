"""Checkpoints: when to write one, what it holds, and whether it belongs to this problem."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hpclr.equations.side import FindUnits, Matrices
from hpclr.equations.task import State, Task
from hpclr.errors import InputError
from hpclr.files import open_stored
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel import profile
from hpclr.parallel.team import Team
from hpclr.storage.fingerprint import fingerprint, first_difference
from hpclr.storage.hdf5 import Reader, Writer, identity, require_same_file, writing
from hpclr.storage.shared_file import check_all_can_write
from hpclr.units.find import Terms
from hpclr.units.units import Units

UNITS = "units/left", "units/right"

_signals: list[int] = []


@dataclass(frozen=True)
class Checkpoint:
    """Lets a long run save its state, so that it can continue after an interruption.

    Pass it as the `checkpoint` of `solve`, `lqr` or another function. The run saves its state at regular intervals. On
    SIGUSR1 or SIGTERM, it saves its state and raises `Interrupted`. See docs/cluster.md.

    Parameters
    ----------
    path : str or path
        The file that holds the state.
    every : float
        The seconds between two saves.
    resume : bool
        Continue from the file if it exists, on any number of ranks. If it does not exist, start from the beginning.
    overwrite : bool
        Start from the beginning even if the file exists. Without `resume` or `overwrite`, an existing file is an error.

    Examples
    --------
    With `resume`, the same script both starts the run and continues it.

    >>> checkpoint = hpclr.Checkpoint("state.h5", every=300, resume=True)
    >>> hpclr.lqr(0, 1, T=1, checkpoint=checkpoint).converged
    True
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    every: float = 600.0
    resume: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        if not self.every >= 0:
            raise InputError(f"the checkpoint interval is {self.every}, but must not be negative")


@contextlib.contextmanager
def catching_signals() -> Iterator[None]:
    """Note SIGUSR1 and SIGTERM instead of dying. The time loop acts on them between steps."""
    numbers = (signal.SIGUSR1, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda number, frame: _signals.append(number)) for number in numbers}
    try:
        yield
    finally:
        _signals.clear()
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def stored_method(checkpoint: Checkpoint | None, team: Team) -> str:
    """Collective. The name of the method in a checkpoint that is to be resumed, or nothing."""

    def read(path: str | os.PathLike[str]) -> str:
        if not os.path.exists(path):
            return ""
        with open_stored(path, "checkpoint") as file:
            return str(json.loads(file["problem"][()])["the method"]).split()[0].removeprefix("method=")

    return team.on_root(read, checkpoint.path) if checkpoint and checkpoint.resume else ""


def stored_units(checkpoint: Checkpoint | None, team: Team, find: FindUnits) -> FindUnits:
    """Collective. Replace `find` by a function that reads the checkpoint's units: the left side's, then the right's."""
    if not (checkpoint and checkpoint.resume and team.on_root(os.path.exists, checkpoint.path)):
        return find
    names = iter(UNITS)

    def read(matrices: Matrices, terms: Terms) -> Units:
        name, layout, factors = next(names), matrices.layout, None
        with profile.FILES, team.together(), open_stored(checkpoint.path, "checkpoint") as file:
            if name in file and file[name].shape == (layout.size, 2):
                factors = Block(layout, file[name][layout.start : layout.stop])
        # The fingerprint will refuse a file that belongs to another problem.
        is_usable = not (team.any(factors is None) or matrices.propagator)
        return Units.of(factors) if factors and is_usable else Units.plain(layout)

    return read


class Keeper:
    """Collective, as are all methods. Keeps the checkpoint of one solve."""

    def __init__(self, checkpoint: Checkpoint, task: Task, method: str) -> None:
        self._checkpoint, self._form, self._team = checkpoint, task.form, task.form.team
        self.path = os.fspath(checkpoint.path)
        self._exists = self._team.on_root(os.path.exists, self.path)
        if self._exists and not (checkpoint.resume or checkpoint.overwrite):
            raise InputError(
                f"the checkpoint {self.path} exists; pass --resume to continue it or --overwrite to start anew"
            )
        check_all_can_write(self._team, self.path, overwrite=True)
        self._task, self._method, self._fingerprint = task, method, fingerprint(task, method)
        self._last = time.monotonic()

    def poll(self) -> tuple[bool, bool]:
        """Whether a checkpoint is due, and whether any rank got a signal."""
        due, signalled = self._team.max([time.monotonic() - self._last >= self._checkpoint.every, bool(_signals)]) > 0
        return bool(due or signalled), bool(signalled)

    def save(self, state: State) -> None:
        with writing(self._team, self.path, "checkpoint", overwrite=True) as writer:
            writer.array("problem", json.dumps(self._fingerprint))
            writer.array("state", json.dumps(_outline(state, writer, "data")))
            for name, side in zip(UNITS, dict.fromkeys([self._form.left, self._form.right]), strict=False):
                if not side.units.is_plain:
                    writer.block(name, Block(side.layout, np.hstack([side.units.rows, side.units.columns])))
        self._last = time.monotonic()

    def load(self) -> State | None:
        if not (self._exists and self._checkpoint.resume):
            return None
        sides = self._form.left, self._form.right
        with profile.FILES, self._team.together(), open_stored(self.path, "checkpoint") as file:
            stored = json.loads(file["problem"][()])
            # The run that wrote it may have known a matrix only by its products, and we by its entries.
            probed = [name for name in "AB" if type(stored.get(name)) is not type(self._fingerprint.get(name))]
            current = fingerprint(self._task, self._method, probed) if probed else self._fingerprint
            if difference := first_difference(stored, current):
                raise InputError(f"the checkpoint {self.path} belongs to a different problem: {difference} differs")
            state = _filled(json.loads(file["state"][()]), file, Reader(lambda size, is_right: sides[is_right].layout))
            found = identity(file)
        require_same_file(self._team, self.path, found)
        return state


def _outline(value: Any, writer: Writer, name: str) -> Any:
    """Write the arrays in `value`, and return the rest as JSON data that names them."""
    if isinstance(value, dict):
        return {key: _outline(item, writer, f"{name}/{key}") for key, item in value.items()}
    if isinstance(value, list):
        return [_outline(item, writer, f"{name}/{index}") for index, item in enumerate(value)]
    writers: dict[type, Any] = {LowRank: writer.low_rank, Block: writer.block, np.ndarray: writer.array}
    for kind, write in writers.items():
        if isinstance(value, kind):
            write(name, value)
            return {"stored": kind.__name__, "at": name}
    return value.item() if isinstance(value, np.generic) else value


def _filled(outline: Any, file: Any, reader: Reader) -> Any:
    if isinstance(outline, list):
        return [_filled(item, file, reader) for item in outline]
    if not isinstance(outline, dict):
        return outline
    if "stored" not in outline:
        return {key: _filled(item, file, reader) for key, item in outline.items()}
    stored = file[outline["at"]]
    if outline["stored"] == "LowRank":
        return reader.low_rank(stored)
    return reader.block(stored) if outline["stored"] == "Block" else stored[()]
