"""Under another MPI's launcher each process is alone. The launchers are imitated by their variables."""

import json

import pytest

from launch import cli, python

WORDS = ("info", "heat:n=3", "--json")
CHILD = "import subprocess, sys; sys.exit(subprocess.call([sys.executable, '-m', 'hpclr', *sys.argv[1:]]))"
MPICH = {"PMI_SIZE": "4", "PMI_RANK": "0"}


@pytest.mark.slow
def test_only_the_first_process_gives_the_cause_and_all_fail():
    first, other = (cli(*WORDS, env=MPICH | {"PMI_RANK": rank}, status=2) for rank in "03")
    assert first.stderr.count("\n") == 1 and "4 processes" in first.stderr and "HPCLR_ALONE=1" in first.stderr
    assert first.stdout == other.stdout == other.stderr == ""


@pytest.mark.parametrize(
    "start, variables, warnings",
    [
        (("-m", "hpclr"), MPICH | {"HPCLR_ALONE": "1"}, 0),
        (("-m", "hpclr"), {"PMI_SIZE": "1", "PMI_RANK": "0"}, 0),
        (("-m", "hpclr"), {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_ARRAY_TASK_ID": "2"}, 0),
        (("-m", "hpclr"), {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, 1),
        (("-c", CHILD), MPICH, 0),
    ],
    ids=["escape", "one process", "batch script", "plain srun", "subprocess"],
)
@pytest.mark.thinned
def test_separate_runs_go_ahead(start, variables, warnings):
    result = python(*start, *WORDS, env=variables)
    assert json.loads(result.stdout)["states"] == 9 and result.stderr.count("each is alone") == warnings
