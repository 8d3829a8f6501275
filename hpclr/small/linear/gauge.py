"""How much an error of a frequency response matters, for each purpose that a projection can have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.small.linear.balancing import ALL, Balanced, Band, size_of, within
from hpclr.small.linear.loop import Closed, Specification
from hpclr.small.linear.system import AROUND_A_PEAK, Linear, gains
from hpclr.small.matrices import EPS, UNDERFLOW, symmetric_root

LEAST_SHARE = 1e4 * EPS  # of the largest gain: rounding leaves no smaller error
LOOP_SHARE = 2e-4  # by which an error may change a closed loop
FAINT = 1e-6  # of the largest gain: a response below this is held to the same error as one of this size

Weights = tuple[np.ndarray, np.ndarray]


class Gauge(NamedTuple):
    """At each of the `frequencies`, an error Δ is as many tolerances as the largest ‖left Δ right‖ of the `weights`."""

    frequencies: np.ndarray
    weights: Sequence[Weights]

    def excess(self, errors: np.ndarray, where: slice | list[int] = slice(None)) -> np.ndarray:
        return np.max([gains(left[where] @ errors @ right[where]) for left, right in self.weights], axis=0)


Judge = Callable[[Linear], Gauge]  # from the latest projection


def scaled(frequencies: np.ndarray, allowed: np.ndarray, outputs: np.ndarray, inputs: np.ndarray) -> Gauge:
    """A gauge with one `allowed` error at each frequency, after the outputs and inputs are scaled by these factors."""
    left = np.diag(outputs) / np.maximum(allowed, UNDERFLOW)[:, None, None]
    return Gauge(frequencies, [(left, np.broadcast_to(np.diag(inputs), (len(left), len(inputs), len(inputs))))])


def _plain(system: Linear, frequencies: np.ndarray, allowed: np.ndarray) -> Gauge:
    terms = (
        np.linalg.norm(system.C)
        * np.linalg.norm(system.B)
        / (np.abs(system.poles).max(initial=0) + frequencies + UNDERFLOW)
    )
    return scaled(frequencies, np.maximum(allowed, EPS * terms), *map(np.ones, system.D.shape))


def for_response(frequencies: np.ndarray, rtol: float) -> Judge:
    """Allow an error of `rtol` times the gain at each frequency."""

    def judge(system: Linear) -> Gauge:
        sizes = np.nan_to_num(gains(system.response(frequencies)), posinf=0)
        largest = np.median(sizes) if system.is_undamped.any() else sizes.max()
        return _plain(system, frequencies, np.maximum(rtol * np.maximum(sizes, FAINT * largest), LEAST_SHARE * largest))

    return judge


def for_reduction(share: float, band: Band, order: int | None) -> Judge:
    """Allow a `share` of the largest gain or, for a given `order`, of the last Hankel value that is kept."""

    def judge(system: Linear) -> Gauge:
        frequencies, size = within(system.frequencies, band), size_of(system, band)
        own = system.gains if band == ALL else gains(system.response(frequencies))
        relative = share
        if order is not None:
            values = Balanced.of(system.parted(system.is_lasting)[1].system).values
            kept = order - int(system.is_lasting.sum())
            relative *= min(
                (values[kept - 1] if 0 < kept <= len(values) else 0.0 if kept > 0 else size) / (size or 1), 1
            )
        return _plain(system, frequencies, max(relative, LEAST_SHARE) * np.maximum(np.nan_to_num(own, posinf=0), size))

    return judge


def channel_weights(system: Linear, wishes: Specification) -> tuple[np.ndarray, np.ndarray]:
    """Factors on the outputs and on the inputs, with which a gain of 1 is about where feedback begins to matter."""
    Q, R, W, V = (np.sqrt(np.diag(M)) for M in wishes[:4])
    m, lengths = len(R), np.linalg.norm(system.B, axis=0)
    has_own_noise = len(lengths) > m
    of_u, of_w = np.linalg.norm(lengths[:m] / R), np.linalg.norm(lengths[m * has_own_noise :] * W)
    ratio = of_u / of_w if of_u and of_w else 1.0
    inputs = np.r_[1 / R, ratio * W] if has_own_noise else np.maximum(1 / R, ratio * W)
    return np.maximum(Q, 1 / (ratio * V)), inputs


def for_control(wishes: Specification) -> Judge:
    """Before there is a controller, allow an error relative to the weighted gain, or to 1 where the gain is less."""

    def judge(system: Linear) -> Gauge:
        outputs, inputs = channel_weights(system, wishes)
        sizes = np.nan_to_num(gains(outputs[:, None] * system.response(system.frequencies) * inputs), posinf=0)
        allowed = LOOP_SHARE * np.maximum(sizes, min(sizes.max(), 1))
        return scaled(system.frequencies, np.maximum(allowed, LEAST_SHARE * np.median(sizes)), outputs, inputs)

    return judge


def for_loop(loop: Closed) -> Judge:
    """Allow an error Δ that changes the cost little and cannot change the loop's stability, that is ‖K S Δ‖ < 1."""
    wishes, K, cost = loop.plant.wishes, loop.controller, loop.cost()
    poles, m = loop.poles[np.isfinite(loop.poles)], len(wishes.R)
    own = np.abs(poles.imag[:, None] + poles.real[:, None] * AROUND_A_PEAK)[np.abs(poles.imag) > np.abs(poles.real)]
    slowest = np.abs(poles).min(initial=np.inf)
    own = np.union1d(own, slowest * 10.0 ** np.arange(-1, 3, 1 / 4) if 0 < slowest < np.inf else [])
    Q, R, W, V = map(symmetric_root, wishes[:4])
    Q, R = Q.T, R.T

    def judge(system: Linear) -> Gauge:
        w = np.union1d(system.frequencies[system.frequencies > 0], own[own > 0])
        G, s = np.nan_to_num(system.response(w)), 1j * w
        gain = K.form.response(K.B, K.C, np.exp(s * wishes.dt) if wishes.dt else s) + K.D
        gain = np.nan_to_num(gain * (-np.expm1(-s * wishes.dt) / (s * wishes.dt))[:, None, None] if wishes.dt else gain)
        S = np.linalg.inv(np.eye(len(Q)) - G[:, :, :m] @ gain)
        KS, inputs = gain @ S, np.eye(G.shape[2])
        of_u, of_w = inputs[:, :m], inputs[:, m:] if len(inputs) > m else inputs
        weights = [(R @ KS / LOOP_SHARE, np.broadcast_to(of_u @ np.linalg.inv(R), (len(w), *of_u.shape)))]
        if 0 < cost < np.inf:
            left = np.concatenate([Q @ S, R @ KS], axis=1)
            right = np.concatenate([(of_u @ KS @ G + inputs) @ of_w @ W, of_u @ KS @ V], axis=2)
            level = np.maximum(gains(left @ G @ of_w @ W), np.sqrt(cost / (w + slowest)))
            weights.append((left / (LOOP_SHARE * level)[:, None, None], right))
        return Gauge(w, weights)

    return judge
