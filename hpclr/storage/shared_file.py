"""A new file that the ranks fill together, and that appears whole or not at all.

Each rank calls `pwrite`, which names the cause of a failure and involves no other rank. MPI-IO promises neither.
"""

from __future__ import annotations

import contextlib
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

import numpy as np

from hpclr.errors import InputError
from hpclr.files import move_into_place, partial_file, write_error
from hpclr.parallel import profile
from hpclr.parallel.mounts import Mount, can_write_together, mount_of
from hpclr.parallel.team import Team
from hpclr.solves.options import user_option

T = TypeVar("T")
Piece: TypeAlias = tuple[int, np.ndarray]  # an offset in the file, and the bytes that go there

WRITERS = ("auto", "serial")
PIECE_BYTES = 2**23  # about as much is copied, sent or written at once


class SharedFile:
    """A file that is written under the temporary `name` until `publish`. Methods are collective, and fail on all ranks.

    `stamp` is random text in the new file, by which a rank knows that it sees rank 0's file and not a namesake.
    """

    def __init__(self, team: Team, path: str, overwrite: bool, cleanup: contextlib.ExitStack) -> None:
        self._team, self._path, self._overwrite, self._cleanup = team, path, overwrite, cleanup
        self.name, self.stamp, writer = self.on_root(self._create)
        self.is_serial = team.size == 1 or writer == "serial" or not can_write_together(team.gather(self._mount()))

    def on_root(self, function: Callable[..., T], *arguments: object) -> T:
        def call() -> T:
            try:
                with profile.FILES:
                    return function(*arguments)
            except OSError as error:
                raise write_error(self._path, error) from error

        return self._team.on_root(call)

    def _create(self) -> tuple[str, str, str]:
        writer = user_option("", "hpclr_writer") or "auto"
        if writer not in WRITERS:
            raise InputError(f"-hpclr_writer is {writer!r}, but must be one of {', '.join(WRITERS)}")
        name, stamp = self._cleanup.enter_context(partial_file(self._path, self._overwrite)), secrets.token_hex(16)
        with open(name, "w") as stream:
            stream.write(stamp)
        return name, stamp, writer

    def _mount(self) -> Mount | None:
        with contextlib.suppress(OSError), open(self.name, "rb") as stream:
            if stream.read(len(self.stamp)) == self.stamp.encode():
                return mount_of(stream.fileno())
        return None

    def fill(self, pieces: Iterable[Piece]) -> None:
        """Write each rank's pieces. On return all of them are on the disk."""
        team, failure = self._team, None
        if self.is_serial and team.rank:
            _send(team, pieces)
        else:
            remaining = _received(team, pieces) if self.is_serial else iter(pieces)
            try:
                _write(self.name, remaining)
            except OSError as error:
                failure = error
                for _ in remaining if self.is_serial else ():  # the other ranks are still sending
                    pass
        # `together` would abort the job, if the others went on writing for longer than it waits.
        for rank, found in enumerate(team.gather(failure)):
            if found:
                self.on_root(self._cleanup.close)
                where = f" (on rank {rank}; with -hpclr_writer serial, only rank 0 writes)" if rank else ""
                raise InputError(f"{write_error(self._path, found)}{where}") from failure

    def publish(self) -> None:
        self.on_root(move_into_place, self.name, self._path, self._overwrite)


@contextlib.contextmanager
def shared_file(team: Team, path: str | os.PathLike[str], overwrite: bool) -> Iterator[SharedFile]:
    """Collective. Nothing is left of a file that the block does not publish."""
    with profile.FILES, team.together(), contextlib.ExitStack() as cleanup:
        yield SharedFile(team, os.fspath(path), overwrite, cleanup)


def check_all_can_write(team: Team, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Collective. Raise now what opening `path` would raise later."""
    with shared_file(team, path, overwrite) as file:
        file.fill([])


def _write(name: str, pieces: Iterable[Piece]) -> None:
    descriptor, has_written = os.open(name, os.O_WRONLY), False
    try:
        for offset, data in pieces:
            done, has_written = 0, True
            while done < data.size:
                done += os.pwrite(descriptor, data.data[done:], offset + done)
            profile.count("bytes_written", done)
        if has_written:
            os.fsync(descriptor)  # rank 0's does not reach another node's cache, and a full disk may show only now
    finally:
        os.close(descriptor)


def _send(team: Team, pieces: Iterable[Piece]) -> None:
    """Send pieces to rank 0 in batches, ending with an empty one. Each send blocks, or rank 0's memory would fill."""
    batch, size = [], 0
    for offset, data in pieces:
        batch.append((offset, data))
        size += data.size
        profile.count("bytes_sent", data.size)
        if size >= PIECE_BYTES:
            team.comm.ssend(batch, 0)
            batch, size = [], 0
    if batch:
        team.comm.ssend(batch, 0)
    team.comm.ssend([], 0)


def _received(team: Team, own: Iterable[Piece]) -> Iterator[Piece]:
    yield from own
    for rank in range(1, team.size):
        while batch := team.comm.recv(source=rank):
            yield from batch
