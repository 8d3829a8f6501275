"""By how much an X misses its equation: R = A X Eᵀ + E X Aᵀ + E G(X) Eᵀ − E X' Eᵀ, on the full matrices."""

from __future__ import annotations

import numpy as np

from hpclr.equations.frozen import Frozen
from hpclr.equations.task import Task
from hpclr.equations.terms import Noise, between
from hpclr.linalg.block import Block, columns, join, random_block, width
from hpclr.linalg.lowrank import LowRank, total

PROBES = 8  # random vectors give the norm of a matrix to within a quarter
DWARFS = 1e3  # where terms cancel by more, even a right X leaves a residual that is large beside the source


def defect_times(frozen: Frozen, X: LowRank, slope: LowRank, block: Block) -> Block:
    """Collective. R times the block. `slope` is X'."""
    pencil = frozen.pencil
    W = pencil.mass.E.T @ block if pencil.mass else block
    both = X @ join([W, pencil.A.T @ block])
    XW, XAW = (columns(both, part) for part in (slice(width(W)), slice(width(W), None)))
    return pencil.A @ XW + pencil.times_mass(XAW + frozen.form.G(frozen.t, X, W) - slope @ W)


def sampled_residual(frozen: Frozen, X: LowRank, slope: LowRank, task: Task) -> float:
    """Collective. About ‖R‖ in the user's units, `relative` to the largest of the source, X' and X / T."""
    pencil, rows = frozen.pencil, 1 / frozen.form.left.units.rows
    probe = random_block(frozen.layout, PROBES, seed=14) * rows
    W = pencil.mass.E.T @ probe if pencil.mass else probe
    terms = sum((Q @ W for Q in frozen.sources), 0 * W), slope @ W, (XW := X @ W) * (1 / task.span)
    sizes = [(term * rows).norm() for term in (pencil.A @ XW, *map(pencil.times_mass, terms))]
    return relative((defect_times(frozen, X, slope, probe) * rows).norm(), sizes[0], max(sizes[1:]), task)


def relative(residual: float, product: float, source: float, task: Task) -> float:
    """The residual over the source, as is usual, unless A X Eᵀ dwarfs that. A user's bound is always on the source."""
    return residual / ((source if task.residual else max(source, product / DWARFS)) or 1.0)


def steady_residual(frozen: Frozen, X: LowRank, source: LowRank, task: Task) -> float:
    """Collective. As `sampled_residual`, but exactly, since users compare it with that of other solvers."""
    pencil, U, S = frozen.pencil, X.U, X.S
    image = pencil.A @ U + pencil.times_mass(frozen.drift @ U) if frozen.drift else pencil.A @ U
    Q = LowRank(pencil.times_mass(source.U), source.S)
    core = np.block([[-S @ between(U, frozen.P, U) @ S, S], [S, np.zeros_like(S)]])
    noise = [LowRank(N.A @ U, S) for N in frozen.form.coefficients(Noise, frozen.t)]
    return _of_terms(
        task, [LowRank(join([pencil.times_mass(U), image]), core), *noise], LowRank(image, S, pencil.times_mass(U)), Q
    )


def sylvester_residual(task: Task, X: LowRank, source: LowRank) -> float:
    """Collective. As `steady_residual`, for A X Fᵀ + E X Bᵀ + Σ C X Dᵀ + G = 0."""
    left, right = task.form.left.pencil(0), task.form.right.pencil(0)
    G = LowRank(left.times_mass(source.U), source.S, right.times_mass(source.V))
    pairs = [(left.A @ X.U, right.times_mass(X.V)), (left.times_mass(X.U), right.A @ X.V)]
    pairs += [(C(0).A @ X.U, D(0).A @ X.V) for C, D in (term.factors for term in task.form.products)]
    terms = [LowRank(U, X.S, V) for U, V in pairs]
    return _of_terms(task, terms, terms[0], G)


def _of_terms(task: Task, terms: list[LowRank], product: LowRank, source: LowRank) -> float:
    form, probe = task.form, random_block(task.form.right.layout, PROBES, seed=14) * PROBES**-0.5
    whole, product, source = map(form.scaling.source_for_user, (total([*terms, source]), product, source))
    return relative(whole.norm(), (product @ probe).norm(), source.norm(), task)
