"""Start MPI and PETSc, and report their versions and features."""

from __future__ import annotations

import numpy as np

from hpclr.errors import InputError
from hpclr.parallel.launcher import require_own_launcher
from hpclr.parallel.limits import require_room_to_start
from hpclr.parallel.startup import start_petsc

LIBRARY_BYTES, BLAS_BUFFER_BYTES = 1e9, 1.4e8  # of address space, at most

try:
    start_petsc()
    from mpi4py import MPI
    from petsc4py import PETSc
except ImportError as error:
    if "failed to map segment" in str(error):
        require_room_to_start(LIBRARY_BYTES)
    raise ImportError(
        f"hpclr needs petsc4py, slepc4py and mpi4py ({error}). On Debian install python3-petsc4py-real and "
        "python3-slepc4py-real; elsewhere load a PETSc module, or use the conda environment in "
        "containers/environment.yml, or run `pip install petsc petsc4py slepc slepc4py`."
    ) from error

__all__ = ["MPI", "PETSc"]

MPI_LIBRARY = MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 ")
if MPI.COMM_WORLD.size == 1:
    require_own_launcher(MPI_LIBRARY)

# OpenBLAS takes its buffer at the first call, and tries for ever if there is no room. So that call comes now.
require_room_to_start(BLAS_BUFFER_BYTES)
np.linalg.inv(np.eye(2))


def require_real_petsc() -> None:
    if PETSc.ScalarType is not np.float64:
        raise InputError(
            f"this PETSc is built for {np.dtype(PETSc.ScalarType).name} numbers, and hpclr needs real double "
            "precision; point PETSC_DIR and SLEPC_DIR at a real build"
        )


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def library_versions() -> dict[str, str]:
    import mpi4py
    import scipy
    import slepc4py

    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": slepc4py.__version__,
        "mpi": MPI_LIBRARY,
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
