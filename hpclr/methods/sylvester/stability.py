"""Whether X settles: it does if λ + μ decays for all eigenvalues λ of E⁻¹ A and μ of F⁻¹ B.

Each side is searched for eigenvalues that do not decay. If neither has one, all sums decay. If one has, with λ the
rightmost, the other side is searched right of −Re λ. Only a pair that is confirmed on the full matrices is evidence.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpclr.errors import InputError
from hpclr.krylov.modes import ModeSearch
from hpclr.krylov.poles import SLOTS, outer_poles
from hpclr.linalg.block import Block, as_block
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.methods.sylvester.eigenvalue import ROUNDING, Eigenvalue, eigenvalue_near
from hpclr.methods.sylvester.space import Space
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import ShiftedSolver

DENSE = 500  # up to this order all eigenvalues cost no more than a search, which may miss one
SEARCH_COLUMNS, SEARCH_POLES = 48, 2 * SLOTS  # of one search, which then costs less than the solve
SUSPECTS = 3  # the rightmost Ritz values that are followed up; those of a non-normal matrix may be spurious
CLEARLY = 10.0  # the factor by which a real part must exceed its possible error


class _Finding(NamedTuple):
    modes: list[Eigenvalue]  # from the right, up to the first that is sharp
    is_complete: bool  # others are ruled out


class _Moved:
    """Solves for the pencil (A − line E, E), by those for (A, E)."""

    def __init__(self, solver: ShiftedSolver, line: float) -> None:
        self._solver, self._line = solver, line

    def solve(self, poles: Sequence[complex], blocks: Sequence[Block]) -> list[Block]:
        return self._solver.solve([pole + self._line for pole in poles], blocks)


class _Suspects(NamedTuple):
    values: np.ndarray
    is_complete: bool
    have_converged: bool  # so that one counts as a doubt even if it cannot be confirmed


def _dense_suspects(pencil: Pencil, line: float) -> _Suspects:
    identity = as_block(np.eye(pencil.layout.size), "the identity", pencil.layout)
    values = pencil.layout.team.on_root(np.linalg.eigvals, (pencil @ identity).gather())
    return _Suspects(values[values.real >= line], True, True)


def _krylov_suspects(space: Space, line: float) -> _Suspects:
    pencil, layout, radius = space.pencil, space.pencil.layout, space.pencil.radius + abs(line)
    assert isinstance(pencil.A, SparseMatrix)
    E = pencil.mass.E if pencil.mass else diagonal_matrix(layout, 1.0)
    moved = Pencil(SparseMatrix(layout, pencil.A.rows - line * E.rows), pencil.mass)
    search = ModeSearch(moved, space.metric, _Moved(space.solver, line), radius, np.inf, seed=0)
    search.explore(layout.team.agree(outer_poles(radius, np.inf)), SEARCH_COLUMNS, SEARCH_POLES)
    have_converged = len(search.growing) > 0 and search.settle()
    return _Suspects(search.growing + line, search.is_complete, have_converged)


def _confirmed(pencil: Pencil, guess: complex, has_converged: bool) -> Eigenvalue | None:
    return eigenvalue_near(pencil, guess) or (Eigenvalue(guess, np.inf, False) if has_converged else None)


def _search(space: Space, line: float) -> _Finding:
    """Collective. For eigenvalues on the `line` or right of it."""
    pencil = space.pencil
    line -= ROUNDING * (pencil.radius + abs(line))  # so that rounding moves no eigenvalue from the line out of sight
    if pencil.layout.team.agree(pencil.growth_rate < line):
        return _Finding([], True)
    suspects = _dense_suspects(pencil, line) if pencil.layout.size <= DENSE else _krylov_suspects(space, line)
    modes = []
    for guess in sorted(suspects.values[suspects.values.imag >= 0], key=lambda value: -value.real)[:SUSPECTS]:
        found = _confirmed(pencil, complex(guess), suspects.have_converged)
        if found and found.value.real + found.error >= line:
            modes.append(found)
            if found.is_sharp:
                break
    return _Finding(modes, suspects.is_complete and bool(modes or not len(suspects.values)))


class Stability:
    """Collective, as are all methods. They raise an `InputError` once it is sure that there is no steady state."""

    def __init__(self, left: Space, right: Space, names: str) -> None:
        self._spaces, self._names = (left, right), names
        self.doubt = ""  # why there may be no steady state
        self.is_complete = True  # whether growth is ruled out, and not just unseen
        pencils = left.pencil, right.pencil
        if left.pencil.layout.team.agree(sum(each.growth_rate + ROUNDING * each.radius for each in pencils) < 0):
            return
        first = _search(left, 0.0)
        second = first if right.pencil is left.pencil else _search(right, _opposite(first))
        if second.modes and not first.modes:
            first = _search(left, _opposite(second))
        self.is_complete = first.is_complete and second.is_complete
        for pair in itertools.product(first.modes, second.modes):
            self._judge(*pair)

    def review(self) -> None:
        """The bases of the solution may hold a growing pair that the search has missed."""
        if self.is_complete or self.doubt:
            return
        team = self._spaces[0].pencil.layout.team
        guesses = team.on_root(lambda: [_rightmost(space.basis.H) for space in self._spaces])
        if sum(guesses).real >= -ROUNDING * sum(space.pencil.radius for space in self._spaces):
            pairs = zip(self._spaces, guesses, strict=True)
            self._judge(*(_confirmed(space.pencil, guess, space.is_invariant) for space, guess in pairs))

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
        self.doubt = self.doubt or (
            f"there may be no steady state: {self._names[0]} seems to have {pair}, whose sum would not decay, "
            "but they are too sensitive to be confirmed"
        )


def _opposite(finding: _Finding) -> float:
    """The line that the other side's eigenvalues must stay left of."""
    return -max((mode.value.real for mode in finding.modes), default=0.0)


def _rightmost(H: np.ndarray) -> complex:
    values = np.linalg.eigvals(H)
    return complex(values[np.argmax(values.real)])
