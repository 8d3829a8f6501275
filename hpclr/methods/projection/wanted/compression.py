"""One orthonormal basis for all outputs, with as few columns as the tolerance allows."""

from __future__ import annotations

import bisect

import numpy as np

from hpclr.accuracy import COMPRESSION
from hpclr.equations.task import Task
from hpclr.linalg.lowrank import eigen_by_size
from hpclr.linalg.qr import kept_count
from hpclr.methods.projection.measure import Measure, random_signs
from hpclr.small.matrices import congruence, frobenius, left_singular_vectors
from hpclr.verification.defect import PROBES

WIDEST_STACK = 1500  # columns of the states side by side; more are sketched
MOST_WHOLE_STATES = 400  # and unless that takes less time than making the states did
WORTHWHILE = 0.4  # the whole space is left as it is unless less than this share of it is needed


def compress(
    task: Task, states: list[np.ndarray], R: np.ndarray | None, measure: Measure, most: int | None, is_whole: bool
) -> tuple[np.ndarray | None, list[np.ndarray], float]:
    """W, a core S for each state Y such that R Y Rᵀ ≈ W S Wᵀ, and the error that this adds to X, in tolerances.

    R turns the basis into an orthonormal one, and None stands for the identity. The gain from the compressed X keeps
    to the tolerance too.
    """
    size = len(states[0])
    if task.residual and not most:  # the least cut would show in it
        return None if R is None else np.eye(size), [Y if R is None else R @ Y @ R.T for Y in states], 0.0
    if is_whole and not most and R is None:
        values = np.sort(np.abs(np.linalg.eigvalsh(states[-1])))[::-1]
        if (
            len(states) > MOST_WHOLE_STATES
            or kept_count(values, COMPRESSION * task.accuracy.of_X(frobenius(values))) > WORTHWHILE * size
        ):
            return None, states, 0.0
    cuts = _Cuts(task, states, R, measure)
    rank = min(bisect.bisect_left(range(size), True, key=cuts.is_enough), most or size)
    into = cuts.into[:rank]
    return cuts.W[:, :rank], [congruence(into, Y) for Y in states], cuts.excess(rank)


class _Cuts:
    """What each rank would lose. It is measured on a few vectors, so that only the chosen rank costs full products."""

    def __init__(self, task: Task, states: list[np.ndarray], R: np.ndarray | None, measure: Measure) -> None:
        size, self._states, self._measure = len(states[0]), states, measure
        self._allowed = task.accuracy.of_X(np.array([measure.norms.of(Y) for Y in states]))
        self.W = _directions(states, self._allowed, R)
        self.into: np.ndarray = self.W.T if R is None else self.W.T @ R
        self._probes = np.eye(size) if size <= 4 * PROBES else random_signs(size, PROBES)
        self._back = self.W if R is None or not (measure.norms.gain or measure.views) else np.linalg.solve(R, self.W)
        self._views = [
            (view.norms.R @ self._back, task.accuracy.of_X(np.array([*map(view.norms.of, states)])))
            for view in measure.views
            if view.norms.R is not None
        ]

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
        if gain := self._measure.norms.gain:
            errors = [self._back @ error for error in self._errors(rank, self._back.T @ gain.B)]
            for view in (self._measure, *self._measure.views):
                if view.norms.gain and max(map(view.norms.gain.of, errors)) > COMPRESSION * view.allowed_gain:
                    return False
        for seen, allowed in self._views:
            sizes = [frobenius(seen @ error) for error in self._errors(rank, seen.T @ self._probes)]
            if np.max(sizes / allowed) > COMPRESSION:
                return False
        return self.excess(rank) <= COMPRESSION


def _directions(states: list[np.ndarray], allowed: np.ndarray, R: np.ndarray | None) -> np.ndarray:
    """Orthonormal, in the order in which the states need them."""
    size = len(states[0])
    if len(states) == 1:
        return eigen_by_size(states[0] if R is None else R @ states[0] @ R.T)[1]
    count, parts = -(-max(WIDEST_STACK, 2 * size) // len(states)), []
    for seed, (Y, tolerance) in enumerate(zip(states, allowed, strict=True), 1):
        if Y.any():
            probe = np.eye(size) if count >= size else random_signs(size, count, seed)
            parts.append(Y @ (probe if R is None else R.T @ probe) / tolerance)
    stack = np.hstack([np.zeros((size, 0)), *parts])
    return left_singular_vectors(stack if R is None else R @ stack)
