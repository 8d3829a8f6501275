"""What only processes of their own can show: mpirun, signals, PETSc's options and terminals."""

import json
import os
import pty
import re
import select
import signal
import time

import pytest

import stored
from command_line import run_fixture  # noqa: F401
from launch import cli, python, rank_ids, start, wait_for

ENDLESS = "lyapunov system.npz -T 1 --method lie --steps 10000000 --rank 2 --checkpoint c.h5"


def test_two_ranks_print_once_and_take_petsc_options(run):
    words = "lqr heat:n=8 -T 0.1 --json -o x.h5 -ksp_type gmres -pc_type jacobi -log_view :log.txt"
    summary = json.loads(cli(*words.split(), ranks=2).stdout)
    assert summary["settings"]["ranks"] == 2 and summary["settings"]["linear_solver"] == "gmres with jacobi"
    with open("log.txt") as log:
        assert "hpSolve" in log.read()
    run("lqr heat:n=8 -T 0.1 -o y.h5")
    assert stored.difference("x.h5", "y.h5") < 1e-5


def test_petsc_options_from_the_environment():
    shown = cli("lqr", "heat:n=8", "-T", 0.1, env={"PETSC_OPTIONS": "-ksp_type bcgs -pc_type sor -log_view"}).stdout
    assert "bcgs with sor" in shown and "hpSolve" in shown
    made, freed = re.search(r"Krylov Solver +(\d+) +(\d+)", shown).groups()
    assert made == freed  # PETSc 3.18 frees nothing until it is asked


@pytest.mark.parametrize(
    "words, ranks, status, cause",
    [
        ("--A more.npz:spoilt", 3, 2, "NaN"),
        ("-pc_type nonsense", 2, 2, "nonsense"),
        ("--rank 2", 2, 3, "tolerance"),
    ],
)
@pytest.mark.thinned
def test_a_failure_under_mpirun_has_one_message(run, words, ranks, status, cause):
    shown = cli(*f"lqr system.npz -T 1 --quiet {words}".split(), ranks=ranks, status=status, timeout=120).stderr
    assert shown.count("hpclr: ") == 1 and cause in shown and "Traceback" not in shown and "PETSC ERROR" not in shown


def test_a_signal_to_one_rank_stops_all(run):
    words = "lqr system.npz -T 1 --method strang --steps 200 --rank 4"
    resumable = f"{words} -o x.h5 --checkpoint c.h5 --resume"
    process = start(*resumable.split(), "--checkpoint-every", 0, ranks=2)
    try:
        wait_for(lambda: os.path.exists("c.h5"))
        os.kill(max(rank_ids(process)), signal.SIGUSR1)
        shown = process.communicate(timeout=120)[1]
    finally:
        process.terminate()
    assert process.returncode == 75 and shown.count("stopped by a signal") == 1 and not os.path.exists("x.h5")
    assert "resuming" in run(resumable).err
    run(f"{words} -o y.h5")
    assert stored.difference("x.h5", "y.h5") < 1e-9


def test_a_signal_while_the_input_is_read(run):
    script = """if True:
        import os, signal, sys
        from hpclr.cli.main import main

        def on_open(event, details):
            if event == "open" and str(details[0]).endswith("system.npz"):
                os.kill(os.getpid(), signal.SIGTERM)

        sys.addaudithook(on_open)
        sys.exit(main(sys.argv[1:]))
    """
    assert "before the solve" in python("-c", script, *ENDLESS.split(), "-ksp_type", "gmres", status=75).stderr


@pytest.mark.slow
def test_a_terminal_gets_a_bar_which_sigterm_clears(run):
    screen, terminal = pty.openpty()
    process, shown = start(*ENDLESS.split(), stderr=terminal), bytearray()

    def shows(text):
        if select.select([screen], [], [], 0)[0]:
            shown.extend(os.read(screen, 4096))
        return text in shown

    try:
        wait_for(lambda: shows(b"\r[---"))
        process.terminate()
        wait_for(lambda: shows(b"\r\x1b[Khpclr: stopped by a signal"))
        assert process.wait(60) == 75 and os.path.exists("c.h5")
    finally:
        process.kill()
        os.close(screen)
        os.close(terminal)


FAILING = """
import hpclr
from mpi4py import MPI

def callback(step):
    if MPI.COMM_WORLD.rank == 1:
        raise RuntimeError("only " + "here")
    {others}

hpclr.parallel.team.PATIENCE = {patience}
system = hpclr.model("heat:n=5")
hpclr.lqr(system.A, system.B, system.C, T=1, method=hpclr.Lie(steps=5), callback=callback)
"""


@pytest.mark.parametrize("others, patience", [("pass", 60), ("step.X.trace()", 0.1)], ids=["free", "waiting"])
@pytest.mark.thinned
def test_an_exception_on_one_rank_ends_a_script_with_one_message(others, patience):
    script, began = "import hpclr.parallel.team" + FAILING.format(others=others, patience=patience), time.monotonic()
    shown = python("-c", script, ranks=3, status=1, timeout=120).stderr
    assert shown.count("RuntimeError: only here") == 1 and "in callback" in shown
    assert time.monotonic() - began < 50


OWN_HANDLERS = """
import os, signal
caught = []
signal.signal(signal.SIGTERM, lambda *_: caught.append("SIGTERM"))
import hpclr
hpclr.lqr(0, 1, T=1, method=hpclr.Strang(steps=1, exponential=hpclr.MFN()))
os.kill(os.getpid(), signal.SIGTERM)
reading, writing = os.pipe()
os.close(reading)
try:
    os.write(writing, b"x")
except BrokenPipeError:
    caught.append("SIGPIPE")
assert caught == ["SIGTERM", "SIGPIPE"]
"""


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_script_keeps_its_signal_handlers(ranks):
    assert "PETSC" not in python("-c", OWN_HANDLERS, ranks=ranks).stderr


@pytest.mark.slow
def test_a_signal_while_python_shuts_down_leaves_the_status(run):
    script = """if True:
        import os, signal, sys
        from hpclr.cli.main import main

        class Late:
            def __del__(self, kill=os.kill, me=os.getpid(), number=int(signal.SIGUSR1)):
                kill(me, number)

        late = Late()
        sys.exit(main(sys.argv[1:]))
    """
    assert "solved" in python("-c", script, "lqr", "system.npz", "-T", 1, "--checkpoint", "c.h5").stdout


@pytest.mark.slow
def test_the_reader_of_mpirun_may_go_away(run):
    reading, writing = os.pipe()
    os.close(reading)
    process = start("lqr", "system.npz", "-T", 1, "-o", "x.h5", ranks=2, stdout=writing, stderr=writing)
    os.close(writing)
    assert process.wait(120) == 0 and stored.attributes("x.h5")["converged"]
