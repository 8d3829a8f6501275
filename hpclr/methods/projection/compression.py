"""One orthonormal basis for all outputs, with as few columns as the tolerance allows."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from hpclr.equations.task import Task
from hpclr.linalg.lowrank import eigen_by_size
from hpclr.linalg.qr import kept_count
from hpclr.methods.projection.measure import Measure
from hpclr.small.matrices import congruence, frobenius, left_singular_vectors

SHARE = 0.5  # of the tolerance, which compression may use
PROBES = 8  # the errors of a cut lie in many directions, so a few vectors give their norm well
WIDEST_STACK = 1500  # columns of the states side by side; more are sketched
MOST_WHOLE_STATES = 400  # and unless that takes less time than making the states did
WORTHWHILE = 0.4  # the whole space is left as it is unless less than this share of it is needed


class Compressed(NamedTuple):
    """R Y Rᵀ ≈ W S Wᵀ for each state Y. W is None for the identity."""

    W: np.ndarray | None
    cores: list[np.ndarray]
    excess: float  # that the cut adds to X


def compress(
    task: Task, states: list[np.ndarray], R: np.ndarray | None, measure: Measure, most: int | None, is_whole: bool
) -> Compressed:
    """R turns the basis into an orthonormal one. The gain from the compressed X also keeps to the tolerance."""
    size = len(states[0])
    if task.residual and not most:  # the least cut would show in it
        return Compressed(None if R is None else np.eye(size), [Y if R is None else R @ Y @ R.T for Y in states], 0.0)
    if is_whole and not most and R is None:
        values = np.sort(np.abs(np.linalg.eigvalsh(states[-1])))[::-1]
        if (
            len(states) > MOST_WHOLE_STATES
            or kept_count(values, SHARE * task.accuracy.of_X(frobenius(values))) > WORTHWHILE * size
        ):
            return Compressed(None, states, 0.0)
    cuts = _Cuts(task, states, R, measure)
    rank = min(bisect.bisect_left(range(size), True, key=cuts.is_enough), most or size)
    into = cuts.into[:rank]
    return Compressed(cuts.W[:, :rank], [congruence(into, Y) for Y in states], cuts.excess(rank))


class _Cuts:
    """What each rank would lose. It is measured on a few vectors, so that only the chosen rank costs full products."""

    def __init__(self, task: Task, states: list[np.ndarray], R: np.ndarray | None, measure: Measure) -> None:
        size, self._states, self._measure = len(states[0]), states, measure
        self._allowed = task.accuracy.of_X(np.array([measure.norms.of(Y) for Y in states]))
        self.W = _directions(states, self._allowed, R)
        self.into: np.ndarray = self.W.T if R is None else self.W.T @ R
        self._probes = np.eye(size) if size <= 4 * PROBES else _signs(size, PROBES)
        if measure.norms.gain or measure.norms.dynamic:
            self._back = self.W if R is None else np.linalg.solve(R, self.W)
        if gain := measure.norms.gain:
            self._inputs = self._back.T @ gain.B
        if dynamic := measure.norms.dynamic:
            self._seen, self._allowed_seen = (
                dynamic.R @ self._back,
                task.accuracy.of_X(np.array([*map(dynamic.of, states)])),
            )

    def _images(self, vectors: np.ndarray) -> list[np.ndarray]:
        """Each state times the `vectors`, all in the coordinates of W."""
        lifted = self.into.T @ vectors
        return np.hsplit(self.into @ np.hstack([Y @ lifted for Y in self._states]), len(self._states))

    def _errors(self, rank: int, vectors: np.ndarray) -> list[np.ndarray]:
        count, beyond = vectors.shape[1], np.arange(len(vectors))[:, None] >= rank
        images = self._images(np.hstack([vectors * beyond, vectors * ~beyond]))
        return [image[:, :count] + image[:, count:] * beyond for image in images]

    def excess(self, rank: int) -> float:
        return float(np.max(list(map(frobenius, self._errors(rank, self._probes))) / self._allowed))

    def is_enough(self, rank: int) -> bool:
        gain, allowed = self._measure.norms.gain, SHARE * self._measure.allowed_gain
        if gain and any(gain.of(self._back @ error) > allowed for error in self._errors(rank, self._inputs)):
            return False
        if self._measure.norms.dynamic:
            errors = [frobenius(self._seen @ error) for error in self._errors(rank, self._seen.T @ self._probes)]
            if np.max(errors / self._allowed_seen) > SHARE:
                return False
        return self.excess(rank) <= SHARE


def _signs(rows: int, count: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).choice([-1.0, 1.0], (rows, count)) / np.sqrt(count)


def _directions(states: list[np.ndarray], allowed: np.ndarray, R: np.ndarray | None) -> np.ndarray:
    """Orthonormal, in the order in which the states need them."""
    size = len(states[0])
    if len(states) == 1:
        return eigen_by_size(states[0] if R is None else R @ states[0] @ R.T)[1]
    count, parts = -(-max(WIDEST_STACK, 2 * size) // len(states)), []
    for seed, (Y, tolerance) in enumerate(zip(states, allowed, strict=True), 1):
        if Y.any():
            probe = np.eye(size) if count >= size else _signs(size, count, seed)
            parts.append(Y @ (probe if R is None else R.T @ probe) / tolerance)
    stack = np.hstack([np.zeros((size, 0)), *parts])
    return left_singular_vectors(stack if R is None else R @ stack)
