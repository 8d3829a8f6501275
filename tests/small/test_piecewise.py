"""Functions of time as polynomials on pieces."""

import numpy as np
import pytest

from hpclr.small.piecewise import Demands, Fitter

LOOKS = np.linspace(0, 1, 101)
CASES = {
    "smooth": (lambda t: np.sin(6 * t), 140),
    "many periods": (lambda t: np.sin(200 * t), 1200),
    "jump": (lambda t: np.cos(t) + (t > 0.3217), 300),
    "small jump": (lambda t: np.cos(t) + 1e-8 * (t > 0.3217), 800),
    "kink": (lambda t: abs(t - 0.3217), 300),
    "table": (lambda t: np.interp(t, np.linspace(0, 1, 12), np.cos(np.arange(12.0) ** 2)), 2000),
    "root": (np.sqrt, 4000),
    "pulse": (lambda t: 1.0 * (0.415 < t < 0.426), 600),
}


def fitted(function, marks=()):
    calls = []
    demands = Demands(lambda length: 1e-12, LOOKS, np.array(marks), 1e-8)
    fitter = Fitter(lambda t: calls.append(t) or np.array([function(t)]), demands, lambda value: value, "f")
    return fitter.fit([0.0, 1.0]), len(calls)


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_accurate_and_cheap(case):
    function, most = CASES[case]
    fit, calls = fitted(function)
    assert max(abs(fit.at(t)[0] - function(t)) for t in np.random.default_rng(0).random(500)) < 1e-10
    assert calls < most


def test_small_values_keep_their_digits_at_the_marks():
    fit, _ = fitted(lambda t: np.exp(-60 * t), marks=LOOKS[50::50])
    assert fit.at(1.0)[0] / np.exp(-60) == pytest.approx(1, rel=1e-6)
