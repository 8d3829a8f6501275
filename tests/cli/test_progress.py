"""Progress is never silent for long, and reaches 100% only at the end."""

import io
import itertools
import os
import re
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import hpclr
from command_line import run_fixture  # noqa: F401
from hpclr.parallel import profile
from hpclr.parallel.team import WORLD
from hpclr.verbs import progress, ticker
from launch import python, wait_for

LOCKED = """
import ctypes, os, signal
from hpclr.parallel import profile
from hpclr.verbs.progress import showing

with showing(True, "solving"), profile.FACTORISE:
    ctypes.PyDLL(None).sleep(7)  # it keeps Python's lock, as PETSc does
    print(open(f"/proc/self/task/{os.getpid()}/children").read(), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


def has_ended(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


@pytest.mark.slow
def test_lines_come_during_one_long_call_and_end_with_the_run():
    result = python("-c", LOCKED, status=-9, timeout=60)
    assert re.match(r"hpclr: solving, factorising, \d s\n", result.stderr) and "%" not in result.stderr
    children = result.stdout.split()
    assert children and wait_for(lambda: all(map(has_ended, children)), 20)


def test_a_log_gets_few_lines(monkeypatch):
    monkeypatch.setattr(ticker, "time", SimpleNamespace(monotonic=itertools.count().__next__))  # a second a look
    log, looks = io.StringIO(), iter(range(3600, -1, -1))
    with tempfile.TemporaryFile(buffering=0) as status:
        status.write(b" 40%  t = 1   ")
        ticker.tick(status.fileno(), log, looks.__next__)
    times = [int(seconds) for seconds in re.findall(r"(?m)^hpclr:  40%  t = 1, (\d+) s$", log.getvalue())]
    assert times[:3] == [5, 10, 15] and len(times) == log.getvalue().count("\n") < 20 and times[-1] >= 3000


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["dense", "projection", "lie --steps 3"])
def test_each_stage_is_shown_and_only_the_end_is_at_100(run, monkeypatch, method):
    monkeypatch.setattr(ticker, "FIRST_LINE", 0)
    monkeypatch.setattr(progress, "_start_ticker", lambda status, stack: None)
    note, seen = progress.Progress.__call__, []

    def note_and_look(display):
        note(display)
        if display.status is not None:
            seen.append(os.pread(display.status, ticker.STATUS_BYTES, 0).decode().strip())

    monkeypatch.setattr(progress.Progress, "__call__", note_and_look)
    shown = run(f"lqr heat:n=12 -T 0.01 --method {method} -o x.h5").err
    assert shown.count("100%") == 1 and shown.splitlines()[-1].startswith("hpclr: 100%  done")
    seen = WORLD.agree(seen)
    stages = ["reading", "solving", "99%  writing the result"]
    if "lie" not in method:
        stages += ["checking", "writing the result, tracing the gain"]
    assert all(stage in "\n".join(seen) for stage in stages) and not any("100%" in line for line in seen)


def test_a_stream_without_a_file_gets_the_lines_too_but_no_100_after_a_failure(capsys, monkeypatch):
    monkeypatch.setattr(ticker, "FIRST_LINE", 0)

    def slow(step):
        time.sleep(3 * ticker.PAUSE)
        raise KeyError

    with pytest.raises(KeyError):
        hpclr.solve(hpclr.Lyapunov(-1, Q=1), (0, 1), callback=slow, progress=True)
    shown = capsys.readouterr().err
    assert "hpclr: solving, " in shown and "100%" not in shown and profile.activities == profile.watchers == []
