"""Which bytes of a dataset are this rank's. Rank 0 calls `reserve`, and all ranks call `pieces` with its answer."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hpclr.linalg.block import Block, width
from hpclr.parallel.layout import Layout, move_rows
from hpclr.storage import shared_file
from hpclr.storage.shared_file import Piece
from hpclr.storage.skeleton import NUMBER, Skeleton

# Rows of a chunk. Lower ones pack badly, and a reader unpacks a whole chunk for any of its rows.
LOWEST_CHUNK, HIGHEST_CHUNK = 2**9, 2**14


class Contiguous:
    """An uncompressed dataset: blocks of one shape, one after the other, each as it is or `transposed`."""

    def __init__(self, shape: tuple[int, ...], blocks: Iterable[Block], transposed: bool = False) -> None:
        self._shape, self._blocks, self._transposed = shape, blocks, transposed
        known = blocks if isinstance(blocks, Sequence) else []
        if any(block.shape != known[0].shape or len(block.local) != block.layout.local_size for block in known):
            raise ValueError("a block does not fit its place in the file")

    def reserve(self, skeleton: Skeleton, name: str) -> int:
        return skeleton.reserve(name, self._shape)

    def pieces(self, offset: int) -> Iterator[Piece]:
        for block in self._blocks:
            # A transposed block lies in the file as its columns would, if each were a block.
            for rows in block.local.T[:, :, None] if self._transposed else [block.local]:
                row_bytes = rows.shape[1] * NUMBER.itemsize
                height = max(shared_file.PIECE_BYTES // max(row_bytes, 1), 1)
                for first in range(0, len(rows) if row_bytes else 0, height):
                    yield offset + (block.layout.start + first) * row_bytes, _bytes(rows[first : first + height])
                offset += block.layout.size * row_bytes


class Packed:
    """A compressed dataset for a block that is not empty, in chunks of one column. Making it is collective.

    HDF5's chunks all have the same height, so each band of rows is moved to the rank that owns its middle row.
    """

    def __init__(self, block: Block) -> None:
        layout, team = block.layout, block.layout.team
        self._shape, self._height = block.shape, _chunk_height(layout)
        edges = np.append(np.arange(0, layout.size, self._height), layout.size)
        first_bands = np.searchsorted((edges[:-1] + edges[1:]) // 2, layout.offsets)
        self._bands = slice(*first_bands[team.rank : team.rank + 2])
        rows = move_rows(team, block.local, layout.ranges, Layout(team, edges[first_bands]).ranges)
        self._chunks = []
        for first in range(0, len(rows), self._height):
            band = np.zeros((width(block), self._height))  # the last one is stored at full height, too
            band[:, : len(rows) - first] = rows[first : first + self._height].T
            self._chunks += [_packed(column) for column in band]
        sizes = np.array([chunk.size for chunk in self._chunks], dtype=np.int64)
        self._sizes = np.concatenate(team.gather(sizes)).reshape(-1, width(block))

    def reserve(self, skeleton: Skeleton, name: str) -> np.ndarray:
        return skeleton.reserve_packed(name, self._shape, self._height, self._sizes)

    def pieces(self, offsets: np.ndarray) -> Iterator[Piece]:
        return zip(offsets[self._bands].ravel().tolist(), self._chunks, strict=True)


def _chunk_height(layout: Layout) -> int:
    """A height that nearly divides each rank's share of the rows, so that few rows have to move."""
    bands = layout.team.size * -(-layout.size // (layout.team.size * HIGHEST_CHUNK))
    return min(max(-(-layout.size // bands), LOWEST_CHUNK), layout.size)


def _bytes(values: np.ndarray) -> np.ndarray:
    return values.astype(NUMBER, order="C", casting="same_kind", copy=False).reshape(-1).view(np.uint8)


def _packed(column: np.ndarray) -> np.ndarray:
    """Compress a column as HDF5's shuffle and gzip filters do: all first bytes, all second bytes and so on, by zlib.

    Each plane of bytes holds zeros, noise or exponents, so run-length coding, plane by plane, is faster and smaller.
    """
    stream, packed = zlib.compressobj(1, strategy=zlib.Z_RLE), []
    for plane in np.ascontiguousarray(_bytes(column).reshape(-1, NUMBER.itemsize).T):
        packed += [stream.compress(plane), stream.flush(zlib.Z_BLOCK)]
    return np.frombuffer(b"".join([*packed, stream.flush()]), dtype=np.uint8)
