"""The Kalman filter and smoother in square-root form (Kailath, Sayed and Hassibi, Linear Estimation, 2000, chapter 12).

Each state is its mean plus L ξ, with white ξ. One QR factorisation turns the last ξ and the new noises into the
innovations, the next ξ, and a rest that no later measurement sees. The smoother runs that rotation backwards, so it
inverts no covariance.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.errors import ConvergenceError
from hpclr.small.linear.triangular import real_factor


class Transition(NamedTuple):
    """From one time to the next: x⁺ = `flow` x + `forced` + `root` w, with white w."""

    flow: np.ndarray
    root: np.ndarray
    forced: np.ndarray


class Measurement(NamedTuple):
    """y = C x + v, where v has the covariance R. A missing value is NaN."""

    y: np.ndarray
    C: np.ndarray
    R: np.ndarray


class Track(NamedTuple):
    """A row or an item for each time. A covariance is its factor times that factor's transpose."""

    means: np.ndarray
    factors: list[np.ndarray]
    innovations: np.ndarray  # white, with the variance 1, if the model is right
    log_likelihood: float
    drawn: np.ndarray = np.zeros((0, 0))  # means for random data; their covariance is what the data explain


def track(mean: np.ndarray, factor: np.ndarray, steps: Iterable[tuple[Transition, Measurement]], smooth: bool) -> Track:
    """From the state with this `mean` and `factor`."""
    means, factors, innovations = list[np.ndarray](), list[np.ndarray](), list[np.ndarray]()
    rotations, likelihood, rng = [], 0.0, np.random.default_rng(0)
    mean = np.stack([mean, 0 * mean])  # the second row is `drawn`
    for (flow, root, forced), (y, C, R) in steps:
        is_seen, size, rank = ~np.isnan(y), len(flow), factor.shape[1]
        with np.errstate(all="ignore"):
            mean, spread, C = mean @ flow.T + np.outer([1, 0], forced), np.hstack([flow @ factor, root]).T, C[is_seen]
        if not np.abs(spread).max(initial=0) + np.abs(mean).max() < np.finfo(float).max ** 0.5:
            raise ConvergenceError(f"the estimate blew up before row {len(means) + 1}: A has a mode that grows unseen")
        # The sensors' rows come last, as Householder's method is accurate row by row only if small rows do.
        p, noise = len(C), np.linalg.cholesky(R[np.ix_(is_seen, is_seen)]).T
        rows = np.block([[spread @ C.T, spread], [noise, np.zeros((p, size))]])
        triangle = np.asarray(np.linalg.qr(np.hstack([rows, np.eye(len(rows), rank * smooth)]), mode="r"))
        triangle = np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None] * triangle
        white = scipy.linalg.solve_triangular(triangle[:p, :p].T, y[is_seen] - C @ mean[0], lower=True) if p else y[:0]
        both = np.stack([white, rng.standard_normal(p)])
        mean, factor = mean + both @ triangle[:p, p : p + size], triangle[p : p + size, p : p + size].T.copy()
        likelihood -= (white @ white + p * np.log(2 * np.pi)) / 2 + np.log(np.diag(triangle)[:p]).sum()
        means.append(mean)
        factors.append(factor)
        innovations.append(np.full(len(y), np.nan))
        innovations[-1][is_seen] = white
        rotations.append((both @ triangle[:p, p + size :], triangle[p:, p + size :].T.copy()))
    if smooth:
        shift, spread = np.zeros((2, factor.shape[1])), np.eye(factor.shape[1])
        for k in reversed(range(len(means))):
            means[k], factors[k] = means[k] + shift @ factors[k].T, factors[k] @ spread
            known, back = rotations.pop()
            onward, rest = np.hsplit(back, [shift.shape[1]])
            shift, spread = known + shift @ onward.T, real_factor(np.hstack([onward @ spread, rest]))
    found, drawn = np.stack(means, axis=1)
    return Track(found, factors, np.array(innovations), float(likelihood), drawn)
