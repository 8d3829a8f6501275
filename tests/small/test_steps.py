"""The step-size rule that all integrators share, and equal steps by updates of low rank."""

import numpy as np
import pytest

import dense
from hpclr.small import steps
from hpclr.small.gmres import gmres
from hpclr.small.horizon import CARE, solve_horizon
from hpclr.small.riccati import SmallRiccati


def test_the_step_factor_is_bounded_for_any_error():
    factors = [steps.step_factor(error, 5) for error in (0.0, 1e-300, 32.0, 1e300, np.inf, np.nan)]
    assert factors == pytest.approx([steps.MAX_FACTOR] * 2 + [steps.SAFETY / 2] + [steps.MIN_FACTOR] * 3)


@pytest.mark.parametrize("care", range(len(CARE)))
@pytest.mark.parametrize("inputs", [0, 2])
@pytest.mark.thinned
def test_updates_of_low_rank_give_the_exact_states(inputs, care):
    rng = np.random.default_rng(0)
    M, F, G = (rng.standard_normal((40, columns)) for columns in (40, 1, inputs))
    equation = SmallRiccati(M - M.T, F @ F.T, G, np.eye(inputs), 0 * M)
    states = solve_horizon(equation, np.array([0, 0.16]), 0.01, care).march(equation.Y0, 0.0, 0.01, 16)
    expected = dense.riccati(equation.H, equation.Q, equation.P, T=0.16, intervals=16)
    assert dense.relative(np.array(states), expected[1:]) < 1e-12


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_gmres_gives_up_on_a_map_that_it_cannot_invert(value):
    assert gmres(lambda W: value * W, np.eye(3), 1e-4) is None
