"""An exponential action for one step size that remembers what it has done.

It keeps an orthonormal Z and the image F = exp(τ E⁻¹ A) Z. For a new block W,

    Z grows by the directions of W that it lacks, F by their images, and    exp(τ E⁻¹ A) W = F (Zᵀ W).

A splitting step hands over the last image, mixed with what G has added. So a G of rank p brings at most p new
directions a step, whatever the rank of X, and ever fewer as X settles.
"""

from __future__ import annotations

import numpy as np

from hpclr.exponential.base import Action
from hpclr.linalg.block import Block, join, width
from hpclr.linalg.qr import extended, new_directions
from hpclr.small.matrices import frobenius

ROOM = 6  # times the width of a block; products with a wider Z would cost much of what they save
MOST_CANCELLATION = 10.0  # in F (Zᵀ W), which magnifies the errors of F


class Recycled:
    """Collective. Calling it gives exp(τ E⁻¹ A) W, for an orthonormal W."""

    def __init__(self, action: Action, tau: float, most: int) -> None:
        self._action, self._tau, self._most = action, tau, most
        self._known: tuple[Block, Block] | None = None
        self._sizes = np.zeros(0)  # for each column of F, the norm to which its error is relative

    def __call__(self, block: Block, weights: np.ndarray, negligible: float) -> Block:
        """The image of a W that differs from `block` by D, where ‖D `weights`‖ is at most `negligible`."""
        if self._known is None:
            return self._start_from(block)
        Z, F = self._known
        directions = new_directions(Z, block @ weights, negligible)
        if width(Z) + width(directions) > min(ROOM * width(block), self._most):
            return self._start_from(block)
        if width(directions):
            image, sizes = self._image(directions)
            Z, F = self._known = extended(Z, directions), join([F, image])
            self._sizes = np.append(self._sizes, sizes)
        coordinates = Z.T @ block
        result = F @ coordinates
        is_sound = frobenius(self._sizes[:, None] * coordinates) <= MOST_CANCELLATION * result.norm()
        return result if block.layout.team.agree(is_sound) else self._start_from(block)

    def _start_from(self, block: Block) -> Block:
        self._known = None  # frees the room first
        image, self._sizes = self._image(block)
        self._known = block, image
        return image

    def _image(self, block: Block) -> tuple[Block, np.ndarray]:
        image = self._action(self._tau, block)
        return image, np.full(width(block), image.norm() / np.sqrt(width(block)))
