"""The output y = C x + D u of a regulator, its weight, and the reference that it is to follow."""

from __future__ import annotations

import copy

import numpy as np

from hpclr.equations.coefficients import Chain
from hpclr.equations.control import weighted_square
from hpclr.errors import InputError
from hpclr.linalg.block import Block, as_block, real_array, width
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc


def whole_array(value: object, name: str) -> np.ndarray:
    """Collective. A checked array, the same on every rank."""
    is_distributed = isinstance(value, Block | PETSc.Mat | PETSc.Vec)
    array = as_block(value, name).gather() if is_distributed else real_array(value, name)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return array


class Outputs:
    """y = C x + D u and its weight Q at one time. Each y is an array of `size` rows on every rank. All collective."""

    def __init__(self, layout: Layout, C: object, Q: object, D: object) -> None:
        self._layout, self._D, self.is_state = layout, D, C is None
        self.has_feedthrough = D is not None
        self.state_weight = weight = weighted_square(C, Q, "CQ", layout, transposed=True)  # Cᵀ Q C
        self.thin = weight if C is not None and isinstance(weight, LowRank) else None  # its U is Cᵀ and its S is Q
        self.size = width(self.thin.U) if self.thin else layout.size
        # Otherwise Q and C are d × d. The empty product is the identity.
        self._Q, self._C = weight.factors[1:] if C is not None and isinstance(weight, Chain) else (weight, Chain())

    def feedthrough(self, inputs: int) -> np.ndarray | None:
        if self._D is None:
            return None
        D, shape = whole_array(self._D, "D"), (self.size, inputs)
        if not D.ndim and not D:
            return np.zeros(shape)
        if D.ndim < 2 and D.size == np.prod(shape) and 1 in shape:
            return D.reshape(shape)
        if D.shape != shape:
            found = " × ".join(map(str, D.shape)) if D.ndim > 1 else f"a vector of {D.size}" if D.ndim else "a number"
            raise InputError(f"D is {found}, but must be {shape[0]} × {shape[1]}: outputs by inputs")
        return D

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
        y = self.thin.U.T @ x if self.thin else (self._C @ x).gather()
        return y if (D := self.feedthrough(len(u))) is None else y + D @ u

    def weighted(self, y: np.ndarray) -> np.ndarray:
        """Q y."""
        return self.thin.S @ y if self.thin else (self._Q @ self._own_rows(y)).gather()

    def spread(self, y: np.ndarray) -> Block:
        """Cᵀ y."""
        return self.thin.U @ y if self.thin else self._C.T @ self._own_rows(y)

    def _own_rows(self, y: np.ndarray) -> Block:
        return Block(self._layout, np.array(y[self._layout.start : self._layout.stop]))
