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
    """z' = A z + B u, y = C z + D u. hpclr takes it wherever it takes a system.

    Attributes
    ----------
    A, B, C, D : ndarray
    order : int
    hankel_values : ndarray
        Descending, and beyond the order too. Modes that do not decay come first, with inf. With a band, they are
        those of its Gramians.
    error : float
        The largest error of the response, relative to the system's largest gain.
    poles : ndarray
    settings : dict
        What was asked for, and how it was found.

    Examples
    --------
    >>> small = hpclr.reduce(np.diag([-1.0, -2.0]), [1, 0], [3, 1])
    >>> small.order, round(small.hinf_norm, 6), small.lift(small.restrict([2, 0])).round(6).tolist()
    (1, 3.0, [2.0, 0.0])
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
        """Infinite if the model is unstable or has a feedthrough."""
        return self._system.h2_norm()

    @property
    def hinf_norm(self) -> float:
        """The largest gain at any frequency. Infinite if the model is unstable."""
        return np.inf if (system := self._system).is_lasting.any() else system.peak()

    def _map(self, index: int) -> Block:
        if self._maps is None:
            raise InputError("only an HDF5 file holds the maps to and from the full state; save the model as .h5")
        return self._maps[index]

    def restrict(self, x: FactorLike) -> np.ndarray:
        """Collective. The model's state for the full state x, or for each of its columns."""
        z = (left := self._map(1)).T @ as_block(x, "x", left.layout)
        return z[:, 0] if not isinstance(x, Block) and np.ndim(x) < 2 else z  # type: ignore[arg-type]

    def lift(self, z: ArrayLike, *, local: bool = False) -> np.ndarray:
        """Collective. The full state for the model's state z, or for each of its columns; if `local`, this rank's rows.

        `rtol` holds for the outputs. Other parts of the state are rougher.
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
