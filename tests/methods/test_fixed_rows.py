"""Dirichlet conditions that stay in the matrices give the answer of the model without them."""

import functools

import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]


@functools.cache
def rod(n):
    """Linear elements with a wind. The data do not vanish at the ends."""
    h, x = 1 / (n - 1), np.linspace(0, 1, n)
    A = scipy.sparse.diags([1 / h + 2, -2 / h, 1 / h - 2], [-1, 0, 1], (n, n), format="csr")
    E = scipy.sparse.diags([h / 6, 2 * h / 3, h / 6], [-1, 0, 1], (n, n), format="csr")
    return A, E, 30 * h * np.exp(-10 * (x[:, None] - 0.3) ** 2), 10 * h * np.ones((1, n))


def fixed(n, style):
    A, E, B, C = (M.copy() for M in rod(n))
    is_free, is_end = (scipy.sparse.diags(1.0 * (np.arange(n) % (n - 1) == 0) * sign + (sign < 0)) for sign in (-1, 1))
    if style.startswith("penalty"):
        penalty = float(style.split()[-1])
        return A - penalty * is_end, E + penalty * is_end * ("both" in style), B, C
    A, E = (is_free @ M @ is_free for M in (A, E))
    return A - is_end, E + is_end * (1e-22 if style == "unit A" else 1), is_free @ B, C @ is_free


def assert_same(control, n, T, method=None, **options):
    A, E, B, C = rod(n)
    free = slice(1, -1)
    right = hpclr.lqr(
        A[free, free], B[free], C[:, free], E=E[free, free], T=T, rtol=1e-8 if n < 100 else 1e-6, **options
    )
    assert dense.relative(control.gain()[:, free], right.gain()) < 10 * control.settings["rtol"]


@pytest.mark.parametrize("T", [0.3, np.inf])
@pytest.mark.parametrize("style", ["penalty 1e30", "penalty 1e15", "penalty in both 1e30", "unit A", "unit both"])
@pytest.mark.thinned
def test_fixed_rows_are_no_stiffness(style, T, route):
    A, E, B, C = fixed(40, style)
    assert_same(hpclr.lqr(A, B, C, E=E, T=T, method=route), 40, T)


@pytest.mark.parametrize("T", [0.3, np.inf])
def test_a_penalty_beyond_the_dense_route(T):
    A, E, B, C = fixed(3500, "penalty 1e30")
    control = hpclr.lqr(A, B, C, E=E, T=T, rtol=1e-5)
    assert control.settings["fixed_rows"] == 2 and control.settings["basis"] < 100
    assert_same(control, 3500, T)


def test_a_mild_penalty_is_part_of_the_model(route):
    A, E, B, C = (dense.array(M) for M in fixed(20, "penalty 1e5"))
    expected = dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=0.3, intervals=1)[::-1]
    assert dense.worst_excess(hpclr.lqr(A, B, C, E=E, T=0.3, times=1, rtol=1e-8, method=route), expected, 1e-8) < 3


@pytest.mark.parametrize("method", [hpclr.Collocation(), hpclr.Projection()], ids=["collocation", "projection"])
def test_noise_and_a_varying_input(method):
    A, E, B, C = fixed(20, "penalty 1e30")
    free, N = slice(1, -1), 0.5 * rod(20)[1]
    control = hpclr.lqr(A, lambda t: (1 + t) * B, C, E=E, T=0.1, noise=N, rtol=1e-4, method=method)
    right = hpclr.lqr(
        A[free, free], lambda t: (1 + t) * B[free], C[:, free], E=E[free, free], T=0.1, noise=N[free, free]
    )
    assert dense.relative(control.gain()[:, free], right.gain()) < 3e-4


def test_an_initial_value_is_kept_and_then_drops_to_the_boundary(route):
    A, E, _, _ = (dense.array(M) for M in fixed(20, "penalty 1e30"))
    z, free = np.ones(20), slice(1, -1)
    solution = hpclr.solve(hpclr.Lyapunov(A, E=E, X0=hpclr.LowRank(z)), (0, 0.1), times=1, method=route)
    dropped = np.linalg.solve(E[free, free], (E @ z)[free])
    expected = dense.riccati(A[free, free], None, X0=np.outer(dropped, dropped), E=E[free, free], T=0.1, intervals=1)
    assert dense.relative(solution[0].toarray(), np.outer(z, z)) < 1e-12
    assert dense.relative(solution[1].toarray(), np.pad(expected[1], 1)) < 2e-6


def test_control_through_a_penalty_is_not_dropped():
    A, E, _, C = (dense.array(M) for M in fixed(12, "penalty 1e15"))
    E, free = np.diag(E.sum(axis=1)), slice(1, -1)
    control = hpclr.lqr(A, 1e15 * np.eye(12)[0], C * (np.arange(12) % 11 > 0), E=E, T=np.inf)
    right = hpclr.lqr(A[free, free], A[free, 0], C[:, free], E=E[free, free], T=np.inf, rtol=1e-9)
    assert dense.relative(control.gain()[:, free], right.gain()) < 1e-5
