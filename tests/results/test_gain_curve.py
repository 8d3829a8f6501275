"""A saved gain meets the tolerance between its outputs, whichever method found it."""

import os
import re
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from mpi4py import MPI

import dense
import hpclr
import varying
from hpclr.small import curve, gain_steps
from hpclr.small.horizon import solve_horizon
from hpclr.small.riccati import SmallRiccati

A, E, B, C = map(dense.array, dense.system(d=32, inputs=2, outputs=1))
SHARES = np.array([0.93, 0.517, 0.21, 0.033, 4.1e-3, 1e-3, 7e-5, 1e-6])  # of the horizon, before its end
slow = pytest.mark.slow


def exact_gains(T, A=A, B=B, C=C, E=E, Q=None, terminal=None, shares=SHARES):
    Q, E = C.T @ C if Q is None else Q, np.eye(len(B)) if E is None else dense.array(E)
    ends = (dense.riccati(A.T, Q, B @ B.T, terminal, E.T, share * T, 1, float)[-1] for share in shares)
    return np.array([B.T @ X @ E for X in ends])


def reloaded(control, folder):
    control.save(folder / "gain.h5", overwrite=True)
    return hpclr.load(folder / "gain.h5")


def excess(found, expected, rtol):
    """Each gain is held to its own norm, down to a hundredth of the largest."""
    errors, sizes = (np.linalg.norm(K, axis=(1, 2)) for K in (found - expected, expected))
    return (errors / np.maximum(sizes, 0.01 * sizes.max())).max() / rtol


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "rtol"),
    [
        ({"method": hpclr.Projection()}, 1e-8),
        ({"method": hpclr.Projection(), "gain_only": True}, 1e-5),
        pytest.param({"method": hpclr.Dense(), "times": [0.07, 0.11]}, 1e-11, marks=slow),
        pytest.param({"method": hpclr.Dense(), "times": 1000}, 1e-2, marks=slow),
        pytest.param({"method": hpclr.Collocation()}, 1e-6, marks=slow),
    ],
)
def test_each_method(options, rtol, shared_path):
    control, times, expected = (
        hpclr.lqr(A, B, C, E=E, T=0.3, rtol=rtol, **options),
        0.3 * (1 - SHARES),
        exact_gains(0.3),
    )
    loaded = reloaded(control, shared_path)
    assert max(excess(result.gain(times), expected, rtol) for result in (control, loaded)) < 10
    assert np.array_equal(reloaded(loaded, shared_path).gain(times), loaded.gain(times))


@slow
@pytest.mark.parametrize(("method", "rtol"), [(hpclr.Lie(), 1e-2), (hpclr.Strang(), 1e-4)])
def test_adaptive_splitting(method, rtol, tmp_path):
    a, e, b, c = map(dense.array, dense.system(d=6))
    loaded = reloaded(hpclr.lqr(a, b, c, E=e, T=0.3, rtol=rtol, method=method), tmp_path)
    assert excess(loaded.gain(0.3 * (1 - SHARES)), exact_gains(0.3, a, b, c, e), rtol) < 10


def test_a_stepper_that_was_resumed(shared_path):
    a, e, b, c = map(dense.array, dense.system(d=5))
    checkpoint = hpclr.Checkpoint(shared_path / "state.h5", resume=True)
    options = {"E": e, "T": 0.3, "times": 2, "rtol": 1e-3, "method": hpclr.Collocation(), "checkpoint": checkpoint}
    with pytest.raises(hpclr.Interrupted):
        hpclr.lqr(a, b, c, callback=lambda step: step.t > 0.15 or os.kill(os.getpid(), signal.SIGUSR1), **options)
    loaded = reloaded(hpclr.lqr(a, b, c, **options), shared_path)
    assert excess(loaded.gain(0.3 * (1 - SHARES)), exact_gains(0.3, a, b, c, e), 1e-3) < 10


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        pytest.param("jumps", None, marks=slow),
        ("varying A", None),
        *(pytest.param(kind, hpclr.Projection(), marks=[slow, pytest.mark.mpi]) for kind in varying.KINDS),
        *(pytest.param(kind, hpclr.Collocation(), marks=slow) for kind in ("everything", "jumps", "pulse")),
    ],
)
def test_noise_and_varying_coefficients(kind, method, shared_path):
    problem = varying.regulator(kind, d=24 if method else 8)
    control = hpclr.lqr(**problem.arguments, method=method, rtol=1e-5, jumps=problem.edges if "pulse" in kind else ())
    times = np.unique([*(0.5 * (1 - SHARES)), *(edge + side for edge in problem.edges for side in (-1e-9, 1e-9))])
    expected = np.array([problem.gain(t, X) for t, X in zip(times, problem.solve(times), strict=True)])
    assert excess(reloaded(control, shared_path).gain(times), expected, 1e-5) < 10


@slow
@pytest.mark.parametrize("method", [None, hpclr.Collocation()])
def test_an_oscillation_within_the_steps(method, tmp_path):
    a, b, terminal = 2 * np.pi * 16 * np.array([[0, 1], [-1, 0]]), np.array([[0], [0.1]]), np.ones((2, 2))
    control = hpclr.lqr(a, b, Q=0, terminal=terminal, T=1, times=2, rtol=1e-3, method=method)
    expected = exact_gains(1, a, b, E=None, Q=0 * a, terminal=terminal)
    assert excess(reloaded(control, tmp_path).gain(1 - SHARES), expected, 1e-3) < 10


