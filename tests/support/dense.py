"""Dense answers and small random problems. Nothing here uses hpclr."""

import contextlib

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from scipy.integrate import solve_ivp

import hpclr


def array(matrix, precision=float):
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, dtype=precision)


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def worst_excess(solution, expected, rtol, atol=0.0):
    """The largest error over the output times, in units of the tolerance. The promise is 10."""
    return max(
        np.linalg.norm(X.toarray() - right) / (rtol * np.linalg.norm(right) + atol + 1e-280)
        for X, right in zip(solution, expected, strict=True)
    )


def laplacian(n):
    return scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="csr") * (n + 1) ** 2


def system(d=24, inputs=2, outputs=2, mass="general", seed=0):
    """Advection and diffusion with a non-symmetric A, and no E, a "definite" one or a "general" one."""
    rng = np.random.default_rng(seed)
    A = laplacian(d) / 20 + scipy.sparse.diags([-1.0, 1.0], [-1, 1], (d, d)) * d / 4
    E = scipy.sparse.diags([0.2, 1.0, 0.2 if mass == "definite" else -0.1], [-1, 0, 1], (d, d), format="csr")
    return A.tocsr(), E if mass else None, rng.standard_normal((d, inputs)), rng.standard_normal((outputs, d))


def integrate(right_side, X0, times, E=None, F=None, method="DOP853"):
    """E X' Fᵀ = right_side(t, X), by a Runge–Kutta method on all entries. F defaults to E."""
    left = np.eye(len(X0)) if E is None else np.linalg.inv(array(E))
    right = np.linalg.inv(array(F)) if F is not None else left if E is not None else np.eye(X0.shape[1])

    def slope(t, x):
        return (left @ right_side(t, x.reshape(X0.shape)) @ right.T).ravel()

    result = solve_ivp(slope, (times[0], times[-1]), X0.ravel(), method, t_eval=times, rtol=1e-12, atol=1e-14)
    assert result.success
    return result.y.T.reshape(-1, *X0.shape)


def _inverse(M):
    """By Gauss–Jordan elimination, as LAPACK has no extended precision."""
    work = np.hstack([M, np.eye(len(M), dtype=M.dtype)])
    for column in range(len(M)):
        pivot = column + np.argmax(np.abs(work[column:, column]))
        work[[column, pivot]] = work[[pivot, column]]
        row = work[column] / work[column, column]
        work -= np.outer(work[:, column], row)
        work[column] = row
    return work[:, len(M) :]


def riccati(A, Q, P=None, X0=None, E=None, T=1.0, intervals=10, precision=np.longdouble):
    """E X' Eᵀ = A X Eᵀ + E X Aᵀ + Q − E X P X Eᵀ at equally spaced times, from the Hamiltonian's Taylor series."""
    d = A.shape[0]
    A, Q, P, X = (np.zeros((d, d), precision) if M is None else array(M, precision) for M in (A, Q, P, X0))
    invert = _inverse if precision is np.longdouble else np.linalg.inv
    if E is not None:
        inverse = invert(array(E, precision))
        A, Q = inverse @ A, inverse @ Q @ inverse.T
    size_A, size_Q, size_P = (np.abs(M).sum(axis=0).max() for M in (A, Q, P))
    unit = np.sqrt(size_Q / size_P) if size_Q and size_P else size_Q / size_A if size_Q and size_A else 1
    H = np.block([[-A.T, P * unit], [Q / unit, A]]) * (precision(T) / intervals)
    halvings = max(int(np.log2(np.abs(H).sum(axis=0).max() + 1e-300)) + 3, 0)
    M = identity = np.eye(2 * d, dtype=precision)
    for n in range(15, 0, -1):
        M = identity + H @ M / (n * 2.0**halvings)
    inverse = invert(M[:d, :d])
    F, source, sink = inverse.T, M[d:, :d] @ inverse * unit, inverse @ M[:d, d:] / unit
    while halvings and (np.abs(F).max() < 300 or halvings > 8):
        W = invert(identity[:d, :d] + source @ sink)
        F, source, sink = F @ W @ F, source + F @ W @ source @ F.T, sink + F.T @ sink @ W @ F
        halvings -= 1
    states = [X]
    for _ in range(intervals):
        for _ in range(2**halvings):
            X = source + F @ invert(identity[:d, :d] + X @ sink) @ X @ F.T
        states.append(X)
    return np.array(states, dtype=float)


def with_one_sided_entries(M, entry, below):
    """M, with `entry` also stored at random places on one side of the diagonal."""
    M, count = M.tocoo(), 2 * M.shape[0]
    places = np.sort(np.random.default_rng(0).integers(M.shape[0], size=(2, count)), axis=0)[:: -1 if below else 1]
    values, rows, columns = map(np.append, (M.data, M.row, M.col), (np.full(count, entry), *places))
    return scipy.sparse.csr_matrix((values, (rows, columns)), M.shape)


def warned(match):
    """An `AccuracyWarning`, which rank 0 alone gives."""
    return pytest.warns(hpclr.AccuracyWarning, match=match) if MPI.COMM_WORLD.rank == 0 else contextlib.nullcontext()
