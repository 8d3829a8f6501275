"""A coefficient that varies as M(t) = Σ wⱼ(t) M(tⱼ), with few snapshots M(tⱼ) and piecewise polynomial weights.

Each evaluation is multiplied with a few random vectors, and only the coordinates of that sketch are kept. The fit in
time is made to them, and a pivoted QR factorisation picks the snapshots. So A₀ + f(t) A₁ has two, whatever f is.
This is empirical interpolation, with the choice of Drmač and Gugercin, SIAM Journal on Scientific Computing 38 (2016).
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hpclr.accuracy import ROUNDING
from hpclr.equations.coefficients import Coefficient
from hpclr.equations.side import Side
from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, random_block
from hpclr.methods.breaks import LOOKS
from hpclr.small.matrices import UNDERFLOW
from hpclr.small.piecewise import ONE, Demands, Fitter, Piecewise
from hpclr.small.steps import GENERIC
from hpclr.solves.pencil import Pencil

SHARE = 0.01  # of the tolerance, for the error of a coefficient
MARGIN = 10.0  # between an error and a tolerance that must not mistake it for a signal
PROBES = (3, 12, 48, 200)  # more are needed if a few rows change in many independent ways
MOST_SNAPSHOTS = PROBES[-1]  # each is a whole matrix, and is projected on the basis
SIZE_BIAS = 0.01  # the power of its size by which a snapshot is preferred, so that weights do not overflow


class Expansion(NamedTuple):
    snapshots: list[Any]
    weights: Piecewise  # of the time since the start
    times: list[float]  # of the snapshots


class Expander:
    """Collective, as are all methods. `rate` is about the largest of the equation, by which it can magnify errors."""

    def __init__(self, task: Task, rate: float, side: Side) -> None:
        self._task, self._team, self._layout, mass = task, task.form.team, side.layout, side.mass
        floor, share = ROUNDING + (MARGIN * mass.solve_error if mass else 0.0), SHARE * task.rtol
        self._relative: Callable[[float], float] = lambda length: max(share / (1 + rate * length), floor)
        self._at_marks = max(share, MARGIN * floor)

    def expand(
        self, coefficient: Coefficient[Any], name: str, left: np.ndarray, right: np.ndarray, is_source: bool = False
    ) -> Expansion:
        """`left` and `right` scale a value's rows and columns to balanced units. X can be as small as a source is."""
        task = self._task
        if coefficient.constant:
            return Expansion([coefficient(task.start)], ONE, [task.start])
        grid = task.start + task.span * (np.arange(LOOKS) + GENERIC) / LOOKS
        marks = task.times[1:] if is_source else np.zeros(0)
        demands = Demands(self._relative, np.union1d(grid, task.times), marks, self._at_marks)

        sampled = coefficient.untransposed or coefficient
        left, right = (left, right) if sampled is coefficient else (right, left)

        def image(t: float, probe: Block) -> Block:
            value = sampled(t)
            return ((value.A if isinstance(value, Pencil) else value) @ (probe * right)) * left

        def sketched(sketches: _Sketches, t: float) -> np.ndarray:
            return sketches.coordinates(image(t, sketches.probe))

        for count in PROBES:
            sketches = _Sketches(random_block(self._layout, count, seed=30), self._relative(task.span) / MARGIN, name)
            fitter = Fitter(functools.partial(sketched, sketches), demands, self._team.agree, name)
            fit = fitter.fit([task.start, *task.jumps, task.times[-1]])
            chosen, weights = self._team.on_root(self._choose, fitter.values(fitter.nodes), fit)
            times = [fitter.nodes[index] for index in chosen]
            if len(times) < count or self._holds(weights, times, image):
                return Expansion([coefficient(t) for t in times], weights, times)
        raise ConvergenceError(f"{name} changes in too many ways over time for the method projection; use collocation")

    def _choose(self, samples: np.ndarray, fit: Piecewise) -> tuple[np.ndarray, Piecewise]:
        """Rows of `samples` that span them all, and the fit in terms of those."""
        sizes = np.linalg.norm(samples, axis=1)
        directions = samples.T / np.where(sizes > UNDERFLOW, sizes, np.inf)
        bias = (sizes / (sizes.max() or 1.0)) ** SIZE_BIAS
        Q, R, order = scipy.linalg.qr(directions * bias, mode="economic", pivoting=True)
        rests = np.sqrt(np.cumsum((Q.T @ directions)[::-1] ** 2, axis=0)).max(axis=1)
        count = int(np.sum(rests > self._relative(self._task.span)))
        edges = [t - self._task.start for t in fit.edges]
        if not count:
            return order[:1], Piecewise(edges, [np.zeros((1, 1))] * len(fit.coefficients))
        chosen = order[:count]
        weights = [
            scipy.linalg.solve_triangular(R[:count, :count], (rows @ Q[:, :count]).T).T * (bias[chosen] / sizes[chosen])
            for rows in fit.coefficients
        ]
        return chosen, Piecewise(edges, weights)

    def _holds(self, weights: Piecewise, times: list[float], image: Callable[[float, Block], Block]) -> bool:
        """Test the expansion in each piece on a fresh random vector, since a few probes can confuse two matrices."""
        probe = random_block(self._layout, 1, seed=31)
        images = probe.with_local(np.hstack([image(t, probe).local for t in times]))
        for (start, stop), rows in zip(itertools.pairwise(weights.edges), weights.coefficients, strict=True):
            t = start + GENERIC * (stop - start)
            error = (image(self._task.start + t, probe) - images @ weights.at(t)).norm()
            size = (images @ rows.T).norm()
            # Other probes, and weights above one, show a somewhat larger error than the fit does.
            if self._team.agree(error > MARGIN**2 * (self._relative(stop - start) * size + UNDERFLOW)):
                return False
        return True


class _Sketches:
    """An orthonormal basis of all sketches so far, each as one long vector, up to the share `drop` of each."""

    def __init__(self, probe: Block, drop: float, name: str) -> None:
        self.probe, self._drop, self._name, self._team = probe, drop, name, probe.layout.team
        self._vectors = np.zeros((0, probe.local.size))

    def coordinates(self, sketch: Block) -> np.ndarray:
        """Collective."""
        size, coordinates = sketch.norm(), np.zeros(len(self._vectors))
        if size <= UNDERFLOW:
            return coordinates
        rest = sketch.local.ravel() / size
        for _ in range(2):
            overlaps = self._team.sum(self._vectors @ rest)
            rest, coordinates = rest - overlaps @ self._vectors, coordinates + overlaps
        length = np.sqrt(self._team.sum(rest @ rest))
        if length <= self._drop:
            return size * coordinates
        if not np.isfinite(length) or len(coordinates) == MOST_SNAPSHOTS:
            raise ConvergenceError(
                f"{self._name} changes too much over time for the method projection; use collocation"
            )
        self._vectors = np.vstack([self._vectors, rest / length])
        return size * np.append(coordinates, length)
