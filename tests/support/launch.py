"""Run the command line or a script in processes of their own."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

# A copy of os.environ leaves out what MPI's start-up in this process has set, which would confuse a child's.
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def command(*words, ranks=1):
    return [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, words)]


def python(*words, ranks=1, status=0, timeout=300, env=None, **options):
    result = subprocess.run(
        command(*words, ranks=ranks),
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert status is None or result.returncode == status, result.stdout + result.stderr
    return result


def cli(*words, **options):
    return python("-m", "hpclr", *words, **options)


def start(*words, ranks=1, **options):
    """The command line, left running."""
    defaults = {"env": ENVIRONMENT, "stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command("-m", "hpclr", *words, ranks=ranks), text=True, **defaults | options)


def rank_ids(process):
    """The process ids of the ranks of a running `start`."""
    if process.args[0] != "mpirun":
        return [process.pid]
    children = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == process.pid:
                children.append(int(stat.parent.name))
    return children


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value
