"""Random descriptor systems, and their dense elimination by Wong's sequences. Nothing here uses hpclr."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import dense

KINDS = ("index 1", "flow", "unstable flow", "mechanism", "circuit", "fixed rows", "mixed")
INDEX = {"index 1": 1, "flow": 2, "unstable flow": 2, "mechanism": 3, "circuit": 2, "fixed rows": 1, "mixed": 1}


def _sparse(rng, rows, columns):
    """Three entries a row, and a diagonal that gives it full rank."""
    M = np.zeros((rows, columns))
    M[np.arange(rows)[:, None], rng.integers(columns, size=(rows, 3))] = 0.4 * rng.standard_normal((rows, 3))
    return M + 2 * np.eye(rows, columns)


def _definite(rng, size):
    factor = _sparse(rng, size, size)
    return factor @ factor.T / 4 + 0.2 * np.eye(size)


def _incidence(pairs, nodes):
    """Node −1 is the ground."""
    M = np.zeros((nodes + 1, len(pairs)))
    for branch, (start, stop) in enumerate(pairs):
        M[start, branch], M[stop, branch] = 1, -1
    return M[:-1]


def _circuit(rng, sections):
    """A ladder with floating capacitors, resistors that hang between coils, and a source across a capacitor."""
    first = 5 * np.arange(sections)
    nodes, following = 5 * sections, [*first[1:], -1]
    C = _incidence([*((a, -1) for a in first), *((a + 1, a + 2) for a in first)], nodes)
    R = _incidence([pair for a in first for pair in ((a, a + 1), (a + 1, -1), (a + 2, -1), (a + 3, a + 4))], nodes)
    L = _incidence(
        [pair for a, b in zip(first, following, strict=True) for pair in ((a + 2, a + 3), (a + 4, b))], nodes
    )
    branches = np.hstack([L, _incidence([(0, -1)], nodes)])
    C, G = (M * rng.uniform(0.5, 2, M.shape[1]) @ M.T for M in (C, R))
    A = np.block([[-G, -branches], [branches.T, np.zeros(2 * [branches.shape[1]])]])
    return A, scipy.linalg.block_diag(C, _definite(rng, L.shape[1]), 0)


def pencil(kind, rng, n):
    """A and E with about n states."""
    k, M = max(n // 4, 1), _definite(rng, n)
    skew = _sparse(rng, n, n)
    F, G = skew - skew.T - _definite(rng, n), _sparse(rng, k, n)
    if kind in ("index 1", "mixed"):
        A = np.block([[F - M, 0.3 * _sparse(rng, n, k)], [0.5 * G, _sparse(rng, k, k) + np.eye(k)]])
        E = scipy.linalg.block_diag(M + 0.1 * skew * rng.integers(2), np.zeros((k, k)))
        if kind == "index 1":
            return A, E
        left, right = (np.linalg.qr(rng.standard_normal(A.shape))[0] for _ in range(2))
        return left @ A @ right, left @ E @ right
    if kind == "fixed rows":
        is_fixed = rng.permutation(n) < k
        keep = ~is_fixed[:, None] & ~(is_fixed & bool(rng.integers(2)))  # the columns may stay
        return F * keep + np.diag(is_fixed * rng.choice([-1.0, 1.0])), M * keep
    if kind == "circuit":
        return _circuit(rng, max(n // 3, 2))
    if kind == "mechanism":
        Z, first = np.zeros, M if rng.integers(2) else np.eye(n)
        A = np.block([[Z((n, n)), first, Z((n, k))], [-_definite(rng, n), 0.5 * F, G.T], [G, Z((k, n + k))]])
        A[n : 2 * n, n : 2 * n] = 0.25 * (F + F.T)
        return A, scipy.linalg.block_diag(first, M, Z((k, k)))
    if kind == "unstable flow":
        N = scipy.linalg.null_space(G)
        F = F + (0.2 - scipy.linalg.eigvals(N.T @ F @ N, N.T @ M @ N).real.max()) * M
    return np.block([[F, G.T], [G, np.zeros((k, k))]]), scipy.linalg.block_diag(M, np.zeros((k, k)))


def _limit(first, second, space):
    """Of the sequence space ← first⁻¹ (second space), in orthonormal bases."""
    while True:
        U, sizes, _ = np.linalg.svd(second @ space)
        _, values, W = np.linalg.svd(U[:, np.sum(sizes > 1e-9) :].T @ first)
        before, space = space, W[np.sum(values > 1e-9) :].T
        if space.shape == before.shape:
            return space


class Eliminated:
    """x = V ξ + Z B u + Σ `derivatives`[k] B u⁽ᵏ⁺¹⁾, with ξ' = H ξ + W B u and ξ = W E x. For entries of size 1."""

    def __init__(self, A, E):
        self.V, infinite = _limit(A, E, np.eye(len(A))), _limit(E, A, np.zeros((len(A), 0)))
        self.W, rest = np.split(np.linalg.inv(np.hstack([E @ self.V, A @ infinite])), [self.V.shape[1]])
        self.H, self.Z, self.E = self.W @ A @ self.V, -infinite @ rest, E
        self.derivatives = [-self.Z @ E @ self.Z, self.Z @ E @ self.Z @ E @ self.Z]

    def riccati(self, Q, P, X0, T, intervals=2):
        V, W = self.V, self.W
        Y0 = None if X0 is None else W @ self.E @ X0 @ (W @ self.E).T
        return V @ _solved(self.H, W @ Q @ W.T, V.T @ P @ V, Y0, T, intervals) @ V.T

    def lqr(self, B, Q, R, T, S=None, terminal=None, intervals=2):
        """X and K at ascending times."""
        V, W, Z, S = self.V, self.W, self.Z @ B, 0 * B if S is None else S
        inverse = np.linalg.inv(R + Z.T @ Q @ Z + Z.T @ S + S.T @ Z)
        B, S, Q = W @ B, V.T @ (S + Q @ Z), V.T @ Q @ V
        Y0 = None if terminal is None else (self.E @ V).T @ terminal @ self.E @ V
        Y = _solved((self.H - B @ inverse @ S.T).T, Q - S @ inverse @ S.T, B @ inverse @ B.T, Y0, T, intervals)[::-1]
        return W.T @ Y @ W, inverse @ (B.T @ Y + S.T) @ W @ self.E


