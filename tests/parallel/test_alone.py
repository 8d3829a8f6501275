"""One rank of several uses hpclr, and the others never do."""

import pytest

from launch import python

ALONE = """
import numpy as np
import hpclr
from mpi4py import MPI
{preamble}
own = MPI.COMM_SELF
if MPI.COMM_WORLD.rank == {rank}:
    Z = hpclr.LowRank([1.0, 0]) + hpclr.LowRank([0, 2.0])
    hpclr.solve(hpclr.Lyapunov(-np.eye(2), Z, comm=own), (0, np.inf)).save("x.h5")
    X = hpclr.load("x.h5", comm=own)[0]
    assert np.allclose(X.toarray(), np.diag([0.5, 2])) and (Z - 2 * X).norm() < 1e-6
    assert np.isclose((Z @ X).trace(), 8.5)
    np.savez("system.npz", A=[[1.0]], B=[[1.0]], C=[[1.0]])
    system = hpclr.read_system("system.npz", comm=own)
    assert np.isclose(hpclr.lqr(system.A, system.B, system.C, T=np.inf).gain().item(), 1 + 2**0.5)
    heat = hpclr.model("heat:n=3", comm=own)
    method = hpclr.Strang(steps=2, exponential=hpclr.MFN())
    hpclr.lqr(heat.A, heat.B, heat.C, T=0.01, method=method, checkpoint=hpclr.Checkpoint("c.h5", every=0))
    print("solved", flush=True)
MPI.COMM_WORLD.Barrier()
"""

TOGETHER = """
import hpclr
assert abs(hpclr.lqr(0, 1, T=1, terminal=1).gain().item() - 1) < 1e-5
from petsc4py import PETSc
from slepc4py import SLEPc
assert PETSc.COMM_WORLD.size == PETSc.Mat().create().comm.size == SLEPc.BV().create().comm.size == 2
"""


@pytest.mark.parametrize(("rank", "preamble"), [(0, ""), (1, ""), (1, "from petsc4py import PETSc")])
@pytest.mark.thinned
def test_one_rank_solves_alone(rank, preamble, tmp_path):
    script = ALONE.format(rank=rank, preamble=preamble)
    script = "import hpclr.locate; hpclr.locate.locate_petsc()" + script
    assert python("-c", script, ranks=2, timeout=30, cwd=tmp_path).stdout == "solved\n"


def test_petscs_world_is_still_all_ranks():
    log = python("-c", TOGETHER, ranks=2, timeout=30, env={"PETSC_OPTIONS": "-log_view"}).stdout
    assert log.count("PETSc Performance Summary") == 1 and "with 2 process" in log
