"""Time grids with rounding in them, and results at many times."""

import numpy as np
import pytest

import hpclr
from hpclr.results.times import output_times

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("span", "times", "expected"),
    [
        ((0, 0.3), 0.1 * np.arange(4), [0, 0.1, 0.2, 0.3]),
        ((0, 0.9), 0.3 * np.arange(4), [0, 0.3, 0.6, 0.9]),
        ((0, 0.3), 0.3 - 0.1 * np.arange(4)[::-1], [0, 0.1, 0.2, 0.3]),
        ((0, 0.9), 0.9 - 0.3 * np.arange(4)[::-1], [0, 0.3, 0.6, 0.9]),
        ((0, 1), [0.1 + 0.2, 0.3, 0.3, 0.5], [0, 0.3, 0.5, 1]),
        ((0, 0.3), np.float32([0.1, 0.3]), [0, 0.1, 0.3]),
        ((0, 10), np.cumsum(np.full(10_000, 1e-3)), np.linspace(0, 10, 10_001)),
        ((0, 1), np.logspace(-20, 0, 21), [0, *np.logspace(-20, 0, 21)]),
        ((1e9, 1e9 + 1e-3), [1e9 + 5e-4], [1e9, 1e9 + 5e-4, 1e9 + 1e-3]),
    ],
)
def test_rounding_is_forgiven_and_nothing_else(span, times, expected):
    outputs = output_times(span, times)[2]
    np.testing.assert_allclose(outputs, expected, rtol=1e-7)
    assert (outputs[0], outputs[-1]) == span


@pytest.mark.parametrize("times", [[0.5, 1 + 1e-9], [0.5, 0.4], [np.nan], [np.inf], [], "all", 2.5, [[0.5]]])
def test_a_wrong_grid_is_refused(times):
    with pytest.raises(hpclr.InputError, match="ascending times within"):
        output_times((0, 1), times)


def test_results_at_many_times():
    grid = 0.1 * np.arange(4)
    control = hpclr.lqr(np.zeros((3, 3)), np.eye(3)[:, :2], T=0.3, times=grid)
    expected = np.tanh(0.3 - grid)[:, None, None] * np.eye(3)[:2]
    np.testing.assert_allclose(control.gain(grid), expected, atol=1e-6)
    np.testing.assert_allclose(control.gain(np.float32(grid)), expected, atol=1e-6)
    np.testing.assert_allclose(control.gain(grid, local=True), expected[:, :, control[0].U.rows], atol=1e-6)
    assert control.gain(0.15, interpolate=True)[0, 0] == pytest.approx(np.tanh(0.15), rel=1e-3)
    assert control.gain([]).shape == (0, 2, 3) and control.gain(np.array(0.1)).shape == (2, 3)
    assert [X.diagonal()[2] for X in control(grid)] == pytest.approx(0.3 - grid, abs=1e-6)
    assert control.simulate([1, 0, 0], grid, rtol=1e-4).cost == pytest.approx(np.tanh(0.3), rel=1e-3)
    for t, cause in (([0, 0.4], "outside the span"), ([[0, 0.1]], "list of numbers"), ("end", "real numbers")):
        with pytest.raises(hpclr.InputError, match=cause):
            control.gain(t)
