"""When to leave projection for the dense route. Work is counted, not timed, so that a run can be repeated exactly."""

from __future__ import annotations

import numpy as np

from hpclr.equations.frozen import Frozen
from hpclr.equations.task import Task
from hpclr.krylov.poles import SLOTS
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.base import Switch
from hpclr.solves.shifted import solver_is_named
from hpclr.verification.report import Because

# All in the time that one operation takes in a large matrix product.
RICCATI, STEADY_LYAPUNOV = 400.0, 80.0  # per cube of the order of a small equation
ROUND = 2e8  # Python's part in one round
FACTORISATION = 150.0  # per row, times the square of its number of entries

LEAST_SPENT, MOST_SPENT = 0.02, 0.3  # shares of the dense solve: before a forecast counts, and whatever it says
ROUNDS_WORTH = 4.0  # all rounds together cost about as much as this many of the last
TRIFLE = 3e9  # a tenth of a second is not worth a switch


class Expenses:
    """The work of a method whose reserve is the dense route. Collective."""

    def __init__(self, task: Task, frozen: Frozen) -> None:
        A = frozen.pencil.A
        entries = A.entries if isinstance(A, SparseMatrix) else 0.0
        self._size = frozen.layout.size
        self._per_cube = STEADY_LYAPUNOV if task.span == np.inf and frozen.is_linear else RICCATI
        self._per_factorisation = FACTORISATION * entries**2 / self._size
        self._rounds = 0.0
        self._may_leave = "dense" in task.reserves and not solver_is_named()  # who names a solver wants it used

    def add_round(self, columns: int) -> None:
        self._rounds += ROUND + self._per_cube * float(columns) ** 3

    def reason_to_leave(self, columns: int, factorisations: int, forecast: float) -> Because | None:
        """`forecast` is the number of columns that the basis is heading for."""
        spent = self._rounds + max(factorisations, SLOTS) * self._per_factorisation
        share = spent / (self._per_cube * float(self._size) ** 3)
        is_heading_for_d = self._rounds > 0 and ROUNDS_WORTH * min(forecast / self._size, 1.0) ** 3 > 1
        is_cheaper = spent > TRIFLE and share > (LEAST_SPENT if is_heading_for_d else MOST_SPENT)
        return Because(Switch.DENSE_IS_CHEAPER, (columns,)) if is_cheaper and self._may_leave else None
