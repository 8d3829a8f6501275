"""The paper's two test problems, with dense reference solutions that do not use hpclr."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

import hpclr

T = 0.1
Value = TypeVar("Value")


def on_root(function: Callable[[], Value]) -> Value:
    """Collective. Dense work is done once, and shared."""
    return MPI.COMM_WORLD.bcast(function() if MPI.COMM_WORLD.rank == 0 else None)


def scaled_norm(Z: np.ndarray) -> float:
    """The paper's norm: the Frobenius norm over d."""
    return float(np.linalg.norm(Z)) / len(Z)


def numerical_rank(X: np.ndarray, share: float = 1e-10) -> int:
    """Of a symmetric X: the eigenvalues above `share` of the largest."""
    sizes = np.abs(np.linalg.eigvalsh(X))
    return int(np.sum(sizes > share * sizes.max()))


@dataclass(frozen=True)
class Problem:
    """X' = A X + X Aᵀ + F Fᵀ − X G Gᵀ X + N X Nᵀ with X(0) = Z Zᵀ, on a grid of n × n points."""

    n: int
    A: Any
    F: np.ndarray
    Z: np.ndarray | None = None
    G: np.ndarray | None = None
    N: Any = None

    def equation(self) -> Any:
        Q, X0 = hpclr.LowRank(self.F), None if self.Z is None else hpclr.LowRank(self.Z)
        if self.G is None:
            return hpclr.Lyapunov(self.A, Q, X0=X0, noise=self.N)
        return hpclr.Riccati(self.A, Q, hpclr.LowRank(self.G), X0=X0, noise=self.N)

    def initial(self) -> np.ndarray:
        return np.zeros(self.A.shape) if self.Z is None else self.Z @ self.Z.T

    def dopri5(self, times: Sequence[float] = (T,)) -> list[np.ndarray]:
        """X at the positive `times`, by Hairer's DOPRI5 on all d² entries."""
        half_source = self.F @ self.F.T / 2

        def slope(t: float, x: np.ndarray) -> np.ndarray:
            X = x.reshape(self.A.shape)
            half = self.A @ X + half_source
            if self.G is not None:
                gain = X @ self.G
                half -= gain / 2 @ gain.T
            if self.N is not None:
                half += self.N @ (self.N @ X).T / 2
            return (half + half.T).ravel()

        integrator = scipy.integrate.ode(slope).set_integrator("dopri5", rtol=1e-12, atol=1e-14, nsteps=10**6)
        integrator.set_initial_value(self.initial().ravel())
        states = []
        for t in times:
            states.append(integrator.integrate(t).reshape(self.A.shape).copy())
            if not integrator.successful():
                raise ArithmeticError(f"DOPRI5 failed before t = {t}")
        return states


def _second_difference(n: int) -> Any:
    return scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2


def heat(n: int, entries: str) -> Problem:
    """Section 3.2: the Laplacian, a random Q of rank 5 and a random X(0) of rank 10."""
    generator = np.random.default_rng(0)
    draw: Any = generator.random if entries == "uniform" else generator.standard_normal
    A = scipy.sparse.kronsum(_second_difference(n), _second_difference(n), "csr")
    return Problem(n, A, draw((n * n, 5)), draw((n * n, 10)))


def heat_closed_form(problem: Problem) -> np.ndarray:
    """X(T) for `heat`. In the sine basis A is diagonal, and each entry of X has its own scalar equation."""
    n = problem.n

    def in_sines(M: Any) -> np.ndarray:  # this transform is its own inverse
        return scipy.fft.dstn(M.reshape(n, n, -1), type=1, axes=(0, 1), norm="ortho").reshape(n * n, -1)

    line = -4 * (n + 1) ** 2 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    values = np.add.outer(line, line).ravel()
    rates, F, Z = np.add.outer(values, values), in_sines(problem.F), in_sines(problem.Z) * np.exp(T * values)[:, None]
    return in_sines(in_sines(Z @ Z.T + np.expm1(T * rates) / rates * (F @ F.T)).T)


def dense_backward_euler(problem: Problem, steps: int) -> np.ndarray:
    """X(T) for `heat` with each step solved as by `lyap`, from one Schur form: a diagonal, since A is symmetric."""
    h = T / steps
    values, W = scipy.linalg.eigh(h * problem.A.toarray() - np.eye(problem.n**2) / 2)
    X, F = W.T @ problem.initial() @ W, W.T @ problem.F
    source, divisor = h * F @ F.T, -np.add.outer(values, values)
    for _ in range(steps):
        X = (X + source) / divisor
    return W @ X @ W.T


def regulator(n: int) -> Problem:
    """Section 4.2: the regulator for Δw − 10 x ∂ₓw − 100 y ∂ᵧw with Q = 100 and R = 1. `A` is the system's Aᵀ."""
    index = np.arange(1, n + 1)
    drift = scipy.sparse.diags(index / 2) @ scipy.sparse.diags([-1.0, 1.0], [-1, 1], (n, n))  # x ∂ₓ
    A = scipy.sparse.kronsum(_second_difference(n) - 10 * drift, _second_difference(n) - 100 * drift)

    def strip(first_tenth: int, last_tenth: int) -> np.ndarray:
        inside = (first_tenth * (n + 1) < 10 * index) & (10 * index <= last_tenth * (n + 1))
        return np.tile(inside, n).astype(float)[:, None]

    return Problem(n, A.T.tocsr(), 10 * strip(7, 9), G=strip(1, 3))
