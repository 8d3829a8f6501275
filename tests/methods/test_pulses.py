"""A pulse of a hundredth of the span is found in any part of the equation, by any method, without being named."""

import numpy as np
import pytest

import dense
import hpclr
from hpclr import Entrywise, LowRank
from hpclr.methods.breaks import LOOKS

RTOL, WIDTH = 1e-4, 1.05 / LOOKS
x, y = np.linspace(1, 2, 110), np.linspace(0.5, 1, 70)
X0, spot = np.outer(x, y), np.outer(abs(x - 1.4) < 0.01, abs(y - 0.8) < 0.01)


def box(start):
    """Its integral is one."""
    return lambda t: (start < t < start + WIDTH) / WIDTH


def sylvester(G, A=0, B=0):
    return hpclr.Sylvester(A, B, G, X0=LowRank(x, None, y))


KINDS = {
    "A": (lambda p: sylvester(None, A=lambda t: -p(t)), X0 / np.e),
    "B": (lambda p: sylvester(None, B=lambda t: -p(t)), X0 / np.e),
    "G": (lambda p: sylvester(lambda t, X: X * -p(t)), X0 / np.e),
    "reaction": (lambda p: sylvester(Entrywise(lambda t, X, i, j: -p(t) * X * X)), X0 / (1 + X0)),
    "small spot": (lambda p: sylvester(Entrywise(lambda t, X, i, j: p(t) * spot[i, j])), X0 + spot),
    "source": (
        lambda p: hpclr.Lyapunov(np.zeros((110, 110)), lambda t: LowRank(x, p(t)), X0=LowRank(x)),
        2 * np.outer(x, x),
    ),
    "noise": (
        lambda p: hpclr.Lyapunov(np.zeros((70, 70)), 0, X0=LowRank(y), noise=lambda t: p(t) ** 0.5 * np.eye(70)),
        np.e * np.outer(y, y),
    ),
}


def error(equation, expected, method=None):
    return dense.relative(hpclr.solve(equation, (0, 1), times=1, rtol=RTOL, method=method)[-1].toarray(), expected)


@pytest.mark.mpi
@pytest.mark.thinned
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "method",
    [None, hpclr.Collocation(), pytest.param(hpclr.Strang(), marks=pytest.mark.slow)],
    ids=["auto", "collocation", "strang"],
)
def test_a_pulse_is_found(kind, method):
    equation, expected = KINDS[kind]
    start = np.random.default_rng(len(kind)).uniform(0.3, 0.9)
    assert error(equation(box(start)), expected, method) < 3 * RTOL


@pytest.mark.mpi
def test_a_smooth_pulse_is_found_beside_a_huge_boundary_term():
    def f(t, X, i, j):
        return 1e9 * (i == 0) + np.exp(-(((t - 0.55) / 0.002) ** 2)) / 0.002 * (i > 0)

    A = np.diag(-1e9 * (np.arange(len(x)) == 0))
    expected = X0 + np.sqrt(np.pi)
    expected[0] = 1
    assert error(sylvester(Entrywise(f), A), expected) < 3 * RTOL


@pytest.mark.mpi
@pytest.mark.parametrize(("n", "length"), [(120, 0.05), (300, 0.1)])
def test_a_longer_pulse_is_found_in_a_single_cell(n, length):
    rng = np.random.default_rng(n)
    for row, column, start in zip(*rng.integers(n, size=(2, 3)), rng.uniform(0.4, 0.85, 3), strict=True):

        def f(t, X, i, j, row=row, column=column, start=start):
            return np.sin(t) + 10 / length * (start < t < start + length) * (i == row) * (j == column)

        expected = np.full((n, n), 2 - np.cos(1))
        expected[row, column] += 10
        assert error(hpclr.Sylvester(0, 0, Entrywise(f), X0=np.ones((n, n))), expected) < 3 * RTOL


def test_a_pulse_that_multiplies_x_is_found_from_a_start_at_zero():
    pulse = box(0.55)
    equation = hpclr.Sylvester(0, 0, Entrywise(lambda t, X, i, j: 1 - pulse(t) * X), X0=np.zeros((4, 3)))
    expected = WIDTH + (0.55 - WIDTH) / np.e + 0.45 - WIDTH
    assert error(equation, np.full((4, 3), expected)) < 3 * RTOL


def test_a_pulse_is_found_after_more_jumps_than_the_search_can_place():
    pulse = box(0.75)

    def f(t, X, i, j):
        return 0.01 * (t < 0.1) * (int(1000 * t) % 2) + pulse(t)

    assert error(hpclr.Sylvester(0, 0, Entrywise(f), X0=np.ones((4, 3))), np.full((4, 3), 2.0005)) < 3 * RTOL


def test_a_reaction_is_tried_only_on_values_like_its_own():
    def f(t, X, i, j):
        assert X.min() > 250, "outside the table of the material"
        return -0.1 * t * X

    equation = hpclr.Sylvester(0, 0, Entrywise(f), X0=np.full((4, 3), 300.0))
    assert error(equation, np.full((4, 3), 300 * np.exp(-0.05))) < 3 * RTOL


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["function", "entrywise"])
def test_a_g_that_cannot_take_the_initial_value_later_is_still_solved(kind):
    """X = 1 + t, but the root is not real for X(0) after t = 0.5."""
    G = {
        "function": lambda t, X: np.sqrt(2 * (X.toarray() - t) - 1),
        "entrywise": Entrywise(lambda t, X, i, j: np.sqrt(2 * (X - t) - 1)),
    }[kind]
    with np.errstate(invalid="ignore"):
        solution = hpclr.solve(hpclr.Sylvester(0, 0, G, X0=np.ones((4, 3))), (0, 1), rtol=RTOL)
    assert dense.relative(solution[-1].toarray(), np.full((4, 3), 2.0)) < 3 * RTOL
