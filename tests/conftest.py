import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--thin", action="store_true", help="treat every test as if it were marked `thinned`")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Two in three cases of a thinned test are slow. The choice shifts, so that all parameters vary."""
    counts = Counter()
    for item in items:
        if (config.option.thin or item.get_closest_marker("thinned")) and not item.get_closest_marker("slow"):
            key = item.path, item.originalname, bool(item.get_closest_marker("uneven") and config.option.thin)
            if (counts[key] + counts[key] // 3) % 3:
                item.add_marker("slow")
            counts[key] += 1


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the public test data (../shared/data) is absent")
    return DATA


@pytest.fixture
def shared_path():
    """Like tmp_path, but the same folder on all ranks."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    folder = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(folder)
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture(params=["direct", "distributed", "multigrid"])
def linear_solver(request):
    from hpclr.parallel.runtime import PETSc, has_package

    if request.param == "distributed" and not has_package("mumps"):
        pytest.skip("this PETSc has no parallel direct solver")
    PETSc.Options()["hpclr_solver"] = request.param
    yield request.param
    del PETSc.Options()["hpclr_solver"]


@pytest.fixture(params=["Projection", "Dense"], ids=str.lower)
def route(request):
    import hpclr

    return getattr(hpclr, request.param)()


@pytest.fixture
def projected(monkeypatch):
    """So that systems which are small enough for dense answers take the way of large ones."""
    for module in ("sides", "model"):
        monkeypatch.setattr(f"hpclr.methods.transfer.{module}.ALWAYS_WHOLE", 0)
    monkeypatch.setattr("hpclr.methods.transfer.sides.LARGEST_WHOLE", 0)
