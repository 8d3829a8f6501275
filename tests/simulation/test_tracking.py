"""References, feedthrough, a start time, and the loops that `simulate` runs."""

import numpy as np
import pytest
import scipy.linalg

import dense
import hpclr
import tracking

A, E, B, C = map(dense.array, dense.system(7, inputs=2, outputs=3))
A = A + np.eye(7)
D, x0 = np.array([[0.5, -1], [0.3, 0], [1, 2]]), np.cos(np.arange(7.0))
Q = np.array([[2, 1, 0], [1, 3, 0], [0, 0, 1.0]])
PROBLEM = {"A": A, "E": E, "B": B, "C": C, "T": 0.5, "reference": [1, -2, 0.5]}
WIDE = dense.system(104, inputs=1)
CHANGES = {
    "everything": {
        **{"D": D, "Q": Q, "R": [0.1, 2], "cross": 0.1 * C.T[:, :2], "terminal": 0.1 * np.eye(7), "t0": -0.1},
        "reference": lambda t: [np.sin(9 * t), t, t > 0.2137],
        "edges": [0.2137],
    },
    "constant": {},
    "early only": {"reference": lambda t: float(t < 0.0213), "edges": [0.0213]},
    "smooth pulse": {"reference": lambda t: np.exp(-(((t - 0.3) / 0.01) ** 2)), "edges": np.arange(0.26, 0.35, 0.01)},
    "free input": {"D": D, "R": 0},
    "cheap control": {"C": C[:2], "R": 1e-5, "reference": [1, 2]},
    "no C": {"C": None, "D": B / 5, "Q": np.arange(1.0, 8), "reference": x0[::-1]},
    "square C": {"A": WIDE[0] / 20, "E": WIDE[1], "B": WIDE[2], "C": WIDE[1], "D": WIDE[2] / 5, "reference": 1},
    "varying": {"B": lambda t: B * (1 if t < 0.133 else -0.5), "D": lambda t: D * t, "edges": [0.133]},
    "collocation": {"method": hpclr.Collocation(), "reference": np.cos},
    "gain only": {"method": hpclr.Projection(), "gain_only": True},
    "noise": {"noise": [0.3 * np.eye(7, k=1)]},
}


@pytest.mark.mpi
@pytest.mark.parametrize(
    "case", [case if case == "everything" else pytest.param(case, marks=pytest.mark.slow) for case in CHANGES]
)
def test_over_a_finite_horizon(case, shared_path):
    given = {name: value for name, value in (PROBLEM | CHANGES[case]).items() if value is not None}
    edges, t0, start = given.pop("edges", ()), given.get("t0", 0.0), np.resize(x0, given["A"].shape[0])
    times = [t0, 0.011, 0.2, 0.2138, 0.31, 0.4995]
    gains, feedforwards, costs = tracking.control(given, times, edges)
    control = hpclr.lqr(**given, rtol=1e-5)
    control.save(shared_path / "x.h5")
    for result in (control, hpclr.load(shared_path / "x.h5")):
        assert dense.relative(result.gain(times), gains) < 1e-4
        assert dense.relative(result.feedforward(times), feedforwards) < 1e-4
    least = np.append(start, 1) @ costs[0] @ np.append(start, 1)
    assert control.cost(start, t0) == pytest.approx(least, rel=1e-4)
    if case != "noise":
        assert control.simulate(start, [t0, 0.5], rtol=1e-4).cost == pytest.approx(least, rel=1e-4)
    if case == "constant":
        path = control.simulate(times=[0.2, 0.31])
        assert path.cost == pytest.approx(costs[2][-1, -1], rel=1e-5) and 0 == path.paid[0] < path.paid[1] < path.cost


@pytest.mark.mpi
def test_a_steady_loop_settles_where_the_cost_is_least(shared_path):
    r, R = np.array(PROBLEM["reference"]), np.diag([0.1, 2])
    control = hpclr.lqr(**PROBLEM | {"T": np.inf}, D=D, Q=Q, R=R)
    static = D - C @ np.linalg.solve(A, B)
    u = np.linalg.solve(static.T @ Q @ static + R, static.T @ Q @ r)
    rest = -np.linalg.solve(A, B @ u)
    control.save(shared_path / "x.h5")
    loaded = hpclr.load(shared_path / "x.h5")
    np.testing.assert_allclose(loaded.feedforward(3.0) - loaded.gain() @ rest, u, rtol=1e-9)
    path = control.simulate(rest, [0, 2], rtol=1e-4)
    np.testing.assert_allclose(path.y[-1], static @ u, rtol=1e-8)
    assert path.paid[-1] == pytest.approx(2 * ((static @ u - r) @ Q @ (static @ u - r) + u @ R @ u), rel=1e-8)
    assert path.cost == control.cost(rest) == np.inf


