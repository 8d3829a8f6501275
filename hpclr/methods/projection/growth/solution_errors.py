"""Samples of the error of X outside the basis, with noise or varying coefficients.

With Π the projector on the basis, the defect at one time is R = (I − Π)(Â X + Σ N̂ X N̂ᵀ) and its transpose. Then

    2 σ (σ − Â)⁻¹ R (σ − H)⁻ᵀ    with the mean Â and H,

which is one step of ADI, is the part of the error that decays at about the rate σ. It is sketched over all times.
"""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import ENOUGH
from hpclr.krylov.basis import Basis, defect_of
from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block, columns, join, random_block
from hpclr.linalg.qr import dominant_range
from hpclr.methods.projection.growth.defect import DEPTH, LEAST_ROOM
from hpclr.methods.projection.growth.krylov import resonance_error, resonating_loop
from hpclr.methods.projection.history import History
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Finding
from hpclr.methods.projection.problem import Problem
from hpclr.small.general import transposed
from hpclr.solves.pencil import Pencil
from hpclr.verification.check import shifted_solution
from hpclr.verification.defect import PROBES


def leaving(problem: Problem, basis: Basis, coordinates: np.ndarray) -> Block:
    """Collective. E (I − Π) Σ E⁻¹ Mⱼ V `coordinates`[j], over the problem's pencils (Mⱼ, E)."""
    kept = basis.V @ sum(H @ part for H, part in zip(basis.projections, coordinates, strict=True))
    pairs = zip(problem.pencils, coordinates, strict=True)
    return sum((pencil.A @ (basis.V @ part) for pencil, part in pairs), -problem.form.left.times_mass(kept))


class SolutionErrors:
    """A `Sampler`. Collective, as are all methods."""

    def __init__(self, problem: Problem, space: KrylovSpace) -> None:
        self._problem, self._space, self._team = problem, space, problem.form.team

    def errors(self, iterate: Iterate, poles: list[complex], count: int) -> Block:
        basis, beyond = self._space.basis, [self._beyond(N.snapshots, count) for N in self._problem.noise]
        sketches = self._team.on_root(lambda: _sketches(basis.H, iterate.history, poles, beyond, count))
        sources = [leaving(self._problem, basis, sketch) for sketch in sketches]
        return basis.outside(join(self._space.solver.solve(poles, sources)))

    def _beyond(self, pencils: list[Pencil], count: int) -> np.ndarray:
        """For each pencil, the inner products of its E⁻¹ A V with `count` random vectors outside the basis."""
        basis = self._space.basis
        probe = basis.outside(basis.metric.scaled(random_block(self._problem.layout, count, seed=40 + basis.size), -1))
        return np.array([basis.tested(pencil, probe) for pencil in pencils])

    def resonance(self, iterate: Iterate) -> Finding:
        """The error from an undamped mode of the mean A outside the basis, and directions to reduce it."""
        space, basis, pencil = self._space, self._space.basis, self._space.pencil
        error = resonance_error(space, iterate, lambda: self._beyond([pencil], PROBES)[0].T / np.sqrt(PROBES))
        if error <= ENOUGH:
            return Finding(error)
        source, height = space.source, pencil.skew_height
        low = 1 / space.horizon or outer_poles(pencil.radius, space.horizon)[0].real

        def responses() -> np.ndarray:
            H, start = resonating_loop(space, iterate, source)
            probes = start @ np.random.default_rng(0).standard_normal((start.shape[1], 2))
            points = low + 1j * np.geomspace(min(low, height), height, LEAST_ROOM)
            return np.hstack([shifted_solution(H, s, probes) for s in points])

        y, poles = self._team.on_root(responses), space.solver.poles
        residual = defect_of(pencil, basis.V, basis.H, y)
        leading = columns(dominant_range(residual, rtol=DEPTH)[0], slice(SLOTS))
        solutions = space.solver.solve(poles, [leading] * len(poles))
        return Finding(error, join([*solutions, self._problem.form.left.solve_mass(leading)]))


def _sketches(
    H: np.ndarray, history: History, poles: list[complex], beyond: list[np.ndarray], count: int
) -> list[np.ndarray]:
    """For each pole, the coordinates on which each of the problem's pencils acts in the sketch."""
    equation, B, U, rng = history.equation, history.inputs, history.axes, np.random.default_rng(len(H))
    parts = []
    for pole in poles:
        plain, along_inputs = rng.standard_normal((len(H), count)), B @ rng.standard_normal((B.shape[1], count))
        parts.append(
            2 * pole.real * np.array([shifted_solution(H.T, pole, plain), shifted_solution(H.T, pole, along_inputs)])
        )
    tests, series = np.concatenate(parts, axis=2), [equation.H[0], *equation.noise]
    images = [transposed(N.matrices)[:, None] @ tests for N in equation.noise]
    for image, far in zip(images, beyond, strict=True):
        image[:, 0] += np.tile(far, tests.shape[2] // count)
    tests, images = U.T @ tests, [U.T @ image for image in images]
    sums = [np.zeros((len(part.matrices), *tests.shape[1:])) for part in series]
    for t, Y, shares in history.moments:
        signs = rng.choice([-1.0, 1.0], tests.shape[2]) / np.sqrt(count)
        for part, total, noisy in zip(series, sums, [None, *images], strict=True):
            weights = part.weights.at(t)
            both = tests if noisy is None else np.tensordot(weights, noisy, 1)
            total += np.multiply.outer(weights, Y @ (np.tensordot(shares, both, 1) * signs))
    return np.split(U @ np.concatenate(sums), np.cumsum([part.shape[2] for part in parts[:-1]]), axis=2)
