"""What each of up to eight ranks sends and writes, when they save a real result."""

import json

import numpy as np
import pytest

import stored
from launch import cli, python

pytestmark = pytest.mark.slow

SHARES = """
import json, os, hpclr
from hpclr.parallel.profile import Stopwatch
from hpclr.parallel.team import WORLD

control, stopwatch = hpclr.load("one.h5"), Stopwatch()
control.save("many.h5", overwrite=True)
counts = WORLD.gather(stopwatch.read()["counts"])
if WORLD.rank == 0:
    print(json.dumps(counts))
"""


def test_no_rank_sends_or_writes_much_more_than_its_share(tmp_path):
    cli("lqr", "advection-diffusion:n=150", "-T", 0.1, "-o", "one.h5", cwd=tmp_path)
    for ranks in (2, 4, 8):
        counts = json.loads(python("-c", SHARES, ranks=ranks, cwd=tmp_path).stdout)
        share = (tmp_path / "many.h5").stat().st_size / ranks
        assert all(0.8 * share < own["bytes_written"] < 1.2 * share for own in counts), (share, counts)
        assert all(own["bytes_sent"] < 0.01 * share for own in counts), (share, counts)
        for name in ("X/0/U", "gain", "gain_curve/basis"):
            assert np.array_equal(stored.dataset(tmp_path / "many.h5", name), stored.dataset(tmp_path / "one.h5", name))
