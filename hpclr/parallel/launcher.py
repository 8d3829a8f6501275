"""Notice a launcher that has started several processes, of which MPI sees only one."""

from __future__ import annotations

import os
import warnings

from hpclr.errors import InputError

ESCAPE = "HPCLR_ALONE"
# The variables for the number of processes and for this one's. `srun` sets the last pair, and `sbatch` does not.
MPI_LAUNCHERS = (("PMI_SIZE", "PMI_RANK"), ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"))
SRUN = ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")


def require_own_launcher(library: str) -> None:
    """Called in a process that is alone in its MPI `library`. Refuse, or warn, if a launcher has started several."""
    if os.environ.get(ESCAPE, "") not in ("", "0"):
        return
    for size, rank in (*MPI_LAUNCHERS, SRUN):
        count, is_first = os.environ.get(size, ""), os.environ.get(rank, "0") == "0"
        if not count.isdecimal() or int(count) < 2 or _is_inherited(size):
            continue
        message = (
            f"{count} processes were started ({size}), but each is alone in hpclr's MPI, {library}; use that MPI's own "
            f"mpirun, or an `srun --mpi=` that suits it. If they are meant to work separately, set {ESCAPE}=1"
        )
        if (size, rank) != SRUN:
            error = InputError(message)
            vars(error).update(is_told_elsewhere=not is_first)
            raise error
        if is_first:  # srun is also the usual way to start separate tasks
            warnings.warn(message, stacklevel=2)


def _is_inherited(variable: str) -> bool:
    """True if the parent has the variable too, and so is a process of the job and not its launcher."""
    try:
        with open(f"/proc/{os.getppid()}/environ", "rb") as stream:
            return os.fsencode(f"{variable}={os.environ[variable]}") in stream.read().split(b"\0")
    except OSError as error:  # Slurm's daemon belongs to root; without /proc there is no telling
        return not isinstance(error, PermissionError)
