"""One orthonormal basis for all outputs, with as few columns as the tolerance allows."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from hpclr.linalg.lowrank import eigen_by_size
from hpclr.linalg.qr import kept_count
from hpclr.methods.base import TINY, Task
from hpclr.methods.projection.measure import Measure
from hpclr.small.matrices import frobenius, symmetric_part

SHARE = 0.5  # of the tolerance, which compression may use
WIDEST_STACK = 3000  # columns of the states side by side; more are sketched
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
    if is_whole and not most and R is None:
        values = np.sort(np.abs(np.linalg.eigvalsh(states[-1])))[::-1]
        if (
            len(states) > MOST_WHOLE_STATES
            or kept_count(values, SHARE * task.allowed(frobenius(values))) > WORTHWHILE * size
        ):
            return Compressed(None, states, 0.0)
    W = _directions(task, states, np.eye(size) if R is None else R)
    into = W.T if R is None else W.T @ R
    cores = [symmetric_part(into @ Y @ into.T) for Y in states]
    tails = np.array([_tails(core) for core in cores])
    excesses = (tails / task.allowed(tails[:, :1])).max(axis=0)
    rank = int(np.argmax(excesses <= SHARE))
    if gain := measure.norms.gain:
        back = W if R is None else np.linalg.solve(R, W)
        B = back.T @ gain.B
        exact = [core @ B for core in cores]

        def keeps_gain(rank: int) -> bool:
            return all(
                gain.of(back @ YB - back[:, :rank] @ (core[:rank, :rank] @ B[:rank])) <= SHARE * measure.allowed_gain
                for core, YB in zip(cores, exact, strict=True)
            )

        rank = bisect.bisect_left(range(size), True, lo=rank, key=keeps_gain)
    rank = min(rank, most or size)
    return Compressed(W[:, :rank], [core[:rank, :rank].copy() for core in cores], float(excesses[rank]))


def _directions(task: Task, states: list[np.ndarray], R: np.ndarray) -> np.ndarray:
    """Orthonormal, in the order in which the states need them."""
    if len(states) == 1:
        return eigen_by_size(R @ states[0] @ R.T)[1]
    size, rng = len(R), np.random.default_rng(0)
    count = -(-max(WIDEST_STACK, 2 * size) // len(states))
    parts = []
    for Y in states:
        probe = R.T if count >= size else R.T @ rng.standard_normal((size, count)) / np.sqrt(count)
        part = R @ (Y @ probe)
        parts.append(
            part.T * (max(task.rtol, 1e-16) / max(task.allowed(frobenius(part)), TINY)) if part.any() else part.T
        )
    return np.linalg.svd(np.linalg.qr(np.vstack(parts), mode="r"))[2].T


def _tails(core: np.ndarray) -> np.ndarray:
    """The norm of what a cut to each rank, from 0 to the size, leaves out."""
    scale = np.abs(core).max() or 1.0
    squares = (core / scale) ** 2
    shells = 2 * np.tril(squares).sum(axis=1) - np.diag(squares)
    return scale * np.sqrt(np.append(np.cumsum(shells[::-1])[::-1], 0))
