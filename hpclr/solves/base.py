"""What all solvers for σ E − A have in common."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TypeVar

Solver = TypeVar("Solver", bound="BaseSolver")


class BaseSolver:
    """A solver for a family of matrices with one pole σ each, and through `T` for their transposes."""

    __slots__ = ("_is_transposed", "__dict__")  # the first is all that a solver does not share with its `T`

    def __init__(self, accuracy: float) -> None:
        self._is_transposed, self._accuracy, self._may_fail = False, accuracy, False

    @property
    def T(self: Solver) -> Solver:
        """The solver for σ Eᵀ − Aᵀ, where σ is not conjugated.

        It is a view, as an array's transpose is: poles, factorisations, counts and accuracy are those of this solver.
        """
        view = object.__new__(type(self))
        view.__dict__, view._is_transposed = self.__dict__, not self._is_transposed
        return view

    @property
    def is_iterative(self) -> bool:
        """Whether it iterates on an assembled matrix, as multigrid does, so that a new pole costs little."""
        return False

    @contextlib.contextmanager
    def aiming_at(self, accuracy: float) -> Iterator[None]:
        """Within this context iterations aim at the given relative residual, or at the usual one if that is 0.

        Only hpclr's own multigrid becomes rougher than usual. PETSc's iterations can only become finer.
        """
        usual, self._accuracy = self._accuracy, accuracy or self._accuracy
        try:
            yield
        finally:
            self._accuracy = usual

    @contextlib.contextmanager
    def allowed_to_fail(self) -> Iterator[None]:
        """Within this context a solve that fails is an error at once, and no costlier kind of solver takes over."""
        self._may_fail = True
        try:
            yield
        finally:
            self._may_fail = False
