"""A rank's share of the memory and the cores, on a made-up node with 64 GiB and 8 cores."""

import os
import resource
from collections import Counter

import pytest

from hpclr.parallel import limits
from hpclr.parallel.team import WORLD

GIB = 2**30
VERSION_1, VERSION_2 = "5:memory:/job/task\n3:cpu,cpuacct:/job/task\n1:name=systemd:/other\n", "0::/job/task\n"


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Lays out the files, and returns the sharers of four ranks that have all in common."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_physical_memory", lambda: 64 * GIB)
    monkeypatch.setattr(limits, "allowed_cores", lambda: set(range(8)))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return Counter(dict.fromkeys(limits.shared_resources(), 4))

    limits._reserved.cache_clear()
    yield lay_out
    limits._reserved.cache_clear()


@pytest.mark.parametrize(
    "variables, gibibytes, cores",
    [
        ("", 16, 2),
        ("MEM_PER_NODE= MEM_PER_CPU= CPUS_ON_NODE= JOB_CPUS_PER_NODE=", 16, 2),
        ("MEM_PER_NODE=0", 16, 2),
        ("MEM_PER_NODE=8192", 2, 2),
        ("MEM_PER_CPU=1024 CPUS_ON_NODE=4", 1, 1),
        ("MEM_PER_CPU=1024 CPUS_ON_NODE=8 CPUS_PER_TASK=2 JOB_CPUS_PER_NODE=8,40", 2, 2),
        ("MEM_PER_CPU=1024 JOB_CPUS_PER_NODE=4(x20),12", 3, 2),
        ("MEM_PER_CPU=1024 CPUS_PER_TASK=3", 3, 2),
        ("MEM_PER_CPU=1024", 1, 2),
    ],
)
def test_slurm(node, variables, gibibytes, cores, monkeypatch):
    sharers = node({})
    for entry in variables.split():
        monkeypatch.setenv(*f"SLURM_{entry}".split("="))
    assert (limits.memory_share(sharers).size, limits.core_share(sharers)) == (gibibytes * GIB, cores)


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": VERSION_2,
            "job/memory.max": 8 * GIB,
            "job/task/memory.max": "max",
            "job/cpu.max": "350000 100000",
            "job/task/cpu.max": "max 100000",
        },
        {
            "cgroup": VERSION_1,
            "memory/job/memory.limit_in_bytes": 8 * GIB,
            "memory/job/task/memory.limit_in_bytes": 2**63 - 4096,
            "memory/other/memory.limit_in_bytes": 1,
            "cpu/cpu.cfs_quota_us": 175000,
            "cpu/cpu.cfs_period_us": 50000,
            "cpu/job/task/cpu.cfs_quota_us": -1,
            "cpu/job/task/cpu.cfs_period_us": 100000,
        },
    ],
    ids=["version 2", "version 1"],
)
def test_a_cgroup_is_divided_among_the_ranks_in_it(node, files):
    sharers = node(files)
    assert (limits.memory_share(sharers), limits.core_share(sharers)) == ((2 * GIB, "its cgroup"), 1)
    in_own_container = {limits.NODE: 4}
    assert (limits.memory_share(in_own_container).size, limits.core_share(in_own_container)) == (8 * GIB, 3)


@pytest.mark.parametrize(
    "ranks_a_core, cores", [([1] * 8, 8), ([4] * 8, 2), ([1, 1, 2, 2, 3, 3, 3, 9], 4), ([9] * 8, 1)]
)
def test_a_core_is_divided_among_the_ranks_bound_to_it(node, ranks_a_core, cores):
    assert limits.core_share({limits.NODE: 9, **dict(enumerate(ranks_a_core))}) == cores


@pytest.mark.parametrize(
    "kind, share", [(resource.RLIMIT_AS, (3 * GIB, "ulimit -v")), (resource.RLIMIT_DATA, (4 * GIB, "ulimit -d"))]
)
def test_a_ulimit_is_each_ranks_own_less_what_libraries_take(node, kind, share, monkeypatch):
    sharers = node({"status": f"VmSize:\t{3 * 2**20} kB\nRssAnon:\t{2**20} kB\nVmData:\t{2 * 2**20} kB"})
    monkeypatch.setattr(
        resource, "getrlimit", lambda asked: (5 * GIB if asked == kind else resource.RLIM_INFINITY,) * 2
    )
    assert limits.memory_share(sharers) == share


@pytest.mark.mpi
def test_the_ranks_of_this_node_are_counted():
    assert WORLD.sharers[limits.NODE] == WORLD.size
    for core, ranks in Counter(core for own in WORLD.gather(os.sched_getaffinity(0)) for core in own).items():
        assert WORLD.sharers[core] == ranks
