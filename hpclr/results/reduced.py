"""What `reduce` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpclr.errors import InputError
from hpclr.linalg.block import Block, FactorLike, as_block, real_array
from hpclr.parallel.team import Team
from hpclr.results.state_model import StateModel, stored_system
from hpclr.small.linear.system import Linear

CURVES = ("frequencies", "gains", "errors")


class Curves(NamedTuple):
    """For pictures: the largest singular value of the full response and of the error, at each frequency."""

    frequencies: np.ndarray
    gains: np.ndarray
    errors: np.ndarray


class ReducedModel(StateModel):
    """The small model z' = A z + B u, y = C z + D u, as `reduce` returns it.

    You can pass it to any function that takes a system. Of the file formats, only .h5 keeps what `lift` and `restrict`
    need.

    Attributes
    ----------
    A, B, C, D : ndarray
        The model's matrices, the same on all ranks.
    error : float
        The largest error of the frequency response, relative to the full system's largest gain.
    hankel_values : ndarray
        The Hankel singular values in descending order, with some of the discarded states too. A mode that does not
        decay has the value inf. If `reduce` got a band, the values are limited to that band.
    settings : dict
        Details of the run that found it.

    Examples
    --------
    The input does not reach the second state, so one state is enough. The response is 3 / (s + 1).

    >>> small = hpclr.reduce(np.diag([-1.0, -2.0]), [1, 0], [3, 1])
    >>> print(small.order, small.poles.real.round(6), round(small.hinf_norm, 6))
    1 [-1.] 3.0
    >>> z = small.restrict([2, 0])
    >>> print(small.lift(z).round(6))
    [2. 0.]
    """

    kind = "reduced model"

    def __init__(
        self, system: Linear, values: np.ndarray, error: float, curves: Curves, maps: tuple[Block, Block] | Team
    ) -> None:
        super().__init__(system, None, maps if isinstance(maps, Team) else maps[0].layout.team)
        self.hankel_values, self.error, self.curves = values, error, curves
        self._maps = None if isinstance(maps, Team) else maps

    @classmethod
    def stored(cls, arrays: Mapping[str, Any], team: Team) -> ReducedModel:
        curves = Curves(*(np.ravel(arrays[f"curve_{name}"]) for name in CURVES))
        maps = (arrays["lift"], arrays["restrict"]) if "lift" in arrays else team
        return cls(
            stored_system(arrays), np.ravel(arrays["hankel_values"]), arrays["relative_error"].item(), curves, maps
        )

    @property
    def h2_norm(self) -> float:
        """The H₂ norm. It is infinite if the model is unstable or has a feedthrough."""
        return self._system.h2_norm()

    @property
    def hinf_norm(self) -> float:
        """The H∞ norm, which is the largest gain at any frequency. It is infinite if the model is unstable."""
        return np.inf if (system := self._system).is_lasting.any() else system.peak()

    def _map(self, index: int) -> Block:
        if self._maps is None:
            raise InputError("only an HDF5 file holds the maps to and from the full state; save the model as .h5")
        return self._maps[index]

    def restrict(self, x: FactorLike) -> np.ndarray:
        """Return the small state z for a full state `x`, or for each column of `x`. Collective."""
        z = (left := self._map(1)).T @ as_block(x, "x", left.layout)
        return z[:, 0] if not isinstance(x, Block) and np.ndim(x) < 2 else z  # type: ignore[arg-type]

    def lift(self, z: ArrayLike, *, local: bool = False) -> np.ndarray:
        """Return the full state x for a small state `z`, or for each column of `z`.

        The tolerance of `reduce` holds for the outputs only, so x may be less accurate. With `local`, each rank gets
        only its own rows. Collective.
        """
        small = real_array(z, "z")
        if small.ndim not in (1, 2) or len(small) != self.order:
            raise InputError(f"z has the shape {small.shape}, but needs {self.order} rows")
        x = self._map(0) @ (small[:, None] if small.ndim == 1 else small)
        return (x.local if local else x.gather()).reshape(-1, *small.shape[1:])

    def _arrays(self) -> Mapping[str, Any]:
        curves = {f"curve_{name}": values for name, values in zip(CURVES, self.curves, strict=True)}
        return {"hankel_values": self.hankel_values, "relative_error": self.error} | curves

    def _blocks(self) -> Mapping[str, Block]:
        return dict(zip(("lift", "restrict"), self._maps or (), strict=False))

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape
        return f"ReducedModel(order {self.order}, {inputs} inputs, {outputs} outputs, error {self.error:.1e})"
