"""The factors that turn X into the gain, and their projection, by which the gain's error is measured."""

from __future__ import annotations

import numpy as np

from hpclr.equations.frozen import gain_per_X
from hpclr.equations.side import Side
from hpclr.equations.task import Task
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import Map
from hpclr.linalg.block import join
from hpclr.methods.projection.iterate import Schedule
from hpclr.methods.projection.measure import GainNorm
from hpclr.small.general import GeneralRiccati
from hpclr.solves.metric import Metric


def gain_gram(side: Side) -> Map:
    """Collective. The matrix whose quadratic form is the squared norm of a gain E V y in the user's units."""
    squares, mass = side.gain_weights**2, side.mass
    return lambda V: mass.E.T @ (mass.E @ V * squares) if mass else V * squares


class Inputs:
    """B R⁻¹ and E⁻¹ S R⁻¹, which turn X into the gain, at the times of the schedule. Collective, as are all methods."""

    def __init__(self, task: Task, schedule: Schedule, metric: Metric) -> None:
        assert task.form.feedback is not None
        side, weights = task.form.left, task.form.feedback.weights
        self._weights = [weights(task.start + t) for t in ([0.0] if weights.constant else schedule.times)]
        self._inputs = [w.B @ w.R_inverse for w in self._weights]
        self._crosses = [side.solve_mass(w.S @ w.R_inverse) for w in self._weights if w.S is not None]
        self._whole = max(metric.scaled(B, -1).norm() for B in self._inputs)
        self._per_X = max(gain_per_X(side, B) for B in self._inputs)
        self.tracked: dict[str, Map] = {"gain": lambda V: mass.E.T @ (mass.E @ V)} if (mass := side.mass) else {}
        if not side.units.is_plain:
            self.tracked["user's gain"] = gain_gram(side)

    def norm(self, basis: AnyBasis, equation: GeneralRiccati) -> GainNorm:
        count = len(self._inputs)
        inputs = equation.G @ self._weights[0].R_inverse if count == 1 else basis.inner(join(self._inputs))
        crosses = basis.coordinates(join(self._crosses)) if self._crosses else 0 * inputs
        inputs, crosses = (np.array(np.hsplit(part, count)) for part in (inputs, crosses))
        return GainNorm(basis.grams.get("gain", basis.grams.get("norm")), inputs, crosses, self._whole, self._per_X)
