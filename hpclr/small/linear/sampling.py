"""What happens between two samples, exactly: by a Taylor series over a short time, which is then doubled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.small.matrices import balancing, congruence, flushed

REACH, TERMS = 0.25, 13  # so many terms are exact up to this norm of A t


class Interval(NamedTuple):
    flow: np.ndarray  # exp(A t)
    gathered: np.ndarray  # W(t), the integral of exp(A s) Q exp(A s)ᵀ
    mean: np.ndarray  # of W(s) over the interval, if that is asked for


def over(A: np.ndarray, Q: np.ndarray, t: float, with_mean: bool = False) -> Interval:
    """The flow of A over the time t, and the covariance that noise of the intensity Q builds up in it.

    The flow is computed as its difference from I, or the slow modes of a stiff A would lose their digits.
    """
    scale = balancing(A)[:, None] if len(A) else np.ones((0, 1))
    A, Q, identity = A / scale * scale.T, Q / scale / scale.T, np.eye(len(A))
    doublings = int(np.ceil(np.log2(max(np.abs(A).sum(axis=0).max(initial=0) * t / REACH, 1))))
    step = t / 2**doublings
    change, W, S, power, term = 0 * A, step * Q, step**2 / 2 * Q, identity, step * Q
    for k in range(1, TERMS):
        power, half = power @ A * (step / k), A @ term * (step / (k + 1))
        change, term = change + power, half + half.T
        W, S = W + term, S + term * (step / (k + 2))
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            flow = identity + change
            S = S + step * W + congruence(flow, S) if with_mean else S
            W, change, step = flushed(W + congruence(flow, W)), flushed(2 * change + change @ change), 2 * step
    return Interval((identity + change) * scale / scale.T, W * scale * scale.T, S / t * scale * scale.T)
