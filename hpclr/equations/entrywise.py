"""The term G[i, j] = f(t, X[i, j], i, j), and the checks on what f returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpclr.equations.coefficients import ROUND_OFF
from hpclr.equations.cross import Cross
from hpclr.equations.functions import require_function
from hpclr.equations.side import Side
from hpclr.equations.terms import Term
from hpclr.errors import BadValue, InputError, NotFinite
from hpclr.linalg.block import Block, real_array
from hpclr.linalg.lowrank import LowRank
from hpclr.small.matrices import OVERFLOW

SAMPLED = 64  # rows and columns by which a checkpoint, or the test for symmetry, knows f


@dataclass(frozen=True)
class Entrywise:
    """A term of G that acts on each entry of X by itself, such as a reaction.

    The term is G[i, j] = f(t, X[i, j], i, j). Use it in `Semilinear` or `Sylvester`. hpclr evaluates f on a few rows
    and columns only, so the full grid is never formed. See docs/reaction-diffusion.md.

    Parameters
    ----------
    f : callable
        ``f(t, X, i, j)`` gets a 2-D array of entries of X, and returns an array of the same shape. The integer arrays
        i and j hold the row and column numbers of those entries, and broadcast against X. Each rank calls f on its
        own, so f must not communicate.

    Examples
    --------
    Each entry follows x' = −r x² from x = 1, with a rate r that depends on its row. So x(1) = 1 / (1 + r).

    >>> rates = np.array([1.0, 3.0])
    >>> G = hpclr.Entrywise(lambda t, X, i, j: -rates[i] * X**2)
    >>> equation = hpclr.Sylvester(0, 0, G, X0=np.ones((2, 3)))
    >>> print(hpclr.solve(equation, (0, 1))[-1].toarray().round(4))
    [[0.5  0.5  0.5 ]
     [0.25 0.25 0.25]]
    """

    f: Callable[[float, np.ndarray, np.ndarray, np.ndarray], ArrayLike]


class EntrywiseTerm(Term):
    """The term interpolates f from the rows and columns in `cross`. The caller must first fit `cross` to X."""

    depends_on_time, name = True, "the entrywise function"

    def __init__(self, given: Entrywise, left: Side, right: Side, symmetric: bool) -> None:
        require_function(given.f, "the f of Entrywise", ("t", "X", "i", "j"))
        self._f, self._sizes, self._team = given.f, (left.layout.size, right.layout.size), left.layout.team
        self.cross = Cross(self.values, left, right, symmetric)

    def _called(self, t: float, X: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        if (result := self._f(t, X, i, j)) is None:
            raise InputError("the f of Entrywise returned None; is a `return` missing?")
        values = real_array(result, "the result of the f of Entrywise")
        if values.ndim not in (0, 2) or any(m not in (1, n) for m, n in zip(values.shape, X.shape, strict=False)):
            raise InputError(f"the f of Entrywise returned the shape {values.shape} for entries of shape {X.shape}")
        return values

    def values(self, t: float, X: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """f on a part of the grid, with the entries X there. Not collective."""
        if not X.size:
            return X
        i, j, corner = rows[:, None], columns[None, :], X[-1:, :1].copy()
        given = self._called(t, X, i, j)
        values, size = np.broadcast_to(given, X.shape), max(given.max(), -given.min())
        if not size < np.inf:
            self._refuse(t, X, values, rows, columns)
        # One more entry on its own shows an f that mixes entries, or whose shape fits only by broadcasting.
        first, last = values[-1, 0], values[0, -1] if given.shape != X.shape else None
        pairs = [(first, corner, i[-1:], j[:, :1])] + ([] if last is None else [(last, X[:1, -1:], i[:1], j[:, -1:])])
        if any(abs(self._called(t, *entry).item() - value) > ROUND_OFF * size for value, *entry in pairs):
            shapes = f"returned the shape {given.shape} for entries of shape {X.shape}"
            mixes = "gives another value for an entry alone than among others"
            raise InputError(
                f"the f of Entrywise {mixes if given.shape == X.shape else shapes}; "
                "each value must depend on one entry of X alone"
            )
        return values

    def _refuse(self, t: float, X: np.ndarray, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        if not np.abs(X).max() < np.sqrt(OVERFLOW):
            raise NotFinite("X blew up, or a step is unstable")
        i, j = np.argwhere(~np.isfinite(values))[0]
        is_near_zero = -np.sqrt(ROUND_OFF) * np.abs(X).max() <= X[i, j] <= 0
        raise BadValue(
            f"the f of Entrywise returned {values[i, j]} at t = {t:.6g} for X[{rows[i]}, {columns[j]}] = {X[i, j]:.6g}"
            + "; an entry near zero can come out as zero or below, so clip it in f" * bool(is_near_zero)
        )

    def sample(self, t: float) -> np.ndarray:
        """Collective. f at some fixed places, for a symmetric X between 0 and 1."""
        rows, columns = (np.linspace(0, size - 1, min(size, SAMPLED)).astype(int) for size in self._sizes)
        X = 0.5 + 0.4 * np.sin(rows[:, None] + columns)
        with self._team.together():
            values = np.broadcast_to(self._called(t, X, rows[:, None], columns[None, :]), X.shape)
        return np.nan_to_num(values, posinf=0, neginf=0)

    def apply(self, t: float, X: LowRank, W: Block) -> Block:
        return self.cross.value(t, X) @ W

    def apply_transposed(self, t: float, X: LowRank, W: Block) -> Block:
        return self.cross.value(t, X).T @ W
