"""The output y = C x + D u of a regulator, its weight, and the reference that it is to follow."""

from __future__ import annotations

import copy

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.control import weighted_square
from hpclr.errors import InputError
from hpclr.linalg.block import Block, as_block, real_array, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Chain, Diagonal, SparseSquare
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc
from hpclr.small.matrices import frobenius
from hpclr.units.units import Scaling


def whole_array(value: object, name: str) -> np.ndarray:
    """Collective. A checked array, the same on every rank."""
    is_distributed = isinstance(value, Block | PETSc.Mat | PETSc.Vec)
    array = as_block(value, name).gather() if is_distributed else real_array(value, name)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return array


def sized(value: object, name: str, shape: tuple[int, int], meaning: str) -> np.ndarray:
    """Collective. A small matrix of this shape. It may be given as 0, or as a vector if it has one row or column."""
    M = whole_array(value, name)
    if not M.ndim and not M:
        return np.zeros(shape)
    if M.ndim < 2 and M.size == np.prod(shape) and 1 in shape:
        return M.reshape(shape)
    if M.shape != shape:
        found = " × ".join(map(str, M.shape)) if M.ndim > 1 else f"a vector of {M.size}" if M.ndim else "a number"
        raise InputError(f"{name} is {found}, but must be {shape[0]} × {shape[1]}: {meaning}")
    return M


class Outputs:
    """y = C x + D u and its weight Q at one time. Each y is an array of `size` rows on every rank. All collective.

    With the `names` "BQ", Bᵀ takes the place of C.
    """

    def __init__(self, layout: Layout, C: object, Q: object, D: object, gain_only: bool, names: str = "CQ") -> None:
        self._layout, self._D, self.is_state = layout, D, C is None
        self.has_feedthrough = D is not None
        self.state_weight = weight = weighted_square(C, Q, names, layout, names == "CQ", gain_only=gain_only)  # Cᵀ Q C
        self.size = (
            len(self.thin.S) if self.thin else weight.W.shape[0] if isinstance(weight, SparseSquare) else layout.size
        )
        # Where Q and C are d × d. The empty product is the identity.
        self._Q, self._C = weight.factors[1:] if C is not None and isinstance(weight, Chain) else (weight, Chain())

    @property
    def thin(self) -> LowRank | None:
        """The state weight, if its U is Cᵀ and its S is Q."""
        return self.state_weight if not self.is_state and isinstance(self.state_weight, LowRank) else None

    def in_units(self, scaling: Scaling) -> Outputs:
        """These outputs as a function of the balanced states. The output y itself stays in the user's units."""
        other = copy.copy(self)
        vars(other).update(
            state_weight=scaling.source(self.state_weight), _C=Chain(self._C, Diagonal(scaling.left.rows))
        )
        return self if scaling.is_plain else other

    def feedthrough(self, inputs: int) -> np.ndarray | None:
        return None if self._D is None else sized(self._D, "D", (self.size, inputs), "outputs by inputs")

    def sees(self, Z: Block) -> bool:
        """Whether the weighted outputs of these states are more than rounding errors."""
        sizes = self.weighted(self.of(Z.with_local(np.ones_like(Z.local)) * Z.norm(), np.zeros((0, 0))))
        return frobenius(self.weighted(self.of(Z, np.zeros((0, 0))))) > ROUNDING * frobenius(sizes)

    def with_direct(self, Z: Block) -> Outputs:
        """The outputs in terms of x where the state is x + Z u: C Z is added to D."""
        other = copy.copy(self)
        vars(other).update(has_feedthrough=True, _D=self.of(Z, np.eye(width(Z))))
        return other

    def reference(self, value: object) -> np.ndarray:
        """Check a value of the reference, and return it as a column of `size` rows."""
        r = whole_array(value, "the reference")
        if r.size != 1 and not (r.size == self.size and self.size in r.shape):
            raise InputError(
                f"the reference has shape {r.shape}, but must be one number or a vector with an entry for each of the "
                f"{self.size} outputs; one that varies is a function of t"
            )
        return np.broadcast_to(r.reshape(-1, 1), (self.size, 1))

    def of(self, x: Block, u: np.ndarray) -> np.ndarray:
        """y = C x + D u, column by column."""
        if isinstance(self.state_weight, SparseSquare):
            y = self.state_weight.seen(x)
        else:
            y = self.thin.U.T @ x if self.thin else (self._C @ x).gather()
        return y if (D := self.feedthrough(len(u))) is None else y + D @ u

    def weighted(self, y: np.ndarray) -> np.ndarray:
        """Q y."""
        if isinstance(self.state_weight, SparseSquare):
            return self.state_weight.W @ y
        return self.thin.S @ y if self.thin else (self._Q @ self._own_rows(y)).gather()

    def spread(self, y: np.ndarray) -> Block:
        """Cᵀ y."""
        if isinstance(self.state_weight, SparseSquare):
            return self.state_weight.spread(y)
        return self.thin.U @ y if self.thin else self._C.T @ self._own_rows(y)

    def _own_rows(self, y: np.ndarray) -> Block:
        return Block(self._layout, np.array(y[self._layout.start : self._layout.stop]))
