"""Dense answers for responses, reduced models and closed loops, from SciPy alone."""

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse

import dense


def plain(A, B, C, E=None):
    """With E divided out."""
    A, B, C = map(dense.array, (A, B, C))
    return (A, B, C) if E is None else (np.linalg.solve(dense.array(E), A), np.linalg.solve(dense.array(E), B), C)


def response(A, B, C, frequencies, D=0):
    T, Z = scipy.linalg.schur(A + 0j, "complex") if len(A) else (A, A)
    B, C = Z.conj().T @ B, C @ Z
    return np.array(
        [C @ (scipy.linalg.solve_triangular(1j * w * np.eye(len(A)) - T, B) if len(A) else B) + D for w in frequencies]
    )


def hinf(A, B, C, D=None):
    """By the level sets of Bruinsma and Steinbuch."""
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    poles = np.linalg.eigvals(A)
    points, level = (
        np.r_[0, np.abs(poles[np.argsort(np.abs(poles.real / poles))[:10]]), np.abs(poles).mean()],
        np.linalg.norm(D, 2),
    )
    for _ in range(12):
        if (highest := np.linalg.norm(response(A, B, C, points, D), 2, (1, 2)).max()) <= level:
            break
        level = highest * (1 + 1e-5)
        R = np.linalg.inv(level**2 * np.eye(D.shape[1]) - D.T @ D)
        F = A + B @ R @ D.T @ C
        values = np.linalg.eigvals(
            np.block([[F, level * B @ R @ B.T], [-C.T @ (np.eye(len(C)) + D @ R @ D.T) @ C / level, -F.T]])
        )
        crossings = np.unique(np.abs(values.imag[np.abs(values.real) < 1e-3 * np.abs(values)]))
        points = np.r_[0, (crossings[1:] + crossings[:-1]) / 2]
    return level


def error_of(model, A, B, C, D=0):
    """In the H∞ norm, relative to that of the system."""
    both = scipy.linalg.block_diag(A, model.A), np.vstack([B, model.B]), np.hstack([C, -model.C]), D - model.D
    return hinf(*both) / hinf(A, B, C, D + 0 * model.D)


def random_system(seed, d):
    """Convection and diffusion, with a mass matrix or none."""
    rng = np.random.default_rng(seed)
    wind, x = rng.uniform(0, 30), np.linspace(0, 1, d)[:, None]
    A = dense.laplacian(d) / 10 + wind * (d + 1) / 20 * scipy.sparse.diags([1.0, -1.0], [-1, 1], (d, d))
    E = [
        None,
        scipy.sparse.diags([1, 4, 1], [-1, 0, 1], (d, d)) / 6,
        scipy.sparse.diags([0.1, 1, 0.2], [-1, 0, 1], (d, d)),
    ][seed % 3]
    B, C = (np.exp(-(((x - rng.random(rng.integers(1, 4))) / rng.uniform(0.02, 0.2)) ** 2)) for _ in range(2))
    return A.tocsr(), 10 * B, 10 * C.T / d, E


def in_mixed_units(A, B, C, E, seed):
    rows, columns = (scipy.sparse.diags(2.0**k) for k in np.random.default_rng(seed).integers(-12, 13, (2, len(B))))
    return rows @ A @ columns, rows @ B, C @ columns, rows @ columns if E is None else rows @ E @ columns


