"""Entrywise terms, against solvers on the whole grid."""

import re

import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr
from bench.fields import AllenCahn
from hpclr import Entrywise, LowRank
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi

STEPPERS = [hpclr.Collocation(), hpclr.Strang()]
METHODS = pytest.mark.parametrize("method", [None, *STEPPERS], ids=["auto", "collocation", "strang"])


def without_diffusion(f, n=100, m=80):
    x, y = np.linspace(1, 2, n), np.linspace(0.5, 1, m)
    return hpclr.Sylvester(0, 0, Entrywise(f), X0=LowRank(x, None, y)), np.outer(x, y)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
@pytest.mark.parametrize(("reaction", "elements"), [("cubic", False), ("sine", True)])
@pytest.mark.uneven
@pytest.mark.thinned
def test_allen_cahn(reaction, elements, rtol):
    problem = AllenCahn(192 - elements, reaction, elements)
    solution = hpclr.solve(problem.equation, problem.span, rtol=rtol, times=1)
    assert solution.settings["method"] == "projection"
    assert dense.relative(solution[-1].toarray(), problem.on_grid(100)) < rtol


@pytest.mark.parametrize(
    ("method", "error"),
    [(hpclr.Collocation(), 1e-3), (hpclr.Strang(steps=20), 5e-3), (hpclr.Lie(steps=20), 5e-2)],
    ids=["collocation", "strang", "lie"],
)
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_the_time_steppers_take_it_too(method, error):
    problem = AllenCahn(128)
    solution = hpclr.solve(problem.equation, problem.span, rtol=1e-3, times=1, method=method)
    assert dense.relative(solution[-1].toarray(), problem.on_grid(30)) < error


@pytest.mark.slow
def test_the_grid_is_never_formed(monkeypatch):
    sizes, n = [], 20_000

    def f(t, X, i, j):
        sizes.append(X.size)
        return -X * X

    monkeypatch.setattr(hpclr.Block, "gather", lambda self: pytest.fail("a tall factor was gathered"))
    X = hpclr.solve(without_diffusion(f, n, n)[0], (0, 1), rtol=1e-5, times=1)[-1]
    start = np.linspace(1, 2, n) * np.linspace(0.5, 1, n)
    assert dense.relative(X.diagonal(local=True), (start / (1 + start))[X.U.rows]) < 1e-5
    assert max(sizes) < 1e5 and WORLD.sum(sum(sizes)) < n * n / 3


@pytest.mark.parametrize(
    "where",
    [
        lambda i, j: (abs(i - 1234) < 2) & (abs(j - 77) < 2),
        lambda i, j: (i == 2001) & (j > 900),
        lambda i, j: (j == 1555) & (i < 800),
        lambda i, j: (i % 97 < 2) & (abs(j - i // 97 * 61) < 2),
    ],
    ids=["spot", "row", "column", "scattered"],
)
@pytest.mark.parametrize(("strength", "integral"), [(lambda t: 1.0, 1.0), (lambda t: max(t - 0.5, 0) ** 4, 1 / 160)])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_a_local_source_is_found(where, strength, integral):
    equation, start = without_diffusion(lambda t, X, i, j: 500 * strength(t) * where(i, j), 2500, 2000)
    X = hpclr.solve(equation, (0, 1), rtol=1e-6, times=1)[-1]
    assert dense.relative(X.toarray(), start + 500 * integral * where(*np.ogrid[:2500, :2000])) < 3e-6


@pytest.mark.parametrize("method", [None, hpclr.Collocation()], ids=["auto", "collocation"])
@pytest.mark.thinned
def test_a_narrow_front_is_followed(method):
    x, y = np.linspace(-1, 1, 3000), np.linspace(1, 1.5, 200)
    equation = hpclr.Sylvester(0, 0, Entrywise(lambda t, X, i, j: X - X * X * X), X0=LowRank(x, None, y))
    solution, start = hpclr.solve(equation, (0, 7), rtol=1e-5, times=1, method=method), np.outer(x, y)
    for t in (7, 4.4):  # at the end the front is three cells wide
        assert dense.relative(solution(t).toarray(), start / np.sqrt(start**2 + (1 - start**2) * np.exp(-2 * t))) < 3e-5


@pytest.mark.parametrize("f", [lambda t, X, i, j: 2.0, lambda t, X, i, j: 2.0 + 0 * i], ids=["number", "column"])
def test_a_result_may_broadcast(f):
    equation, start = without_diffusion(f)
    assert dense.relative(hpclr.solve(equation, (0, 1))[-1].toarray(), start + 2) < 1e-6


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, X, i, j: X.ravel(), "returned the shape"),
        (lambda t, X, i, j: X[:-1], "returned the shape"),
        (lambda t, X, i, j: X[:, :1], "returned the shape"),
        (lambda t, X, i, j: X.sum(), "returned the shape"),
        (lambda t, X, i, j: X - X.mean(), "one entry of X alone"),
        (lambda t, X, i, j: None, "`return` missing"),
        (lambda t, X, i, j: 1j * X, "complex"),
        (lambda X: X, r"function of \(t, X, i, j\)"),
        (lambda t, X, i, j: np.where((i == 99) & (j == 3), np.nan, X), r"returned nan at t = \S+ for X\[99, 3\]"),
        (lambda t, X, i, j: X + np.log(0.3 - t) * 0, r"returned nan at t = 0.3 "),
    ],
)
@METHODS
@pytest.mark.thinned
def test_a_bad_function_gets_one_clear_error(f, message, method):
    with pytest.raises(hpclr.InputError, match=message):
        hpclr.solve(without_diffusion(f, 100, 9)[0], (0, 1), method=method, rtol=1e-2)


