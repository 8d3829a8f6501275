"""Carry the mean, the covariance and random paths through `times`, at the first of which the state is known.

Everything here is collective.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import hpclr
from ocean.model import EXPONENTIAL, Model


def _intervals(times: np.ndarray, longest: float) -> Iterator[tuple[int, float]]:
    """The number and length of the equal steps between each pair of times."""
    for span in np.diff(times):
        count = int(np.ceil(span / longest * (1 - 1e-12)))
        yield count, span / count


def solve_at_rank(equation: hpclr.Lyapunov, days: float, **options: Any) -> hpclr.Solution:
    """`hpclr.solve` without its warning about the rank, for callers that measure what the rank costs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hpclr.AccuracyWarning)
        return hpclr.solve(equation, (0, days), **options)


def means(model: Model, state: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
    flow = EXPONENTIAL.action(model.A)
    for span in np.diff(times):
        yield (state := flow(span, state))


def covariances(model: Model, times: np.ndarray, rank: int, step: float, rtol: float | None) -> Iterator[hpclr.LowRank]:
    Q, X = hpclr.LowRank(model.F), None
    if rtol:
        yield from list(hpclr.solve(hpclr.Lyapunov(model.A, Q), times[[0, -1]], times=times, rtol=rtol))[1:]
        return
    # One solve for each interval, so that only one covariance is ever in memory.
    for count, h in _intervals(times, step):
        method = hpclr.Strang(steps=count, rank=min(rank, len(model.F)), exponential=EXPONENTIAL)
        yield (X := solve_at_rank(hpclr.Lyapunov(model.A, Q, X0=X), count * h, method=method, times=1)[-1])


def full_variances(model: Model, times: np.ndarray, step: float) -> Iterator[np.ndarray]:
    """The diagonal of ∫ exp(sA) F Fᵀ exp(sAᵀ) ds by Simpson's rule: the variance with no limit on the rank."""
    flow, W = EXPONENTIAL.action(model.A), hpclr.LowRank(model.F).U
    total = np.zeros(len(W.local))
    for count, h in _intervals(times, step):
        for _ in range(count):
            for weight, advance in ((1, 0), (4, h / 2), (1, h / 2)):
                W = flow(advance, W) if advance else W
                total += h * weight / 6 * np.einsum("ij,ij->i", W.local, W.local)
        yield W.with_local(total[:, None]).gather()[:, 0]


def reference_covariances(model: Model, times: np.ndarray) -> Iterator[hpclr.LowRank]:
    """The whole integral by Gauss's rule, to about 1e-8. It shares no step with the methods that it judges."""
    flow, W = hpclr.Leja(tolerance=1e-12).action(model.A), hpclr.LowRank(model.F).U
    nodes, weights = np.polynomial.legendre.leggauss(6)
    X = 0 * hpclr.LowRank(W)
    for count, h in _intervals(times, 2 / max(abs(model.A).sum(axis=1).max(), 0.1)):
        for _ in range(count):
            for node, weight in zip(nodes, weights, strict=True):
                X += hpclr.LowRank(flow(h * (node + 1) / 2, W), h * weight / 2)
            X, W = X.compress(1e-10), flow(h, W)
        yield X


def departures(model: Model, times: np.ndarray, step: float, members: range, seed: int) -> Iterator[np.ndarray]:
    """Random paths less the mean, as (member, cell). Each depends only on the seed and on its own number."""
    flow, F = EXPONENTIAL.action(model.A), hpclr.LowRank(model.F).U
    generators = [np.random.default_rng([seed, member]) for member in members]
    paths = F @ np.zeros((F.shape[1], len(members)))
    for count, h in _intervals(times, step):
        kick = flow(h / 2, F) * np.sqrt(h)  # a step's noise enters at its middle
        for _ in range(count):
            draws = np.array([generator.standard_normal(F.shape[1]) for generator in generators])
            paths = flow(h, paths) + kick @ draws.T
        yield paths.gather().T
