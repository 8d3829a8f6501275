"""Numbers, lists and diagonals for matrices, and callables that are no functions of time."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.equations.control import weighted_square
from hpclr.equations.regulator import Regulator
from hpclr.linalg.block import random_block
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi

A, _, B, C = dense.system(4, inputs=2)
A, I = A.toarray(), np.eye(4)


def last(equation):
    return hpclr.solve(equation, (0, 0.2), times=1, rtol=1e-5)[-1].toarray()


def test_a_system_of_numbers():
    a, b, c, e, q, r, s = 1.0, 2, np.float32(3), 0.5, 2, 4, np.array(0.25)
    root = np.sqrt((a - b * s / r) ** 2 + b**2 / r * (c**2 * q - s**2 / r))
    control = hpclr.lqr(a, b, c, E=e, Q=q, R=r, cross=s, T=np.inf)
    assert control.gain().item() == pytest.approx((a + root) / b, rel=1e-5)


def test_a_number_is_a_multiple_of_the_identity():
    found = last(hpclr.Riccati(A, 3, lambda t: 1 + t, E=2, X0=0.5, noise=[0.3, 0.4]))

    def slope(t, X):
        return 2 * (A @ X + X @ A.T) + 3 * I - 4 * (1 + t) * X @ X + 0.25 * X

    assert dense.relative(found, dense.integrate(slope, I / 2, [0, 0.2], 2 * I)[-1]) < 1e-4


def test_zero_fits_any_shape():
    expected = B.T @ dense.riccati(A.T, C.T @ C, B @ B.T)[-1]
    assert dense.relative(hpclr.lqr(A, B, C, T=1, cross=0, terminal=0).gain(), expected) < 1e-5
    assert not last(hpclr.Sylvester(A, -1, 0, X0=0)).any()


N = np.eye(4, k=1)


@pytest.mark.parametrize(
    ("noise", "count"), [(N.tolist(), 1), (list(N), 1), ([N.tolist()] * 2, 2), ((N, N), 2), ([], 0)]
)
def test_nested_lists(noise, count):
    found = last(hpclr.Lyapunov(A.tolist(), (B @ B.T).tolist(), E=I.tolist(), X0=I.tolist(), noise=noise))
    expected = dense.integrate(lambda t, X: A @ X + X @ A.T + B @ B.T + count * N @ X @ N.T, I, [0, 0.2])[-1]
    assert dense.relative(found, expected) < 1e-4


@pytest.mark.parametrize("G", [B.tolist(), [(B / 2).tolist()] * 2, lambda t, X: B.tolist()])
def test_a_rectangular_G_as_lists(G):
    found = last(hpclr.Sylvester(A, [[-1, 0], [0, -1]], G))
    assert dense.relative(found, np.linalg.solve(A - I, scipy.linalg.expm(0.2 * (A - I)) - I) @ B) < 1e-4


@pytest.mark.parametrize("Q", [[1, 2, 0, 4], [[1, 2, 0, 4]], np.diag([1, 2, 0, 4]).tolist()])
def test_diagonal_weights(Q):
    R = np.diag([2.0, 5])
    expected = np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, np.diag([1, 2, 0, 4]), R))
    assert dense.relative(hpclr.lqr(A, B, Q=Q, R=[2, 5], T=np.inf).gain(), expected) < 1e-5


def test_a_large_diagonal_stays_sparse():
    d = 200_000
    q, layout, identity = np.linspace(1, 2, d), Layout.even(d, WORLD), scipy.sparse.eye(d)
    W = random_block(layout, 1)
    form = Regulator(-identity, (np.ones(d), None, q, None, None), None, None, None, None).form(0)
    np.testing.assert_allclose((form.terms[0].coefficient(0) @ W).local, q[W.rows, None] * W.local)
    inverse = weighted_square(2 * identity, q, "CR", layout, transposed=True, inverse=True)
    np.testing.assert_allclose((inverse @ W).local, 4 * W.local / q[W.rows, None])


class StateSpace:
    A, B, C, D, dt = A, B, C, 0, 0

    def __call__(self, s):
        return C @ np.linalg.solve(s * I - A, B)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"B": 1}, "B is a number, but needs 4 rows"),
        ({"C": 1}, "C is a number.*leave it out"),
        ({"cross": 1}, "cross weight is a number"),
        ({"Q": [1, 2, 3]}, "Q has 3 entries, but must be 4 × 4"),
        ({"Q": [1, 2, 3, np.nan]}, "Q holds NaN"),
        ({"terminal": [1, 2, 3, 4]}, "LowRank.*diags"),
        ({"terminal": [[1, 2], [3]]}, "not a rectangular array"),
        ({"terminal": np.nan}, "terminal value holds NaN"),
        ({"E": 0}, "E is singular"),
        ({"A": lambda x: A @ x}, "^A is callable.*want a vector: at t = 1 .*hpclr.Operator"),
        ({"A": lambda x: scipy.sparse.csr_matrix(A) @ x}, "A is callable.*hpclr.Operator"),
        ({"A": lambda x: x[1:] - x[:-1]}, "A is callable.*hpclr.Operator"),
        ({"A": lambda x: np.arange(4) * x}, "A is a function that returned a vector"),
        ({"A": A.dot}, "A is a matrix's product method"),
        ({"A": lambda t, x: A @ x}, r"A must be a function of \(t\), but takes \(t, x\)"),
        ({"B": StateSpace()}, "B is a whole system"),
        ({"B": np.ndarray}, "B is the class ndarray"),
        ({"B": lambda u: B @ u}, "B is callable.*pass the matrix itself"),
        ({"R": lambda: 1}, r"R must be a function of \(t\)"),
        ({"C": lambda t: None}, "C is a function that returned None at t = 1"),
        ({"Q": lambda t: 1 if t > 0.5 else None}, "Q is a function that returned None"),
        ({"noise": [lambda x: N @ x]}, "noise is callable"),
        ({"terminal": lambda t: I}, "terminal value must be constant"),
    ],
)
def test_a_refusal_names_the_argument_and_the_remedy(changes, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.lqr(**{"A": A, "B": B, "T": 1, "rtol": 1e-2} | changes)


@pytest.mark.parametrize(
    ("G", "cause"),
    [
        (lambda t: I, r"G must be a function of \(t, X\)"),
        (lambda t, X: None, "`return` missing"),
        (lambda t, X: 1.0, "diagonal or to every entry"),
        (1.0, "diagonal or to every entry"),
        (hpclr.Action(lambda W: W), r"must be a function of \(t, X, W\)"),
    ],
)
def test_a_wrong_G_is_refused(G, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        last(hpclr.Semilinear(A, G, symmetric=True))


@pytest.mark.parametrize("error", [TypeError("mine"), ValueError("mine"), KeyError("mine")])
def test_a_functions_own_exception_passes(error):
    def failing(t):
        raise error

    with pytest.raises(type(error), match="mine") as caught:
        last(hpclr.Lyapunov(A, failing))
    assert not isinstance(caught.value, hpclr.Error)


def test_a_callable_object_is_a_function_of_time():
    class Varying:
        A, B = -I, -2 * I

        def __call__(self, t, scale=1):
            return self.A + scale * t * self.B

    assert dense.relative(last(hpclr.Lyapunov(Varying(), X0=1)), np.exp(-0.48) * I) < 1e-4
