"""Whether ranks may write different bytes of one file at the same time."""

from __future__ import annotations

import contextlib
import os
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

# These keep the writes of different nodes apart, even within a page. NFS does not: a client may send back a whole
# page, with stale bytes where another has written.
COHERENT = ("lustre", "gpfs", "beegfs", "ceph", "panfs")


class Mount(NamedTuple):
    """The file system through which a rank sees a file. Ranks with equal mounts share one page cache."""

    kernel: str
    device: int
    kind: str


def mount_of(descriptor: int) -> Mount:
    """The mount of an open file. Its `kind`, the type of the file system, is known on Linux only."""
    kernel, kind = socket.gethostname(), ""
    with contextlib.suppress(OSError, IndexError, StopIteration):
        kernel += Path("/proc/sys/kernel/random/boot_id").read_text()  # host names need not be unique
        number = Path(f"/proc/self/fdinfo/{descriptor}").read_text().split("mnt_id:")[1].split()[0]
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
        kind = next(line for line in mounts if line.startswith(f"{number} ")).split(" - ")[1].split()[0]
    return Mount(kernel, os.fstat(descriptor).st_dev, kind)


def can_write_together(mounts: Sequence[Mount | None]) -> bool:
    """True if ranks with these mounts can safely write one file at once. None is a rank that cannot see the file."""
    return all(mount and mount.kind in COHERENT for mount in mounts) or (None not in mounts and len(set(mounts)) == 1)
