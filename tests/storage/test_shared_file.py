"""Each rank writes and reads its own rows, or rank 0 writes all, and a failure on one rank leaves no trace."""

import errno
import os
import re
import shutil
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

import hpclr
import stored
from disk import room_for
from hpclr.linalg.block import Block, random_block
from hpclr.parallel import mounts, team
from hpclr.parallel.layout import Layout
from hpclr.parallel.mounts import Mount
from hpclr.parallel.profile import Stopwatch
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import WORLD
from hpclr.results.loading import load
from hpclr.small.curve import rounded
from hpclr.storage import shared_file, skeleton, tall_datasets
from hpclr.storage.hdf5 import writing

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]
several_ranks = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")

IS_LAST = WORLD.rank == WORLD.size - 1
LAYOUTS = {
    "even": lambda: Layout.even(101, WORLD),
    "one row": lambda: Layout.even(1, WORLD),
    "all on the last rank": lambda: Layout(WORLD, [0] * WORLD.size + [50]),
    "lopsided": lambda: Layout(WORLD, [0, *range(93, 92 + WORLD.size), 101]),
}


@contextmanager
def writer_option(value):
    PETSc.Options()["hpclr_writer"] = value
    try:
        yield
    finally:
        del PETSc.Options()["hpclr_writer"]


def on_last_rank(context):
    return context if IS_LAST else nullcontext()


def save(path, layout):
    """A result with every kind of dataset. Gives its tall ones, whole, and this rank's counts."""
    U, first, second = (random_block(layout, count, count + seed) for count, seed in ((5, 0), (3, 0), (3, 1)))
    by_columns, empty = Block(layout, np.asfortranarray(second.local)), random_block(layout, 0)
    basis, stopwatch = U.with_local(rounded(U.local, np.array([52, 30, 20, 8, 1]))), Stopwatch()
    with writing(WORLD, path, "result", overwrite=True) as writer:
        writer.attributes({"converged": True, "profile": "{}"})
        for name, values in {"t": [0.0, 1.0], "error_estimate": np.zeros(2), "gain_curve/t": [0.0, 1.0]}.items():
            writer.array(name, values)
        writer.array("gain_curve/coefficients", np.ones((1, 9, 5, 3)))
        for index in range(2):
            writer.low_rank(f"X/{index}", hpclr.LowRank(U, np.eye(5)))
        writer.stack("gain", [first, by_columns], transposed=True)
        writer.packed_block("gain_curve/basis", basis)
        if layout.size < 1000:
            writer.stack("tall gain", [first, by_columns], transposed=False)
            writer.packed_block("empty", empty)
    counts, gains = stopwatch.read()["counts"], np.array([first.gather(), second.gather()])
    tall = {"X/0/U": U.gather(), "X/1/U": U.gather(), "gain": gains.swapaxes(1, 2), "gain_curve/basis": basis.gather()}
    return tall | ({"tall gain": gains, "empty": empty.gather()} if layout.size < 1000 else {}), counts


def assert_holds(path, tall):
    for name, expected in tall.items():
        assert np.array_equal(stored.dataset(path, name), expected), name


@pytest.mark.parametrize("layout", LAYOUTS)
def test_both_ways_give_the_same_bytes(shared_path, monkeypatch, layout):
    monkeypatch.setattr(shared_file, "PIECE_BYTES", 100)
    monkeypatch.setattr(shared_file.secrets, "token_hex", lambda size: "stamp")
    monkeypatch.setattr(tall_datasets, "LOWEST_CHUNK", 2)
    monkeypatch.setattr(tall_datasets, "HIGHEST_CHUNK", 16)
    tall, _ = save(shared_path / "auto.h5", LAYOUTS[layout]())
    assert_holds(shared_path / "auto.h5", tall)
    with writer_option("serial"):
        _, counts = save(shared_path / "serial.h5", LAYOUTS[layout]())
    assert (counts["bytes_written"] > 0) == (WORLD.rank == 0)
    assert (shared_path / "auto.h5").read_bytes() == (shared_path / "serial.h5").read_bytes()


