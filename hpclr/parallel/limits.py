"""The memory and the cores that the machine, cgroups, Slurm and `ulimit` allow this process."""

from __future__ import annotations

import functools
import os
import re
import resource
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

from hpclr.errors import Error

CGROUPS, PROCESS = Path("/sys/fs/cgroup"), Path("/proc/self")
NODE = "node"
ULIMITS = {"ulimit -v": (resource.RLIMIT_AS, "VmSize"), "ulimit -d": (resource.RLIMIT_DATA, "VmData")}

Sharers: TypeAlias = Mapping[Hashable, int]  # for each of `shared_resources`, the ranks that have it


class Memory(NamedTuple):
    size: float  # in bytes
    limit: str  # what sets it, if not the hardware


def shared_resources() -> set[Hashable]:
    """Keys for what this process may share with other ranks: its node, its cores and its cgroups."""
    return {NODE, *allowed_cores(), *(_identity(group) for kind in ("cpu", "memory") for group in _cgroups(kind))}


def memory_share(sharers: Sharers) -> Memory:
    """The memory that this rank may use: the tightest limit, each divided by the number of ranks that share it."""
    ranks = sharers[NODE]
    shares = [Memory(_physical_memory() / ranks, "")]
    for group in _cgroups("memory"):
        if size := _numbers(group / "memory.max", group / "memory.limit_in_bytes"):
            shares.append(Memory(size[0] / sharers.get(_identity(group), 1), "its cgroup"))
    if megabytes := _count("SLURM_MEM_PER_NODE"):
        shares.append(Memory(megabytes * 2**20 / ranks, "Slurm's --mem"))
    if megabytes := _count("SLURM_MEM_PER_CPU"):
        cpus = _slurm_cpus() or ranks * (_count("SLURM_CPUS_PER_TASK") or 1)
        shares.append(Memory(megabytes * 2**20 * cpus / ranks, "Slurm's --mem-per-cpu"))
    shares += [Memory(max(most - _reserved(counted), 0), name) for name, most, counted in _ulimits()]
    return min(shares)


def require_room_to_start(size: float) -> None:
    """Raise an error if a `ulimit` leaves this process fewer than `size` more bytes."""
    for name, most, counted in _ulimits():
        if most - _in_use(counted) < size:
            raise Error(f"{name} allows {most / 1e6:,.0f} MB, which is too little to load PETSc and BLAS; raise it")


def core_share(sharers: Sharers) -> int:
    """How many threads this rank can run without taking cores from other ranks; at least one."""
    return max(int(core_fraction(sharers) + 1e-9), 1)


def core_fraction(sharers: Sharers) -> float:
    """The cores that fall to this rank. That is less than one if there are more ranks than cores."""
    shares = [sum(1 / sharers.get(core, 1) for core in allowed_cores())]
    for group in _cgroups("cpu"):
        quota = _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2:
            shares.append(quota[0] / quota[1] / sharers.get(_identity(group), 1))
    if cpus := _slurm_cpus():  # not every site binds tasks to their CPUs
        shares.append(cpus / sharers[NODE])
    return min(shares)


def has_ulimit() -> bool:
    return any(_ulimits())


def _physical_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _slurm_cpus() -> int:
    """The CPUs that Slurm grants on this node, or 0. Under `salloc` there is only a list, such as 72(x2),36."""
    listed = re.findall(r"(?:^|,)([0-9]+)", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return _count("SLURM_CPUS_ON_NODE") or max(map(int, listed), default=0)


def _count(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


def _ulimits() -> Iterator[tuple[str, int, str]]:
    """For each `ulimit` that is set: its name, its size in bytes, and the entry of /proc/self/status that it bounds."""
    for name, (kind, counted) in ULIMITS.items():
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield name, most, counted


def _in_use(entry: str) -> int:
    found = re.search(rf"{entry}:\s*(\d+) kB", _text(PROCESS / "status"))
    return 1024 * int(found[1]) if found else 0


@functools.cache
def _reserved(counted: str) -> int:
    """Address space that counts against a `ulimit` and holds no data: libraries, stacks and unused buffers."""
    return max(_in_use(counted) - _in_use("RssAnon"), 0)


def _cgroups(kind: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of its ancestors, for cgroups v1 and v2."""
    for kinds, path in re.findall(r"^\d+:([^:]*):/(.*)", _text(PROCESS / "cgroup"), re.MULTILINE):
        if not kinds or kind in kinds.split(","):
            top = CGROUPS / kind if kinds else CGROUPS
            yield from filter(os.path.isdir, (top / group for group in (Path(path), *Path(path).parents)))


def _identity(group: Path) -> Hashable:
    """A key for a cgroup. Its path would not do, as the groups of different containers have the same one."""
    status = group.stat()
    return status.st_dev, status.st_ino


def _numbers(*files: Path) -> list[int]:
    """The whole numbers in these files, without the "max" and the -1 that stand for no limit."""
    return [int(word) for file in files for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