@METHODS
@pytest.mark.uneven
def test_an_exception_on_one_rank_reaches_all(method):
    def f(t, X, i, j):
        return X * (1 / 0 if t > 0.4 and WORLD.rank == WORLD.size - 1 else 1)

    with pytest.raises(ZeroDivisionError):
        hpclr.solve(without_diffusion(f)[0], (0, 1), method=method, rtol=1e-2)


@pytest.mark.parametrize("method", [None, hpclr.Projection()], ids=["auto", "projection"])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_a_blow_up_is_named_with_its_time(method):
    with pytest.raises(hpclr.ConvergenceError, match=r"blows up near t = 0\.(5|499|500)"):
        hpclr.solve(without_diffusion(lambda t, X, i, j: X * X, 30, 20)[0], (0, 1), method=method, rtol=1e-3, times=1)


def test_a_false_promise_of_symmetry_and_a_steady_state_are_refused():
    G = Entrywise(lambda t, X, i, j: i * X)
    with pytest.raises(hpclr.InputError, match="declared symmetric"):
        hpclr.solve(hpclr.Semilinear(-np.eye(9), G, symmetric=True), (0, 1))
    with pytest.raises(hpclr.InputError, match="a steady state is not available"):
        hpclr.solve(hpclr.Semilinear(-np.eye(9), G), (0, np.inf))


def roughening(n):
    """X is of rank one until t = 0.5, and then gains a part of full rank."""
    G = Entrywise(lambda t, X, i, j: 30.0 * (t > 0.5) * (i == j))
    return hpclr.Semilinear(-scipy.sparse.identity(n), G, X0=LowRank(np.ones(n)))


@pytest.mark.parametrize("method", [hpclr.Projection, hpclr.Collocation])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_the_loss_of_low_rank_is_told_with_its_time_and_rank(method, recwarn):
    with pytest.raises(hpclr.ConvergenceError, match=r"rank above 5, the cap, at t = 0\.[56]"):
        hpclr.solve(roughening(40), (0, 1), method=method(max_rank=5), jumps=[0.5], rtol=1e-3)
    assert not recwarn

    def stop_at_the_warning(step):
        if WORLD.any(recwarn):
            raise StopIteration

    with pytest.raises(StopIteration):
        hpclr.solve(roughening(130), (0, 1), method=method(), jumps=[0.5], rtol=1e-3, callback=stop_at_the_warning)
    assert re.search(r"at t = 0\.[56]\d*: it has the rank [12]\d\d", WORLD.agree(str(recwarn and recwarn[0].message)))
