"""A small plant under a controller, in continuous time or with samples and held inputs."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hpclr.errors import InputError
from hpclr.small.linear.sampling import over
from hpclr.small.linear.system import Linear, block_diagonal
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.matrices import EPS, OVERFLOW, inverse, symmetric_root


class Specification(NamedTuple):
    """The weights, the noises' intensities and the sample time. `integrated` y has the weight `on_integrals`."""

    Q: np.ndarray
    R: np.ndarray
    W: np.ndarray
    V: np.ndarray
    dt: float | None
    integrated: np.ndarray
    on_integrals: np.ndarray


class Plant:
    """A `system` whose inputs are u and then w, or u alone if w enters beside it. No w reaches y directly.

    With samples, A, B and F take the state from one to the next, and `noise` and `V` are covariances. Either way the
    mean cost is that of (x, u) with the weight `stage`, plus `rest`.
    """

    def __init__(self, system: Linear, wishes: Specification) -> None:
        self.system, self.wishes, self.dt, m = system, wishes, wishes.dt, len(wishes.R)
        A, B, self.C, self.D, n = system.A, system.B[:, :m], system.C, system.D[:, :m], len(system.A)
        F = system.B[:, m:] if system.B.shape[1] > m else B
        outputs = np.hstack([self.C, self.D])
        stage = outputs.T @ wishes.Q @ outputs + block_diagonal(0 * A, wishes.R)
        self.A, self.B, self.F, self.stage = A, B, F, stage
        self.noise, self.V, self.rest = F @ wishes.W @ F.T, wishes.V, 0.0
        if self.dt:
            held = np.pad(np.hstack([A, B, F]), [(0, m + F.shape[1]), (0, 0)])
            flow, cost, _ = over(held.T, np.pad(stage, (0, F.shape[1])), self.dt)
            self.A, self.B, self.F = np.hsplit(flow.T[:n], [n, n + m])
            _, self.noise, mean = over(A, self.noise, self.dt, with_mean=True)
            self.stage, self.V = cost[: n + m, : n + m] / self.dt, wishes.V / self.dt
            self.rest = float(np.sum(stage[:n, :n] * mean))


class Closed:
    """The loop with the states (x, z). u is `law` times those, plus `passed` times the noise v."""

    def __init__(self, plant: Plant, controller: Linear) -> None:
        self.plant, self.controller, K, n = plant, controller, controller, len(plant.A)
        direct = np.eye(len(K.D)) - K.D @ plant.D
        if np.abs(np.linalg.eigvals(direct)).min() < np.sqrt(EPS):
            raise InputError(
                "the feedthroughs of the system and of the controller form a loop that has no solution: "
                "I − D_controller D_system is singular"
            )
        self._gain = np.linalg.inv(direct)
        self.law, self.passed = self._gain @ np.hstack([K.D @ plant.C, K.C]), self._gain @ K.D
        self._of_u = np.vstack([plant.B, K.B @ plant.D])
        self.of_v = self._of_u @ self.passed + np.vstack([np.zeros((n, len(plant.C))), K.B])
        self.A = block_diagonal(plant.A, K.A) + self._of_u @ self.law
        self.A[n:, :n] += K.B @ plant.C
        self.noise = block_diagonal(plant.noise, 0 * K.A) + self.of_v @ plant.V @ self.of_v.T

    @functools.cached_property
    def _cayley(self) -> np.ndarray:
        """(I + A)⁻¹. It turns a sampled loop into a continuous one with the same norms."""
        return inverse(np.eye(len(self.A)) + self.A) if len(self.A) else self.A

    @functools.cached_property
    def sensitivity(self) -> Linear:
        """S − I / 2 at the plant's input, in continuous time."""
        B, C, D = self._of_u @ self._gain, self.law, self._gain - np.eye(len(self.law)) / 2
        if not self.plant.dt:
            return Linear(self.A, B, C, D)
        M = self._cayley
        return Linear(np.eye(len(M)) - 2 * M, 2 * M @ B, C @ M, D - C @ M @ B)

    @property
    def _is_finite(self) -> bool:
        return bool(np.abs(self.A).max(initial=0) < OVERFLOW and np.isfinite(self.sensitivity.A).all())

    @functools.cached_property
    def is_stable(self) -> bool:
        return self._is_finite and not self.sensitivity.is_lasting.any()

    @property
    def poles(self) -> np.ndarray:
        """The poles of the closed loop. A sampled loop's eigenvalue z is given as log(z) / dt."""
        if not self._is_finite:
            return np.array([np.inf + 0j])
        s = self.sensitivity.poles
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(2 * np.arctanh(s) / self.plant.dt, nan=-np.inf, neginf=-np.inf) if self.plant.dt else s

    @functools.cached_property
    def _covariance(self) -> np.ndarray | None:
        if not (len(self.A) and self._is_finite):
            return None if len(self.A) else self.A
        solver = LyapunovSolver(self.sensitivity.A)
        noise = 2 * self._cayley @ self.noise @ self._cayley.T if self.plant.dt else self.noise
        return solver.solve(noise) if solver.abscissa < 0 else None

    def cost(self, with_integrals: bool = False) -> float:
        """The mean cost. `with_integrals` adds that of the integrators, which are the controller's first states."""
        plant, P, n = self.plant, self._covariance, len(self.plant.A)
        if P is None or (self.passed.any() and not plant.dt):
            return np.inf
        both = np.vstack([np.eye(n, len(P)), self.law])
        cost = np.sum(plant.stage * (both @ P @ both.T)) + plant.rest
        cost += np.sum(plant.stage[n:, n:] * (self.passed @ plant.V @ self.passed.T))
        weights = plant.wishes.on_integrals
        return float(cost + (weights @ np.diag(P)[n : n + len(weights)] if with_integrals else 0))

    def disk_margin(self) -> float:
        """The disk margin for all inputs (Seiler, Packard and Gahinet, IEEE Control Systems Magazine 40, 2020)."""
        return 1 / self.sensitivity.peak() if self.is_stable else 0.0

    def simulate(
        self, step: float, reference: np.ndarray, load: np.ndarray, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """From rest: y without its noise, and u. Each row of `reference` and `load` is held over one step."""
        plant, size = self.plant, len(self.A)
        inputs = np.hstack([-self.of_v, np.pad(plant.F, [(0, size - len(plant.A)), (0, 0)])])
        A, noise, v = self.A, block_diagonal(plant.noise, 0 * self.controller.A), 0 * reference
        if not plant.dt:
            held = np.pad(np.hstack([A, inputs]), [(0, inputs.shape[1]), (0, 0)])
            flow, noise, _ = over(held, np.pad(self.noise, (0, inputs.shape[1])), step)
            (A, inputs), noise = np.hsplit(flow[:size], [size]), noise[:size, :size]
        elif rng:
            v = rng.standard_normal(reference.shape) @ symmetric_root(plant.V).T
        driving = np.hstack([reference - v, load]) @ inputs.T
        driving += rng.standard_normal(driving.shape) @ symmetric_root(noise).T if rng else 0
        states = np.zeros_like(driving)
        with np.errstate(all="ignore"):
            for k in range(1, len(states)):
                states[k] = A @ states[k - 1] + driving[k - 1]
            u = states @ self.law.T + (v - reference) @ self.passed.T
            return states[:, : len(plant.A)] @ plant.C.T + u @ plant.D.T, u
