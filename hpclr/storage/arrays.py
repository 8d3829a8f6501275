"""Named arrays in a .mat, .npz or HDF5 file, with a mark that says what they are. Only HDF5 holds tall blocks too."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from hpclr.errors import InputError
from hpclr.files import FORMAT_VERSION, atomic_write, open_hdf5, open_stored
from hpclr.linalg.block import Block
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.parallel.team import Team
from hpclr.storage.hdf5 import Reader, writing
from hpclr.storage.shared_file import check_all_can_write

MARK = "hpclr_format"  # "KIND, version N"
ENDINGS = (".mat", ".npz", ".h5", ".hdf5")
NOT_READ = ("tall", "mean", "variance")  # as small arrays; the last two are for other programs
Path = str | os.PathLike[str]


def ending(path: Path, allowed: tuple[str, ...] = ENDINGS) -> str:
    if (found := os.path.splitext(path)[1].lower()) not in allowed:
        raise InputError(f"cannot write {path}: the name must end in {', '.join(allowed[:-1])} or {allowed[-1]}")
    return found


class Rows(NamedTuple):
    """A table whose rows are too many to be held at once. Each is a block of one column, made without messages."""

    length: int
    at: Callable[[int], Block]


def write_arrays(
    team: Team,
    path: Path,
    kind: str,
    arrays: Mapping[str, Any],
    blocks: Mapping[str, Block],
    overwrite: bool,
    tables: Mapping[str, Rows] | None = None,
) -> None:
    """Collective. A .mat or .npz file gets the `blocks` only beside `tables`, and both are gathered for it."""

    def write_whole(is_matlab: bool) -> None:
        marked = {**arrays, MARK: f"{kind}, version {FORMAT_VERSION}"}
        with atomic_write(path, overwrite) as partial, open(partial, "wb") as stream:
            scipy.io.savemat(stream, marked, oned_as="column") if is_matlab else np.savez(stream, **marked)

    if ending(path) in (".mat", ".npz"):
        if tables:
            size = sum(rows.length * rows.at(0).shape[0] for rows in tables.values())
            require_memory_on_each_rank(team, 16.0 * size, "this file, unlike an .h5 file,")
            whole = {
                name: np.hstack([rows.at(k).gather() for k in range(rows.length)]).T for name, rows in tables.items()
            }
            arrays = {**arrays, **whole, **{name: block.gather() for name, block in blocks.items()}}
        team.on_root(write_whole, ending(path) == ".mat")
        return
    check_all_can_write(team, path, overwrite)
    with writing(team, path, kind, overwrite) as writer:
        for name, values in arrays.items():
            writer.array(name, values)
        for name, block in blocks.items():
            writer.block(f"tall/{name}", block)
        for name, rows in (tables or {}).items():
            writer.table(name, *rows)


def stored_kind(path: Path) -> str:
    """Not collective. What an hpclr file holds, such as "result" or "controller". Any other file gives ""."""
    try:
        with open(path, "rb") as stream:
            head = stream.read(6)
        if head.startswith(b"\x89HDF"):
            with open_hdf5(path) as file:
                found = str(file.attrs.get("format", ""))
            return found.removeprefix("hpclr ") if found.startswith("hpclr ") else ""
        mark = _whole(path, [MARK]).get(MARK) if head == b"MATLAB" or head.startswith(b"PK") else None
    except Exception:  # whoever reads it for what it is will say what is wrong with it
        return ""
    return "" if mark is None else _text(mark).partition(",")[0]


def _whole(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    if not zipfile.is_zipfile(path):
        return scipy.io.loadmat(os.fspath(path), appendmat=False, variable_names=names)
    with np.load(path) as stored:
        return {name: stored[name] for name in stored.files if names is None or name in names}


def read_whole(path: Path) -> dict[str, Any]:
    """Not collective. All arrays of a small .mat or .npz file."""
    try:
        return _whole(path)
    except Exception as error:
        raise InputError(f"cannot read {path} as a .mat (version 7) or .npz file: {error}") from error


def _text(stored: Any) -> str:
    return stored.decode() if isinstance(stored, bytes) else str(np.ravel(stored)[0])


def read_arrays(team: Team, path: Path, kind: str) -> dict[str, Any]:
    """Collective. All that `write_arrays` wrote. `settings` is a dictionary again."""
    with team.together(), open(path, "rb") as stream:
        if stream.read(4) == b"\x89HDF":
            reader = Reader(lambda size, is_right: Layout.even(size, team))
            with open_stored(path, kind) as file:
                arrays = {name: file[name][()] for name in file if name not in NOT_READ}
                arrays |= {name: reader.block(dataset) for name, dataset in file.get("tall", {}).items()}
        elif int(_text((arrays := _whole(path))[MARK]).split()[-1]) > FORMAT_VERSION:
            raise InputError(f"{path} has a newer format; upgrade hpclr to read it")
        return arrays | {"settings": json.loads(_text(arrays["settings"]))}
