"""Whether a Sylvester equation has a steady state.

It has if λ + μ decays for all eigenvalues λ of E⁻¹ A and μ of F⁻¹ B. Each side is searched for eigenvalues that do not
decay. If one has some, with λ the rightmost, the other side is searched right of −Re λ. Only a pair that is confirmed
on the full matrices is evidence.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from hpclr.errors import InputError
from hpclr.krylov.basis import whole_identity
from hpclr.krylov.modes import LEAST_SEARCH, ModeSearch
from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.small.obstacles import MOST_SUSPECTS
from hpclr.solves.iterative import DirectionSolver
from hpclr.solves.pencil import Pencil
from hpclr.verification.eigenpair import CLEARLY, ROUNDING, Eigenvalue, eigenvalue_near
from hpclr.verification.report import Because, Cause, Report

DENSE = 500  # up to this order all eigenvalues cost no more than a search, which may miss one


class _Moved:
    """Solves for the pencil (A − line E, E), by those for (A, E)."""

    def __init__(self, solver: DirectionSolver, line: float) -> None:
        self._solver, self._line = solver, line

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        return self._solver.solve([pole + self._line for pole in poles], blocks)


def _search(space: KrylovSpace, line: float) -> tuple[list[Eigenvalue], bool]:
    """Collective. The eigenvalues on the `line` or right of it, up to the first sharp one; and whether that is all."""
    pencil, layout = space.pencil, space.pencil.layout
    line -= ROUNDING * (pencil.radius + abs(line))  # so that rounding moves no eigenvalue from the line out of sight
    if layout.team.agree(pencil.growth_rate < line):
        return [], True
    if layout.size <= DENSE:
        values = layout.team.on_root(np.linalg.eigvals, (pencil @ whole_identity(layout)).gather())
        suspects, is_complete, have_converged = values[values.real >= line], True, True
    else:
        assert isinstance(pencil.A, SparseMatrix)
        E, radius = pencil.mass.E if pencil.mass else diagonal_matrix(layout, 1.0), pencil.radius + abs(line)
        moved = Pencil(SparseMatrix(layout, pencil.A.rows - line * E.rows), pencil.mass)
        search = ModeSearch(moved, space.basis.metric, _Moved(space.solver, line), radius, np.inf, seed=0)
        search.explore(layout.team.agree(outer_poles(radius, np.inf)), LEAST_SEARCH, 2 * SLOTS)
        have_converged = len(search.growing) > 0 and search.settle()
        suspects, is_complete = search.growing + line, search.is_complete
    modes = []
    for guess in sorted(suspects[suspects.imag >= 0], key=lambda value: -value.real)[:MOST_SUSPECTS]:
        found = _confirmed(pencil, complex(guess), have_converged)
        if found and found.value.real + found.error >= line:
            modes.append(found)
            if found.is_sharp:
                break
    return modes, is_complete and bool(modes or not len(suspects))


def _confirmed(pencil: Pencil, guess: complex, has_converged: bool) -> Eigenvalue | None:
    """The eigenvalue near `guess`. If it cannot be confirmed, a converged guess is returned with an infinite error."""
    return eigenvalue_near(pencil, guess) or (Eigenvalue(guess, np.inf, False) if has_converged else None)


class Stability:
    """Collective, as are all methods. They raise an `InputError` once it is sure that there is no steady state."""

    def __init__(self, left: KrylovSpace, right: KrylovSpace) -> None:
        self._spaces, self._names = (left, right), "AA" if right.pencil is left.pencil else "AB"
        self._doubt: Because | None = None
        self._is_complete = True  # whether growth is ruled out, and not just unseen
        pencils = left.pencil, right.pencil
        if left.pencil.layout.team.agree(sum(each.growth_rate + ROUNDING * each.radius for each in pencils) < 0):
            return
        modes, is_whole = _search(left, 0.0)
        others, are_all = (modes, is_whole) if right.pencil is left.pencil else _search(right, _opposite(modes))
        if others and not modes:
            modes, is_whole = _search(left, _opposite(others))
        self._is_complete = is_whole and are_all
        for pair in itertools.product(modes, others):
            self._judge(*pair)

    def check(self) -> Report:
        """Look in the finished bases for a growing pair of eigenvalues that the first search has missed."""
        if not (self._is_complete or self._doubt):
            team = self._spaces[0].pencil.layout.team
            guesses = team.on_root(lambda: [_rightmost(space.basis.H) for space in self._spaces])
            if sum(guesses).real >= -ROUNDING * sum(space.pencil.radius for space in self._spaces):
                pairs = zip(self._spaces, guesses, strict=True)
                self._judge(*(_confirmed(space.pencil, guess, space.leak() is not None) for space, guess in pairs))
        return Report(is_complete=self._is_complete, objection=self._doubt)

    def _judge(self, left: Eigenvalue | None, right: Eigenvalue | None) -> None:
        if left is None or right is None:
            return
        rate, error = left.value.real + right.value.real, left.error + right.error
        if rate < -error:
            return
        pair = f"the eigenvalue {left} and {self._names[1]} the eigenvalue {right}"
        if rate > CLEARLY * error or (left.is_sharp and right.is_sharp):
            precision = "" if rate > error else ", to working precision"
            raise InputError(
                f"there is no steady state: {self._names[0]} has {pair}, whose sum does not decay{precision}; "
                "give a finite T"
            )
        doubt = Because(Cause.DOUBTFUL_PAIR, (f"the eigenvalues {left} of A and {right} of {self._names[1]}",))
        self._doubt = self._doubt or doubt


def _opposite(modes: list[Eigenvalue]) -> float:
    """The line that the other side's eigenvalues must stay left of. Rounding may have made a mode seem to decay."""
    return -max([0.0, *(mode.value.real + (mode.error if mode.is_sharp else 0.0) for mode in modes)])


def _rightmost(H: np.ndarray) -> complex:
    values = np.linalg.eigvals(H)
    return complex(values[np.argmax(values.real)])
