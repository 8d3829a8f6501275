"""Errors of X = V Y Vᵀ and of its gain, from Y alone. An excess is an error in units of the tolerance."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpclr.accuracy import PRACTICALLY_ZERO, TINY
from hpclr.equations.task import Task
from hpclr.small.matrices import EPS, frobenius

PROBES = 48  # random vectors give a norm to within about a tenth


def _root(gram: np.ndarray) -> np.ndarray:
    """R with Rᵀ R = gram, accurate also where the diagonal spans many orders of magnitude."""
    scale = np.sqrt(np.maximum(np.diag(gram), TINY))
    scaled = gram / np.outer(scale, scale)
    try:
        return np.linalg.cholesky(scaled).T * scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return (vectors * np.sqrt(np.maximum(values, EPS * values.max()))).T * scale


@dataclass(frozen=True)
class GainNorm:
    """The transposed gain is E V (Y B + `cross`). `gram` is (E V)ᵀ E V, or None for the identity."""

    gram: np.ndarray | None
    B: np.ndarray
    cross: np.ndarray | float

    @functools.cached_property
    def _R(self) -> np.ndarray | None:
        return None if self.gram is None else _root(self.gram)

    def of(self, YB: np.ndarray) -> float:
        return frobenius(YB if self._R is None else self._R @ YB)


@dataclass(frozen=True)
class Norms:
    """`gram` is Vᵀ V, or None for the identity. With `observed`, which is Zᵀ V, only Zᵀ X Z counts of X."""

    gram: np.ndarray | None
    gain: GainNorm | None
    observed: np.ndarray | None = None
    dynamic: Norms | None = None  # of the block that a singular E sees, which the units of the rest must not hide

    @functools.cached_property
    def R(self) -> np.ndarray | None:
        """V = U R for an orthonormal U."""
        return None if self.gram is None else _root(self.gram)

    def of(self, Y: np.ndarray) -> float:
        R = self.R if self.observed is None else self.observed
        return frobenius(Y if R is None else R @ (Y @ self._probes))

    @functools.cached_property
    def _probes(self) -> np.ndarray:
        """Rᵀ, or for a large one random combinations of its columns."""
        R = self.R if self.observed is None else self.observed
        assert R is not None
        if len(R) <= 2 * PROBES:
            return R.T
        return R.T @ np.random.default_rng(0).choice([-1.0, 1.0], (len(R), PROBES)) / np.sqrt(PROBES)


class Measure:
    """Around the solutions Y, of which the first are at `outputs` and the rest at early times."""

    def __init__(self, task: Task, norms: Norms, Y: np.ndarray, outputs: int) -> None:
        self._task, self.norms, self._Y = task, norms, Y
        self.sizes = np.array([norms.of(state) for state in Y])
        scales = self.sizes.copy()
        # Early on, X is held to its size at the first output after the start.
        scales[outputs:] = np.maximum(scales[outputs:], self.sizes[: min(outputs, 2)].max())
        self.allowed = task.accuracy.of_X(scales)
        if dynamic := norms.dynamic:
            own = np.array([dynamic.of(state) for state in Y[:outputs]])
            self._dynamic_share = float(np.min(task.accuracy.of_X(own) / self.allowed[:outputs]))
        self.allowed_gain, self._allowed_gains = np.inf, np.full(len(Y), np.inf)
        if (gain := norms.gain) and task.rtol:
            allowed = task.rtol * np.array([gain.of(state @ gain.B + gain.cross) for state in Y]) + TINY
            self.allowed_gain = allowed[:outputs].max()
            self._allowed_gains = np.where(np.arange(len(Y)) < outputs, self.allowed_gain, allowed.max())

    def smallness(self, inputs: float) -> float:
        """Of the gain, beside ‖Y‖ times this norm of B. At most 1."""
        if (gain := self.norms.gain) is None or not (product := max(map(frobenius, self._Y)) * inputs):
            return 1.0
        return min(max(frobenius(Y @ gain.B + gain.cross) for Y in self._Y) / product, 1.0)

    @property
    def gain_has_cancelled(self) -> bool:
        return self.norms.gain is not None and self.smallness(frobenius(self.norms.gain.B)) < PRACTICALLY_ZERO

    def hold_gain_to(self, allowed: float) -> None:
        """At all times."""
        self.allowed_gain = self._allowed_gains[:] = allowed

    def excess(self, errors: Iterable[np.ndarray]) -> np.ndarray:
        """Of one error for each of the Y."""
        return np.array([self._excess(*each) for each in zip(errors, self.allowed, self._allowed_gains, strict=True)])

    def excess_at(self, Y: np.ndarray, error: np.ndarray) -> float:
        """Of an error at any other time."""
        return self._excess(error, self._task.accuracy.of_X(self.norms.of(Y)), self.allowed_gain)

    def _excess(self, error: np.ndarray, allowed: float, allowed_gain: float) -> float:
        if not error.any():
            return 0.0
        gain = self.norms.gain
        excess = np.max([self.norms.of(error) / allowed, gain.of(error @ gain.B) / allowed_gain if gain else 0.0])
        if dynamic := self.norms.dynamic:
            excess = np.max([excess, dynamic.of(error) / (self._dynamic_share * allowed)])
        return float(np.inf if np.isnan(excess) else excess)

    def change_from(self, earlier: np.ndarray) -> np.ndarray:
        """The excess of the solutions in a smaller basis."""

        def difference(Y: np.ndarray, before: np.ndarray) -> np.ndarray:
            Y = Y.copy()
            Y[: len(before), : len(before)] -= before
            return Y

        return self.excess(map(difference, self._Y, earlier))

    def excess_of_size(self, sizes: np.ndarray) -> float:
        """For errors in Y of unknown shape and of these norms, one for each output."""
        shares = [size / max(frobenius(Y), TINY) for size, Y in zip(sizes, self._Y, strict=False)]
        return float(np.max(shares * self.sizes[: len(sizes)] / self.allowed[: len(sizes)]))
