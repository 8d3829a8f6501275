"""Remove the Dirichlet rows of a finite-element model from its dynamics, so that they do not count as stiffness.

A large penalty on the diagonal of A pins a state to zero, up to the ratio of the other rates to its own. A row with
only a diagonal entry holds a state that stays zero unless a source drives it. Both kinds are decoupled from the rest
and given an ordinary decay rate. The equation keeps its size, and X is zero in those rows.

A penalty in both A and E is not stiffness but bad scaling. It is lowered as far as the tolerance allows.
In a structure, a penalty in K pins a position and its velocity. They become an oscillator that stands alone.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import NEGLIGIBLE
from hpclr.equations.base import Form
from hpclr.equations.coefficients import Coefficient
from hpclr.equations.side import InverseMass, Side
from hpclr.equations.terms import Drift, Noise, Quadratic, Source, Term
from hpclr.linalg.block import Block, LinearMap, join, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Chain, Diagonal
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.linalg.structure import Pieces, Structure
from hpclr.solves.pencil import Pencil

DOMINANT = 1e3  # the least ratio of a fixed row's diagonal to its other entries
STIFFER = 10.0  # a decoupled row is removed if its rate exceeds all others by this factor
MARGIN = 1e3  # a penalty's effect must be this far below the tolerance, as the gain may suffer cancellation
ORDINARY = 10.0  # data this much larger than in other rows is a boundary value, as in boundary control, and stays


class Simplified(NamedTuple):
    form: Form  # to solve
    system: Form  # whose E and A go with the solution, in costs and simulations
    fixed_rows: int


def without_fixed_rows(form: Form, times: list[float], first_gap: float, rtol: float) -> Simplified:
    """Collective. Find and decouple the fixed rows. Time-varying coefficients are sampled at the `times`."""
    is_eligible = form.is_riccati and form.left.is_assembled(times[0])
    if not (is_eligible and all(isinstance(N.A, SparseMatrix) for N in form.coefficients(Noise, times[0]))):
        return Simplified(form, form, 0)
    if form.left.constant and (structure := form.left.pencil(times[0]).structure):
        return _without_pinned_dofs(form, structure, times, 1 / (NEGLIGIBLE * max(rtol, 1e-13)))
    gap = MARGIN / max(rtol, 1e-13)
    findings = [_examine(form, t, 1 / first_gap, gap) for t in (times if form.depends_on_time else times[:1])]
    is_fixed = np.all([found.is_fixed for found in findings], axis=0)
    excess = np.min([found.excess for found in findings], axis=0)
    fixed, heavy = map(int, form.team.sum([is_fixed.sum(), (excess > 1).sum()]))
    system = _with_milder_penalty(form, excess) if heavy else form
    decay = -max(found.rate for found in findings) * _masses(system.left) * is_fixed
    solved = _cut_off(system, is_fixed, diagonal_matrix(form.left.layout, decay)) if fixed else system
    return Simplified(solved, system, fixed + heavy)


class _Findings(NamedTuple):
    is_fixed: np.ndarray
    excess: np.ndarray  # the factor by which a penalty in both A and E is larger than it need be; else 1
    rate: float  # the largest of the ordinary rows


def _examine(form: Form, t: float, least_rate: float, gap: float) -> _Findings:
    side, team = form.left, form.team
    A = side.pencil(t).A
    assert isinstance(A, SparseMatrix)
    diagonal, masses = A.diagonal(), _masses(side)
    driven = A.row_sums() - np.abs(diagonal)
    is_dominant = (DOMINANT * driven < np.abs(diagonal)) & (diagonal * masses < 0)
    rates = A.row_sums() / np.where(masses == 0, np.inf, np.abs(masses))
    others, any_dominant = team.max([rates[~is_dominant].max(initial=0), is_dominant.any()])
    if not (others and any_dominant):
        return _Findings(np.zeros_like(is_dominant), np.ones(len(rates)), others)
    sources, sinks = _row_sizes(form, t)
    data = np.hstack([sources, sinks])
    is_ordinary = (data <= ORDINARY * team.max(data[~is_dominant].max(axis=0, initial=0))).all(axis=1)
    dominance = _dominance(A, np.abs(masses) * least_rate, is_constrained=bool(side.singular))
    dominance = np.where(is_ordinary & is_dominant, dominance, 0.0)
    is_pinned = (dominance > gap) & (rates > gap * max(others, least_rate, _feedback_rate(form, t)))

    is_alone = (_off_diagonal(A).row_sums() == 0) & ~sources.any(axis=1) & (not form.depends_on_time)
    excess = np.ones(len(rates))
    if side.mass:
        is_alone &= _off_diagonal(side.mass.E).row_sums() == 0
        # Against the other rows too, since a row with nothing but its diagonal dominates whatever its size.
        heaviness = np.abs(masses) / team.max(np.abs(masses[~is_dominant]).max(initial=0))
        least = np.min([dominance, _dominance(side.mass.E, 0.0), heaviness], axis=0)
        excess = np.maximum(least / gap, 1.0)
    return _Findings(is_pinned | (is_alone & is_dominant & (rates > STIFFER * others)), excess, others)


def _dominance(matrix: SparseMatrix, floor: np.ndarray | float, is_constrained: bool = False) -> np.ndarray:
    """The ratio of each diagonal entry to the largest of its row sum, its column sum, and Σⱼ |aᵢⱼ aⱼᵢ / aⱼⱼ|.

    The last does not depend on the units of the states. `floor` is added to each |aⱼⱼ|, which may be tiny.
    """
    sizes, row, column = np.abs(matrix.diagonal()), _off_diagonal(matrix), _off_diagonal(matrix.T)
    loops = SparseMatrix(matrix.layout, abs(row.rows.multiply(column.rows)))

    def through(resistances: np.ndarray) -> np.ndarray:
        return (loops @ Block(matrix.layout, 1 / np.maximum(resistances, 1e-300)[:, None])).local[:, 0]

    own = sizes + floor
    # A constraint has no diagonal: what holds it is the states that it binds.
    passed = through(np.where(own > 0, own, through(np.where(own > 0, own, np.inf))) if is_constrained else own)
    return sizes / np.max([row.row_sums(), column.row_sums(), passed, np.full(len(sizes), 1e-300)], axis=0)


def _off_diagonal(matrix: SparseMatrix) -> SparseMatrix:
    return matrix + diagonal_matrix(matrix.layout, -matrix.diagonal())


def _row_sizes(form: Form, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each state's row norm in the matrices that drive it, and in those that read it: a column a matrix."""
    side, probe = form.left, random_block(form.left.layout, 3, seed=18)
    drifts, noises = form.coefficients(Drift, t), [N.A for N in form.coefficients(Noise, t)]
    feeding = [side.times_mass(M @ probe) for M in (form.X0, *form.coefficients(Source, t), *drifts)]
    reading = [M.T @ probe for M in (form.X0, *form.coefficients(Quadratic, t), *drifts, *noises)]
    feeding += [N @ probe for N in noises]
    sources, sinks = (np.column_stack([np.abs(W.local).sum(axis=1) for W in part]) for part in (feeding, reading))
    return sources, sinks