class Loop:
    """A dense plant under u = K y, with the cost that `lqg` minimises."""

    def __init__(self, A, B, C, Q=1, R=1, W=1, V=1, F=None, dt=None):
        F, n, m = B if F is None else F, len(A), B.shape[1]
        Q, R, W, V = (
            np.asarray(M) if np.ndim(M) == 2 else M * np.eye(k)
            for M, k in zip((Q, R, W, V), (len(C), m, F.shape[1], len(C)), strict=True)
        )
        self.A, self.B, self.C, self.noise, self.V, self.dt, self.rest = A, B, C, F @ W @ F.T, V, dt, 0.0
        self.stage = scipy.linalg.block_diag(C.T @ Q @ C, R)
        if dt:  # all integrals in closed form, for a regular A
            flow, inverse = scipy.linalg.expm(A * dt), np.linalg.inv(A)

            def integral(A, Q, flow):
                steady = scipy.linalg.solve_continuous_lyapunov(A, -Q)
                return steady - flow @ steady @ flow.T, steady

            (self.noise, steady), (seen, _) = integral(A, self.noise, flow), integral(A.T, C.T @ Q @ C, flow.T)
            moved, rests = np.hstack([np.eye(n), inverse @ B]), np.hstack([0 * A, -inverse @ B])
            cross = rests.T @ C.T @ Q @ C @ inverse @ (flow - np.eye(n)) @ moved
            self.stage = (moved.T @ seen @ moved + cross + cross.T) / dt + rests.T @ C.T @ Q @ C @ rests
            self.stage[n:, n:] += R
            self.rest = np.trace(C.T @ Q @ C @ steady) - np.trace(seen @ steady) / dt
            self.A, self.B, self.V = flow, inverse @ (flow - np.eye(n)) @ B, V / dt

    def closed(self, K):
        return np.block([[self.A + self.B @ K.D @ self.C, self.B @ K.C], [K.B @ self.C, K.A]])

    def rightmost(self, K):
        values = np.linalg.eigvals(self.closed(K))
        return np.log(np.abs(values).max()) / self.dt if self.dt else values.real.max()

    def cost(self, K):
        if self.rightmost(K) >= 0:
            return np.inf
        A, of_v, n = self.closed(K), np.vstack([self.B @ K.D, K.B]), len(self.A)
        noise = scipy.linalg.block_diag(self.noise, 0 * K.A)[: len(A), : len(A)] + of_v @ self.V @ of_v.T
        P = (
            scipy.linalg.solve_discrete_lyapunov(A, noise)
            if self.dt
            else scipy.linalg.solve_continuous_lyapunov(A, -noise)
        )
        both = np.vstack([np.eye(n, len(A)), np.hstack([K.D @ self.C, K.C])])
        return (
            np.trace(self.stage @ both @ P @ both.T) + np.trace(self.stage[n:, n:] @ K.D @ self.V @ K.D.T) + self.rest
        )

    def disk_margin(self, K):
        A, m = self.closed(K), self.B.shape[1]
        parts = A, np.vstack([self.B, np.zeros((len(K.A), m))]), np.hstack([K.D @ self.C, K.C]), np.eye(m) / 2
        if self.dt:
            M = np.linalg.inv(np.eye(len(A)) + A)
            parts = (A - np.eye(len(A))) @ M, 2 * M @ parts[1], parts[2] @ M, parts[3] - parts[2] @ M @ parts[1]
        return 1 / hinf(*parts)

    def optimal(self):
        """The full controller, and the two Riccati solutions."""
        A, B, C, n = self.A, self.B, self.C, len(self.A)
        Q, N, R = (
            (self.stage[:n, :n] + self.stage[:n, :n].T) / 2,
            self.stage[:n, n:],
            (self.stage[n:, n:] + self.stage[n:, n:].T) / 2,
        )
        noise = (self.noise + self.noise.T) / 2
        if not self.dt:
            X, Y = _care(A, B, Q, R), _care(A.T, C.T, noise, self.V)
            K, L = np.linalg.solve(R, B.T @ X), np.linalg.solve(self.V, C @ Y).T
            return scipy.signal.StateSpace(A - B @ K - L @ C, L, -K, 0 * K @ L), X, Y
        X, Y = (
            scipy.linalg.solve_discrete_are(A, B, Q, R, s=N),
            scipy.linalg.solve_discrete_are(A.T, C.T, noise, self.V),
        )
        K, L = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + N.T), np.linalg.solve(C @ Y @ C.T + self.V, C @ Y).T
        return scipy.signal.StateSpace((A - B @ K) @ (np.eye(n) - L @ C), (A - B @ K) @ L, K @ L @ C - K, -K @ L), X, Y

    def least_order(self, loss):
        """The optimal cost, and the least order at which LQG balancing is within the `loss` of it."""
        K, X, Y = self.optimal()
        roots = [vectors * np.sqrt(np.abs(values)) for values, vectors in map(np.linalg.eigh, (X, Y))]
        (U, values, Vt), best = np.linalg.svd(roots[0].T @ roots[1]), self.cost(K)
        for r in range(1, len(X)):
            left, right = (roots[0] @ U[:, :r] / np.sqrt(values[:r])).T, roots[1] @ Vt[:r].T / np.sqrt(values[:r])
            if (
                self.cost(scipy.signal.StateSpace(left @ K.A @ right, left @ K.B, K.C @ right, K.D))
                <= (1 + loss) * best
            ):
                return best, r
        return best, len(X)


def _care(A, B, Q, R):
    P, n = B @ np.linalg.solve(R, B.T), len(A)
    scale = np.sqrt(np.linalg.norm(Q) / np.linalg.norm(P))
    U = scipy.linalg.schur(np.block([[A, -scale * P], [-Q / scale, -A.T]]), sort="lhp")[1]
    X = scale * np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    return (X + X.T) / 2