def test_an_hdf5_that_copies_chunks_is_asked_for_their_offsets(shared_path, monkeypatch):
    monkeypatch.setattr(skeleton.np, "may_share_memory", lambda first, second: False)
    assert_holds(shared_path / "x.h5", save(shared_path / "x.h5", Layout.even(2000, WORLD))[0])


def bytes_moved(name):
    """By this process, as the kernel counts them."""
    return int(re.search(rf"{name}: (\d+)", Path("/proc/self/io").read_text())[1])


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="needs Linux's counts of bytes")
def test_each_rank_writes_and_reads_its_share_and_sends_next_to_nothing(shared_path):
    path, layout = shared_path / "x.h5", Layout.even(4001 * WORLD.size + 1, WORLD)
    before = bytes_moved("wchar")
    tall, counts = save(path, layout)
    written, share = bytes_moved("wchar") - before, path.stat().st_size / WORLD.size
    assert 0.9 * share < counts["bytes_written"] <= written < 1.1 * share
    assert counts["bytes_sent"] < 0.01 * share
    assert_holds(path, tall)
    before, stopwatch = bytes_moved("rchar"), Stopwatch()
    loaded = load(path)
    assert bytes_moved("rchar") - before < (1.4 if WORLD.rank else 1.1) * share  # a chunk may have two readers
    gains = loaded.gain([0, 0.5], local=True)
    assert stopwatch.read()["counts"]["bytes_sent"] < 0.01 * share
    assert np.array_equal(gains[0], tall["gain"][0, :, layout.start : layout.stop])


@several_ranks
@pytest.mark.parametrize("has_namesake", [False, True])
def test_a_rank_with_a_disk_of_its_own_leaves_the_writing_to_rank_0(shared_path, tmp_path, has_namesake):
    own = tmp_path / "namesake"
    if has_namesake:
        own.write_text("0" * 100)
    with on_last_rank(mock.patch.object(shared_file, "open", lambda name, mode: open(own, mode), create=True)):
        tall, counts = save(shared_path / "x.h5", LAYOUTS["even"]())
    assert (counts["bytes_written"] > 0) == (WORLD.rank == 0)
    assert_holds(shared_path / "x.h5", tall)


@several_ranks
@pytest.mark.parametrize("kind, all_write", [("lustre", True), ("nfs4", False), ("fuse.sshfs", False), ("", False)])
def test_several_nodes_write_only_where_that_is_safe(shared_path, monkeypatch, kind, all_write):
    monkeypatch.setattr(shared_file, "mount_of", lambda descriptor: Mount(f"node {WORLD.rank}", 7, kind))
    tall, counts = save(shared_path / "x.h5", LAYOUTS["even"]())
    assert (counts["bytes_written"] > 0) == (all_write or WORLD.rank == 0)
    assert_holds(shared_path / "x.h5", tall)


@pytest.mark.skipif(not os.path.exists("/proc/self/mountinfo"), reason="needs Linux")
def test_the_kind_of_a_file_system_is_found():
    with open("/proc/self/mountinfo") as stream:
        assert mounts.mount_of(stream.fileno()).kind == "proc"


def failing(name, number):
    real = getattr(os, name)

    def call(first, *arguments):
        if name == "open" and arguments[0] != os.O_WRONLY:
            return real(first, *arguments)
        raise OSError(number, os.strerror(number))

    return mock.patch.object(os, name, call)


FAULTS = {
    "File too large": lambda: room_for(1000),
    "Permission denied": lambda: failing("open", errno.EACCES),
    "No space left on device": lambda: failing("pwrite", errno.ENOSPC),
    "Input/output error": lambda: failing("fsync", errno.EIO),
}


@pytest.mark.parametrize("cause", FAULTS)
@pytest.mark.parametrize("writer, rank", [("auto", 0), ("auto", WORLD.size - 1), ("serial", 0)])
def test_a_failure_on_one_rank_is_raised_on_all_and_leaves_the_old_file(shared_path, monkeypatch, writer, rank, cause):
    monkeypatch.setattr(shared_file, "PIECE_BYTES", 100)
    path = shared_path / "x.h5"
    WORLD.on_root(path.write_text, "old")
    message = f"cannot write .*x.h5: {cause}" + (rf" \(on rank {rank};" if rank else "$")
    fault = FAULTS[cause]() if WORLD.rank == rank else nullcontext()
    with writer_option(writer), pytest.raises(hpclr.InputError, match=message), fault:
        save(path, LAYOUTS["even"]())
    assert os.listdir(shared_path) == ["x.h5"] and path.read_text() == "old"


