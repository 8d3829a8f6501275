"""The small equation with noise, and its parts."""

import numpy as np
import pytest

import dense
from hpclr.small.frozen import FrozenLyapunov
from hpclr.small.general import GeneralRiccati, Series
from hpclr.small.piecewise import ONE
from hpclr.small.rotated import RotatedSolution, principal_axes
from hpclr.small.stepped import Control, SteppedSolution

RANDOM = np.random.default_rng(0).standard_normal((60, 60))
MATRICES = {
    "symmetric": -RANDOM @ RANDOM.T,
    "diagonal": -np.diag(np.geomspace(0.1, 1e4, 60)),
    "general": RANDOM - 9 * np.eye(60),
    "Jordan": 3e6 * np.eye(60, k=1) - 4e6 * np.eye(60),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_shifted_solves_with_a_frozen_loop(kind):
    H, R, shift = MATRICES[kind], RANDOM + RANDOM.T, 2 + 3j
    real, imaginary = FrozenLyapunov(H, 2).solver(np.array([shift]), np.ones((1, 1)), np.array([[1], [-1j]]))(R[None])
    Z = real + 1j * imaginary
    assert dense.relative(shift * Z - H @ Z - Z @ H.T, R) < 1e-10


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
@pytest.mark.parametrize("kind", MATRICES)
def test_steps_meet_their_tolerance(kind, rtol):
    H = MATRICES[kind][:12, :12] / (1e6 if kind == "Jordan" else 1)
    N, G, Q = RANDOM[-12:, :12] / 3, RANDOM[:12, -1:], np.ones((12, 12))
    series = [Series(M[None], ONE) for M in (H, Q, np.eye(1), N)]
    equation = GeneralRiccati(series[:1], series[1:2], G, series[2], series[3:], 0 * Q)
    control = Control(lambda error, size: np.linalg.norm(error) / (rtol * size + 1e-300), rtol, 1000)
    U = principal_axes(equation)
    solution = RotatedSolution(SteppedSolution(equation.rotated(U), np.array([0.0, 1.0]), control), U)
    expected = dense.integrate(lambda t, Y: H @ Y + Y @ H.T + Q - Y @ G @ G.T @ Y + N @ Y @ N.T, 0 * Q, [0, 0.37, 1])
    assert dense.relative(solution.Y[1], expected[2]) < rtol and dense.relative(solution.at(0.37), expected[1]) < rtol
    assert dense.relative(solution.advance(expected[1], 0.37, 1.0), expected[2]) < rtol
