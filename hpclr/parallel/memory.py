"""How much memory there is."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from hpclr.errors import InputError
from hpclr.parallel.team import Team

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
