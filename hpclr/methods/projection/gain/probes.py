"""The states on which the residuals matter, band by band.

The error of X B is an integral over frequency, of (s̄ − Â)⁻¹ times a residual applied to ζ(s) = (s − Hᵀ)⁻¹ G, the
response of the projected closed loop H to its inputs. Each node of a quadrature goes to the nearest pole, and random
sums of the weighted ζ at those nodes are that pole's probes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.small.matrices import frobenius
from hpclr.small.riccati import SmallRiccati

NODES_PER_DECADE = 3
MOST_RESONANCES = 60


class Probes(NamedTuple):
    """Coordinates in the basis, with the columns of one pole after another. `bands` tells whose each column is."""

    bands: np.ndarray
    states: np.ndarray  # ζ
    costates: np.ndarray  # Y ζ, at the time that was drawn for the column
    terminal: np.ndarray  # the part of ζ that lasts until the end of the horizon, as a rate
    observed: np.ndarray  # as ζ, from the states whose cost is wanted


def draw_probes(
    equation: SmallRiccati,
    Y: np.ndarray,
    times: np.ndarray,
    observed: np.ndarray,
    poles: list[complex],
    count: int,
) -> Probes:
    """`count` for each pole. Y is the solution at the `times` since the start, of which inf is a steady state."""
    rng, latest = np.random.default_rng(len(equation.H)), int(np.argmax(times))
    triangle, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(equation.closed_loop(Y[latest]).T))
    nodes, widths = _quadrature(np.diag(triangle), times[latest])
    inputs = equation.G @ equation.S
    right_sides, shifted = Z.conj().T @ np.hstack([inputs, observed]), np.asfortranarray(-triangle)
    responses = []
    for node, weight in zip(nodes, widths / np.pi, strict=True):
        np.fill_diagonal(shifted, node - np.diag(triangle))
        responses.append(weight * scipy.linalg.lapack.ztrtrs(shifted, right_sides)[0])
    response = np.nan_to_num(np.array(responses))
    distances = [
        np.abs((nodes - pole) / (nodes + np.conj(pole))) if pole.imag else _on_real_axis(nodes, pole.real)
        for pole in poles
    ]
    nearest, bands = np.argmin(distances, axis=0), np.repeat(np.arange(len(poles)), count)

    # Every other probe is for the latest time, where the gain has had longest to go wrong.
    moments = np.where(np.arange(len(bands)) % 2, rng.choice(np.flatnonzero(times > 0), len(bands)), latest)
    reach = np.abs(nodes)[:, None] * np.minimum(times[moments], 1e300 / np.abs(nodes).max())  # nodes × probes
    shares = (nearest[:, None] == bands) * reach / (1 + reach) / np.sqrt(count)

    def mixed(part: np.ndarray, weights: np.ndarray) -> np.ndarray:
        signs = rng.standard_normal((2, len(nodes), part.shape[2], len(bands)))
        return (Z @ np.tensordot(part, (signs[0] + 1j * signs[1]) * weights[:, None], ([0, 2], [0, 1]))).real

    own, others = np.split(response, [inputs.shape[1]], axis=2)
    states, from_observed = mixed(own, shares), mixed(others, shares)
    costates = np.column_stack([Y[moment] @ state for moment, state in zip(moments, states.T, strict=True)])
    terminal = mixed(own, shares / times[moments] / (1 + reach))
    return Probes(bands, states, costates, terminal, from_observed / (frobenius(from_observed) or 1.0))


def _on_real_axis(nodes: np.ndarray, pole: float) -> np.ndarray:
    """A real pole damps the frequencies of about its own size."""
    return np.abs(np.abs(nodes) - pole) / (np.abs(nodes) + pole)


def _quadrature(ritz_values: np.ndarray, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on a line right of the spectrum, geometric and at the sharpest resonances, and their widths."""
    line = max(ritz_values.real.max(), 0.0) + 1 / horizon
    lowest = max(np.abs(ritz_values - line).min() / 3, 1e-300)
    highest = max(3 * np.abs(ritz_values).max(), 10 * lowest)
    frequencies = np.geomspace(lowest, highest, int(NODES_PER_DECADE * np.log10(highest / lowest)) + 2)
    widths = frequencies * np.log(frequencies[1] / frequencies[0])
    ringing = ritz_values[ritz_values.imag > 2 * (line - ritz_values.real)]
    ringing = ringing[np.argsort(-ringing.real)][:MOST_RESONANCES]
    return line + 1j * np.append(frequencies, ringing.imag), np.append(widths, np.pi * (line - ringing.real))
