"""Singular E: against dense elimination, in any order and with the constraints in any units."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import descriptor_systems as systems
import hpclr
from descriptor_systems import INDEX, KINDS, Eliminated, Problem
from hpclr.parallel.team import WORLD

RTOL = 1e-7
OPTIONS = {"rtol": RTOL, "times": 2}
I2 = np.eye(2)


def gain_excess(solution, gains, rtol=RTOL):
    errors = [np.linalg.norm(solution.gain(t) - K) for t, K in zip(solution.t, gains, strict=True)]
    return max(errors) / (rtol * np.linalg.norm(gains, axis=(1, 2)).max())


def check_regulator(kind, seed, method, T, n=12):
    p = Problem(kind, seed, n, decades=6)
    solution = hpclr.lqr(p.A, p.inputs(), p.outputs(), E=p.E, T=T, method=method, **OPTIONS)
    X, K = p.exact.lqr(p.B, p.C.T @ p.C, I2, T)
    assert gain_excess(solution, p.outputs(K)) < 10
    assert dense.worst_excess(solution, p.costate(X), RTOL) < 10
    assert not solution.gain(0)[:, ~p.E.toarray().any(axis=0)].any()
    assert f"index {INDEX[kind]}: {len(p.exact.H)} of {p.size} unknowns are free" in solution.settings["structure"]


def check_filter(kind, seed, method, T, n=12):
    p = Problem(kind, seed, n, decades=6)
    equation = hpclr.Riccati(p.A, hpclr.LowRank(p.inputs()), hpclr.LowRank(p.outputs().T), E=p.E)
    X = p.exact.riccati(p.B @ p.B.T, p.C.T @ p.C, None, T)
    assert dense.worst_excess(hpclr.solve(equation, (0, T), method=method, **OPTIONS), p.covariance(X), RTOL) < 10


@pytest.mark.mpi
@pytest.mark.uneven
@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_a_regulator_of_each_kind(seed):
    check_regulator(
        KINDS[seed], seed, hpclr.Dense() if seed % 3 == 1 else hpclr.Projection(), np.inf if seed % 2 else 2
    )


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_a_filter_of_each_kind(seed):
    check_filter(
        KINDS[seed], seed + 1, hpclr.Projection() if seed % 3 == 1 else hpclr.Dense(), 2 if seed % 2 else np.inf
    )


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", KINDS)
def test_larger_random_systems(kind, seed, route):
    check_regulator(kind, seed, route, np.inf if seed < 4 else 2, n=60)
    check_filter(kind, seed, route, 2 if seed < 4 else np.inf, n=60)


def test_a_basis_that_stays_small_keeps_to_constraints_in_other_units():
    check_regulator("flow", 4, hpclr.Projection(), 2, n=100)


@pytest.mark.parametrize("method", [hpclr.Dense(), hpclr.ADI(), None], ids=["dense", "adi", "auto"])
def test_a_gramian(method):
    p = Problem("circuit", 1)
    solution = hpclr.solve(hpclr.Lyapunov(p.A, hpclr.LowRank(p.inputs()), E=p.E), (0, np.inf), method=method, rtol=RTOL)
    assert (
        dense.worst_excess(solution, p.covariance(p.exact.riccati(p.B @ p.B.T, 0 * p.exact.E, None, np.inf)), RTOL) < 10
    )


@pytest.mark.parametrize("kind", ["index 1", "flow"])
def test_cross_and_indefinite_weights(kind, route):
    p = Problem(kind, 2)
    Q, R, S = np.diag([1, -0.05]), np.diag([1.0, -30]), 0.1 * p.rng.standard_normal(p.B.shape)
    weights = {"Q": Q, "R": R, "cross": p.outputs(S.T).T}
    solution = hpclr.lqr(p.A, p.inputs(), p.outputs(), E=p.E, T=0.5, method=route, **weights, **OPTIONS)
    assert gain_excess(solution, p.outputs(p.exact.lqr(p.B, p.C.T @ Q @ p.C, R, 0.5, S)[1])) < 10


@pytest.mark.parametrize("options", [{}, {"gain_only": True, "method": hpclr.Projection()}], ids=["dense", "gain"])
@pytest.mark.parametrize("kind", ["index 1", "mechanism"])
def test_a_state_weight_of_full_rank(kind, options):
    p = Problem(kind, 2)
    solution = hpclr.lqr(p.A, p.inputs(), E=p.E, T=1, **options, **OPTIONS)
    assert gain_excess(solution, p.outputs(p.exact.lqr(p.B, np.eye(p.size), I2, 1)[1])) < 10


@pytest.mark.slow
def test_weights_that_vary():
    """Scaling the input and its weight alike leaves X as it is."""
    p = Problem("index 1", 0, n=6)
    B, R = (lambda t: (1 + t) * p.inputs()), (lambda t: (1 + t) ** 2)
    solution = hpclr.lqr(p.A, B, p.outputs(), R=R, E=p.E, T=0.5, rtol=1e-3, times=2)
    assert dense.worst_excess(solution, p.costate(p.exact.lqr(p.B, p.C.T @ p.C, I2, 0.5)[0]), 1e-3) < 10


@pytest.mark.parametrize("kind", ["index 1", "flow"])
@pytest.mark.parametrize(("method", "order"), [(hpclr.Lie, 1), (hpclr.Strang, 2)])
def test_splitting_keeps_its_order(kind, method, order):
    p = Problem(kind, 2, n=8)
    X = p.covariance(p.exact.riccati(p.B @ p.B.T, 0.01 * p.C.T @ p.C, None, 0.5))[-1]
    equation = hpclr.Riccati(p.A, hpclr.LowRank(p.inputs()), hpclr.LowRank(0.1 * p.outputs().T), E=p.E)
    solutions = [hpclr.solve(equation, (0, 0.5), method=method(steps=steps), times=1) for steps in (8, 16)]
    coarse, fine = (dense.relative(solution[-1].toarray(), X) for solution in solutions)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)
    assert solutions[0].settings["exponential"] == "shift-invert"


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("kind", KINDS)
def test_splitting_meets_a_tolerance(kind):
    p = Problem(kind, 0, n=8, decades=4)
    solution = hpclr.lqr(p.A, p.inputs(), p.outputs(), E=p.E, T=0.5, method=hpclr.Strang(), rtol=1e-3, times=2)
    assert gain_excess(solution, p.outputs(p.exact.lqr(p.B, p.C.T @ p.C, I2, 0.5)[1]), 1e-3) < 10


def enclosed_flow(rng, n=16):
    """With one more pressure, which makes a constraint follow from the others; and the same without it."""
    A, E = systems.pencil("flow", rng, n)
    spread = np.vstack([np.eye(len(A)), -1.0 * (np.arange(len(A)) >= n)])
    return spread @ A @ spread.T, spread @ E @ spread.T, Eliminated(A, E), spread


@pytest.mark.mpi
@pytest.mark.uneven
def test_an_unpinned_pressure():
    rng = np.random.default_rng(0)
    A, E, exact, spread = enclosed_flow(rng)
    B, C = rng.standard_normal((len(A) - 1, 2)) * exact.E.any(axis=1)[:, None], rng.standard_normal((2, len(A) - 1))
    disguise = systems.Disguise.random(rng, E, decades=6)
    system = disguise(A), disguise.left @ spread @ B, C @ spread.T @ disguise.right  # C sees differences of pressures
    solution = hpclr.lqr(*system, E=disguise(E), T=1, method=hpclr.Projection(), **OPTIONS)
    K = exact.lqr(B, C.T @ C, I2, 1)[1]
    assert gain_excess(solution, np.pad(K, ((0, 0), (0, 0), (0, 1))) @ disguise.right) < 10
    assert "pinned" in solution.settings["structure"]


def test_rounding_errors_in_the_constraints_do_not_hide_an_open_pressure():
    """Taylor–Hood elements have velocities whose couplings to the pressure cancel."""
    rng = np.random.default_rng(1)
    A, E, _, _ = enclosed_flow(rng)
    A[16:, 15] = A[15, 16:] = 1e-18 * rng.standard_normal(len(A) - 16)
    solution = hpclr.solve(hpclr.Lyapunov(A, E, E=E), (0, np.inf), rtol=RTOL)
    X = Eliminated(A[:-1, :-1], E[:-1, :-1]).riccati(E[:-1, :-1], 0 * E[:-1, :-1], None, np.inf)[0]
    assert dense.relative(solution[0].toarray()[:16, :16], X[:16, :16]) < 1e-5


def test_capacitors_that_float_are_found_whatever_their_sums_round_to():
    """Three nodes in a row, with no capacitor to the ground. Rounding gives E a tiny eigenvalue of either sign."""
    A, branches, ends = dense.laplacian(3).toarray(), np.diff(np.eye(3), axis=0), np.eye(3)[::2]
    for capacitances in np.random.default_rng(0).uniform(0.5, 2, (8, 2)):
        E = branches.T * capacitances @ branches
        control = hpclr.lqr(A, ends[0], ends[1], E=E, T=np.inf, **OPTIONS)
        K = Eliminated(A, E).lqr(ends[:1].T, np.diag(ends[1]), np.eye(1), np.inf)[1]
        assert gain_excess(control, K) < 10 and "2 of 3 unknowns are free" in control.settings["structure"]


@pytest.mark.parametrize("seed", range(6))
def test_a_force_that_the_pressure_takes_up_moves_nothing(seed):
    A, E = systems.pencil("flow", np.random.default_rng(seed), 40)
    equation = hpclr.Lyapunov(A, hpclr.LowRank(A[:, 40:] @ np.arange(10.0)), E=E)
    assert hpclr.solve(equation, (0, 1), method=hpclr.Projection(), times=1)[-1].norm() < 1e-24


@pytest.mark.parametrize("as_factor", [True, False])
def test_an_initial_value_is_projected_with_a_warning(as_factor):
    p = Problem("flow", 2)
    Z = p.rng.standard_normal((p.size, 2))
    X = p.covariance(p.exact.riccati(0 * p.exact.E, 0 * p.exact.E, Z @ Z.T, 1))

    def solve(Z):
        Z = np.linalg.solve(p.disguise.right, Z)
        return hpclr.solve(hpclr.Lyapunov(p.A, E=p.E, X0=hpclr.LowRank(Z) if as_factor else Z @ Z.T), (0, 1), **OPTIONS)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert dense.worst_excess(solve(Z), X, RTOL) < 10
    assert any("the initial value breaks the constraints" in str(w.message) for w in caught) == (WORLD.rank == 0)
    velocities = p.exact.V @ p.exact.W @ p.exact.E @ Z * p.exact.E.any(axis=0)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a pressure that is left out breaks nothing
        assert dense.worst_excess(solve(velocities), X, RTOL) < 10


def test_a_terminal_value_of_index_one_needs_no_warning():
    p = Problem("index 1", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = hpclr.lqr(p.A, p.inputs(), p.outputs(), E=p.E, terminal=1, T=1, **OPTIONS)
    assert gain_excess(solution, p.outputs(p.exact.lqr(p.B, p.C.T @ p.C, I2, 1, terminal=np.eye(p.size))[1])) < 10


def test_a_checkpoint_resumes(shared_path):
    p = Problem("flow", 2, n=60)

    def solve(**options):
        return hpclr.lqr(p.A, p.inputs(), p.outputs(), E=p.E, T=1, method=hpclr.Projection(), **OPTIONS, **options)

    def stop(step):
        sizes.append(step.rank)
        if len(sizes) == 3:
            raise KeyboardInterrupt

    sizes, path = [], shared_path / "state.h5"
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=hpclr.Checkpoint(path, every=0), callback=stop)
    resumed = solve(checkpoint=hpclr.Checkpoint(path, every=0, resume=True), callback=stop)
    assert sizes[3] > sizes[1]
    assert gain_excess(resumed, p.outputs(p.exact.lqr(p.B, p.C.T @ p.C, I2, 1)[1])) < 10


def test_a_mode_that_forbids_a_steady_state_is_named(route):
    p = Problem("unstable flow", 2)
    with pytest.raises(hpclr.InputError, match=r"no steady state.*eigenvalue 0\.2\b"):
        hpclr.solve(hpclr.Lyapunov(p.A, hpclr.LowRank(p.inputs()), E=p.E), (0, np.inf), method=route)


def refusals():
    rng = np.random.default_rng(0)
    A, E = systems.pencil("flow", rng, 8)
    forces, everywhere = 1.0 * E.any(axis=1), np.ones(10)
    flow = {"A": A, "E": E, "B": forces, "C": forces}
    open_A, open_E, _, spread = enclosed_flow(rng, 8)
    enclosed = {"A": open_A, "E": open_E, "B": spread @ forces, "C": spread @ forces}
    twice = np.vstack([np.eye(10)[0], np.eye(10)[0], np.eye(10)[2:]])
    crowded = A * (np.arange(10) < 8)[:, None] + np.outer(1 - forces, np.eye(10)[0])
    return {
        "row or column 10 is zero": flow | {"A": A * (np.arange(10) < 9)[:, None]},
        "pencil is singular.*follows from others": flow | {"A": twice @ A, "E": twice @ E},
        "pencil is singular.*share fewer unknowns": flow | {"A": crowded},
        "pencil is singular.*depends on that constant": enclosed | {"C": np.ones(11)},
        "pencil is singular.*input breaks": enclosed | {"B": np.ones(11)},
        "depends on the derivative of the input": flow | {"B": everywhere, "C": everywhere},
        "no dynamics": flow | {"E": 0},
        "index is too high": {"A": np.eye(20), "E": np.eye(20, k=1), "B": np.ones(20), "C": None},
        "assembled and constant": flow | {"A": lambda t: A},
        "noise": flow | {"noise": E},
        "collocation does not support a singular E": flow | {"method": hpclr.Collocation()},
        "dense does not support.*vary": flow | {"R": lambda t: 1 + t, "method": hpclr.Dense()},
    }


@pytest.mark.parametrize(
    "cause", [pytest.param(cause, marks=[pytest.mark.mpi] * ("column" in cause)) for cause in refusals()]
)
def test_a_refusal_names_its_cause(cause):
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.lqr(T=1, **refusals()[cause])


def test_other_equations_refuse_a_singular_mass():
    A, E = systems.pencil("flow", np.random.default_rng(0), 8)
    with pytest.raises(hpclr.InputError, match="not for a sylvester equation"):
        hpclr.solve(hpclr.Sylvester(-np.eye(10), A, F=E, X0=np.eye(10)), (0, 1))


def whole(matrix):
    starts, numbers, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_matrix((values, numbers, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    return scipy.sparse.vstack(WORLD.gather(rows)).toarray()


@pytest.mark.mpi
def test_the_built_in_flows():
    stokes, oseen = hpclr.model("stokes:n=16"), hpclr.model("oseen:n=5,reynolds=50")
    gramian = hpclr.solve(hpclr.Lyapunov(stokes.A, hpclr.LowRank(stokes.B), E=stokes.E), (0, np.inf), rtol=1e-3)
    assert gramian.rightmost_pole.real == pytest.approx(-52.3447, rel=0.02)  # the first Stokes eigenvalue of the square
    exact, B, C = Eliminated(whole(oseen.A), whole(oseen.E)), oseen.B.gather(), oseen.C.gather()
    solution = hpclr.lqr(oseen.A, oseen.B, oseen.C, E=oseen.E, T=1, **OPTIONS)
    assert len(exact.H) == 16 and np.linalg.eigvals(exact.H).imag.max() > 0.1
    assert gain_excess(solution, exact.lqr(B, C.T @ C, I2, 1)[1]) < 10


@pytest.mark.mpi
def test_the_built_in_membrane():
    system = hpclr.model("membrane:n=9")
    values = scipy.linalg.eigvals(whole(system.A), whole(system.E))
    lowest = 2 * (20 * np.sin(np.pi / 20)) ** 2
    assert np.abs(values).min() ** 2 == pytest.approx(lowest)
    assert values.real.max() == pytest.approx(-(0.05 + 1e-4 * lowest) / 2)
    assert not system.B.gather()[:81].any() and not system.C.gather()[:, 81:].any()


@pytest.mark.parametrize("in_mass", [False, True])
def test_a_flow_whose_walls_are_penalties(in_mass):
    rng = np.random.default_rng(0)
    A, E = systems.pencil("flow", rng, 16)
    B, C = rng.standard_normal((2, 20, 1)) * E.any(axis=1)[:, None]
    walls = np.isin(np.arange(20), [9, 14])
    free = np.ix_(~walls, ~walls)
    K = Eliminated(A[free], E[free]).lqr(B[~walls], (C @ C.T)[free], np.eye(1), 1)[1]
    solution = hpclr.lqr(A - 1e30 * np.diag(walls), B, C.T, E=E + in_mass * 1e30 * np.diag(walls), T=1, **OPTIONS)
    assert dense.relative(solution.gain(0)[:, ~walls], K[0]) < 10 * RTOL
    assert in_mass or solution.settings["fixed_rows"] == 2  # a penalty in both is only a matter of units


@pytest.mark.parametrize("unit", [1e-2, 1e-6])
def test_a_large_pressure_does_not_hide_the_velocities(unit, route):
    rng = np.random.default_rng(0)
    A, E = systems.pencil("flow", rng, 48)
    is_velocity = E.any(axis=0)
    B, units = rng.standard_normal((len(A), 1)) * is_velocity[:, None], np.where(is_velocity, 1, unit)
    equation = hpclr.Lyapunov(units[:, None] * A * units, hpclr.LowRank(B), E=E)
    for T in (1, np.inf):
        X = Eliminated(A, E).riccati(B @ B.T, 0 * E, None, T)[-1]
        found = hpclr.solve(equation, (0, T), method=route, rtol=1e-6, times=2)[-1].toarray()
        assert dense.relative(found[:48, :48], X[:48, :48]) < 1e-5
        assert dense.relative(found, X / units / units[:, None]) < 1e-5
