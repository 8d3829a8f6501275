"""Dense answers in 320-bit arithmetic, for problems on which double precision is no judge. Nothing here uses hpclr.

A weight is a matrix or a pair (F, S) for F S Fᵀ, which is then multiplied out exactly.
"""

import flint
import numpy as np
from flint import arb, arb_mat

from dense import array

flint.ctx.prec = 320


def _big(matrix, d):
    if matrix is None:
        return arb_mat(d, d)
    if isinstance(matrix, tuple):
        F, S = (_big(np.atleast_2d(part), d) for part in matrix)
        return F * S * F.transpose()
    return arb_mat(array(matrix).tolist())


def _floats(matrix):
    return np.array([float(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def _inverse(matrix):
    return matrix.mid().solve(_big(np.eye(matrix.nrows()), 0), algorithm="approx").mid()


def _blocks(matrix, d):
    rows = matrix.tolist()
    return [arb_mat([row[j : j + d] for row in rows[i : i + d]]) for i in (0, d) for j in (0, d)]


def _hamiltonian(A, Q, P, E):
    d = A.shape[0]
    A, Q, P = (_big(M, d) for M in (A, Q, P))
    if E is not None:
        inverse = _inverse(_big(E, d))
        A, Q = inverse * A, inverse * Q * inverse.transpose()
    rows = [
        a + b
        for left, right in ((-A.transpose(), P), (Q, A))
        for a, b in zip(left.tolist(), right.tolist(), strict=True)
    ]
    return arb_mat(rows).mid()


def _escapes(H, X, steps=2000):
    """Whether U turns singular in [U; V]' = H [U; V], over unit time. That takes indefinite data."""
    d = len(X)
    if all(np.linalg.eigvalsh(M).min() >= -1e-12 * np.abs(M).max() for M in (H[:d, d:], H[d:, :d], X)):
        return False
    steps = max(steps, int(np.abs(np.linalg.eigvals(H)).max()))
    M = _floats((_big(H, d) / steps).exp())
    for _ in range(steps):
        U, V = np.split(M[:, :d] + M[:, d:] @ X, 2)
        if np.linalg.det(U) <= 0:
            return True
        X = V @ np.linalg.inv(U)
    return False


def riccati(A, Q, P=None, X0=None, E=None, T=1.0, intervals=10):
    """E X' Eᵀ = A X Eᵀ + E X Aᵀ + Q − E X P X Eᵀ at equally spaced times. None if X escapes to infinity.

    Modes may grow by up to 1e25 an interval.
    """
    d = A.shape[0]
    H = _hamiltonian(A, Q, P, E) * (arb(T) / intervals)
    if _escapes(_floats(H) * intervals, _floats(_big(X0, d))):
        return None
    halvings = max(int(np.log2(np.abs(np.linalg.eigvals(_floats(H))).max() + 1)), 0)
    M11, M12, M21, _ = _blocks((H / 2**halvings).mid().exp().mid(), d)
    inverse, identity = _inverse(M11), _big(np.eye(d), d)
    F, source, sink = inverse.transpose(), M21 * inverse, inverse * M12
    for _ in range(halvings):
        W = _inverse(identity + source * sink)
        doubled = F * W * F, source + F * W * source * F.transpose(), sink + F.transpose() * sink * W * F
        F, source, sink = (M.mid() for M in doubled)
    states = [_big(X0, d)]
    for _ in range(intervals):
        states.append((source + F * _inverse(identity + states[-1] * sink) * states[-1] * F.transpose()).mid())
    return Answer(states)


def steady(A, Q, P=None, E=None):
    """The stabilising solution, from the sign of the Hamiltonian. None if there is none."""
    d = A.shape[0]
    Z = _hamiltonian(A, Q, P, E)
    try:
        for step in range(60):
            Z = Z / abs(Z.det().mid()).root(2 * d).mid() if step < 30 else Z
            previous, Z = Z, ((Z + _inverse(Z)) / 2).mid()
            if np.abs(_floats(Z - previous)).max() < 1e-40:
                Z11, Z12, Z21, Z22 = _blocks(Z + _big(np.eye(2 * d), d), d)  # its columns span [I; X]
                mix = _big(np.random.default_rng(0).standard_normal((d, d)), d)
                X = (Z21 + Z22 * mix) * _inverse(Z11 + Z12 * mix)
                return Answer([X]) if np.abs(_floats(X)).max() < 1e60 else None
    except ZeroDivisionError:
        pass
    return None


class Answer(list):
    """X at each time, as arrays."""

    def __init__(self, states):
        super().__init__(map(_floats, states))
        self._states = states

    def between(self, left, right):
        """left X right at each time, rounded only at the end."""
        left, right = _big(left, 0), _big(right, 0)
        return [_floats(left * X * right) for X in self._states]
