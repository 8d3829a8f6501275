"""Seeded problems that combine all features, in any units, with dense answers from the plain ones."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import dense
import hpclr

SHAPES = ("full", "convection", "plate", "heat", "structure", "sparse", "cascade")
RTOL = 1e-6


class Outcome(NamedTuple):
    """Errors in tolerances: in the user's norm, and scaled back to the plain units."""

    as_given: float
    scaled_back: float
    method: str
    size: int


def tridiagonal(n, below, middle, above):
    return scipy.sparse.diags([below, middle, above], [-1, 0, 1], (n, n), dtype=float).toarray()


def dynamics(shape, rng, d):
    """A stable A, and the mass matrix that goes with it."""
    wind, masses = rng.choice([0.1, 0.5, 0.9]), tridiagonal(d, 1, 4, 1) / 6
    if shape == "structure":
        n = d // 2
        K, M = 20 * tridiagonal(n, -1, 2.2, -1), masses[:n, :n] if rng.random() < 0.5 else np.diag(1 + rng.random(n))
        return np.block([[0 * K, np.eye(n)], [-K, -0.3 * M - 0.02 * K]]), scipy.linalg.block_diag(np.eye(n), M)
    if shape in ("convection", "heat"):
        A = 8 * tridiagonal(d, 1 + wind * (shape != "heat"), -2.05, 1 - wind * (shape != "heat"))
    elif shape == "plate":
        line = 4 * tridiagonal(int(np.ceil(np.sqrt(d))), 1 + wind, -2.05, 1 - wind)
        A = scipy.sparse.kronsum(line, line.T).toarray()[:d, :d]
    elif shape == "cascade":
        A = np.diag(-rng.uniform(1, 3, d)) + np.diag(rng.uniform(1, 2.5, d - 1), -1)
    else:
        A = rng.standard_normal((d, d)) * (rng.random((d, d)) < (1 if shape == "full" else 3 / d))
        A = A / np.sqrt(d if shape == "full" else 3)
        A = A - (np.linalg.eigvals(A).real.max() + rng.uniform(0.3, 1)) * np.eye(d)
    general = np.eye(d) + tridiagonal(d, 0.2, 0, rng.choice([-0.1, 0.1, 0.13]))
    E = [None, None, np.diag(rng.uniform(0.5, 2, d)), masses, general][rng.integers(5)]
    return A if E is None or shape in ("convection", "heat", "plate") else E @ A, E


