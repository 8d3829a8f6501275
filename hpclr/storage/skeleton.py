"""Lay out an HDF5 file with serial HDF5, leaving holes for the tall datasets, which the ranks then fill in."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpclr.parallel import profile

if TYPE_CHECKING:
    import h5py
    from _typeshed import ReadableBuffer

NUMBER = np.dtype("<f8")
PACKED = {"shuffle": True, "compression": "gzip", "compression_opts": 1}  # every reader has these


class _Stream(io.FileIO):
    """The file under HDF5. It delays write errors, after which HDF5 can crash, and skips `blank`, noting its offset."""

    error: OSError | None = None
    blank = np.empty(0, dtype=np.uint8)
    blank_offset: int | None = None

    def write(self, data: ReadableBuffer) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        if size == self.blank.size and np.may_share_memory(np.asarray(rest), self.blank):
            self.blank_offset = self.seek(size, io.SEEK_CUR) - size
            return size
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        profile.count("bytes_written", size - len(rest))
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


class Skeleton:
    """Reserves room for tall datasets. Write small data directly to `file`."""

    def __init__(self, file: h5py.File, stream: _Stream) -> None:
        self.file, self._stream = file, stream

    def reserve(self, name: str, shape: tuple[int, ...]) -> int:
        """Reserve a contiguous dataset, and return its offset in the file."""
        from h5py import h5d, h5p

        creation = h5p.create(h5p.DATASET_CREATE)
        creation.set_alloc_time(h5d.ALLOC_TIME_EARLY)
        creation.set_fill_time(h5d.FILL_TIME_NEVER)
        dataset = self.file.create_dataset(name, shape, NUMBER, dcpl=creation)
        return int(dataset.id.get_offset()) if all(shape) else 0

    def reserve_packed(self, name: str, shape: tuple[int, int], height: int, sizes: np.ndarray) -> np.ndarray:
        """Reserve a compressed dataset; return its chunks' offsets. Chunk i of column j takes `sizes[i, j]` bytes."""
        dataset = self.file.create_dataset(name, shape, NUMBER, chunks=(height, 1), **PACKED).id
        stream, offsets = self._stream, np.empty_like(sizes)
        for (band, column), size in np.ndenumerate(sizes):
            # HDF5 makes room for a packed chunk only when it is given one, and then takes long to tell where.
            corner = band * height, column
            stream.blank, stream.blank_offset = np.zeros(size, dtype=np.uint8), None
            dataset.write_direct_chunk(corner, stream.blank)
            offsets[band, column] = stream.blank_offset or dataset.get_chunk_info_by_coord(corner).byte_offset
        return offsets


@contextlib.contextmanager
def new_skeleton(name: str) -> Iterator[Skeleton]:
    """Create the file. Fill its holes only after the `with` block, when HDF5 has closed it."""
    import h5py

    with _Stream(name, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield Skeleton(file, stream)
        finally:
            if stream.error:
                raise stream.error
