"""Start MPI and PETSc, and keep their threads within this rank's core."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from hpclr.errors import InputError
from hpclr.parallel.startup import start_petsc

try:
    start_petsc()
    from mpi4py import MPI
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        f"hpclr needs petsc4py, slepc4py and mpi4py ({error}). On Debian install python3-petsc4py-real and "
        "python3-slepc4py-real; elsewhere load a PETSc module or run `pip install petsc petsc4py slepc slepc4py`."
    ) from error

__all__ = ["MPI", "PETSc"]

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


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
        "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 "),
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }


@functools.lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> Any:
    """Looking is slow, so look again only after an import, which may have brought another BLAS."""
    return ThreadpoolController()


@contextlib.contextmanager
def thread_limit(cores: int) -> Iterator[None]:
    """Use one BLAS thread, or as many as the environment asks for and `cores` can hold."""
    asked = [int(value) for name in THREAD_VARIABLES if (value := os.environ.get(name, "")).isdigit()]
    threads = max(1, min(max(asked, default=1), cores))
    pools = _thread_pools(len(sys.modules))
    with pools.limit(limits=threads), contextlib.ExitStack() as stack:
        if threads == 1:
            # CHOLMOD asks OpenMP for four threads whatever the limit; only this setting refuses them.
            for pool in pools.select(user_api="openmp").lib_controllers:
                library = getattr(pool, "dynlib", None) or pool._dynlib
                stack.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
                library.omp_set_max_active_levels(0)
        yield
