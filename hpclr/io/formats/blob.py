"""Bytes that can be opened again and again: a file, or a compressed stream inside one."""

from __future__ import annotations

import io
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import IO, Any

from hpclr.errors import InputError

CHUNK_BYTES = 1 << 22
KEPT_BYTES = 1 << 24  # a compressed stream up to this size is inflated only once

Opener = Callable[[], AbstractContextManager[Any]]


def damaged(label: str, cause: str) -> InputError:
    return InputError(f"{label}: {cause}; the file is cut off or damaged, so copy or save it again")


@contextmanager
def reading(label: str, *also: type[Exception]) -> Iterator[None]:
    """Turn a failure of the file system, a decompressor or, by `also`, a library into an InputError."""
    failures: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error, *also)
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{label}: too large for this rank's memory; check its size, or use more ranks") from None
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{label}: {error.strerror}; check the path and its permissions on every node") from None
    except failures as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise damaged(label, f"cannot be read ({cause})") from None


class Blob:
    """The content of a plain file."""

    def __init__(self, label: str) -> None:
        self.label = label

    @cached_property
    def size(self) -> int:
        with reading(self.label):
            return os.path.getsize(self.label)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with reading(self.label), open(self.label, "rb") as stream:
            yield stream

    def head(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def random_access(self) -> str | IO[bytes]:
        """A path or a stream for libraries that seek back and forth."""
        return self.label


class PackedBlob(Blob):
    """The content of a compressed stream. Only seeking forward is cheap."""

    def __init__(self, label: str, opener: Opener) -> None:
        super().__init__(label)
        self._opener = opener
        self._kept: bytes | None = None

    @cached_property
    def size(self) -> int:
        """Found by inflating to the end, which also tests the checksum that a partial read would never reach."""
        size, pieces = 0, []
        with self.open() as stream:
            while piece := stream.read(CHUNK_BYTES):
                size += len(piece)
                if size <= KEPT_BYTES:
                    pieces.append(piece)
        if size <= KEPT_BYTES:
            self._kept = b"".join(pieces)
        return size

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with reading(self.label), self._opener() if self._kept is None else io.BytesIO(self._kept) as stream:
            yield stream

    def random_access(self) -> IO[bytes]:
        with self.open() as stream:
            return io.BytesIO(stream.read())


def read_exactly(stream: IO[bytes], count: int, label: str) -> bytes:
    data = stream.read(count)
    if len(data) != count:
        raise damaged(label, "the data end too early")
    return data
