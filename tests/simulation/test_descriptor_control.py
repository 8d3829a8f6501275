"""Costs, simulations, references and filters with a singular E."""

import warnings

import numpy as np
import pytest

import dense
import hpclr
from descriptor_systems import Problem
from hpclr.parallel.team import WORLD

RTOL = 1e-7
OPTIONS = {"rtol": RTOL, "times": 2}
I2 = np.eye(2)


@pytest.mark.parametrize("kind", ["index 1", "flow"])
def test_a_simulation_keeps_the_constraints_and_pays_the_predicted_cost(kind):
    p = Problem(kind, 2)
    x0, exact = p.rng.standard_normal(p.size), p.exact
    control = hpclr.lqr(p.A, p.inputs(), p.outputs(), E=p.E, T=1, **OPTIONS)
    given = np.linalg.solve(p.disguise.right, x0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cost, run = control.cost(given), control.simulate(given, rtol=1e-6)
    assert sum("x0 breaks the constraints" in str(w.message) for w in caught) == 2 * (WORLD.rank == 0)
    assert cost == pytest.approx(exact.E @ x0 @ exact.lqr(p.B, p.C.T @ p.C, I2, 1)[0][0] @ exact.E @ x0, rel=1e-6)
    assert run.cost == pytest.approx(cost, rel=1e-5)
    x = p.disguise.right @ run.x.gather()
    assert dense.relative(exact.V @ exact.W @ exact.E @ x + exact.Z @ p.B @ run.u.T, x) < 1e-9
    assert dense.relative(run.y, (p.C @ x).T) < 1e-9
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        control.cost(run.x.gather()[:, 1], 0.5)


@pytest.mark.parametrize(("kind", "T"), [("index 1", 0.5), ("flow", np.inf)])
def test_a_reference_is_followed_as_by_the_eliminated_system(kind, T):
    p = Problem(kind, 2, n=8)
    exact, D, options = p.exact, 0.3 * I2, {"T": T, "reference": [1, -2], "rtol": 1e-6, "times": 2}
    small = hpclr.lqr(exact.H, exact.W @ p.B, p.C @ exact.V, D=D + p.C @ exact.Z @ p.B, **options)
    whole = hpclr.lqr(p.A, p.inputs(), p.outputs(), E=p.E, D=D, **options)
    found, expected = (control.simulate(times=[0, 0.2, 0.5], rtol=1e-6) for control in (whole, small))
    assert dense.relative(found.u, expected.u) < 1e-4 and dense.relative(found.y, expected.y) < 1e-4
    assert found.cost == pytest.approx(expected.cost, rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("across_capacitor", [True, False])
def test_states_that_lack_a_part_with_the_derivative_of_the_input_have_a_warning(across_capacitor):
    """A voltage source u feeds the node v₁, which a resistor joins to v₂. Its current is v₁ − v₂ + C₁ u'."""
    A, E = [[-1, 1, 1], [1, -1, 0], [-1, 0, 0]], np.diag([1.0 * across_capacitor, 1, 0])
    control = hpclr.lqr(A, [0, 0, 1], [0, 1, 0], E=E, T=np.inf)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = control.simulate([0, 1, -1], [0, 0.1], rtol=1e-4)
    assert sum("derivatives of the input" in str(w.message) for w in caught) == (across_capacitor and WORLD.rank == 0)
    assert path.y[-1, 0] == pytest.approx(np.exp(-0.1 * 2**0.5), rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("is_direct", [True, False])
def test_the_gain_of_a_filter(is_direct):
    p = Problem("index 1", 1)
    B = p.B * (is_direct | p.exact.E.any(axis=1))[:, None]
    X = p.exact.riccati(B @ B.T, p.C.T @ p.C, None, 1)[-1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        L = hpclr.kalman(p.A, p.inputs(B), p.outputs(), E=p.E, T=1, **OPTIONS).gain(1)
    assert sum("reaches the measurements directly" in str(w.message) for w in caught) == (is_direct and WORLD.rank == 0)
    assert dense.relative(L, p.inputs(p.exact.E @ X @ p.C.T)) < 10 * RTOL