def _solved(H, Q, P, Y0, T, intervals):
    if np.inf > T:
        return dense.riccati(H, Q, P, Y0, T=T, intervals=intervals, precision=float)
    if not P.any():
        return scipy.linalg.solve_continuous_lyapunov(H, -Q)[None]
    Z = scipy.linalg.schur(np.block([[H.T, -P], [-Q, -H]]), sort="lhp")[1][:, : len(H)]
    return (Z[len(H) :] @ np.linalg.inv(Z[: len(H)]))[None]


class Disguise(NamedTuple):
    """The same system in another order and other units: its equations times `left`, and x = `right` x̃."""

    left: np.ndarray
    right: np.ndarray

    @classmethod
    def random(cls, rng, E, decades=0.0, alike=False):
        """Only the algebraic equations and unknowns change their units. With `alike`, rows go as columns do."""
        left, right = (np.diag(10.0 ** (rng.uniform(-decades, decades, len(E)) * ~E.any(axis=axis))) for axis in (1, 0))
        order = rng.permutation(len(E))
        return cls(left[order], right[:, order if alike else rng.permutation(len(E))])

    def __call__(self, matrix):
        return scipy.sparse.csr_matrix(self.left @ matrix @ self.right)


class Problem:
    """A disguised system with inputs and outputs on all the unknowns that can have them, and its answers."""

    def __init__(self, kind, seed, n=12, decades=0.0):
        rng = self.rng = np.random.default_rng([seed, KINDS.index(kind)])
        A, E = pencil(kind, rng, n)
        self.exact, self.size = Eliminated(A, E), len(A)
        self.disguise = Disguise.random(rng, E, decades, alike=seed % 2 == 0)
        self.A, self.E = self.disguise(A), self.disguise(E)
        self.B, self.C = rng.standard_normal((len(A), 2)), rng.standard_normal((2, len(A)))
        # An input may break the constraints, unless an output then sees its derivative.
        seen, driven = (np.abs(self.exact.derivatives).max(axis=(0, axis)) > 1e-9 for axis in (2, 1))
        self.is_visible = ~seen if seed % 4 < 2 else np.ones(len(A), dtype=bool)
        self.B, self.C = self.B * (~driven | (seed % 4 < 2))[:, None], self.C * self.is_visible

    def inputs(self, B=None):
        return self.disguise.left @ (self.B if B is None else B)

    def outputs(self, C=None):
        return (self.C if C is None else C) @ self.disguise.right

    def covariance(self, X):
        inverse = np.linalg.inv(self.disguise.right)
        return inverse @ X @ inverse.T

    def costate(self, X):
        inverse = np.linalg.inv(self.disguise.left)
        return inverse.T @ X @ inverse
