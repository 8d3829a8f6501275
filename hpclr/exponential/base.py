"""The interface that all exponential actions share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpclr.errors import ConvergenceError, InputError
from hpclr.linalg.block import Block, as_block
from hpclr.linalg.operators import as_matrix
from hpclr.solves.mass import Mass
from hpclr.solves.pencil import Pencil

Action = Callable[[float, Block], Block]


@dataclass(frozen=True)
class Exponential(ABC):
    """`tolerance` bounds the error of one action, relative to the result, in the Frobenius norm."""

    tolerance: float = 1e-10
    name: ClassVar[str]

    def __post_init__(self) -> None:
        if not 1e-15 <= self.tolerance < 1:
            raise InputError(f"the exponential's tolerance is {self.tolerance}, but must lie in [1e-15, 1)")

    def action(self, A: Any, E: Any = None) -> Callable[[float, Any], Any]:
        """Collective. A function (τ, W) ↦ exp(τ E⁻¹ A) W for τ ≥ 0. A `Block` gives a `Block`, an array an array."""
        matrix = as_matrix(A, "A")
        layout = matrix.layout
        with layout.team.working():
            bound = self._bind(Pencil(matrix, None if E is None else Mass.of(as_matrix(E, "E", layout))))

        def action(tau: float, W: Any) -> Any:
            if not 0 <= tau < np.inf:
                raise InputError(f"τ is {tau}, but must be finite and not negative")
            with layout.team.working():
                result = bound(tau, as_block(W, "W", layout))
                return result.gather().reshape(W.shape) if isinstance(W, np.ndarray) else result

        return action

    @abstractmethod
    def _bind(self, pencil: Pencil) -> Action:
        """Collective. The action for one pencil, which keeps whatever it can reuse."""


class Substeps:
    """An action from attempts that may fail on too long a step, in which case the step is halved and stays so."""

    def __init__(
        self, attempt: Callable[[float, Block, float], Block | None], tolerance: float, longest: float
    ) -> None:
        self._attempt, self._tolerance, self._longest = attempt, tolerance, longest

    def __call__(self, tau: float, block: Block) -> Block:
        remaining, failures = tau, 0
        while remaining > 0 and (size := block.norm()) > 1e-140:
            if not size < 1e140:
                raise ConvergenceError("the solution blew up: exp(τA) overflows")
            count = max(1, int(np.ceil(remaining / self._longest * (1 - 1e-12))))
            step = remaining / count
            result = self._attempt(step, block, max(self._tolerance * step / tau, 1e-15))
            if result is not None:
                block, remaining = result, step * (count - 1)
            elif (failures := failures + 1) > 30:
                raise ConvergenceError("the exponential action does not converge, even on very short steps")
            else:
                self._longest = step / 2
        return block
