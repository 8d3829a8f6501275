"""Search the whole equation for jumps in time before it is stepped through, as a pulse can lie between two nodes."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpclr.accuracy import ROUNDING
from hpclr.equations.custom import Custom
from hpclr.equations.entrywise import EntrywiseTerm
from hpclr.equations.side import Side
from hpclr.equations.task import Task
from hpclr.equations.terms import Term
from hpclr.errors import ConvergenceError, InputError, NotFinite
from hpclr.linalg.block import Block, random_block
from hpclr.linalg.interpolation import rows_of
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.breaks import LOOKS, TIGHTEST, breaks_of, looks

Sketch = Callable[[float], np.ndarray]


def with_all_jumps(task: Task, X0: LowRank) -> Task:
    """Collective. The task with the jumps and kinks that the user has not named. A user's G is searched at X₀."""
    with np.errstate(all="ignore"):
        for sketch in _sketches(task, X0):
            with contextlib.suppress(NotFinite, InputError):  # G need not hold for X₀ later; the steps judge that
                task = replace(task, jumps=tuple(_breaks(functools.cache(sketch), task)))
    return task


def _breaks(sketch: Sketch, task: Task) -> list[float]:
    """Only the change is fitted, as a large constant part, such as a boundary value, would hide a pulse."""
    first = sketch(task.start)
    change = task.form.team.agree(np.max([np.linalg.norm(sketch(t) - first) for t in looks(task)]))
    if not 0 < change < np.inf:
        return list(task.jumps)
    # One more entry keeps the fit from following a tail, or the rounding errors, to ever smaller values.
    floor = change + np.linalg.norm(first) * TIGHTEST / max(task.accuracy.of_data, ROUNDING)
    try:
        return breaks_of(lambda t: np.append(sketch(t) - first, floor), task, "the equation")
    except ConvergenceError:  # there are too many to find, so the steps must stop at each test time
        return sorted({*task.jumps, *looks(task)})


def _sketches(task: Task, X0: LowRank) -> Iterator[Sketch]:
    """For each part of the equation that may vary, a few random combinations of its entries."""
    form = task.form
    left, right = (random_block(side.layout, 2, seed=33) for side in (form.left, form.right))

    def of_side(side: Side, t: float) -> np.ndarray:
        probe = left if side is form.left else right
        return (probe.T @ (side.pencil(t).A @ probe)).ravel()

    def of_term(term: Term, X: LowRank, t: float) -> np.ndarray:
        return (left.T @ term.apply(t, X, right)).ravel()

    yield from (
        functools.partial(of_side, side) for side in dict.fromkeys([form.left, form.right]) if not side.constant
    )
    # A user's G may hold only for values like those of X₀. But X₀ = 0 would hide every term that is a multiple of X.
    U, V = (probe.with_local(np.abs(probe.local)) for probe in (left, right))
    generic = LowRank(U, 1 / max(form.shape), None if form.symmetric else V)
    typical = X0 if X0.norm() else generic
    for term in form.terms:
        if isinstance(term, EntrywiseTerm):
            yield from _lattices(task, term, typical, left, right)
        elif term.depends_on_time:
            yield functools.partial(of_term, term, typical if isinstance(term, Custom) else generic)


def _lattices(task: Task, term: EntrywiseTerm, X: LowRank, left: Block, right: Block) -> Iterator[Sketch]:
    """A sketch of f on some rows and columns, unless it is found not to depend on time.

    A narrow source can lie between those lines. So at each test time the lattice is shifted, and the lines on which f
    has changed most are kept.
    """
    team, sizes = task.form.team, task.form.shape
    strides = [math.ceil(size / LOOKS) for size in sizes]

    def lattice(shifts: Sequence[int]) -> list[np.ndarray]:
        return [
            np.union1d(range(k % step, n, step), [0, n - 1]) for k, step, n in zip(shifts, strides, sizes, strict=True)
        ]

    def on(rows: np.ndarray, columns: np.ndarray) -> Callable[[float], np.ndarray]:
        entries = rows_of(X.U, rows) @ X.S @ rows_of(X.V, columns).T

        def at(t: float) -> np.ndarray:
            with team.together():
                values = term.values(t, entries.copy(), rows, columns)  # f may work in place
            return values

        return at

    changed = []
    for k, t in enumerate(looks(task)):
        rows, columns = lattice([k, k + k // strides[0]])
        f = on(rows, columns)
        with contextlib.suppress(NotFinite):
            change = np.abs(f(t) - f(task.start))
            i, j = np.unravel_index(change.argmax(), change.shape)
            changed += [(rows[i], columns[j])] if change.any() else []
    if changed := team.agree(changed):
        rows, columns = map(np.union1d, lattice([0, 0]), np.transpose(changed))
        L, f, R = rows_of(left, rows), on(rows, columns), rows_of(right, columns)
        yield lambda t: (L.T @ f(t) @ R).ravel()
