"""The states and costates on which the residual matters, for each pole.

From B, the projected closed loop runs through the states ζ(τ), with the costates Y(t − τ) ζ(τ). The error of X(t) B is
the integral of exp(τ Â) times their residual. For a steady state it is also an integral over frequency, in which
each node goes to the nearest pole. A finite horizon cuts it off, which adds the states at single times. A pole's
probes are random sums of its terms, each with its weight in the integral.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.accuracy import TINY
from hpclr.krylov.poles import OSCILLATING, Resolvent
from hpclr.small.matrices import OVERFLOW, expm
from hpclr.small.riccati import SmallRiccati

NODES_PER_DECADE = 3  # of frequency, where the response is smooth
MOST_RESONANCES = 60  # the least damped ones get nodes of their own; each costs a triangular solve
FAR_BELOW = 1e-2  # a pole this far below the closed loop would magnify the modes that the feedback has moved
BAND = 3.0  # a pole stands for the modes that decay up to this many times more slowly


class Probes(NamedTuple):
    """Coordinates in the basis, with the columns of one pole after another. `bands` tells whose each column is."""

    bands: np.ndarray
    states: np.ndarray
    costates: np.ndarray
    terminal: np.ndarray  # the states at the end of the horizon
    decay: float  # of the slowest mode of the closed loop, or zero


def draw_probes(equation: SmallRiccati, Y: np.ndarray, times: np.ndarray, poles: list[complex], count: int) -> Probes:
    """Draw `count` probes for each pole. Y is the solution at the `times` since the start; inf is a steady state."""
    rng, latest = np.random.default_rng(len(equation.H)), int(np.argmax(times))
    loop, inputs = equation.closed_loop(Y[latest]).T, equation.G @ equation.S
    bands = np.repeat(np.arange(len(poles)), count)

    def mixed(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`terms` is nodes × order × inputs, and `weights` nodes × probes."""
        signs = rng.standard_normal((2, len(terms), terms.shape[2], len(bands))) * weights[:, None] / np.sqrt(count)
        return np.tensordot(
            terms, signs[0] + 1j * signs[1] if np.iscomplexobj(terms) else signs[0], ([0, 2], [0, 1])
        ).real

    nodes, responses, decay = _frequency_response(loop, inputs, times[latest])
    nearest = np.argmin([_distance(nodes, pole) for pole in poles], axis=0)
    states = mixed(responses, nearest[:, None] == bands)
    costates, terminal = Y[latest] @ states, np.zeros_like(states)
    if times[latest] < np.inf:
        order = np.argsort(times)
        ages, widths = times[order], np.gradient(times[order])
        trajectory, rates = _trajectory(loop, inputs, ages), np.real(poles)[bands]
        reach = rates * np.exp(-np.outer(ages, rates) / BAND) * (ages > 0)[:, None]
        terminal = mixed(trajectory, reach)
        for left, width, state in zip(ages, widths, Y[order], strict=True):  # the time that is left until the end
            cells = np.minimum(widths, width) * (ages + left <= ages[-1] * (1 + 1e-9))
            part = mixed(trajectory, reach * cells[:, None] / np.sqrt(len(ages)))
            states, costates = states + part, costates + state @ part
    return Probes(bands, states, costates, terminal, decay)


def _trajectory(loop: np.ndarray, inputs: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """exp(τ `loop`) `inputs` for each τ in `ages`, which ascend from zero. Repeated gaps reuse the exponential."""
    states, length, flow = [inputs], 0.0, loop
    for gap in np.diff(ages):
        if not np.isclose(gap, length, rtol=1e-6, atol=0):
            ratio = round(gap / length) if length else 0
            is_multiple = ratio and np.isclose(gap, ratio * length, rtol=1e-6, atol=0)
            length, flow = gap, np.linalg.matrix_power(flow, ratio) if is_multiple else expm(gap * loop)
        states.append(flow @ states[-1])
    return np.clip(np.nan_to_num(np.array(states)), -np.sqrt(OVERFLOW), np.sqrt(OVERFLOW))


def _frequency_response(loop: np.ndarray, inputs: np.ndarray, horizon: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes s right of the spectrum, (s − `loop`)⁻¹ `inputs` times their weights in a quadrature, and the decay."""
    resolvent = Resolvent(loop, inputs)
    values = resolvent.ritz_values
    line = max(values.real.max(), 0.0) + 1 / horizon
    lowest = max(np.abs(values - line).min() / BAND, TINY)
    highest = max(BAND * np.abs(values).max(), 10 * lowest)
    frequencies = np.geomspace(lowest, highest, int(NODES_PER_DECADE * np.log10(highest / lowest)) + 2)
    ringing = values[values.imag > OSCILLATING * (line - values.real)]
    ringing = ringing[np.argsort(-ringing.real)][:MOST_RESONANCES]
    nodes = line + 1j * np.append(frequencies, ringing.imag)
    weights = np.append(frequencies * np.log(frequencies[1] / frequencies[0]) / np.pi, line - ringing.real)
    responses = np.array([weight * resolvent(node) for node, weight in zip(nodes, weights, strict=True)])
    return nodes, np.nan_to_num(responses), max(-values.real.max(), 0.0)


def _distance(nodes: np.ndarray, pole: complex) -> np.ndarray:
    """A real pole stands for the frequencies of about its own size."""
    points = nodes if pole.imag else np.abs(nodes)
    is_too_low = abs(pole) < FAR_BELOW * np.abs(nodes).min()
    return np.abs((points - pole) / (points + np.conj(pole))) + is_too_low