def _feedback_rate(form: Form, t: float) -> float:
    """About √‖Q P‖, which cheap control makes the fastest rate of the closed loop."""
    probe = random_block(form.left.layout, 3, seed=19)
    pairs = [(Q, P) for Q in form.coefficients(Source, t) for P in form.coefficients(Quadratic, t)]
    return max((float(np.sqrt((Q @ (P @ probe)).norm())) for Q, P in pairs), default=0.0)


def _without_pinned_dofs(form: Form, structure: Structure, times: list[float], gap: float) -> Simplified:
    K, team, masses = structure.K, form.team, structure.M.diagonal()
    is_dominant, squares = DOMINANT * (K.row_sums() - np.abs(K.diagonal())) < K.diagonal(), K.diagonal() / masses
    others, any_dominant = team.max([squares[~is_dominant].max(initial=0), is_dominant.any()])
    if not (others and any_dominant):
        return Simplified(form, form, 0)

    def spread(on_positions: np.ndarray, on_velocities: np.ndarray) -> np.ndarray:
        p, v = (Block(K.layout, 1.0 * values[:, None]) for values in (on_positions, on_velocities))
        return structure.join(Pieces(p, v, np.zeros((structure.added, 1)))).local[:, 0]

    dominance = _dominance(K, 0.0)
    is_pinned = (dominance > gap) & (squares > gap * max(others, _feedback_rate(form, times[0]) ** 2))
    sizes = (np.hstack(part) for part in zip(*(_row_sizes(form, t) for t in times), strict=True))
    sources, sinks = (join(structure.split(Block(structure.whole, part))[:2]) for part in sizes)
    is_full = not any(isinstance(Q, LowRank) for Q in form.coefficients(Source, times[0]))
    if is_full and form.feedback and form.feedback.gain_only:  # a weight such as K has the penalty too, to no effect
        sources = sources * (1 / np.where(is_pinned, squares / others, 1.0)[:, None])
    data = np.abs(join([sources, sinks, structure.F, structure.G_p, structure.G_v]).local)
    is_pinned &= (data <= ORDINARY * team.max(data[~is_dominant].max(axis=0, initial=0))).all(axis=1)
    if not (count := int(team.sum(is_pinned.sum()))):
        return Simplified(form, form, 0)
    # The oscillators keep to a proportional damping, if there is one.
    damping = np.dot(structure.rayleigh or (0, 0), (1, others)) or np.sqrt(others)
    pencil, is_fixed = form.left.pencil(times[0]), spread(is_pinned, is_pinned) != 0
    A = pencil.A.T if structure.is_dual else pencil.A
    assert isinstance(A, SparseMatrix)
    inertia, is_position = spread(0 * masses, masses * is_pinned), spread(is_pinned, 0 * masses) != 0
    rates = A.scaled_rows(1.0 * is_position)
    pairing = rates.scaled_rows(1 / pencil.mass.diagonal[:, 0] if pencil.mass else 1.0 * is_position).T
    springs = pairing.scaled_rows(-others * inertia / np.where(inertia > 0, pairing.row_sums(), 1) ** 2)
    own = rates + springs + diagonal_matrix(A.layout, -damping * inertia)
    return Simplified(_cut_off(form, is_fixed, own.T if structure.is_dual else own), form, 2 * count)


