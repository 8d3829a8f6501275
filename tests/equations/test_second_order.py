"""M q'' + D q' + K q = B u, from Python, files and flags."""

import contextlib

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

import dense
import hpclr
import stored
from command_line import run_fixture  # noqa: F401
from hpclr.linalg.mats import local_rows
from hpclr.linalg.sparse import petsc_matrix
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi

n = 5
_rng = np.random.default_rng(3)
M, D, K = (np.diag(_rng.uniform(1, 2, n)) + 0.1 * _rng.standard_normal((n, n)) for _ in range(3))
B, C, C_BOTH = (_rng.standard_normal(shape) for shape in [(n, 2), (3, n), (3, 2 * n)])


def first_order(M, D, K, B, C):
    M, D, K, B, C = map(dense.array, (M, D, K, B, C))
    I = np.eye(len(M))
    C = np.hstack([C, 0 * C]) if C.shape[1] == len(M) else C
    return np.block([[0 * I, I], [-K, -D]]), scipy.linalg.block_diag(I, M), np.vstack([0 * B, B]), C


def assert_system(system, *matrices):
    A, E = (scipy.sparse.vstack(WORLD.gather(local_rows(mat))).toarray() for mat in (system.A, system.E))
    for found, expected in zip((A, E, system.B.gather(), system.C.gather()), first_order(*matrices), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    assert system.D is None


def steady_gain(*matrices):
    A, E, B, C = first_order(*matrices)
    A, (units, _) = scipy.linalg.matrix_balance(np.linalg.solve(E, A), permute=False, separate=True)
    B, C = np.linalg.solve(E, B) / units[:, None], C * units
    gain = 0 * B.T
    for _ in range(30):  # Newton's method, as SciPy's Riccati solver gives up on a stiff beam
        before, gain = gain, B.T @ scipy.linalg.solve_continuous_lyapunov((A - B @ gain).T, -C.T @ C - gain.T @ gain)
        if dense.relative(before / units, gain / units) < 1e-7:
            return gain / units
    raise AssertionError("the reference has not converged")


@pytest.mark.uneven
def test_the_first_order_form():
    assert_system(hpclr.second_order(M, D, K, B, C), M, D, K, B, C)
    damped = hpclr.second_order(scipy.sparse.coo_matrix(M), D, K.tolist(), B, C_BOTH, rayleigh=(2, 3))
    assert_system(damped, M, D + 2 * M + 3 * K, K, B, C_BOTH)
    assert_system(hpclr.second_order(2, None, K, B[:, 0], C[0]), 2 * np.eye(n), 0 * D, K, B[:, :1], C[:1])
    assert_system(hpclr.second_order(0, 2, 3, 4, [5, 6]), *map(np.atleast_2d, (0, 2, 3, 4, [5, 6])))


@pytest.mark.uneven
def test_matrices_that_are_distributed_unlike():
    last_has_all = Layout(WORLD, [0] * WORLD.size + [n])
    rows = slice(last_has_all.start, last_has_all.stop)
    stiffness = petsc_matrix(last_has_all, scipy.sparse.csr_matrix(K)[rows])
    blocks = hpclr.Block.from_local(B[rows]), hpclr.Block.from_local(C.T[rows]).T
    assert_system(hpclr.second_order(M, D, stiffness, *blocks), M, D, K, B, C)


def test_one_rank_alone():
    system = hpclr.second_order(M, D, K, B, C, comm=MPI.COMM_SELF)
    np.testing.assert_array_equal(local_rows(system.A).toarray(), first_order(M, D, K, B, C)[0])


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"K": np.eye(4)}, "K is 4 × 4, but M is 5 × 5"),
        ({"B": np.ones((2 * n, 1))}, "needs 5 rows"),
        ({"C": C.T}, "5 columns for q, or 10.*transposed"),
        ({"D": lambda t: D}, "must be constant"),
        ({"D": np.nan * D}, "D holds NaN"),
        ({"rayleigh": 0.1}, "two finite numbers"),
    ],
)
def test_bad_arguments(change, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.second_order(**{"M": M, "D": D, "K": K, "B": B, "C": C} | change)


@pytest.fixture
def files(run):
    if WORLD.rank == 0:
        scipy.io.savemat("mdk.mat", {"M": M, "D": D, "K": K, "B": B, "C": C, "a": 0.5})
        scipy.io.savemat("mck.mat", {"M": M, "C": D, "K": K, "B": B})
        for name, matrix in {"M": M, "K": K, "B": B, "C": C_BOTH}.items():
            np.save(f"beam_{name}.npy", matrix)
    MPI.COMM_WORLD.Barrier()


def test_reading(files, run):
    assert_system(hpclr.read_system("mdk.mat"), M, D, K, B, C)
    assert_system(hpclr.read_system("beam", rayleigh=[0, 2]), M, 2 * K, K, B, C_BOTH)
    assert_system(hpclr.read_system("beam", K="mdk.mat:D", D="mdk.mat:K"), M, K, D, B, C_BOTH)
    run("convert mdk.mat -o converted")
    assert_system(hpclr.read_system("converted"), M, D, K, B, C)


def test_beside_an_a_d_is_the_feedthrough_and_must_be_named(run):
    if WORLD.rank == 0:
        np.savez("abcd.npz", A=K, B=B, C=C, D=C @ B)
    assert "--D abcd.npz:D" in run("lqr abcd.npz -T 1").err
    with pytest.warns() if WORLD.rank == 0 else contextlib.nullcontext():
        assert hpclr.read_system("abcd.npz").D is None
    np.testing.assert_array_equal(hpclr.read_system("abcd.npz", D="abcd.npz").D, C @ B)
    assert "must be 3 × 2" in run("lqr abcd.npz --D abcd.npz:A -T 1", status=2).err


@pytest.mark.parametrize(
    "words, matrices",
    [
        ("mdk.mat", (M, D, K, B, C)),
        ("--M mdk.mat --K mdk.mat --B mdk.mat --C beam_C.npy --rayleigh 1 0.5", (M, M + K / 2, K, B, C_BOTH)),
        ("mck.mat --D mck.mat:C", (M, D, K, B, np.eye(2 * n))),
    ],
)
def test_the_command_line(files, run, words, matrices):
    run(f"lqr {words} -T inf -o x.h5")
    assert dense.relative(stored.dataset("x.h5", "gain")[0], steady_gain(*matrices)) < 1e-5


def test_a_c_that_may_be_the_damping_is_pointed_out(files, run):
    assert "--D mck.mat:C" in run("info mck.mat").err


@pytest.mark.parametrize(
    "words, cause",
    [
        ("system.npz --M mdk.mat", "--E"),
        ("system.npz --rayleigh 1 1", "second-order"),
        ("--K mdk.mat --B mdk.mat", "M is missing"),
        ("mdk.mat --E mdk.mat:M", "--M"),
        ("mdk.mat --C system.npz", "5 columns for q, or 10"),
        ("mdk.mat --M system.npz:E", "as K (mdk.mat:K) is"),
    ],
)
def test_bad_flags(files, run, words, cause):
    assert cause in run(f"lqr {words} -T 1", status=2).err


@pytest.mark.slow
def test_public_models(run, data):
    beam, chain = data / "models" / "LF10.mat", data / "models" / "TripleChain"
    run("lqr -T inf -o beam.h5", beam)
    matrices = [scipy.io.loadmat(beam)[name] for name in "MDKBC"]
    assert dense.relative(stored.dataset("beam.h5", "gain")[0], steady_gain(*matrices)) < 1e-5
    inputs = np.ones((301, 1))
    if WORLD.rank == 0:
        np.save("ones.npy", inputs)
    run("lqr -T inf -o chain.h5 --B ones.npy --C ones.npy", chain)
    matrices = [scipy.io.mmread(chain / f"{name}_301.mtx") for name in "MDK"]
    assert dense.relative(stored.dataset("chain.h5", "gain")[0], steady_gain(*matrices, inputs, inputs.T)) < 1e-5
