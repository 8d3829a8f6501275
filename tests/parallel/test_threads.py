import os

import numpy as np
import pytest
import threadpoolctl

import hpclr
from hpclr.parallel.runtime import THREAD_VARIABLES
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("asked", [None, "64"])
def test_threads_stay_within_the_cores(asked, monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if asked:
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", asked)
    seen = []
    with threadpoolctl.threadpool_limits(64):
        equation = hpclr.Lyapunov(-np.eye(2), np.eye(2))
        hpclr.solve(equation, (0, 1), callback=lambda step: seen.extend(threadpoolctl.threadpool_info()))
    assert max(pool["num_threads"] for pool in seen) <= (max(os.cpu_count() // WORLD.size, 1) if asked else 1)
