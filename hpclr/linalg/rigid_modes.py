"""The rigid-body modes of a mesh, which multigrid must keep on its coarse levels."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import ArrayLike

from hpclr.errors import InputError
from hpclr.linalg.block import real_array


def modes_of_mesh(coordinates: ArrayLike, size: int) -> np.ndarray:
    """For `size` unknowns that go node by node: its displacements, and then its rotations if it has any."""
    points = real_array(coordinates, "coordinates")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not (points.size and np.isfinite(points).all()):
        raise InputError("coordinates must have one row for each node, with its two or three finite coordinates")
    (nodes, axes), centred = points.shape, points - points.mean(axis=0)
    planes = [(0, 1)] if axes == 2 else [(1, 2), (2, 0), (0, 1)]
    if size not in (nodes * axes, nodes * (axes + len(planes))):
        raise InputError(
            f"coordinates has {nodes} nodes, but K has {size} unknowns, not {axes} or {axes + len(planes)} for each; "
            "leave out the fixed nodes, or pass rigid_modes"
        )
    modes = np.tile(np.eye(axes + len(planes)), (nodes, 1, 1))
    for column, (first, second) in zip(itertools.count(axes), planes):
        modes[:, first, column], modes[:, second, column] = -centred[:, second], centred[:, first]
    return modes[:, : size // nodes].reshape(size, -1)
