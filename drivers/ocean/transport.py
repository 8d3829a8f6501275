"""The operator −u·∇ + κ Δ on the sphere, per day."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from ocean.grid import Ocean, spacing

EARTH_RADIUS = 6.371e6
SECONDS_PER_DAY = 86400
SCHEMES = ("upwind", "centred")


def transport(
    ocean: Ocean, u: np.ndarray, v: np.ndarray, scheme: str = "upwind", diffusion: float = 0.0
) -> scipy.sparse.csr_matrix:
    """For currents in m/s and a diffusivity in m²/s. The gradient across coasts and the region's edge is zero.

    Each row is a sum of rates times (neighbour − cell). Upwind rates are never negative, so no new extreme can
    arise, even where the currents are not divergence-free. Centred rates have both signs.
    """
    latitude, dlat = np.radians(ocean.lat), np.radians(spacing(ocean.grid.lat))
    dx, dy = EARTH_RADIUS * np.cos(latitude) * np.radians(spacing(ocean.grid.lon)), EARTH_RADIUS * dlat
    cells, shape = np.arange(ocean.size), (ocean.size, ocean.size)
    A = scipy.sparse.csr_matrix(shape)
    for north, east in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        inflow, distance = (-east * u, dx) if east else (-north * v, dy)
        advection = (np.maximum(inflow, 0) if scheme == "upwind" else inflow / 2) / distance
        face = np.cos(latitude + north * dlat / 2) / np.cos(latitude)
        rate = SECONDS_PER_DAY * (advection + diffusion * face / distance**2)
        A += scipy.sparse.csr_matrix((rate, (cells, ocean.neighbours(north, east))), shape) - scipy.sparse.diags(rate)
    A.eliminate_zeros()
    return A
