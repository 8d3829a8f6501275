"""What all integrators share: when two times count as equal, and how a step size follows an error estimate."""

from __future__ import annotations

from typing import Protocol, TypeVar

import numpy as np

T = TypeVar("T")

SAME_TIME = 1e-13  # two times are equal within this share of their size
SAME_LENGTH = 1e-10  # and two step sizes within this: as differences of times, they have fewer digits
SHORTEST_STEP = 1e-14  # as a share of t; a shorter step is lost in the rounding of t
GENERIC = 0.3719  # a share of an interval that is no simple fraction, so that no period or jump is likely to meet it

SAFETY = 0.9  # aim below the tolerance, because a rejected step is wasted
MIN_FACTOR, MAX_FACTOR = 0.1, 5.0  # the estimate does not predict the error of a very different step size
FAILURE_FACTOR = 0.3  # after a step that gave no estimate at all


class Agree(Protocol):
    """Returns the same value on every rank, as `Team.agree` does, so that all take the same steps."""

    def __call__(self, value: T, /) -> T: ...


def step_factor(error: float, order: int, safety: float = SAFETY) -> float:
    """The ratio of the next step size to the last, whose `error`, in tolerances, goes like h to the power `order`.

    An error that is not finite gives the least factor. See Hairer, Nørsett and Wanner, Solving Ordinary Differential
    Equations I, section II.4.
    """
    if not error < np.inf:
        return MIN_FACTOR
    return min(max(safety * error ** (-1 / order), MIN_FACTOR), MAX_FACTOR) if error else MAX_FACTOR


def halvings(ratio: float) -> int:
    """How often a step must be halved to become shorter by at least this ratio."""
    return int(np.ceil(np.log2(max(ratio, 1))))