@several_ranks
@pytest.mark.slow
def test_a_rank_that_has_failed_waits_for_slow_ones(shared_path, monkeypatch):
    monkeypatch.setattr(team, "PATIENCE", 0.5)
    slow = mock.patch.object(os, "fsync", lambda descriptor: time.sleep(0.7))
    with pytest.raises(hpclr.InputError, match="No space"), slow if WORLD.rank else failing("pwrite", errno.ENOSPC):
        save(shared_path / "x.h5", LAYOUTS["even"]())


def test_every_rank_has_flushed_before_the_file_appears(shared_path, monkeypatch):
    path, has_appeared = shared_path / "x.h5", []

    def flush(descriptor):
        time.sleep(0.02 * WORLD.rank)
        has_appeared.append(path.exists())

    monkeypatch.setattr(os, "fsync", flush)
    save(path, LAYOUTS["even"]())
    assert has_appeared[0] is False and path.exists()


def test_what_cannot_be_written_is_refused_before_the_solve(shared_path):
    steps = []
    options = {"T": 1, "checkpoint": hpclr.Checkpoint(shared_path / "c.h5"), "callback": steps.append}
    with writer_option("mpi"), pytest.raises(hpclr.InputError, match="-hpclr_writer is 'mpi'.* auto, serial"):
        hpclr.lqr(-1, 1, **options)
    with pytest.raises(hpclr.InputError, match="Read-only"), on_last_rank(failing("open", errno.EROFS)):
        hpclr.lqr(-1, 1, **options)
    assert not steps and not os.listdir(shared_path)


def test_a_setting_that_hdf5_cannot_hold_leaves_no_file(shared_path):
    with pytest.raises(TypeError), writing(WORLD, shared_path / "x.h5", "result", False) as writer:
        writer.attributes({"odd": object()})
        writer.packed_block("basis", random_block(LAYOUTS["even"](), 2))
    assert not os.listdir(shared_path)


@several_ranks
def test_ranks_may_read_copies_but_not_different_files(shared_path):
    for name in ("x.h5", "other.h5"):
        save(shared_path / name, LAYOUTS["even"]())
    WORLD.on_root(shutil.copy, shared_path / "x.h5", shared_path / "copy.h5")
    assert "format_stamp" not in load(shared_path / ("copy.h5" if IS_LAST else "x.h5")).settings
    with pytest.raises(hpclr.InputError, match="not the same file on all ranks"):
        load(shared_path / ("other.h5" if IS_LAST else "x.h5"))


@several_ranks
def test_ranks_do_not_resume_from_different_checkpoints(shared_path):
    def solve(name):
        checkpoint = hpclr.Checkpoint(shared_path / name, every=0, resume=True)
        return hpclr.lqr(-np.eye(4), np.ones(4), T=1, times=1, method=hpclr.Lie(steps=2), checkpoint=checkpoint)

    solve("c.h5"), solve("other.h5")
    with pytest.raises(hpclr.InputError, match="not the same file on all ranks"):
        solve("other.h5" if IS_LAST else "c.h5")


def test_a_basis_that_hdf5_has_packed_is_read_alike(shared_path):
    """As in files that rank 0 wrote alone, which have no stamp either."""
    path = shared_path / "x.h5"
    save(path, LAYOUTS["even"]())
    expected = load(path).gain(0.3)

    def repack():
        with h5py.File(path, "r+") as file:
            basis = file.pop("gain_curve/basis")[()]
            file.create_dataset("gain_curve/basis", data=basis, chunks=(40, 1), **skeleton.PACKED)
            del file.attrs["format_stamp"]

    WORLD.on_root(repack)
    assert np.array_equal(load(path).gain(0.3), expected)
