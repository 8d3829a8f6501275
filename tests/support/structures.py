"""Small structures with all that a real design adds to them, and their solutions in modal coordinates."""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.models import steel

FEATURES = ("plain", "dampers", "materials", "gyroscopic", "free", "lag", "integrators", "penalty", "velocity", "ratio")


def by_doubling(H, Q, P, T):
    """Y(T) from Y(0) = 0. The first step is short enough for the Hamiltonian's exponential."""
    hamiltonian, size = np.block([[-H.T, P], [Q, H]]), len(H)
    count = max(int(np.log2(T * np.linalg.norm(hamiltonian, 1))) + 1, 0)
    step = hamiltonian * T / 2**count
    flow = sum(itertools.accumulate(range(1, 18), lambda term, k: term @ step / k, initial=np.eye(2 * size)))
    F = np.linalg.inv(flow[:size, :size]).T
    Y, G = flow[size:, :size] @ F.T, F.T @ flow[:size, size:]
    for _ in range(count):
        FW = np.linalg.solve(np.eye(size) + G @ Y, F.T).T
        F, Y, G = FW @ F, Y + FW @ Y @ F.T, G + F.T @ np.linalg.solve(np.eye(size) + G @ Y, G @ F)
    return Y


class Design:
    """A plate with the `features`. A, E, B and C are in first order."""

    def __init__(self, features, cells=(16, 2), seed=0):
        rng, self.features = np.random.default_rng(seed), features
        M, K, B, C, points = steel.matrices(cells, "free" in features or "penalty" in features)
        x, n = np.repeat(points[:, 0], len(cells)), K.shape[0]
        if "penalty" in features:
            K, B = K + scipy.sparse.diags(1e7 * K.diagonal().max() * (x == 0) * 10 ** rng.uniform(0, 9)), B[:, :2]
        self.kept = np.flatnonzero(x > 0) if "penalty" in features else np.arange(n)
        D = (0 if "ratio" in features else 1) * (rng.uniform(5, 50) * M + 10 ** rng.uniform(-6, -5) * K)
        if "dampers" in features:
            D = D + scipy.sparse.diags(300.0 * np.isin(np.arange(n), rng.choice(n, 3)))
        if "materials" in features:
            D = D + 1e-5 * scipy.sparse.diags(1.0 * (x > 0.6)) @ K @ scipy.sparse.diags(1.0 * (x > 0.6))
        if "gyroscopic" in features:
            D = D + 200 * M @ scipy.sparse.kron(scipy.sparse.identity(n // 2), [[0, 1], [-1, 0]])
        self.ratio = 0.03 * ("ratio" in features)
        velocity = 1e-4 * np.roll(C, 1, axis=0) if "velocity" in features else None
        self.system = hpclr.second_order(M, D, K, B, C, velocity=velocity, damping_ratio=self.ratio)
        whole = self.system.gather()
        A, E, B, C, self.M, self.K = whole.A, whole.E, whole.B, whole.C, M, K
        if "lag" in features:
            rate = 10 ** rng.uniform(3, 4) * np.eye(m := B.shape[1])
            A = scipy.sparse.bmat([[A, scipy.sparse.csr_matrix(B)], [None, scipy.sparse.csr_matrix(-rate)]])
            B, C = np.vstack([0 * B, rate]), np.pad(C, [(0, 0), (0, m)])
        if "integrators" in features:
            A = scipy.sparse.bmat([[A, None], [scipy.sparse.csr_matrix(C[:2]), scipy.sparse.csr_matrix((2, 2))]])
            B, C = np.pad(B, [(0, 2), (0, 0)]), scipy.linalg.block_diag(C, 100 * np.eye(2))
        self.added = A.shape[0] - 2 * n
        self.E = scipy.sparse.block_diag([E, scipy.sparse.identity(self.added)], "csr") if self.added else E
        self.A, self.B, self.C = A.tocsr(), B, C

    def modal(self):
        """T and Z with Zᵀ E T = I, in which the system is well scaled. Pinned unknowns are left out."""
        M, K = (dense.array(matrix)[np.ix_(self.kept, self.kept)] for matrix in (self.M, self.K))
        squares, modes = scipy.linalg.eigh(K, M)
        modes, frequencies = np.eye(self.K.shape[0])[:, self.kept] @ modes, np.sqrt(np.abs(squares) + 1e5)
        added = np.diag([1.0] * self.added)
        if "integrators" in self.features:
            added[-2:, -2:] *= 1e-5
        T = scipy.linalg.block_diag(modes / frequencies, modes, added)
        return T, scipy.linalg.block_diag(self.M @ modes * frequencies, modes, np.linalg.inv(added))

    def answer(self, verb, T, Q=1e8, R=1e-4, weight=None):
        """X and the tall gain. `weight` stands in for Cᵀ Q C."""
        V, Z = self.modal()
        H, B, C = Z.T @ (self.A @ V), Z.T @ self.B, self.C @ V
        source = Q * (C.T @ C if verb == "lqr" else B @ B.T) if weight is None else V.T @ (weight @ V)
        H, G, lift, E = (H.T, B, Z, self.E.T) if verb == "lqr" else (H, C.T, V, self.E)
        size, scale = len(H), np.sqrt(np.linalg.norm(source) / np.linalg.norm(G @ G.T / R))
        P, source = scale * G @ G.T / R, source / scale
        if np.inf == T:
            U = scipy.linalg.schur(np.block([[H.T, -P], [-source, -H]]), sort="lhp")[1]
            Y = np.linalg.solve(U[:size, :size].T, U[size:, :size].T)
            Y = Y + scipy.linalg.solve_continuous_lyapunov(H - Y @ P, -(H @ Y + Y @ H.T + source - Y @ P @ Y))
        else:
            Y = by_doubling(H, source, P, T)
        Y = scale * Y
        return lift @ Y @ lift.T, E @ (lift @ (Y @ G)) / R

    def errors(self, verb, T, rtol=1e-6, Q=1e8, R=1e-4, weight=None, **options):
        """In tolerances: of the gain, and of X's parts for the positions, the velocities and the added states."""
        A = self.system.A if self.ratio else self.A
        matrices = (A, self.B, self.C if weight is None else None)
        options = {"E": self.E, "Q": Q if weight is None else weight, "R": R, "method": hpclr.Projection()} | options
        self.solution = getattr(hpclr, verb)(*matrices, T=T, rtol=rtol, times=2, **options)
        (X, gain), n = self.answer(verb, T, Q, R, weight), self.K.shape[0]
        parts = [self.kept, n + self.kept, 2 * n + np.arange(self.added)][: 2 + bool(self.added)]
        found, rows = self.solution.gain(0).T if verb == "lqr" else self.solution.gain(T), np.concatenate(parts)
        errors = [dense.relative(found[rows], gain[rows])]
        if not options.get("gain_only"):
            found = self.solution[0 if verb == "lqr" else -1].toarray()
            errors += [dense.relative(found[np.ix_(part, part)], X[np.ix_(part, part)]) for part in parts]
        return np.array(errors) / rtol
