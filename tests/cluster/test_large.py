"""Messages and offsets beyond 2³¹, for real. It takes 14 GB of memory and 5 GB of disk."""

import pytest

from hpclr.parallel.memory import memory_per_rank
from hpclr.parallel.team import WORLD
from launch import python

MESSAGES = """
import numpy as np
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.team import WORLD

SIZE = 2**31 + 251 * 4096
PERIOD = np.arange(251, dtype=np.uint8)  # a prime, so that a part in the wrong place shows

def pattern():
    return np.tile(PERIOD, SIZE // 251 + 1)[:SIZE]

def check(found):
    assert found.shape == (SIZE,)
    expected = np.tile(PERIOD, 2**16)
    for start in range(0, SIZE, expected.size):
        assert np.array_equal(found[start : start + expected.size], expected[: SIZE - start])

own = PERIOD[:0] if WORLD.rank else pattern()
moved = move_rows(WORLD, own, Layout(WORLD, [0, SIZE, SIZE]).ranges, Layout(WORLD, [0, 0, SIZE]).ranges)
check(moved if WORLD.rank else own)
del moved
check(WORLD.agree(own))
check(WORLD.gather(own)[0])
"""

FILE = """
import numpy as np
from hpclr.files import open_stored
from hpclr.linalg.block import Block, random_block
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import WORLD
from hpclr.storage.hdf5 import Reader, writing

# Rank 1 owns over 2³¹ bytes, and what follows them lies beyond 2³².
huge, small = Layout(WORLD, [0, 2**26 - 1000, 2**27 + 1000]), Layout.even(5000, WORLD)
U, K = Block(huge, np.arange(4.0 * huge.start, 4.0 * huge.stop).reshape(-1, 4)), random_block(small, 3)
with writing(WORLD, "x.h5", "result", overwrite=True) as writer:
    writer.block("U", U)
    writer.stack("gain", [K], transposed=True)
    writer.packed_block("basis", K)
with open_stored("x.h5", "result") as file:
    assert min(file["gain"].id.get_offset(), file["basis"].id.get_chunk_info(0).byte_offset) > 2**32
    assert np.array_equal(Reader(lambda size, is_right: huge).block(file["U"]).local, U.local)
    assert np.array_equal(file["gain"][0].T, K.gather()) and np.array_equal(file["basis"], K.gather())
"""


def skip_without_memory(size):
    if memory_per_rank(WORLD) < size:
        pytest.skip(f"needs {size / 1e9:.0f} GB of memory")


def test_messages_of_over_two_billion_entries():
    skip_without_memory(14e9)
    assert python("-m", "mpi4py", "-c", MESSAGES, ranks=2).returncode == 0


@pytest.mark.parametrize("writer", ["auto", "serial"])
def test_a_file_of_over_four_gigabytes(tmp_path, writer):
    skip_without_memory(10e9)
    try:
        python("-m", "mpi4py", "-c", FILE, ranks=2, cwd=tmp_path, env={"PETSC_OPTIONS": f"-hpclr_writer {writer}"})
        assert (tmp_path / "x.h5").stat().st_size > 2**32
    finally:
        (tmp_path / "x.h5").unlink(missing_ok=True)
