"""`lqg` and `close_loop`, against loops that are closed densely."""

import ctypes
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse
from mpi4py import MPI

import dense
import hpclr
import responses
from responses import Loop
from structures import Design

pytestmark = pytest.mark.mpi


def assert_agrees(loop, exact, K):
    rightmost = exact.rightmost(K)
    assert loop.stable == (rightmost < 0) and loop.rightmost_pole.real == pytest.approx(rightmost, rel=0.02)
    assert loop.cost == pytest.approx(exact.cost(K), rel=1e-3)
    assert loop.disk_margin == pytest.approx(exact.disk_margin(K) if loop.stable else 0, rel=5e-3)


def assert_nearly_optimal(controller, exact, loss=0.01):
    best, order = exact.least_order(loss)
    assert exact.cost(controller) <= (1 + loss) * best and controller.order <= order + 2
    assert controller.loss == pytest.approx(exact.cost(controller) / best - 1, abs=1e-3)
    assert_agrees(controller.loop, exact, controller)


def problem(seed, d):
    rng, (A, B, C, E) = np.random.default_rng(seed), responses.random_system(seed, d)
    if seed % 4 == 1:
        shift = 0.5 - np.linalg.eigvals(responses.plain(A, B, C, E)[0]).real.max()
        A = A + shift * (scipy.sparse.identity(d) if E is None else E)
    root = rng.standard_normal((len(C), len(C)))
    weights = {"Q": root @ root.T + np.eye(len(C)), "R": 10 ** rng.uniform(-3, 0), "V": 10 ** rng.uniform(-4, -1)}
    F, dt = np.sin(np.outer(np.linspace(0, 3, d), [1, 4])) if seed % 3 == 0 else None, [None, 0.02][seed // 2 % 2]
    exact = Loop(
        *responses.plain(A, B, C, E), **weights, F=None if F is None else responses.plain(A, F, C, E)[1], dt=dt
    )
    return (A, B, C), weights | {"E": E, "disturbance": F}, dt, exact


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.thinned
def test_nearly_optimal_at_the_least_order(seed, projected):
    system, options, dt, exact = problem(seed, 80)
    assert_nearly_optimal(hpclr.lqg(*system, dt=dt, **options), exact)


@pytest.mark.parametrize(
    "seed", [1, pytest.param(2, marks=pytest.mark.uneven), 7, pytest.param(9, marks=pytest.mark.uneven)]
)
def test_loops_on_both_sides_of_the_limit_of_stability(seed, projected):
    system, options, dt, exact = problem(seed, 50)
    K, (low, high) = hpclr.lqg(*system, dt=dt, **options), (1.0, -1e3)

    def times(factor):
        return scipy.signal.StateSpace(K.A, K.B, factor * K.C, factor * K.D, **({"dt": dt} if dt else {}))

    for _ in range(30):
        low, high = (
            ((low + high) / 2, high) if exact.rightmost(times((low + high) / 2)) < 0 else (low, (low + high) / 2)
        )
    for factor in (low + 1e-3 * abs(low), low - 1e-3 * abs(low)):
        assert_agrees(hpclr.close_loop(*system, times(factor), **options), exact, times(factor))


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("dt", [None, 1e-4])
def test_a_structure(dt, projected):
    design, weights = Design(["plain"], (10, 1)), {"Q": 1e8, "R": 1e-4, "W": 1e2, "V": 1e-14}
    V, Z = design.modal()
    controller = hpclr.lqg(design.A, design.B, design.C, E=design.E, dt=dt, **weights)
    assert_nearly_optimal(controller, Loop(Z.T @ (design.A @ V), Z.T @ design.B, design.C @ V, dt=dt, **weights))


@pytest.mark.slow
@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("name", ["rail/rail_371", "slicot/iss"])
def test_public_models(name, data):
    A, B, C, E = (
        stored.astype(float) if np.size(stored) > 1 else None
        for stored in map(scipy.io.loadmat(data / f"{name}.mat").get, "ABCE")
    )
    controller = hpclr.lqg(A, B, C, E=E, R=1e-4, V=1e-4)
    assert_nearly_optimal(controller, Loop(*responses.plain(A, B, C, E), R=1e-4, V=1e-4))


def test_spillover_into_a_mode_that_the_design_left_out(projected):
    n = 100
    B, C = np.eye(n)[:, [20]] * n, np.eye(n)[[70]]
    system = hpclr.second_order(1, None, -dense.laplacian(n), B, C, rayleigh=(0.002, 1e-6))
    first = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    one_mode = hpclr.second_order(1, 0.002, np.pi**2, first @ B, C @ first)
    K, whole = hpclr.lqg(one_mode, R=0.1, V=1e-2), system.gather()
    loop = hpclr.close_loop(system, K)
    assert K.loop.stable and not loop.stable and loop.rightmost_pole.imag > 1.5 * np.pi
    assert_agrees(loop, Loop(whole.A.toarray(), whole.B, whole.C), K)


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("D", [0, 0.3])
def test_integrators_leave_no_offset(dt, D):
    x = np.linspace(0, 1, 30)[:, None]
    A, B, C = dense.laplacian(30) / 5, 5 * np.exp(-30 * (x - [0.2, 0.8]) ** 2), np.eye(30)[[8, 15, 22]]
    controller = hpclr.lqg(A, B, C, D=D * np.eye(3, 2), R=0.1, V=0.01, dt=dt, integral=[4, 0, 4])
    run = controller.loop.simulate(30, reference=[1, 0, -2], load=lambda t: [t > 1, 0.5])
    assert np.allclose(run.y[-1, [0, 2]], [1, -2], atol=1e-6) and controller.settings["integrators"] == 2
    assert np.allclose(
        (D * np.eye(3, 2)) @ run.u[-1] - C @ np.linalg.solve(A.toarray(), B @ (run.u[-1] + [1, 0.5])),
        run.y[-1],
        atol=1e-6,
    )
    with pytest.raises(hpclr.InputError, match="3 integrators, but the inputs can hold only 2"):
        hpclr.lqg(A, B, C, integral=1, dt=dt)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_long_noisy_run_has_the_predicted_cost(dt):
    A, B, C, _ = responses.random_system(0, 20)
    controller = hpclr.lqg(A, B, C, R=0.1, V=0.01, dt=dt)
    run = controller.loop.simulate(1500, noise=True, steps=None if dt else 30_000)
    assert np.mean(np.sum(run.y**2, axis=1) + 0.1 * np.sum(run.u**2, axis=1)) == pytest.approx(
        controller.loop.cost, rel=0.08
    )


def test_other_weights_reuse_the_basis_unless_the_system_has_changed(projected, monkeypatch):
    A, B, C, E = responses.random_system(4, 90)
    first = hpclr.lqg(A, B, C, E=E, R=0.01)
    with monkeypatch.context() as patch:
        patch.setattr("hpclr.verbs.projecting.Projected", None)
        assert_nearly_optimal(
            hpclr.lqg(A, B, C, E=E, R=1e-4, V=1e-3), Loop(*responses.plain(A, B, C, E), R=1e-4, V=1e-3)
        )
        assert hpclr.close_loop(A, B, C, first, E=E).cost == pytest.approx(first.loop.cost, rel=1e-3)
    A.data[5] *= 1.01
    assert_nearly_optimal(hpclr.lqg(A, B, C, E=E, R=0.01), Loop(*responses.plain(A, B, C, E), R=0.01))


@pytest.mark.parametrize("ending", ["mat", "npz", "h5"])
def test_a_controller_comes_back_from_its_file(ending, shared_path):
    A, B, C, _ = responses.random_system(0, 20)
    controller, path = hpclr.lqg(A, B, C, R=0.01, dt=0.1), shared_path / f"controller.{ending}"
    controller.save(path)
    again = hpclr.load(path)
    assert (
        again.dt == 0.1 == again.to_scipy().dt
        and again.loop == controller.loop
        and np.array_equal(again.A, controller.A)
    )
    assert hpclr.close_loop(A, B, C, path).cost == pytest.approx(controller.loop.cost)


def test_anyones_file_and_python_control(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        scipy.io.savemat(shared_path / "gain.mat", {"A": [], "B": [], "C": [], "D": -3.0, "Ts": 0.1})
    assert hpclr.close_loop(1, 1, 1, shared_path / "gain.mat").rightmost_pole == pytest.approx(
        np.log(3 - 2 * np.exp(0.1)) / 0.1
    )
    control = pytest.importorskip("control")
    K = hpclr.lqg(1, 1, 1)
    poles = control.feedback(control.ss(1, 1, 1, 0), K.to_control(), sign=1).poles()
    assert poles.real.max() == pytest.approx(hpclr.close_loop(1, 1, 1, K.to_control()).rightmost_pole.real, rel=1e-6)


def test_the_C_file_does_what_the_matrices_say(shared_path, tmp_path):
    A, B, C, _ = responses.random_system(2, 20)
    K, path = hpclr.lqg(A, B, C, R=0.01, V=0.01, dt=0.1), shared_path / "2 fast*(x);.c"
    K.settings["system"] = "a*/ int x = 1 / 0; /*\\\n??/ é"
    K.save(path)
    flags = "-std=c89", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"
    subprocess.run(["cc", *flags, path, "-o", tmp_path / "k.so"], check=True)
    step, z, u, expected = (
        ctypes.CDLL(str(tmp_path / "k.so")).controller_2_fast_x_step,
        np.zeros(K.order),
        np.zeros(len(K.D)),
        np.zeros(K.order),
    )
    for y in np.random.default_rng(0).standard_normal((20, len(C))):
        step(*(ctypes.c_void_p(vector.ctypes.data) for vector in (z, y, u)))
        assert np.allclose(u, K.C @ expected + K.D @ y, rtol=1e-12)
        expected = K.A @ expected + K.B @ y
    with pytest.raises(hpclr.InputError, match="needs a controller with a sample time"):
        hpclr.lqg(A, B, C).save(shared_path / "k.c")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hpclr.lqg(1, 1, 1, dt=50), "sample time 50 is too long"),
        (lambda: hpclr.lqg([[0.01, 2], [-2, 0.01]], [0, 1], [1, 0], dt=np.pi), "is too long"),
        (lambda: hpclr.lqg(np.diag([1.0, -1]), [0, 1], [1, 1]), "not stabilisable"),
        (lambda: hpclr.lqg(np.diag([1.0, -1]), [1, 1], [0, 1]), "not detectable"),
        (lambda: hpclr.lqg([[0, 1], [-1, -1]], [0, 1], [0, 1], integral=1), "can hold only 0"),
        (lambda: hpclr.lqg(-1, 1, 1, R=0), "R is singular"),
        (lambda: hpclr.lqg(-1, 1, 1, Q=-1), "Q has a negative eigenvalue"),
        (lambda: hpclr.lqg(-1, 1, 1, dt=-1), "positive number"),
        (lambda: hpclr.lqg(-1, 1, 1, loss=0), "must be positive"),
        (lambda: hpclr.close_loop(-1, 1, 1, scipy.signal.StateSpace(-1, [[1, 1]], 1, [[0, 0]])), "has 2 inputs"),
        (lambda: hpclr.close_loop(-1, 1, 1, 3.0), "state-space system"),
    ],
)
def test_what_cannot_be_done(call, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        call()


def test_an_order_that_is_too_low_is_never_returned_unstable():
    with pytest.raises(hpclr.ConvergenceError, match="unstable at the order 0; the next that works is 1"):
        hpclr.lqg(1, 1, 1, order=0)


def test_a_pole_that_only_the_projection_has_is_not_shown(projected):
    rng, d = np.random.default_rng(0), 196
    for seed in range(6):
        A = scipy.sparse.random(d, d, 0.02, random_state=seed, data_rvs=rng.standard_normal)
        A = (A - scipy.sparse.diags(np.geomspace(1, 1e4, d))).tocsr()
        B, C = rng.standard_normal((2, d)) * (rng.random((2, d)) < 0.05)
        controller = hpclr.lqg(A, B, C)
        expected = Loop(A.toarray(), B[:, None], C[None]).rightmost(controller)
        assert controller.loop.rightmost_pole.real == pytest.approx(expected, rel=0.02)