class Problem:
    """A filter's equation. A regulator gets its transpose."""

    def __init__(self, seed, largest=40):
        rng = np.random.default_rng([26, seed])

        def sometimes(chance):
            return bool(rng.random() < chance)

        self.shape, self.verb = SHAPES[seed % len(SHAPES)], rng.choice(["lqr", "lqr", "kalman", "lyapunov"])
        self.T, is_singular = np.inf if sometimes(0.4) else rng.choice([0.3, 1.0, 3.0]), sometimes(0.2)
        self.is_noisy, self.is_varying = sometimes(0.2) and not is_singular, sometimes(0.25) and np.inf > self.T
        is_general = self.is_noisy or self.is_varying
        d = 2 * int(rng.integers(2, (min(largest, 50) if is_general else largest) // 2))
        A, E = dynamics(self.shape, rng, d)
        self.is_unstable = sometimes(0.3) and (np.inf > self.T or self.verb != "lyapunov") and d < 100
        if self.is_unstable:
            rates = np.sort(scipy.linalg.eigvals(A, E).real)
            shift = min(0.1 - rates[-1], -(rates[-3] + rates[-1]) / 2 if np.inf == self.T else 1)
            A = A + shift * (np.eye(d) if E is None else E)
        F, G = rng.standard_normal((d, rng.integers(1, 3))), rng.standard_normal((d, rng.integers(1, 3)))
        if sometimes(0.3) and not self.is_unstable:
            F, G = (M * (np.abs(np.arange(d) - rng.integers(d)) < d / 4 + 1)[:, None] for M in (F, G))
        self.W = np.diag(rng.uniform(0.5, 2, F.shape[1]))
        self.is_full = sometimes(0.25)
        if self.is_full:
            F, self.W = np.eye(d), np.diag(rng.uniform(0.5, 2, d))
        elif sometimes(0.2) and not self.is_unstable:
            F, self.W = np.hstack([F, 0.02 * rng.standard_normal((d, 1))]), scipy.linalg.block_diag(self.W, -1)
        self.R = 10 ** rng.uniform(-2, 1) * np.eye(G.shape[1])
        self.N = None
        if self.verb != "lyapunov" and sometimes(0.25):
            self.N = rng.uniform(-0.3, 0.3, (len(self.W), len(self.R))) * np.sqrt(self.R[0, 0] / len(self.W))
        self.Z = rng.standard_normal((d, 2)) if np.inf > self.T and sometimes(0.4) and not is_singular else None
        self.noise = 0.1 * (np.eye(d, k=1) + np.eye(d)) * (0.3 if np.inf == self.T else 1) if self.is_noisy else None
        self.gain_only = self.verb != "lyapunov" and sometimes(0.25)
        self.free = A, np.eye(d) if E is None else E, F, G
        self.lift = np.eye(d)
        if is_singular:  # two algebraic unknowns, which follow the others and act on them
            reads, acts = rng.standard_normal((2, d)) / np.sqrt(d), rng.standard_normal((d, 2)) / np.sqrt(d)
            A, E = np.block([[A - acts @ reads, acts], [reads, -np.eye(2)]]), np.pad(self.free[1], (0, 2))
            F, G, self.lift = np.pad(F, [(0, 2), (0, 0)]), np.pad(G, [(0, 2), (0, 0)]), np.vstack([np.eye(d), reads])
        self.A, self.E, self.F, self.G, self.is_singular = A, E, F, G, is_singular
        self.exponents = rng.uniform(-1, 1, (2, len(A)))

    def factor(self, t):
        """Of the source. Unless E is singular, A varies by the same."""
        elapsed = self.T - t if self.verb == "lqr" else t
        return 1 + 0.3 * np.sin(2 * elapsed) if self.is_varying else 1.0

    def answer(self):
        """X and the tall gain, at the last time that is solved for."""
        A, E, F, G = self.free
        G, S = G * (self.verb != "lyapunov"), 0 * G if self.N is None else F @ self.N
        inverse, Q = np.linalg.inv(self.R), F @ self.W @ F.T
        X0, N = 0 * A if self.Z is None else self.Z @ self.Z.T, 0 * A if self.noise is None else self.noise
        plain = A - S @ inverse @ G.T, Q - S @ inverse @ S.T, G @ inverse @ G.T

        def slope(t, X):
            factor = self.factor(self.T - t if self.verb == "lqr" else t)
            half, L = (1 if self.is_singular else factor) * A @ X @ E.T, E @ X @ G + S
            return half + half.T + factor * Q - L @ inverse @ L.T + N @ X @ N.T

        if np.inf == self.T:
            X, (H, source, noise) = 0 * A, (np.linalg.solve(E, M) for M in (plain[0], plain[1], N))
            source = np.linalg.solve(E, source.T)
            if G.any():
                X = scipy.linalg.solve_continuous_are(H.T, G, (source + source.T) / 2, self.R)
            for _ in range(40 if self.is_noisy else 3):
                Y = X.astype(np.longdouble)  # the terms cancel if an unstable mode is barely seen
                rest = H @ Y + Y @ H.T + source - (Y @ G) @ inverse @ (G.T @ Y) + noise @ Y @ noise.T
                X = X + scipy.linalg.solve_continuous_lyapunov(H - X @ plain[2], -rest.astype(float))
        elif self.is_noisy or self.is_varying:
            X = dense.integrate(slope, X0, [0, self.T], E)[-1]
        else:
            X = dense.riccati(*plain, X0, E, self.T, 4, float)[-1]
        return self.lift @ X @ self.lift.T, np.pad(E @ X @ G + S, [(0, len(self.A) - len(A)), (0, 0)]) @ inverse

    def units(self, span):
        rows, columns = 2.0 ** np.round(span * self.exponents)[:, :, None]
        return 1 / columns if self.E is None else rows, columns

    def solve(self, span, **options):
        rows, columns = self.units(span)
        is_dual = self.verb == "lqr"

        def square(M):
            return (
                None
                if M is None
                else scipy.sparse.csr_matrix((rows * M * columns.T).T if is_dual else rows * M * columns.T)
            )

        def varying(M, does_vary=True):
            return (lambda t: self.factor(t) * M) if self.is_varying and does_vary else M

        A, F, G = varying(square(self.A), not self.is_singular), rows * self.F, columns * self.G
        X0 = None if self.Z is None else hpclr.LowRank(self.Z / columns)
        common, options = {"E": square(self.E), "noise": square(self.noise)}, {"rtol": RTOL, "times": 2} | options
        Q = scipy.sparse.csr_matrix(F @ self.W @ F.T) if self.is_full else hpclr.LowRank(F, self.W)
        if self.verb == "lyapunov":
            return hpclr.solve(hpclr.Lyapunov(A, varying(Q), X0=X0, **common), (0, self.T), **options)
        options |= common | {"T": self.T, "R": self.R, "gain_only": self.gain_only}
        if not is_dual:
            return hpclr.kalman(A, F, G.T, Q=varying(self.W), cross=self.N, X0=X0, **options)
        C, Q = (None, Q) if self.is_full else (F.T, self.W)
        return hpclr.lqr(A, G, C, Q=varying(Q), cross=None if self.N is None else F @ self.N, terminal=X0, **options)

    def outcome(self, span, answer, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hpclr.AccuracyWarning)
            solution = self.solve(span, **options)
        (rows, columns), (X, gain), pairs = self.units(span), answer, []
        index = 0 if self.verb == "lqr" else -1
        if not solution.settings.get("gain_only"):
            pairs.append((solution[index].toarray() * columns * columns.T, X, 1 / columns / columns.T, X))
        if self.verb != "lyapunov":  # its tolerance is relative to its largest norm
            found = [(K.T if index == 0 else K) / rows for K in map(solution.gain, solution.t)]
            pairs.append((found[index], gain, rows, found))

        def excess(in_user_units):
            return max(
                np.linalg.norm((got - right) * (units if in_user_units else 1))
                / max(np.linalg.norm(M * (units if in_user_units else 1)) for M in np.array(scale, ndmin=3))
                for got, right, units, scale in pairs
            )

        method, size = solution.settings["method"], solution.settings.get("basis", 0)
        return Outcome(excess(True) / RTOL, excess(False) / RTOL, method, size)
