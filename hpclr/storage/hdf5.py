"""Distributed blocks in a plain HDF5 file. Rank 0 lays it out, and each rank writes and reads its own rows."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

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

if TYPE_CHECKING:
    import h5py


class Writer:
    """Collects a file's contents by reference. All ranks must add the same blocks; other data is taken from rank 0."""

    def __init__(self) -> None:
        self._attributes: dict[str, object] = {}
        self._arrays: dict[str, tuple[ArrayLike, Mapping[str, object]]] = {}
        self._tall: dict[str, Contiguous | Packed] = {}
        self._to_pack: dict[str, Block] = {}
        self._first_names: dict[int, str] = {}
        self._links: dict[str, str] = {}

    def attributes(self, values: Mapping[str, object]) -> None:
        self._attributes |= {key: value for key, value in values.items() if value is not None}

    def array(self, name: str, values: ArrayLike) -> None:
        self._arrays[name] = values, {}

    def block(self, name: str, block: Block) -> None:
        """Add a distributed block. Adding the same one under a second name makes a hard link."""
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

    def table(self, name: str, length: int, row: Callable[[int], Block]) -> None:
        """Each row is made only when it is written."""
        self._tall[name] = Contiguous((length, row(0).shape[0]), map(row, range(length)))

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
        """On rank 0: write all small data, reserve room for the tall datasets, and return their offsets."""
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


def identity(file: h5py.File) -> tuple[str, int]:
    """A key that is equal for a file and its copies: its random stamp, which older files lack, and its size."""
    return str(file.attrs.get("format_stamp")), file.id.get_filesize()


def require_same_file(team: Team, path: str | os.PathLike[str], found: tuple[str, int]) -> None:
    """Collective. Refuse if the ranks opened different files of one name, as they may on node-local disks."""
    if len(set(team.gather(found))) > 1:
        raise InputError(f"{path} is not the same file on all ranks; put it on a file system that they share")


class Reader:
    """Reads this rank's rows. Not collective. `layout_for(size, is_right)` distributes a left or a right factor."""

    def __init__(self, layout_for: Callable[[int, bool], Layout]) -> None:
        self._layout_for = layout_for
        self._read: dict[h5py.h5d.DatasetID, Block] = {}

    def block(self, dataset: h5py.Dataset, is_right: bool = False, orthonormal: bool = False) -> Block:
        if dataset.id not in self._read:
            layout = self._layout_for(dataset.shape[0], is_right)
            self._read[dataset.id] = Block(layout, dataset[layout.start : layout.stop], orthonormal=orthonormal)
        return self._read[dataset.id]

    def low_rank(self, group: h5py.Group) -> LowRank:
        """Stored states always have orthonormal factors."""
        U = self.block(group["U"], False, True)
        return LowRank(U, group["S"][()], self.block(group["V"], True, True) if "V" in group else None)


def read_curve(group: h5py.Group) -> Curve:
    """Read and check a stored curve. Call it within `open_stored`, which reports a KeyError as a damaged file."""
    curve = Curve(group["t"][()], group["coefficients"][()])
    rows = group["basis"].shape[1] if "basis" in group else 1
    is_whole = curve.coefficients.ndim == 4 and curve.coefficients.shape[::2] == (len(curve.edges) - 1, rows)
    if not (is_whole and (np.diff(curve.edges) > 0).all() and np.isfinite(curve.coefficients).all()):
        raise KeyError(f"the parts of {group.name[1:]} do not fit together")
    return curve


def plain(value: object) -> Any:
    """An attribute as a Python value."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