def _masses(side: Side) -> np.ndarray:
    return side.mass.E.diagonal() if side.mass else np.ones(side.layout.local_size)


def _cut_off(form: Form, is_fixed: np.ndarray, own: SparseMatrix) -> Form:
    """The equation with the fixed states decoupled, and their `own` A. The other rows of E x keep their values."""
    side, is_free = form.left, 1.0 * ~is_fixed

    def cut(matrix: SparseMatrix) -> SparseMatrix:
        rest = matrix.scaled(is_free, is_free)
        rest.rows.eliminate_zeros()
        return rest

    def with_own(A: SparseMatrix) -> SparseMatrix:
        return SparseMatrix(A.layout, cut(A).rows + own.rows, A.smooth)

    new = side.changed(with_own, lambda E: cut(E) + diagonal_matrix(E.layout, _masses(side) * is_fixed))
    return _on_side(form, new, Diagonal(is_free[:, None]), cut)


def _with_milder_penalty(form: Form, excess: np.ndarray) -> Form:
    """Divide the penalised diagonals of A and E by `excess`, or the gain E X B would magnify the rounding of X."""

    def milder(matrix: SparseMatrix) -> SparseMatrix:
        return _off_diagonal(matrix) + diagonal_matrix(matrix.layout, matrix.diagonal() / excess)

    side = form.left.changed(milder)
    new = _on_side(form, side, Diagonal(np.ones((len(excess), 1))), lambda N: N)
    new.feedback = form.feedback and dataclasses.replace(form.feedback, side=side)
    return new


def _on_side(form: Form, side: Side, mask: Diagonal, cut: Callable[[SparseMatrix], SparseMatrix]) -> Form:
    """The equation with the A and E of `side`. Its data are multiplied by `mask`; `cut` is applied to its noise."""
    before, after = form.left.mass, side.mass
    carried: LinearMap = Chain(InverseMass(after), mask, before.E) if before and after else mask

    def changed(term: Term) -> Term:
        if isinstance(term, Drift):
            return Drift(Coefficient(lambda L: LowRank(carried @ L.U, L.S, mask @ L.V), term.coefficient))
        if isinstance(term, Noise):
            return Noise(Coefficient(lambda N: Pencil(cut(N.A), after), term.coefficient))
        assert isinstance(term, Source | Quadratic)
        outer = carried if isinstance(term, Source) else mask
        return type(term)(Coefficient(lambda M: _congruent(outer, M), term.coefficient))

    new = copy.copy(form)
    new.left, new.right, new.X0, new.terms = side, side, _congruent(carried, form.X0), list(map(changed, form.terms))
    return new


def _congruent(outer: LinearMap, matrix: LinearMap) -> LinearMap:
    return LowRank(outer @ matrix.U, matrix.S) if isinstance(matrix, LowRank) else Chain(outer, matrix, outer.T)
