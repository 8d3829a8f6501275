"""Check a projected response on the full matrices: at single frequencies, and in the modes that do not decay."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpclr.equations.transfer import Ports
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import TWIST
from hpclr.linalg.block import Block
from hpclr.small.linear.system import Linear
from hpclr.solves.iterative import DirectionSolver, real_form, shifted_product
from hpclr.solves.pencil import Arnoldi, Pencil

ENOUGH_DIGITS = 0.03  # the relative residual at which an error is known well enough
MOST_STEPS = 12  # of GMRES; a frequency that needs more gets its own factorisation
AN_EIGENVALUE = 1e-2  # the relative distance from one, within which a pole is no artefact of the projection


def _pair(z: np.ndarray) -> np.ndarray:
    return np.column_stack([z.real, z.imag])


class ResponseCheck:
    """Collective, as are all methods. The `system` is the projection on the `basis`, and is known to rank 0 alone."""

    def __init__(self, pencil: Pencil, basis: AnyBasis, solver: DirectionSolver, ports: Ports, system: Linear) -> None:
        self._pencil, self._basis, self._solver, self._ports, self._system = pencil, basis, solver, ports, system
        self._team = pencil.layout.team

    def _small_solve(self, s: complex, pair: np.ndarray) -> Block:
        def solved() -> np.ndarray:
            A = self._system.A
            return _pair(np.linalg.solve(s * np.eye(len(A)) - A, pair @ [1, 1j]))

        return self._basis.V @ self._team.on_root(solved)

    def _nearest_pole(self, s: complex) -> complex:
        poles = self._solver.poles or [abs(s) or 1.0]
        return min(poles, key=lambda pole: abs(np.log(abs(pole) / (abs(s) or abs(poles[0])))) + bool(pole.imag))

    def _solved(self, pole: complex, rows: Block) -> Block:
        """Solve at `pole`. The complex right side and the solution are held as real and imaginary parts."""
        [x] = self._solver.solve([pole], [rows])
        return x @ np.array([[1, 0], [0, 1], [0, 1], [-1, 0]]) if pole.imag else x

    def is_noise(self, frequency: float, u: np.ndarray, error: np.ndarray) -> bool:
        """Whether other roundings change the `error` by much, as they do with an ill-conditioned A."""
        other = self.error(frequency, u * TWIST, lambda _: False) / TWIST
        return self._team.agree(bool(np.linalg.norm(other - error) > np.linalg.norm(error) / 10))

    def error(self, frequency: float, u: np.ndarray, is_small: Callable[[np.ndarray], bool]) -> np.ndarray:
        """The full response to the input u, less the projected one.

        It comes from GMRES, whose preconditioner is a factorisation at hand and then the projection itself.
        An error that `is_small` needs no digits.
        """
        pencil, basis, (B, C, _), s = self._pencil, self._basis, self._ports, 1j * frequency

        def shifted(x: Block) -> Block:
            return pencil.times_mass(x @ real_form(s * np.eye(1))) - pencil.A @ x

        def preconditioned(rows: Block) -> Block:
            z = 0 * rows if basis.is_whole else self._solved(self._nearest_pole(s), rows)
            return z + self._small_solve(s, basis.tested_rows(rows - shifted(z)))

        driven = B @ _pair(u)
        residual = pencil.times_mass(driven) - shifted(self._small_solve(s, basis.coordinates(driven)))
        x = preconditioned(residual)
        if x.norm() and not basis.is_whole:
            arnoldi = Arnoldi(lambda x: preconditioned(shifted(x)), x, MOST_STEPS)
            for _ in range(MOST_STEPS):
                arnoldi.step()
                y, left = self._team.on_root(arnoldi.least_squares)
                found = (C.T @ arnoldi.combine(y)) @ [1, 1j]
                if left <= ENOUGH_DIGITS or (left <= 1 / 2 and is_small(found / (1 - left))):
                    return found
                if arnoldi.exhausted:
                    break
            x = self._solved(s if frequency else 0.0, residual)
        return (C.T @ x) @ [1, 1j]

    def static_gain(self) -> np.ndarray:
        """The static gain without its polynomial part, by a solve with A itself that is refined once."""
        pencil, (B, C, _) = self._pencil, self._ports
        [x] = self._solver.solve([0.0], [rows := pencil.times_mass(B)])
        return C.T @ (x + self._solver.solve([0.0], [rows + pencil.A @ x])[0])

    def are_modes(self, indices: np.ndarray) -> np.ndarray:
        """For these of the projection's poles, whether they are eigenvalues of the full pencil."""
        return np.array([correction is None for correction in self.corrections(indices)], bool)

    def corrections(self, indices: np.ndarray) -> list[Block | None]:
        """For each of these poles, what its mode lacks by a step of inverse iteration. None if that is little."""

        def eigenpairs() -> tuple[list[tuple[complex, np.ndarray]], float]:
            system, (values, vectors) = self._system, np.linalg.eig(self._system.A)
            nearest = [np.argmin(np.abs(values - pole)) for pole in system.poles[indices]]
            slowest = np.abs(system.poles[~system.is_undamped]).min(initial=np.inf)
            return [(complex(values[k]), vectors[:, k]) for k in nearest], float(slowest)

        (pairs, slowest), metric, found = self._team.on_root(eigenpairs), self._basis.metric, []
        for value, vector in pairs:
            x, pole = self._basis.V @ _pair(vector), self._nearest_pole(max(abs(value), slowest))
            rows = shifted_product(self._pencil, value if value.imag else value.real, x)
            step = self._solved(pole, rows)
            distance = metric.scaled(step).norm() / metric.scaled(x).norm() * (abs(pole) + abs(value))
            found.append(None if self._team.agree(distance <= AN_EIGENVALUE * max(abs(value), slowest)) else step)
        return found
