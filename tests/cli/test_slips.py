"""Slips of the hand, lists of times, `info SYSTEM`, Ctrl-C and closed pipes."""

import os
import signal

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import hpclr
import stored
from command_line import A, run_fixture  # noqa: F401
from hpclr.cli.arguments import parse
from launch import start, wait_for

ENDLESS = "lyapunov system.npz -T 1 --method lie --steps 10000000 --rank 2 --Q more.npz:R -o x.mat"


@pytest.mark.parametrize(
    "words, remedy",
    [
        ("lqr x -T 1 --rtoll 1e-3", "did you mean --rtol?"),
        ("lqr x -T 1 --max_rank=3", "did you mean --max-rank?"),
        ("lqr x -T 1 -max_rank 3", "did you mean --max-rank?"),
        ("lqr x -T 1 -gain_onyl", "did you mean --gain-only?"),
        ("lqr x -T 1 -overwrite", "did you mean --overwrite?"),
        ("lqr x -T 1 -overwite", "did you mean --overwrite?"),
        ("lqr x -T 1 -output x.h5", "did you mean --output?"),
        ("export x.h5 -overwrite", "did you mean --overwrite?"),
        ("lqr x -T 1 -Q 2", "did you mean --Q?"),
        ("lqr x -T 1 –json", "did you mean --json?"),
        ("assimilate x --X0 1", "did you mean --initial?"),
        ("lqr x -t 1", "did you mean -T?"),
        ("lqr x -T 1 --ksp_type cg", "write -ksp_type"),
        ("simulate x --controller k.mat --x0 1", "see hpclr simulate --controller FILE --help"),
        ("lqr x -T 1 --initial x", "--initial does not apply"),
        ("lyapunov x -T 1 -gain_only", "--gain-only does not apply"),
        ("lqr x -T 1 --times 1,x", "a list such as"),
    ],
)
def test_a_slip_is_named(words, remedy):
    with pytest.raises(hpclr.InputError) as refusal:
        parse(words.split())
    assert remedy in refusal.value.args[0]


def test_what_only_looks_like_a_slip():
    words = "lqr x -Tinf -ooutput.h5 --Q -1 -options_left -mat_mumps_icntl_14 50 -options_file f -ksp_max_it 9"
    arguments, theirs = parse(words.split())
    assert (arguments.T, arguments.output, arguments.Q, len(theirs)) == (np.inf, "output.h5", "-1", 7)
    assert parse(["lqr", "x", "-T=2", "-orun"])[0].output == "run"


@pytest.mark.parametrize(
    "words, times", [("4 x", 4), ("0.5 x", [0.5]), ("1,2 x", [1, 2]), ("1 2.5 x", [1, 2.5]), ("1, 2 x", [1, 2])]
)
def test_times_are_a_count_or_a_list(words, times):
    arguments = parse(f"lqr -T 3 --times {words}".split())[0]
    assert arguments.times == times and arguments.system == "x"


@pytest.mark.mpi
def test_a_result_under_another_formats_name(run):
    shown = run("lyapunov system.npz -T 1 --times 0.25,0.5 -o x.mat")
    assert shown.err.count("writes HDF5") == 1 and "hpclr export" in shown.err
    assert stored.dataset("x.mat", "t").tolist() == [0, 0.25, 0.5, 1]
    assert "B = system.npz:B (9 × 2)" in shown.out and "B = system.npz:B (9 × 2)" in run("info x.mat").out


def test_a_result_that_h5py_has_open_loads(tmp_path):
    hpclr.solve(hpclr.Lyapunov(-0.5, 1), (0, np.inf)).save(tmp_path / "x.h5")
    for mode in ("r", "r+"):
        with h5py.File(tmp_path / "x.h5", mode):
            assert hpclr.load(tmp_path / "x.h5")[-1].trace() == pytest.approx(1)


@pytest.mark.mpi
def test_a_system_is_described(run):
    if MPI.COMM_WORLD.rank == 0:
        np.savez("m.npz", A=A + A.T, E=np.diag([1.0] * 8 + [0]), B=np.eye(9, 2), w=np.ones(4))
    summary = run("info m.npz --json").json
    assert [summary[name] for name in ("states", "inputs", "outputs", "mass_matrix")] == [9, 2, None, "E"]
    facts = {"shape": [9, 9], "nonzeros": 8, "symmetric": True, "diagonal": True, "zero_rows": 1}
    assert summary["matrices"]["E"] == {"source": "m.npz:E", **facts} and summary["unused"] == {"m.npz:w": [4, 1]}
    assert summary["matrices"]["A"]["symmetric"] and summary["matrices"]["B"]["nonzeros"] == 2
    shown = run("info m.npz --A system.npz").out
    assert "not symmetric" in shown and "E, singular" in shown and "A (9 × 9), w (4 × 1)" in shown
    assert "E is the identity" in run("info heat:n=3").out


def test_a_closed_pipe_loses_nothing(run):
    reading, writing = os.pipe()
    os.close(reading)
    process = start("lqr", "system.npz", "-T", 1, "-o", "x.h5", stdout=writing, stderr=writing)
    os.close(writing)
    assert process.wait(120) == 0 and stored.attributes("x.h5")["converged"]


@pytest.mark.parametrize(
    "ranks, checkpoint",
    [(1, False), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1, True), (2, False), (2, True)])],
)
def test_ctrl_c_ends_in_one_line(run, ranks, checkpoint):
    words = [*ENDLESS.split(), *(["--checkpoint", "c.h5", "--checkpoint-every", 0] if checkpoint else [])]
    # A test that runs in the background inherits an ignored SIGINT.
    process = start(*words, ranks=ranks, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    try:
        assert "writes HDF5" in process.stderr.readline()
        wait_for(lambda: not checkpoint or os.path.exists("c.h5"))
        process.send_signal(signal.SIGINT)
        shown = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert "Traceback" not in shown and "PETSC" not in shown and not os.path.exists("x.mat")
    assert shown.count("stopped by a signal" if checkpoint else "hpclr: interrupted") == 1, shown
    if ranks == 1:
        assert process.returncode == (75 if checkpoint else 130)
