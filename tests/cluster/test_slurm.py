"""The job scripts, under the Slurm of with_slurm.sh."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import stored
from launch import ENVIRONMENT, cli, wait_for

SCRIPTS = Path(__file__).parents[2] / "jobscripts"
SHORT = ("lqr", "advection-diffusion:n=12", "-T", "0.1", "--rtol", "1e-9")
LONG = (*SHORT, "--method", "strang", "--steps", "500", "--rank", "12", "--quiet")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    assert "SLURM_CONF" in os.environ, "run this with `make test-slurm`"
    monkeypatch.chdir(tmp_path)


def slurm(*words):
    env = ENVIRONMENT | {"PATH": f"{Path.cwd()}:{Path(sys.executable).parent}:{os.environ['PATH']}"}
    return subprocess.run(words, env=env, capture_output=True, text=True, timeout=60).stdout


def submit(script, options, *words):
    return str(int(slurm("sbatch", "--parsable", *options.split(), SCRIPTS / f"{script}.sbatch", *words)))


def exit_codes(job):
    wait_for(lambda: time.sleep(0.5) or not slurm("squeue", "--noheader", "--jobs", job), 300)
    return sorted(re.findall(r" ExitCode=(\S+)", slurm("scontrol", "show", "job", job)))


def assert_solved(result, *words):
    cli(*words, "-o", "expected.h5", "--overwrite")
    assert stored.attributes(result)["ranks"] == 2
    print(f"{result} differs from a plain run by {(difference := stored.difference(result, 'expected.h5')):.1e}")
    assert difference < 1e-8


@pytest.mark.parametrize("script, options", [("one-node", "-n 2"), ("many-nodes", "-N 1 --ntasks-per-node=2")])
def test_a_job_is_one_mpi_world(script, options):
    assert exit_codes(submit(script, options, *SHORT, "-o", "my result.h5")) == ["0:0"]
    assert_solved("my result.h5", *SHORT)


def test_the_container_job_with_a_stand_in_for_apptainer():
    Path("apptainer").write_text('#!/bin/sh\n[ "$1 $2" = "exec image.sif" ] && shift 2 && exec "$@"\n')
    Path("apptainer").chmod(0o755)
    assert exit_codes(submit("container", "-n 2", "image.sif", *SHORT, "-o", "x.h5")) == ["0:0"]
    assert_solved("x.h5", *SHORT)


def test_a_sweep_solves_each_case_and_fails_beyond_the_last():
    Path("cases.txt").write_bytes(b"--R 0.1\r\n--R 10 --Q 2")
    assert exit_codes(submit("sweep", "-n 2 --array=1-3", "cases.txt", *SHORT)) == ["0:0", "0:0", "2:0"]
    assert_solved("sweep-1.h5", *SHORT, "--R", "0.1")
    assert_solved("sweep-2.h5", *SHORT, "--R", "10", "--Q", "2")


def test_bad_input_is_not_requeued():
    job = submit("requeue", "-n 2", "lqr", "absent.mat", "-T", "1")
    assert exit_codes(job) == ["2:0"]
    assert Path(f"slurm-{job}.out").read_text().count("hpclr: error") == 1


def test_a_launch_that_fails_is_no_success_and_keeps_the_checkpoint():
    job = submit("requeue", "-n 2 --hold", *SHORT)
    (checkpoint := Path(f"checkpoint-{job}.h5")).touch()
    (Path(os.environ["SLURM_CONF"]).parent / "tmp" / f"spmix_appdir_0_{job}.0").mkdir()  # as a killed job leaves it
    slurm("scontrol", "release", job)
    assert exit_codes(job) == ["1:0"] and checkpoint.exists()
    assert "did not start hpclr" in Path(f"slurm-{job}.out").read_text()


def ranks_of(job):
    listed = [line.split() for line in slurm("scontrol", "listpids", job).splitlines()[1:]]
    ranks = [int(line[0]) for line in listed if line[2] == "0" and line[3].isdigit()]
    assert len(ranks) == 2
    return ranks


def stand_in_for_hpclr(text):
    Path("hpclr").write_text(f"#!/bin/sh\n{text}\n")
    Path("hpclr").chmod(0o755)


# The second rank is slow to exit, as on a busy node.
LINGERING = f'{sys.executable} -m hpclr "$@"; status=$?; sleep $((2 * SLURM_PROCID)); exit $status'


@pytest.mark.parametrize("script, options", [("one-node", "-n 2"), ("many-nodes", "-N 1 --ntasks-per-node=2")])
def test_kill_on_bad_exit_does_not_hide_the_status(script, options):
    assert re.search(r"KillOnBadExit += 1", slurm("scontrol", "show", "config"))
    stand_in_for_hpclr(LINGERING)
    assert exit_codes(submit(script, options, *SHORT, "--rank", "2")) == ["3:0"]


def test_kill_on_bad_exit_does_not_prevent_requeueing():
    stand_in_for_hpclr(f"trap : USR1; {LINGERING}")
    job = submit("requeue", "-n 2", *LONG, "--steps", "10000000", "--checkpoint-every", "0.1")
    try:
        wait_for(Path(f"checkpoint-{job}.h5").exists)
        slurm("scancel", "--signal=USR1", job)
        wait_for(lambda: re.search("Restarts=1|JobState=FAILED", slurm("scontrol", "show", "job", job)))
        assert "Restarts=1" in slurm("scontrol", "show", "job", job), Path(f"slurm-{job}.out").read_text()
    finally:
        slurm("scancel", job)


def test_a_rank_that_never_starts_mpi_ends_the_job():
    stand_in_for_hpclr('[ "$SLURM_PROCID" = 0 ] && exec sleep 1000; exit 1')
    job = submit("one-node", "-n 2")
    assert exit_codes(job) != ["0:0"] and "First task exited 60s ago" in Path(f"slurm-{job}.out").read_text()


def test_a_killed_rank_ends_the_job_for_good():
    job = submit("requeue", "-n 2", *LONG, "--steps", "10000000", "--checkpoint-every", "0.1")
    wait_for(Path(f"checkpoint-{job}.h5").exists)
    survivor, victim = ranks_of(job)
    os.kill(survivor, signal.SIGSTOP)  # as if it waited for the other
    os.kill(victim, signal.SIGKILL)
    assert exit_codes(job) != ["0:0"] and "Restarts=0" in slurm("scontrol", "show", "job", job)
    assert Path(f"checkpoint-{job}.h5").exists()


@pytest.mark.parametrize(
    "script, options, megabytes",
    [
        ("many-nodes", "-N 1 --ntasks-per-node=2 --mem=1400", 1400),
        ("one-node", "-n 2", 2000),
        ("one-node", "-n 2 --mem=3000", 3000),
        ("one-node", "-n 1 --cpus-per-task=2 --mem-per-cpu=1500", 3000),
    ],
)
def test_the_jobs_memory_is_known(script, options, megabytes):
    job = submit(script, options, "lyapunov", "heat3d:n=2000", "-T", "1")
    assert exit_codes(job) == ["2:0"]
    assert f"this job has {megabytes * 2**20 / 1e9:.1f} GB under Slurm's" in Path(f"slurm-{job}.out").read_text()


@pytest.mark.parametrize("script", ["many-nodes", "scaling"])
def test_a_job_on_whole_nodes_gets_all_their_memory(script):
    job = submit(script, "-N 1 --ntasks-per-node=2")
    exit_codes(job)  # it has nothing to solve
    assert "mem=8000M" in slurm("scontrol", "show", "job", job)


def hold_until_warned(job, checkpoint, log):
    """Pausing the ranks makes a short solve last until Slurm's own warning, which also wakes them."""
    before = checkpoint.exists() and checkpoint.stat().st_mtime_ns
    wait_for(lambda: checkpoint.exists() and checkpoint.stat().st_mtime_ns != before, 200)
    stops = log.read_text().count("stopped by a signal")
    for rank in ranks_of(job):
        os.kill(rank, signal.SIGSTOP)
    wait_for(lambda: log.read_text().count("stopped by a signal") > stops)


def test_a_job_that_is_warned_twice_ends_with_the_uninterrupted_result():
    job = submit("requeue", "-n 2 --time=1 --signal=USR1@15", *LONG, "-o", "x.h5", "--checkpoint-every", "0.1")
    checkpoint, log = Path(f"checkpoint-{job}.h5"), Path(f"slurm-{job}.out")
    for _ in range(2):
        hold_until_warned(job, checkpoint, log)
    assert exit_codes(job) == ["0:0"]
    print(log.read_text())
    stops = [int(share) for share in re.findall(r"stopped by a signal at (\d+)%", log.read_text())]
    assert len(stops) >= 2 and stops == sorted(stops)  # a busy machine may need more rounds
    assert f"Restarts={len(stops)} " in slurm("scontrol", "show", "job", job)
    assert not checkpoint.exists()
    assert_solved("x.h5", *LONG)
