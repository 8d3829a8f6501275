"""The interface that all exponential actions share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, cast, overload

import numpy as np

from hpclr.accuracy import TINY
from hpclr.errors import ConvergenceError, InputError
from hpclr.linalg.block import Block, as_block
from hpclr.linalg.operators import MatrixLike, as_matrix
from hpclr.small.matrices import OVERFLOW
from hpclr.small.steps import SAME_LENGTH
from hpclr.solves.mass import Mass
from hpclr.solves.pencil import Pencil

Action = Callable[[float, Block], Block]
Attempt = Callable[[float, Block, float], Block | None]  # (τ, W, tolerance) ↦ exp(τ E⁻¹ A) W, or None if τ is too long

TIGHTEST = 1e-15  # a tolerance below this asks for less than rounding
MOST_HALVINGS = 30  # if a step 1e9 times shorter fails too, its length is not the cause


class Overflow(ConvergenceError):
    """A solution has left the range of floating-point numbers."""


class BoundAction(Protocol):
    """(τ, W) ↦ exp(τ E⁻¹ A) W."""

    @overload
    def __call__(self, tau: float, W: np.ndarray) -> np.ndarray: ...

    @overload
    def __call__(self, tau: float, W: Block) -> Block: ...


@dataclass(frozen=True)
class Exponential(ABC):
    """`tolerance` bounds the error of one action, relative to the result, in the Frobenius norm."""

    tolerance: float = 1e-10
    name: ClassVar[str]

    def __post_init__(self) -> None:
        if not TIGHTEST <= self.tolerance < 1:
            raise InputError(f"the exponential's tolerance is {self.tolerance}, but must lie in [1e-15, 1)")

    def action(self, A: MatrixLike, E: MatrixLike | None = None) -> BoundAction:
        """Collective. Prepare to apply exp(τ E⁻¹ A), for any τ ≥ 0.

        Parameters
        ----------
        A : ndarray, sparse matrix, PETSc Mat or Operator
            A d × d matrix.
        E : ndarray, sparse matrix or PETSc Mat, optional
            A regular d × d mass matrix. The default is the identity.

        Returns
        -------
        callable
            The collective function (τ, W) ↦ exp(τ E⁻¹ A) W, for a W with d rows. A `Block` gives a `Block`, and an
            array gives an array. It keeps what it can reuse, such as factorisations.

        Examples
        --------
        >>> import hpclr, numpy as np
        >>> flow = hpclr.Leja().action(np.diag([-1.0, -2.0]), E=2 * np.eye(2))
        >>> flow(2.0, np.ones(2)).round(4).tolist()
        [0.3679, 0.1353]
        """
        matrix = as_matrix(A, "A")
        layout = matrix.layout
        with layout.team.working():
            bound = self.bind(Pencil(matrix, None if E is None else Mass.of(as_matrix(E, "E", layout))))

        def action(tau: float, W: np.ndarray | Block) -> np.ndarray | Block:
            if not 0 <= tau < np.inf:
                raise InputError(f"τ is {tau}, but must be finite and not negative")
            with layout.team.working():
                result = bound(tau, as_block(W, "W", layout))
                return result.gather().reshape(W.shape) if isinstance(W, np.ndarray) else result

        return cast(BoundAction, action)

    @abstractmethod
    def bind(self, pencil: Pencil) -> Action:
        """Collective. The action for one pencil, which keeps whatever it can reuse."""


class Substeps:
    """Collective. Applies exp(τ E⁻¹ A) in equal steps of at most `longest`, which are halved if an attempt fails.

    They stay that short in later calls, unless `recovers`: then each success doubles them again.
    """

    def __init__(self, attempt: Attempt, tolerance: float, longest: float, recovers: bool = False) -> None:
        self._attempt, self._tolerance, self._longest, self._recovers = attempt, tolerance, longest, recovers

    def __call__(self, tau: float, block: Block) -> Block:
        remaining, halvings, ceiling = tau, 0, self._longest
        first_size = size = block.norm()
        while remaining > 0 and size > 1 / OVERFLOW:
            if not size < OVERFLOW:
                raise Overflow(
                    f"the solution blew up: exp(τA) takes a norm of {first_size:.1e} beyond {OVERFLOW:.0e} "
                    f"by τ = {tau - remaining:.6g}"
                )
            count = max(1, int(np.ceil(remaining / self._longest * (1 - SAME_LENGTH))))  # rounding must not add a step
            step = remaining / count
            result = self._attempt(step, block, max(self._tolerance * step / tau, TIGHTEST))
            if result is None:
                halvings += 1
                if halvings > MOST_HALVINGS:
                    raise ConvergenceError(
                        "the exponential action does not converge, even on very short steps; "
                        "check that A is finite, or choose another exponential"
                    )
                self._longest = step / 2
                continue
            block, remaining = result, step * (count - 1)
            if remaining:
                size = block.norm()
            if self._recovers:
                self._longest, halvings = min(2 * self._longest, ceiling), 0
        return block


def longest_step(*rates: float) -> float:
    """The longest step τ with τ · rate ≤ 1 for all the rates, which may be zero."""
    return 1 / max(*rates, TINY)
