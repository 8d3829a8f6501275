"""Distributed blocks in a plain HDF5 file. Rank 0 lays it out, and each rank writes and reads its own rows."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpclr.errors import InputError
from hpclr.files import FORMAT_VERSION
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Team
from hpclr.small.curve import Curve
from hpclr.storage.shared_file import shared_file
from hpclr.storage.skeleton import PACKED, new_skeleton
from hpclr.storage.tall_datasets import Contiguous, Packed


class Writer:
    """Notes what a file is to hold, without a copy. All ranks give the same blocks; of the rest, rank 0's counts."""

    def __init__(self) -> None:
        self._attributes: dict[str, Any] = {}
        self._arrays: dict[str, tuple[Any, dict[str, Any]]] = {}
        self._tall: dict[str, Any] = {}
        self._to_pack: dict[str, Block] = {}
        self._first_names: dict[int, str] = {}
        self._links: dict[str, str] = {}

    def attributes(self, values: dict[str, Any]) -> None:
        self._attributes |= {key: value for key, value in values.items() if value is not None}

    def array(self, name: str, values: Any) -> None:
        self._arrays[name] = values, {}

    def block(self, name: str, block: Block) -> None:
        """A block that is written again becomes a hard link."""
        self._tall[name] = Contiguous(block.shape, [block])
        if (first := self._first_names.setdefault(id(block), name)) != name:
            self._links[name] = first

    def packed_block(self, name: str, block: Block) -> None:
        if all(block.shape):
            self._to_pack[name] = block
        else:
            self.block(name, block)

    def stack(self, name: str, blocks: list[Block], transposed: bool) -> None:
        self._tall[name] = Contiguous((len(blocks), *blocks[0].shape[:: -1 if transposed else 1]), blocks, transposed)

    def curve(self, name: str, curve: Curve) -> None:
        self.array(f"{name}/t", curve.edges)
        self._arrays[f"{name}/coefficients"] = curve.coefficients, PACKED if curve.coefficients.size else {}

    def low_rank(self, name: str, X: LowRank) -> None:
        self.block(f"{name}/U", X.U)
        self.array(f"{name}/S", X.S)
        if not X.symmetric:
            self.block(f"{name}/V", X.V)

    def save(self, team: Team, path: str | os.PathLike[str], overwrite: bool) -> None:
        """Collective."""
        with shared_file(team, path, overwrite) as file:
            self._tall |= {name: Packed(block) for name, block in self._to_pack.items()}
            self.attributes({"format_stamp": file.stamp})
            places = file.on_root(self._lay_out, file.name)
            file.fill(piece for name, place in places.items() for piece in self._tall[name].pieces(place))
            file.publish()

    def _lay_out(self, path: str) -> dict[str, Any]:
        """Write all that is small, and give the place of each tall dataset."""
        with new_skeleton(path) as skeleton:
            skeleton.file.attrs.update(self._attributes)
            for name, (values, options) in self._arrays.items():
                skeleton.file.create_dataset(name, data=values, **options)
            places = {
                name: tall.reserve(skeleton, name) for name, tall in self._tall.items() if name not in self._links
            }
            for name, first in self._links.items():
                skeleton.file[name] = skeleton.file[first]
        return places


@contextlib.contextmanager
def writing(team: Team, path: str | os.PathLike[str], kind: str, overwrite: bool) -> Iterator[Writer]:
    """Collective. The file is written when the block ends, and appears whole."""
    writer = Writer()
    writer.attributes({"format": f"hpclr {kind}", "format_version": FORMAT_VERSION})
    with profile.FILES, team.together():
        yield writer
    writer.save(team, path, overwrite)


def identity(file: Any) -> tuple[str, int]:
    """The same for a file and its copies. Older files have no stamp."""
    return str(file.attrs.get("format_stamp")), file.id.get_filesize()


def require_same_file(team: Team, path: str | os.PathLike[str], found: tuple[str, int]) -> None:
    """Collective. The disks of two nodes may hold different files of one name, whose rows must not be mixed."""
    if len(set(team.gather(found))) > 1:
        raise InputError(f"{path} is not the same file on all ranks; put it on a file system that they share")


class Reader:
    """Not collective. `layout_for(size, is_right)` says how the rows of a left or a right factor are distributed."""

    def __init__(self, layout_for: Callable[[int, bool], Layout]) -> None:
        self._layout_for = layout_for
        self._read: dict[Any, Block] = {}

    def block(self, dataset: Any, is_right: bool = False, orthonormal: bool = False) -> Block:
        if dataset.id not in self._read:
            layout = self._layout_for(dataset.shape[0], is_right)
            self._read[dataset.id] = Block(layout, dataset[layout.start : layout.stop], orthonormal=orthonormal)
        return self._read[dataset.id]

    def low_rank(self, group: Any) -> LowRank:
        """Stored states always have orthonormal factors."""
        U = self.block(group["U"], False, True)
        return LowRank(U, group["S"][()], self.block(group["V"], True, True) if "V" in group else None)


def read_curve(group: Any) -> Curve:
    """Within `open_stored`, which calls a file damaged on a KeyError."""
    curve = Curve(group["t"][()], group["coefficients"][()])
    rows = group["basis"].shape[1] if "basis" in group else 1
    is_whole = curve.coefficients.ndim == 4 and curve.coefficients.shape[::2] == (len(curve.edges) - 1, rows)
    if not (is_whole and (np.diff(curve.edges) > 0).all() and np.isfinite(curve.coefficients).all()):
        raise KeyError(f"the parts of {group.name[1:]} do not fit together")
    return curve


def plain(value: Any) -> Any:
    """An attribute as a Python value."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
