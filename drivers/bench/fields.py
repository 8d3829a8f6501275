"""Equations whose X is a field on a grid, or has a column for each sample, and their solvers on the whole grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import hpclr
from hpclr import Entrywise, LowRank, Product

REACTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "cubic": lambda u: u - u * u * u,
    "sine": lambda u: np.sin(np.pi * u) / np.pi,
}


def tridiagonal(n: int, below: float, middle: float, above: float) -> scipy.sparse.csr_matrix:
    return scipy.sparse.diags([below, middle, above], [-1, 0, 1], (n, n), format="csr", dtype=float)


def _phi(z: np.ndarray) -> list[np.ndarray]:
    """φ₁, φ₂ and φ₃, by their series near zero."""
    is_small = np.abs(z) < 0.05
    far, near = np.where(is_small, 1.0, z), z[is_small]
    phi = [np.expm1(far) / far]
    phi.append((phi[0] - 1) / far)
    phi.append((phi[1] - 1 / 2) / far)
    series = np.polyval(1 / np.array([40320, 5040, 720, 120, 24, 6]), near)
    for values, constant in zip(phi[::-1], (1 / 2, 1.0, 1.0), strict=True):
        values[is_small], series = series, constant + near * series
    return phi


class AllenCahn:
    """u' = Δu / 100 + f(u) on [0, 2π]². It is periodic, or has linear `elements` and is zero on the boundary."""

    span = (0.0, 5.0)

    def __init__(self, n: int, reaction: str = "cubic", elements: bool = False) -> None:
        self.n, self._f, self._elements = n, REACTIONS[reaction], elements
        h = self._h = 2 * np.pi / (n + elements)
        x = h * (np.arange(n) + elements)
        envelope = np.sin(x / 2)[:, None] if elements else 1.0
        U = envelope * np.column_stack([0.5 * np.sin(x), 0.3 * np.cos(2 * x + 1), 0.05 * np.exp(np.cos(x))])
        V = envelope * np.column_stack([np.sin(x), np.cos(3 * x), np.exp(np.sin(x))])
        self._start, A, E = (U, V), tridiagonal(n, 1, -2, 1) / (100 * h**2), None
        if elements:
            E = tridiagonal(n, 1, 4, 1) / 6
        else:
            A = A + scipy.sparse.diags([1.0, 1.0], [1 - n, n - 1], (n, n)) / (100 * h**2)
        self.equation = hpclr.Semilinear(A, Entrywise(lambda t, X, i, j: self._f(X)), E=E, X0=LowRank(U, None, V))

    def on_grid(self, steps: int, lawson: bool = False) -> np.ndarray:
        """Steps of order four in the eigenvectors of Δ: Lawson's, or those of Cox and Matthews."""
        n, dt = self.n, self.span[1] / steps
        cosines = np.cos(self._h * (np.arange(1, n + 1) / 2 if self._elements else np.arange(n)))
        masses = (2 + cosines) / 3 if self._elements else np.ones(n)
        rates = (2 * cosines - 2) / (100 * self._h**2 * masses)
        z = dt * (rates[:, None] + rates[: n if self._elements else n // 2 + 1])
        divisors, half = np.outer(masses, masses) if self._elements else None, np.exp(z / 2)

        def transformed(u: np.ndarray) -> np.ndarray:
            return scipy.fft.dstn(u, 1, norm="ortho") if self._elements else scipy.fft.rfft2(u)

        def field(modes: np.ndarray) -> np.ndarray:
            return transformed(modes) if self._elements else scipy.fft.irfft2(modes, (n, n))

        def N(modes: np.ndarray) -> np.ndarray:
            values = field(modes)
            for band in np.array_split(values, max(n * n // 2**15, 1)):  # within the cache
                band[:] = self._f(band)
            return transformed(values) if divisors is None else transformed(values) / divisors

        u = transformed(self._start[0] @ self._start[1].T)
        if lawson:
            for _ in range(steps):
                first, moved = half * N(u), half * u
                second = N(moved + dt / 2 * first)
                third = N(moved + dt / 2 * second)
                u = half * (moved + dt / 6 * (first + 2 * (second + third))) + dt / 6 * N(half * (moved + dt * third))
            return field(u)
        short, (one, two, three) = dt / 2 * _phi(z / 2)[0], _phi(z)
        weights = dt * (one - 3 * two + 4 * three), dt * (2 * two - 4 * three), dt * (4 * three - two)
        for _ in range(steps):
            first, moved = N(u), half * u
            second = N(stage := moved + short * first)
            third = N(moved + short * second)
            fourth = N(half * stage + short * (2 * third - first))
            u = half * moved + weights[0] * first + weights[1] * (second + third) + weights[2] * fourth
        return field(u)


class FokkerPlanck:
    """p' = Δp / 2 + ∂ₓ((x + 2y) p) + ∂ᵧ((y − 2x) p) on [−6, 6]², from a Gaussian that is narrow in x."""

    span = (0.0, 1.0)
    mean, variances = np.array([2.0, 0.0]), np.array([0.05, 0.8])

    def __init__(self, n: int) -> None:
        self.x, h = np.linspace(-6, 6, n, retstep=True)
        slope, position = tridiagonal(n, -1, 0, 1) / (2 * h), scipy.sparse.diags(self.x, format="csr")
        self._A = tridiagonal(n, 1, -2, 1) / (2 * h**2) + slope @ position
        self._products = [(slope, 2 * position), (-2 * position, slope)]
        factors = np.exp(-((self.x[:, None] - self.mean) ** 2) / (2 * self.variances)) / np.sqrt(
            2 * np.pi * self.variances
        )
        self._start = factors[:, 0], factors[:, 1]
        G, X0 = [Product(C, D) for C, D in self._products], LowRank(factors[:, 0], None, factors[:, 1])
        self.equation = hpclr.Semilinear(self._A, G, X0=X0)

    def gaussian(self, t: float) -> np.ndarray:
        """The density on the whole plane, which differs from that of the grid by about h²."""
        flow = scipy.linalg.expm(t * np.array([[-1.0, -2.0], [2.0, -1.0]]))
        covariance = flow @ np.diag(self.variances - 1 / 2) @ flow.T + np.eye(2) / 2
        (a, b), (_, c) = np.linalg.inv(covariance)
        x, y = np.ix_(*(self.x - centre for centre in flow @ self.mean))
        return np.exp(-(a * x**2 + 2 * b * x * y + c * y**2) / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))

    def right_side(self, P: np.ndarray) -> np.ndarray:
        """As the equation is written."""
        return self._A @ P + P @ self._A.T + sum(C @ P @ D.T for C, D in self._products)

    def assembled(self) -> scipy.sparse.csr_matrix:
        """The same for the entries of P, row by row."""
        return (
            scipy.sparse.kronsum(self._A, self._A) + sum(scipy.sparse.kron(*pair) for pair in self._products)
        ).tocsr()

    def on_grid(self) -> np.ndarray:
        start = np.outer(*self._start)
        return scipy.sparse.linalg.expm_multiply(self.span[1] * self.assembled(), start.ravel()).reshape(start.shape)


class Plate:
    """u' = ∇·(k ∇u) + 1 on the unit square, from zero. k is 1 ± 0.6 in each quarter, with a column for each sample."""

    def __init__(self, n: int, samples: int, T: float = 0.1) -> None:
        self.n, self.span = n, (0.0, T)
        difference, identity = scipy.sparse.diags([1.0, -1.0], [0, -1], (n + 1, n)) * (n + 1), scipy.sparse.identity(n)
        gradient = scipy.sparse.vstack(
            [scipy.sparse.kron(difference, identity), scipy.sparse.kron(identity, difference)]
        )
        faces, nodes = np.arange(n + 1) > n // 2, np.arange(n) >= n // 2
        quarters = np.concatenate([(2 * faces[:, None] + nodes).ravel(), (2 * nodes[:, None] + faces).ravel()])
        self._parts = [-(gradient.T @ scipy.sparse.diags(1.0 * (quarters == q)) @ gradient).tocsr() for q in range(4)]
        self._deviations = np.random.default_rng(0).uniform(-0.6, 0.6, (4, samples))
        G = [Product(A, scipy.sparse.diags(row)) for A, row in zip(self._parts, self._deviations, strict=True)]
        self.equation = hpclr.Sylvester(sum(self._parts), 0, [*G, LowRank(np.ones(n * n), None, np.ones(samples))])

    def one_sample(self, index: int, solves: int) -> np.ndarray:
        """From one factorisation and the Krylov space of so many `solves` with it. A steady state needs but one."""
        A, T = sum(k * part for k, part in zip(1 + self._deviations[:, index], self._parts, strict=True)), self.span[1]
        shifted = (scipy.sparse.identity(A.shape[0]) * (2 / T) - A).tocsc()
        factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        vectors = [np.ones(A.shape[0])]
        if np.inf == T:
            return factors.solve(vectors[0])
        for _ in range(solves):
            vectors.append(factors.solve(vectors[-1]) * (2 / T))
        V = np.linalg.qr(np.transpose(vectors))[0]
        rates, modes = np.linalg.eigh(V.T @ (A @ V))
        return V @ (modes @ (np.expm1(T * rates) / rates * (modes.T @ (V.T @ vectors[0]))))
