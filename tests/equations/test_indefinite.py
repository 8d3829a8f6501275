"""Indefinite data are solved, and nothing negative is cut from an X that may have it."""

import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr
from hpclr import LowRank
from hpclr.equations.regulator import Regulator

pytestmark = pytest.mark.mpi

A, E, B, C = (dense.array(M) for M in dense.system(6))
I, SIGNS = np.eye(6), np.diag([1.0, -1])
STEPPED = {"method": hpclr.Collocation(), "rtol": 1e-5, "times": 2}


@pytest.mark.parametrize(
    "changes",
    [
        {"Q": SIGNS},
        {"R": np.diag([1.0, -9])},
        {"R": np.array([[0.0, 5], [5, 0]])},
        {"cross": 2 * B[::-1]},
        {"terminal": -0.1 * I},
    ],
    ids=str,
)
def test_an_indefinite_cost(changes):
    given = {"Q": np.eye(2), "R": np.eye(2), "cross": 0 * B, "terminal": 0 * I} | changes

    def slope(t, X):
        K = B.T @ X @ E + given["cross"].T
        return A.T @ X @ E + E.T @ X @ A + C.T @ given["Q"] @ C - K.T @ np.linalg.solve(given["R"], K)

    solution = hpclr.lqr(A, B, C, E=E, T=0.05, **changes, **STEPPED)
    expected = dense.integrate(slope, given["terminal"], solution.t, E.T)[::-1]
    assert dense.worst_excess(solution, expected, 1e-5) < 10
    gain = np.linalg.solve(given["R"], B.T @ expected[0] @ E + given["cross"].T)
    assert dense.relative(solution.gain(0), gain) < 1e-4


def test_a_source_that_turns_negative():
    solution = hpclr.solve(hpclr.Riccati(A, lambda t: LowRank(B, [1, 1 - 40 * t]), -0.1), (0, 0.2), **STEPPED)
    expected = dense.integrate(
        lambda t, X: A @ X + X @ A.T + B * [1, 1 - 40 * t] @ B.T + 0.1 * X @ X, 0 * I, solution.t
    )
    assert np.linalg.eigvalsh(expected[-1])[0] < -0.1 and dense.worst_excess(solution, expected, 1e-5) < 10


@pytest.mark.parametrize("as_factors", [False, True])
def test_a_tiny_negative_eigenvalue_that_grows(as_factors):
    W = np.linalg.qr(B[:2])[0]
    Q = LowRank(W, [1, -1e-7]) if as_factors else W * [1, -1e-7] @ W.T
    found = hpclr.solve(hpclr.Lyapunov(W * [-1, 8] @ W.T, Q), (0, 1), **STEPPED | {"rtol": 1e-3})[-1]
    expected = W * [-np.expm1(-2) / 2, -1e-7 * np.expm1(16) / 16] @ W.T
    assert dense.relative(found.toarray(), expected) < 1e-2


def hidden(size):
    """With a positive diagonal and one eigenvalue of −1e-9."""
    return scipy.sparse.block_diag([scipy.sparse.diags(np.arange(1.0, size - 1)), [[1, 1 + 1e-9], [1 + 1e-9, 1]]])


@pytest.mark.parametrize(
    ("Q", "size", "definite"),
    [
        (B @ B.T, 6, True),
        (LowRank(B), 6, True),
        (LowRank(B) - LowRank(B[:, 0]), 6, True),
        (LowRank(B) - LowRank(B[:, 0], 1 + 1e-9), 6, False),
        (LowRank(I, [1, 1, 1, 1, 1, -1e-30]), 6, False),
        (hpclr.Operator(lambda W: 2 * W, 6), 6, True),
        (-dense.laplacian(4000), 4000, True),
        (hidden(100), 100, False),
        (hidden(4000), 4000, False),
    ],
)
def test_definite_needs_a_proof(Q, size, definite):
    negative = -scipy.sparse.eye(size)
    for equation in (hpclr.Lyapunov(negative, Q), hpclr.Riccati(negative, P=Q), hpclr.Riccati(negative, X0=Q)):
        assert equation.form(0).definite == definite


@pytest.mark.parametrize("output", [C, None])
@pytest.mark.parametrize(("share", "definite"), [(0.1, True), (3, False)])
def test_a_cross_weight_counts(output, share, definite):
    assert Regulator(A, (B, output, 1, 1, share * C.T), E, None, None, None).form(0).definite == definite


def test_definite_follows_what_has_been_evaluated():
    form = hpclr.Riccati(A, lambda t: 1 - t, 1).form(0)
    seen = []
    for t in (0.5, 2, 0.25):
        form.terms[0].coefficient(t)
        seen.append(form.definite)
    assert seen == [True, False, False]
    form = hpclr.Riccati(A, 1, 1).form(0)
    form.definite = False
    assert form.tidy(LowRank(I, -1)).trace() == pytest.approx(-6)


def test_a_badly_scaled_R_is_regular():
    R = np.array([[1e-30, 1, 0], [1, 1e-30, 0], [0, 0, 1e-20]])
    weights = Regulator(A, (I[:, :3], C, 1, R, None), None, None, None, None).form(0).feedback.weights(0)
    np.testing.assert_allclose(weights.R_inverse @ R, np.eye(3), atol=1e-14)
