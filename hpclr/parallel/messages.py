"""Messages of any size. MPI counts entries in 32 bits, and some of its transports count bytes so."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from hpclr.parallel import profile
from hpclr.parallel.runtime import MPI

T = TypeVar("T")

LARGEST_MESSAGE = 2**30  # bytes


def parts(array: np.ndarray) -> list[np.ndarray]:
    """Views of a contiguous array that each fit in one message."""
    if array.nbytes <= LARGEST_MESSAGE:
        return [array]
    assert array.flags.c_contiguous  # or the parts would be those of a copy
    flat, step = array.reshape(-1), LARGEST_MESSAGE // array.itemsize
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def exchange(
    comm: MPI.Comm, sends: Iterable[tuple[int, np.ndarray]], receives: Iterable[tuple[int, np.ndarray]]
) -> None:
    """Send contiguous arrays to the given ranks, and fill others from them. MPI keeps the parts in order."""
    requests = [comm.Irecv(part, rank) for rank, array in receives for part in parts(array)]
    for rank, array in sends:
        requests += [comm.Isend(part, rank) for part in parts(array)]
        profile.count("bytes_sent", array.nbytes if rank != comm.rank else 0)
    MPI.Request.Waitall(requests)


def broadcast(comm: MPI.Comm, value: T) -> T:
    """Collective. A copy of rank 0's value."""
    own = _pickled(value if comm.rank == 0 else None)
    size = np.array([own.size], dtype=np.int64)
    comm.Bcast(size)
    data = own if comm.rank == 0 else np.empty(size[0], dtype=np.uint8)
    for part in parts(data):
        comm.Bcast(part)
    return MPI.pickle.loads(data.data)


def gather(comm: MPI.Comm, value: T) -> list[T]:
    """Collective. A copy of every rank's value."""
    own, sizes = _pickled(value), np.empty(comm.size, dtype=np.int64)
    comm.Allgather(np.array([own.size], dtype=np.int64), sizes)
    counts = sizes.tolist()
    data = np.empty(sum(counts), dtype=np.uint8)
    places = [data[stop - count : stop] for count, stop in zip(counts, sizes.cumsum().tolist(), strict=True)]
    if data.size <= LARGEST_MESSAGE:
        comm.Allgatherv(own, (data, counts))
    else:
        places[comm.rank][:] = own
        for rank, place in enumerate(places):
            for part in parts(place):
                comm.Bcast(part, rank)
    profile.count("bytes_sent", own.size * (comm.size - 1))
    return [MPI.pickle.loads(place.data) for place in places]


def collect(comm: MPI.Comm, value: T) -> list[T]:
    """Collective. On rank 0, every rank's value. The others get an empty list."""
    own = _pickled(value if comm.rank else None)
    places = [np.empty(size, dtype=np.uint8) for size in (comm.gather(own.size) or [])[1:]]
    exchange(comm, [(0, own)] * bool(comm.rank), enumerate(places, 1))
    return [] if comm.rank else [value, *(MPI.pickle.loads(place.data) for place in places)]


def _pickled(value: object) -> np.ndarray:
    return np.frombuffer(MPI.pickle.dumps(value), dtype=np.uint8)