def test_an_oscillation_in_step_with_the_first_nodes():
    def wave(t):
        return np.cos(2 * np.pi * curve.DEGREE / curve.FIRST * t) * np.ones((1, 1))

    plan = curve.Plan([0, 1], unit=1, latest=1, rtol=0.1)
    traced, _ = curve.trace(lambda _, times: ([wave(t) for t in times], None), None, plan, "", lambda same: same)
    assert max(abs(traced.curve(t) - wave(t)) for t in SHARES) < 0.1


def test_states_in_very_different_units_keep_their_digits(tmp_path):
    units = np.where(np.arange(32) < 16, 1e-7, 1.0)
    control = hpclr.lqr(A * units, B, C * units, E=E * units, T=0.3)
    assert excess(reloaded(control, tmp_path).gain(0.3 * (1 - SHARES)) / units, exact_gains(0.3), 1e-6) < 100


def test_thin_steps_follow_the_gain_and_notice_a_drift():
    equation, times = SmallRiccati(A.T, C.T @ C, B, np.eye(2), 0 * A), np.linspace(0, 0.01, 9)
    solution = solve_horizon(equation, times[-1:], 0.01)
    steps = gain_steps.GainSteps(solution, equation, B, 1e-10)
    products, position = steps.follow(steps.start, times)
    assert dense.relative(np.array(products), dense.riccati(A.T, C.T @ C, B @ B.T, T=0.01, intervals=8) @ B) < 1e-11
    assert steps.exact(position, 0.01).recursion is None
    with pytest.raises(gain_steps.Drifted):
        steps.exact(position._replace(product=position.product * (1 + 1e-8)), 0.01)


def test_the_documented_formula(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    control, names = hpclr.lqr(A[:4, :4], B[:4], C[:, :4], T=1, reference=np.cos, rtol=1e-3), {}
    control.save("gain.h5")
    for program in re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/results.md").read_text(), re.S
    ):
        exec(program, names)
    for t in (0, 0.37, 0.9999, 1):
        np.testing.assert_allclose(names["gain"](t), control.gain(t), atol=5e-3 * np.abs(control.gain()).max())
    np.testing.assert_allclose(names["f"], control.feedforward(0.37), rtol=1e-12)


def test_a_zero_gain(tmp_path):
    assert not reloaded(hpclr.lqr(-1, 1, Q=0, T=1), tmp_path).gain(0.123).any()


def test_results_without_a_curve_say_why(tmp_path, monkeypatch):
    with pytest.raises(hpclr.InputError, match="steps were fixed"):
        reloaded(hpclr.lqr(0, 1, T=1, method=hpclr.Strang(steps=10)), tmp_path).gain(0.123)
    monkeypatch.setattr(curve, "MOST_PIECES", 3)
    with pytest.warns(hpclr.AccuracyWarning, match="output times only: the gain changes too fast"):
        loaded = reloaded(hpclr.lqr(0, 1, T=1), tmp_path)
    with pytest.raises(hpclr.InputError, match="holds no curve"):
        loaded.gain(0.123)
    assert loaded.gain(0.123, interpolate=True) == pytest.approx(np.tanh(0.877), rel=1e-4)


@slow
def test_a_function_that_has_changed_since_the_solve_is_noticed():
    weight = [1.0]
    control = hpclr.lqr(0, 1, Q=lambda t: weight[0], T=1, times=2, rtol=1e-3, method=hpclr.Collocation())
    weight[0] = 2.0
    with pytest.raises(hpclr.ConvergenceError, match="has changed since the solve"):
        control.gain(0.123)


def test_a_damaged_curve_is_refused(tmp_path):
    hpclr.lqr(0, 1, T=1).save(tmp_path / "x.h5")
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        file["gain_curve/t"][1] = 7.0
    with pytest.raises(hpclr.InputError, match="damaged"):
        hpclr.load(tmp_path / "x.h5")


@slow
@pytest.mark.mpi
@pytest.mark.parametrize(("name", "T"), [("rail/rail_371", 4500), ("slicot/iss", 20)])
def test_public_models(name, T, data, shared_path):
    model = scipy.io.loadmat(data / f"{name}.mat")
    a, b, c = (dense.array(model[key]) for key in "ABC")
    loaded = reloaded(hpclr.lqr(model["A"], b, c, E=model.get("E"), T=T), shared_path)
    assert excess(loaded.gain(T * (1 - SHARES)), exact_gains(T, a, b, c, model.get("E")), 1e-6) < 10


@slow
def test_the_layer_after_a_terminal_value_of_full_rank(tmp_path):
    a, e, b, _ = map(dense.array, dense.system(200))
    control = hpclr.lqr(a, b, E=e, T=0.5, terminal=1, gain_only=True, method=hpclr.Projection())
    expected = exact_gains(0.5, a, b, None, e, np.eye(200), np.eye(200))
    assert excess(reloaded(control, tmp_path).gain(0.5 * (1 - SHARES)), expected, 1e-6) < 10


@slow
def test_the_curve_adds_less_than_a_quarter_to_the_file(data, tmp_path):
    system = hpclr.read_system(data / "rail/rail_5177.mat", comm=MPI.COMM_SELF)
    hpclr.lqr(system, T=4500).save(tmp_path / "x.h5")
    with h5py.File(tmp_path / "x.h5") as file:
        added = sum(part.id.get_storage_size() for part in file["gain_curve"].values())
    assert added < (os.path.getsize(tmp_path / "x.h5") - added) / 4
