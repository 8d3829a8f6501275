"""How much memory there is, and how much a sparse factorisation would take."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block, scramble
from hpclr.linalg.sparse import SparseMatrix
from hpclr.linalg.team import Team

CGROUPS = Path("/sys/fs/cgroup")


def _node_memory() -> int:
    """The node's memory, or the job's share under a cgroup or Slurm."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (CGROUPS / folder / "memory.max", CGROUPS / "memory" / folder / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(file.read_text()))
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    if megabytes.isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    return min(limits)


def memory_per_rank(team: Team) -> float:
    """Collective. In bytes, on the rank that has least."""
    return -team.max(-_node_memory() / team.ranks_on_node)


def require_memory(team: Team, total_bytes: float, what: str) -> None:
    """Collective. Refuse `what` if `total_bytes`, spread evenly over the ranks, cannot fit."""
    if total_bytes < 1e8:
        return
    available = memory_per_rank(team) * team.size
    if total_bytes > available:
        raise InputError(
            f"{what} needs at least {total_bytes / 1e9:,.1f} GB, but this job has {available / 1e9:,.1f} GB; "
            "use more nodes or a smaller problem"
        )


def estimated_fill(matrix: SparseMatrix) -> float:
    """Collective. Roughly how many entries a Cholesky factor has after nested dissection.

    Balls in the matrix's graph grow like radius^dimension, and the largest separator is a cut through the ball
    that covers it all. On 2-D and 3-D grids this is right within a factor of two.
    """
    layout, size, radius = matrix.layout, matrix.layout.size, 12
    sparse_part = 2.5 * size * np.log2(size + 1)
    if size < 20_000:
        return sparse_part
    graph = SparseMatrix(layout, matrix.rows != 0)
    centres = (scramble(np.arange(4, dtype=np.uint64)) % np.uint64(size)).astype(np.int64)
    reached = Block(layout, (np.arange(layout.start, layout.stop)[:, None] == centres).astype(float))
    volumes = []
    for _ in range(2):
        for _ in range(radius // 2):
            reached = graph @ reached
        volumes.append(max(layout.team.sum(np.count_nonzero(reached.local)) / len(centres), 1))
    dimension = max(np.log(volumes[1] / volumes[0]) / np.log((radius + 0.5) / (radius / 2 + 0.5)), 1)
    separator = dimension * size / (2 * radius * (size / volumes[1]) ** (1 / dimension))
    return float(sparse_part + min(3 * separator**2, size**2 / 2))
