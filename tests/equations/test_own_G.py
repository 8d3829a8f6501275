"""What a user's own G may do with X, and what fixed steps and ranks say when they fail."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr
from bench.fields import tridiagonal
from hpclr import LowRank, Product
from hpclr.linalg import lowrank
from hpclr.linalg.deferred import keeping_factors
from hpclr.linalg.operators import as_matrix
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi

RNG = np.random.default_rng(0)
U, V, C, D = (RNG.standard_normal(shape) for shape in [(9, 2), (6, 2), (9, 9), (6, 6)])
WHOLE = U @ V.T


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array, "petsc"])
def test_products_inside_G_stay_in_factors(form):
    convert = (lambda M: as_matrix(M, "M").to_petsc()) if form == "petsc" else form
    left, right, X = convert(C), convert(D.T), LowRank(U, None, V)
    with keeping_factors():
        results = [
            left @ X @ right,
            left @ (X @ right),
            np.float64(2) * (left @ (X / 2) @ right) + X - (X.T @ np.eye(9)).T,
        ]
    for result in results:
        assert isinstance(result, LowRank) and not result.is_formed
        np.testing.assert_allclose(result.toarray(), C @ WHOLE @ D.T, atol=1e-12)


def test_a_gradient_that_is_not_square_stays_in_factors_and_a_thin_block_is_an_array():
    gradient, X = scipy.sparse.diags([1.0, -1.0], [0, -1], (10, 9)), LowRank(U, None, V)
    with keeping_factors():
        result, thin, vector = gradient.T @ (gradient @ X), X @ V, U[:, 0] @ X
    np.testing.assert_allclose(result.toarray(), gradient.T @ gradient @ WHOLE, atol=1e-12)
    assert type(thin) is type(vector) is type(C @ X) is np.ndarray


def overwritten(M):
    M[0] = 0
    M += 1
    return 2 * M.T


@pytest.mark.parametrize(
    "use",
    [
        np.sin,
        np.asarray,
        np.linalg.norm,
        overwritten,
        lambda M: M * M - M**3 / 2 + 1,
        lambda M: WHOLE - M * WHOLE,
        lambda M: 1 - M / (2 + abs(M)),
        lambda M: scipy.sparse.csr_matrix(WHOLE) + M - scipy.sparse.csr_matrix(WHOLE),
        lambda M: scipy.sparse.csr_matrix(M).toarray(),
        lambda M: M[2:4].sum() + M.mean(axis=0) * M.ndim,
        lambda M: np.where(M > 0, M, np.vstack([M])),
        lambda M: scipy.linalg.solve(C, M),
        lambda M: M.T @ M,
        lambda M: len(M) * np.array(list(M)),
    ],
)
def test_such_a_product_still_serves_as_an_array(use):
    with keeping_factors():
        found = use(C @ LowRank(U, None, V))
    np.testing.assert_allclose(np.asarray(found), use(C @ WHOLE), atol=1e-12)


def test_a_large_array_is_not_formed_in_silence(monkeypatch):
    monkeypatch.setattr(lowrank, "LARGE", 5)
    with pytest.warns(RuntimeWarning, match="forming a full 6 × 9 array|forming a full 9 × 6 array"):
        C @ LowRank(U, None, V)
    with keeping_factors(), pytest.warns(RuntimeWarning, match="forming a full 9 × 6 array"):
        np.sin(C @ LowRank(U, None, V))
    huge = LowRank(np.ones(10**6))
    with pytest.raises(hpclr.InputError, match="1,000,000 × 1,000,000 array"):
        scipy.sparse.identity(10**6) @ huge


@pytest.mark.parametrize(
    "G", [lambda t, X: C @ X @ D.T / 9, lambda t, X: C @ X.toarray() @ D.T / 9], ids=["factors", "array"]
)
def test_the_solution_with_such_a_G(G):
    X = hpclr.solve(hpclr.Sylvester(0, 0, G, X0=WHOLE), (0, 1), times=1)[-1]
    assert dense.relative(X.toarray().ravel(), scipy.linalg.expm(np.kron(C, D) / 9) @ WHOLE.ravel()) < 1e-6


def test_an_array_from_G_is_not_made_sparse(monkeypatch):
    equation = hpclr.Semilinear(-np.eye(5), lambda t, X: np.ones((5, 5)))
    monkeypatch.setattr("hpclr.equations.custom.as_general", lambda *_: pytest.fail("it was converted"))
    assert dense.relative(hpclr.solve(equation, (0, 1))[-1].toarray(), -np.expm1(-2) / 2 * np.ones((5, 5))) < 1e-6


def test_a_number_for_A_or_B_takes_its_size_from_the_rest():
    rates, G = -np.arange(1.0, 9), np.ones((8, 5))
    X = hpclr.solve(hpclr.Sylvester(np.diag(rates), lambda t: -2 * t, X0=G), (0, 1))[-1]
    assert dense.relative(X.toarray(), np.exp(rates - 1)[:, None] * G) < 1e-6
    X = hpclr.solve(hpclr.Sylvester(np.diag(rates), 0, G), (0, 1))[-1]
    assert dense.relative(X.toarray(), (np.expm1(rates) / rates)[:, None] * G) < 1e-6


def drifting(speed):
    """A Gaussian that is sheared, with a little diffusion and a harmless first term."""
    x, h = np.linspace(-5, 5, 48, retstep=True)
    A, G = 0.03 * tridiagonal(48, 1, -2, 1) / h**2, Product(tridiagonal(48, -1, 0, 1) / (2 * h), np.diag(speed * x))
    return hpclr.Semilinear(A, [lambda t, X: -0.1 * X, G], X0=LowRank(np.exp(-2 * x**2), 1, np.exp(-(x**2) / 2)))


@pytest.mark.parametrize("method", [hpclr.Strang, hpclr.Lie])
def test_an_unstable_step_is_an_error_that_blames_its_term(method):
    with pytest.raises(hpclr.ConvergenceError, match=r"step [1-3] of 15, .* too long for the product at place 2 of G"):
        hpclr.solve(drifting(10), (0, 1), method=method(steps=15, rank=12))


@pytest.mark.parametrize(
    ("method", "has_figure"),
    [
        (hpclr.Strang(steps=40, rank=3), True),
        (hpclr.Strang(steps=40, rank=9), True),
        (hpclr.Collocation(steps=10, max_rank=6), True),
        (hpclr.Lie(steps=16, rank=16), False),
    ],
)
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_a_figure_for_a_limiting_rank_is_near_the_true_error(method, has_figure):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = hpclr.solve(drifting(1), (0, 1), method=method, times=2)
    text = WORLD.agree("".join(str(each.message) for each in caught))
    error = dense.relative(solution[-1].toarray(), hpclr.solve(drifting(1), (0, 1), times=1)[-1].toarray())
    figures = [float(figure) for figure in re.findall(r"\de-\d+", text)]
    assert "limits the accuracy" in text and len(figures) == has_figure
    assert all(error / 10 < figure < 10 * error for figure in figures)
