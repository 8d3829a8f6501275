"""What the solving commands compute and keep. They run in this process, on as many ranks as the tests do."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from mpi4py import MPI

import dense
import stored
from command_line import A, B, C, E, N, Q, R, S, Z, run_fixture, x0  # noqa: F401
from hpclr.cli.arguments import parse

pytestmark = pytest.mark.mpi

T = 0.2
TIMES = np.linspace(0, T, 3)
SOLVE = f"system.npz -T {T} --times 2 -o x.h5"
R_INVERSE = np.linalg.inv(R)


def assert_close(found, expected, rtol=1e-5):
    for X, right in zip(found, expected, strict=True):
        assert np.linalg.norm(X - right) <= rtol * np.linalg.norm(right)


def forward(A, E, source, sink=0 * A, start=0 * A, noise=()):
    def right_side(t, X):
        return A @ X @ E.T + E @ X @ A.T + source - E @ X @ sink @ X @ E.T + sum(N @ X @ N.T for N in noise)

    return dense.integrate(right_side, start, TIMES, E)


FORWARD = {
    "lyapunov": (A, E, B @ B.T),
    "lyapunov --dual": (A.T, E.T, C.T @ C),
    "lyapunov --Q more.npz:R --initial more.npz": (A, E, B @ R @ B.T, 0 * A, Z @ Z.T),
    "lyapunov --A more.npz:N --B more.npz:Z --E more.npz:I": (N, np.eye(len(A)), Z @ Z.T),
    "lyapunov --noise more.npz --noise more.npz:I --steps 6": (A, E, B @ B.T, 0 * A, 0 * A, [N, np.eye(len(A))]),
    "lyapunov --dual --noise more.npz:N": (A.T, E.T, C.T @ C, 0 * A, 0 * A, [N.T]),
    "riccati --Q 3 --R 0.5 --initial-factor more.npz:Z": (A, E, 3 * B @ B.T, 2 * C.T @ C, Z @ Z.T),
    "riccati --Q more.npz:R --R more.npz:Q": (A, E, B @ R @ B.T, C.T @ np.linalg.inv(Q) @ C),
    "riccati --dual --Q more.npz --R more.npz": (A.T, E.T, C.T @ Q @ C, B @ R_INVERSE @ B.T),
}


@pytest.mark.parametrize("words", FORWARD)
def test_forward_equations(run, words):
    run(f"{words} {SOLVE}")
    assert_close(stored.states("x.h5"), forward(*FORWARD[words]))


@pytest.mark.parametrize(
    "words, cross, terminal, noise",
    [
        ("--terminal more.npz:X0", 0 * S, Z @ Z.T, 0 * N),
        ("--cross more.npz:S --terminal-factor more.npz:Z", S, Z @ Z.T, 0 * N),
        ("--noise more.npz:N", 0 * S, 0 * A, N),
    ],
)
def test_lqr(run, words, cross, terminal, noise):
    def gain(X):
        return R_INVERSE @ (B.T @ X @ E + cross.T)

    def right_side(t, X):
        return A.T @ X @ E + E.T @ X @ A + C.T @ Q @ C - gain(X).T @ R @ gain(X) + noise.T @ X @ noise

    X = dense.integrate(right_side, terminal, TIMES, E.T)[::-1]
    summary = run(f"lqr {SOLVE} --Q more.npz --R more.npz --x0 more.npz --json {words}").json
    assert_close(stored.states("x.h5"), X)
    assert dense.relative(stored.dataset("x.h5", "gain"), np.array([gain(value) for value in X])) < 1e-5
    assert summary["settings"]["cost"] == pytest.approx(x0 @ E.T @ X[0] @ E @ x0, rel=1e-5)
    assert summary["norm"] == pytest.approx(np.linalg.norm(X, axis=(1, 2)), rel=1e-5)
    assert summary["trace"] == pytest.approx(np.trace(X, axis1=1, axis2=2), rel=1e-5)


def test_the_steady_state(run):
    summary = run("lqr system.npz -T inf -o x.h5 --json").json
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(2), E, balanced=False)  # balancing spoils it
    assert_close(stored.states("x.h5"), [X])
    assert_close(stored.dataset("x.h5", "gain"), [B.T @ X @ E])
    assert list(stored.dataset("x.h5", "t")) == [np.inf] and summary["t"] == ["inf"] and summary["residual"] < 1e-5


def test_matrices_by_flag_alone_and_no_source(run):
    run(f"lyapunov --A system.npz --E system.npz --initial-factor more.npz:Z -T {T} --times 2 -o x.h5")
    assert_close(stored.states("x.h5"), forward(A, E, 0 * A, start=Z @ Z.T))


@pytest.mark.parametrize(
    "words, settings, error",
    [
        ("--rtol 1e-10 --atol 1e-14", {"method": "dense", "rtol": 1e-10, "atol": 1e-14}, 1e-9),
        ("--method projection --rtol 1e-10", {"method": "projection"}, 1e-9),
        ("--method dense --max-rank 1000", {"method": "dense", "max_rank": 1000}, 1e-5),
        ("--max-basis 50 --max-rank 40", {"method": "projection", "max_basis": 50, "max_rank": 40}, 1e-5),
        ("--steps 8", {"method": "collocation", "steps": 8}, 1e-3),
        ("--method collocation --rtol 1e-4", {"method": "collocation"}, 1e-3),
        ("--method lie --steps 30 --rank 8 --exponential leja", {"method": "lie", "exponential": "leja"}, 0.1),
        ("--method strang --steps 10 --exponential mfn", {"method": "strang", "exponential": "mfn"}, 0.02),
        ("--steps 10 --exponential shift-invert", {"method": "strang", "exponential": "shift-invert"}, 0.02),
    ],
)
def test_methods(run, words, settings, error):
    run(f"riccati {SOLVE} {words}")
    assert settings.items() <= stored.attributes("x.h5").items()
    assert_close(stored.states("x.h5"), forward(A, E, B @ B.T, C.T @ C), error)


def test_backward_euler(run):
    run(f"lyapunov {SOLVE} --method backward-euler --steps 2")
    shifted, source = T / 2 * np.linalg.solve(E, A) - np.eye(len(A)) / 2, np.linalg.solve(E, B)
    first_step = scipy.linalg.solve_continuous_lyapunov(shifted, -T / 2 * source @ source.T)
    assert dense.relative(stored.states("x.h5")[1], first_step) < 1e-5


def test_the_layout_of_a_result(run):
    run(f"lqr system.npz -T {T} -o x.h5")
    with h5py.File("x.h5") as file:
        assert file["t"][()] == pytest.approx(np.linspace(0, T, 11))
        assert file["gain"].shape == (11, 2, len(A)) and set(file["X"]) == set(map(str, range(11)))
        for X in file["X"].values():
            assert set(X) == {"U", "S"} and X["U"].shape == (len(A), len(X["S"])) and X["S"].ndim == 2
        expected = {"format_version": 1, "equation": "lqr", "T": T, "rtol": 1e-6, "converged": True}
        assert expected.items() <= dict(file.attrs).items() and file.attrs["ranks"] == MPI.COMM_WORLD.size
        assert all(file.attrs[f"{name}_version"] for name in ("hpclr", "petsc", "slepc", "mpi", "numpy"))


def test_a_missed_tolerance_keeps_a_marked_result(run):
    failed = run(f"lyapunov {SOLVE} --rank 2", status=3)
    assert "NOT CONVERGED" in failed.out and failed.err.count("tolerance was not reached") == 1
    assert not stored.attributes("x.h5")["converged"]
    assert "NOT CONVERGED" in run("info x.h5").out and run("info x.h5 --json").json["converged"] is False


def test_a_blow_up_is_no_success(run):
    assert "blew up" in run("lyapunov system.npz --A more.npz:I -T 1e4 -o x.h5", status=3).err


def test_overwrite_and_quiet(run):
    assert run(f"lyapunov {SOLVE} --quiet")[:2] == ("", "")
    assert "--overwrite" in run(f"riccati {SOLVE}", status=2).err
    assert stored.attributes("x.h5")["equation"] == "lyapunov"
    run(f"riccati {SOLVE} --overwrite")
    assert stored.attributes("x.h5")["equation"] == "riccati"


def test_info_repeats_the_summary(run):
    solved, shown = run(f"lqr {SOLVE} --json").json, run("info x.h5 --json").json
    for name in ("t", "rank", "norm", "trace", "gain_norm", "error_estimate", "shape", "steps"):
        assert shown[name] == pytest.approx(solved[name], rel=1e-12)
    assert solved["settings"].items() <= shown["settings"].items()
    assert f"{solved['norm'][0]:.7e}" in run("info x.h5").out


def test_export(run):
    run(f"lqr {SOLVE}")
    X, gain = stored.states("x.h5"), stored.dataset("x.h5", "gain")
    assert run("export x.h5 x.mat").out == "wrote x.mat\n"
    assert np.array_equal(scipy.io.loadmat("x.mat")["gain"], gain)
    run("export x.h5 x.mat", status=2)
    run("export x.h5 -o x.mat --overwrite --index 1")
    assert np.array_equal(scipy.io.loadmat("x.mat")["gain"], gain[1])
    run("export x.h5 first --format mtx --index 0")
    U, core = (dense.array(scipy.io.mmread(f"first_{name}.mtx")) for name in "US")
    assert dense.relative(U @ core @ U.T, X[0]) < 1e-14


def test_a_converted_system_gives_the_same_result(run):
    run(f"lqr {SOLVE}")
    assert run("convert system.npz -o folder").out.count("wrote") == 4
    run(f"lqr folder -T {T} --times 2 -o y.h5")
    assert stored.difference("y.h5", "x.h5") < 1e-10


def test_a_built_in_model_takes_overrides(run):
    plain = run("lyapunov heat:n=3 -T 1 --B more.npz:Z --A system.npz --E system.npz --json").json
    assert plain["norm"][-1] == pytest.approx(np.linalg.norm(dense.riccati(A, Z @ Z.T, E=E)[-1]), rel=1e-5)


def test_rail_from_matlab_and_from_matrix_market(run, data):
    for name in ("rail_1357.mat", "rail_1357_c60"):
        run(f"lqr -T 4500 --times 1 -o {name}.h5", data / "rail" / name)
    gains = [stored.dataset(f"{name}.h5", "gain")[0] for name in ("rail_1357.mat", "rail_1357_c60")]
    assert dense.relative(*gains) < 1e-8
    assert dense.relative(gains[0], np.load(data / "reference" / "rail_1357_gain.npy")) < 1e-5


@pytest.mark.parametrize(
    "words, cause",
    [
        ("", "COMMAND"),
        ("lqr system.npz", "-T"),
        ("lqr -T 1", "SYSTEM"),
        ("lqr absent.mat -T 1", "absent.mat"),
        ("lqr heat:m=3 -T 1", "no parameter 'm'"),
        ("lqr system.npz -T -1", "final time"),
        ("lqr system.npz -T nan", "final time"),
        ("lqr system.npz -T 1 --dual", "--dual"),
        ("lqr system.npz -T 1 --rto 1e-3", "--rto"),
        ("lqr system.npz -T 1 --rtol 2", "rtol"),
        ("lqr system.npz -T 1 --times 0", "times"),
        ("lqr system.npz -T 1 --steps 0", "steps"),
        ("lqr system.npz -T 1 --rank 0", "rank"),
        ("lqr system.npz -T inf --method lie --steps 5", "--steps does not apply to a steady state"),
        ("lqr system.npz -T inf --method strang", "steady state"),
        ("lqr system.npz -T 1 --method projection --exponential leja", "--exponential"),
        ("lqr system.npz -T 1 --method lie --max-basis 5", "--max-basis"),
        ("lyapunov system.npz -T 1 --method backward-euler", "--steps"),
        ("lyapunov system.npz -T 1 --method backward-euler --steps 2 --rank 3", "--rank"),
        ("lqr system.npz -T 1 --method backward-euler --steps 2", "lqr"),
        ("lqr system.npz -T 1 --R 0", "R is singular"),
        ("lqr system.npz -T 1 --Q nan", "Q "),
        ("lqr system.npz -T 1 --R more.npz:Q", "R "),
        ("lqr system.npz -T 1 --B system.npz:C", "transposed"),
        ("lqr system.npz -T 1 --A more.npz:spoilt", "NaN"),
        ("lqr system.npz -T 1 --E more.npz:singular --method collocation", "singular"),
        ("lqr system.npz -T 1 --x0 more.npz:Z", "x0"),
        ("lqr system.npz -T 1 --terminal more.npz:N", "symmetric"),
        ("riccati --A system.npz --B system.npz -T 1", "C is missing"),
        ("lqr system.npz -T 1 --resume", "--checkpoint"),
        ("lqr system.npz -T 1 --checkpoint c.h5 --checkpoint-every -1", "interval"),
        ("lqr system.npz -T 1 --checkpoint x.h5 -o x.h5", "different files"),
        ("lqr system.npz -T 1 --checkpoint absent/c.h5", "folder does not exist"),
        ("lqr absent.mat -T 1 -o absent/x.h5", "folder does not exist"),  # found before the system is read
        ("lqr absent.mat -T 1 -o .", "is a folder"),
        ("lqr absent.mat -T 1 -o /dev/null --overwrite", "not a regular file"),
        ("lqr system.npz -T 1 --output=", "empty"),
        ("lqr system.npz -T 1 --checkpoint=", "empty"),
        ("lqr system.npz -T 1 --E=", "empty"),
        ("lqr system.npz -T 1 --terminal=", "empty"),
        ("info absent.h5", "no such file"),
        ("plot system.npz", "not an hpclr result"),
        ("export absent.h5 x.mat", "no such file"),
    ],
)
def test_bad_input_gets_one_message(run, words, cause):
    refused = run(words, status=2)
    assert refused.err.startswith("hpclr: error: ") and refused.err.count("\n") == 1 and cause in refused.err
    assert not refused.out


def test_help_and_version(run):
    assert "--terminal-factor" in run("lqr --help").out and run("--version").out.startswith("hpclr ")


def test_petsc_options_are_told_from_ours():
    words = "lqr -ksp_type cg x.mat -log_view -T 1 -pc_factor_shift_amount -1e-3 -o y.h5"
    arguments, theirs = parse(words.split())
    assert theirs == ["-ksp_type", "cg", "-log_view", "-pc_factor_shift_amount", "-1e-3"]
    assert (arguments.system, arguments.T, arguments.output) == ("x.mat", 1, "y.h5")