def test_a_reference_that_costs_nothing_to_hold_has_a_finite_cost():
    """A is singular."""
    control = hpclr.lqr([[0, 1], [0, 0]], [0, 1], [1, 0], T=np.inf, reference=3)
    assert control.feedforward() == pytest.approx([3]) and control.cost([1, 0]) == pytest.approx(4 * 2**0.5)
    assert control.simulate([1, 0], [0, 3], rtol=1e-5).cost == pytest.approx(4 * 2**0.5, rel=1e-4)


@pytest.mark.slow
def test_a_steady_reference_with_noise():
    given = {"A": A - 3 * E, "E": E, "B": B, "C": C, "reference": 1, "noise": [0.5 * np.eye(7, k=1)]}
    _, [expected], _ = tracking.control(given | {"T": 6}, [0.0])
    assert dense.relative(hpclr.lqr(**given, T=np.inf).feedforward(), expected) < 1e-5


def test_an_input_that_cancels_the_output_for_free_still_stabilises():
    """y = x + u = 0 would leave x' = 2 x."""
    assert hpclr.lqr(3, 1, 1, D=1, R=0, T=np.inf).gain().item() == pytest.approx(5)


@pytest.mark.mpi
def test_the_open_loop():
    control = hpclr.lqr(A, B, C, E=E, T=0.2, terminal=1)
    path, H = control.simulate(x0, [0, 0.2], rtol=1e-5, open_loop=True), np.linalg.solve(E, A)
    end = scipy.linalg.expm(0.2 * H) @ x0
    paid = x0 @ dense.riccati(H.T, C.T @ C, T=0.2, intervals=1)[-1] @ x0
    assert not path.u.any() and dense.relative(path.y[-1], C @ end) < 1e-4
    assert [path.paid[-1], path.cost] == pytest.approx([paid, paid + np.sum((E @ end) ** 2)], rel=1e-4)


def test_an_open_loop_that_overflows():
    path = hpclr.lqr(1, 1, 1, T=np.inf).simulate(1e135, [0, 1, 50], rtol=1e-3, open_loop=True)
    assert path.cost == np.inf and np.isfinite(path.y[1]) and np.isnan(path.y[2])


@pytest.mark.parametrize("T", [0.3, np.inf])
def test_constraints_that_pass_the_input_to_the_output(T):
    """0 = C x − v + D u, and y = v."""
    system = np.block([[A, 0 * C.T], [C, -np.eye(3)]]), np.vstack([B, D]), np.eye(10)[7:]
    options = {"T": T, "reference": [1, -2, 0.5], "rtol": 1e-5}
    control = hpclr.lqr(*system, E=scipy.linalg.block_diag(E, np.zeros((3, 3))), **options)
    plain = hpclr.lqr(A, B, C, D=D, E=E, **options)
    found, expected = control.simulate([*x0, *C @ x0], [0, 0.3], 1e-4), plain.simulate(x0, [0, 0.3], 1e-4)
    assert dense.relative(found.u, expected.u) < 1e-3 and found.paid == pytest.approx(expected.paid, rel=1e-3)
    assert max(dense.relative(y, expected.y) for y in (found.y, found.x.gather()[7:].T)) < 1e-3
    with pytest.warns(hpclr.AccuracyWarning, match="x0 breaks the constraints"):
        assert control.cost([*x0, 5, 6, 7]) == pytest.approx(plain.cost(x0), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reference": [1, 2]}, "each of the 3 outputs"),
        ({"reference": [1, 2, np.nan]}, "the reference holds NaN"),
        ({"reference": np.sin, "T": np.inf}, "needs a finite T"),
        ({"reference": lambda t: None}, "the reference is a function that returned None"),
        ({"A": hpclr.Operator(lambda W: -W, 7, symmetric=True)}, "needs the entries of A"),
        ({"D": D.T}, "D is 2 × 3, but must be 3 × 2"),
        ({"D": 1}, "D is a number"),
        ({"D": D * [1, 0], "R": 0}, r"R \+ Dᵀ Q D is singular"),
        ({"t0": 1}, "must lie after the start"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.lqr(**PROBLEM | changes)


@pytest.mark.parametrize(
    ("reference", "place"),
    [
        (lambda t: np.tan(2 * t), "0.785398"),
        (lambda t: (t - 0.4321) ** -2, "0.4321"),
        (lambda t: 1 / (t + 1e-200), "0,"),
    ],
)
def test_a_reference_with_a_pole_is_refused(reference, place):
    with pytest.raises(hpclr.InputError, match=f"grows without bound near t = {place}"):
        hpclr.lqr(-1, 1, 1, T=1, rtol=1e-3, reference=reference)
