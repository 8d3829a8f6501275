"""Kill a solve again and again, and resume it on another number of ranks each time."""

import contextlib
import os
import random
import signal
import time

import stored
from launch import cli, rank_ids, start, wait_for

KILLS, STEPS = 50, 1000
WORDS = ("lqr", "advection-diffusion:n=12", "-T", 0.1, "--method", "strang", "--steps", STEPS, "--rank", 12)


def steps_kept(checkpoint):
    return len(stored.dataset(checkpoint, "data/history")) // 4 if checkpoint.exists() else 0


def test_kills_lose_nothing(tmp_path):
    checkpoint, result, chance = tmp_path / "checkpoint.h5", tmp_path / "result.h5", random.Random(0)
    # A checkpoint after every step, so that many kills strike while one is being written.
    words = (*WORDS, "--times", 50, "-o", result, "--checkpoint", checkpoint, "--resume")
    kept = during_a_write = 0
    for kill in range(KILLS):
        process = start(*words, "--checkpoint-every", 0, ranks=1 + kill % 3)
        try:
            wait_for(lambda: process.poll() is not None or steps_kept(checkpoint) > kept)  # noqa: B023
            seen = steps_kept(checkpoint)
            time.sleep(chance.uniform(0, 0.1))
            assert process.poll() is None, process.communicate()
        finally:
            for victim in {*rank_ids(process), process.pid}:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(victim, signal.SIGKILL)
            process.communicate(timeout=60)
        during_a_write += any(tmp_path.glob(".*.partial"))
        kept = steps_kept(checkpoint)
        assert kept >= seen
        assert [path.name for path in tmp_path.glob("[!.]*")] == ["checkpoint.h5"]
    assert "resuming" in cli(*words, "--checkpoint-every", 0.5).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint.h5", "result.h5"]
    cli(*WORDS, "--times", 50, "-o", tmp_path / "expected.h5")
    difference = stored.difference(result, tmp_path / "expected.h5")
    print(f"{KILLS} kills in {kept} steps, {during_a_write} of them during a write; difference {difference:.1e}")
    assert during_a_write and len(stored.dataset(result, "history/t")) == STEPS
    assert difference < 1e-9
