"""The inner product in which the basis is orthonormal. A good one makes the units of the states irrelevant."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from hpclr.linalg.block import Block, random_block
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.matrices import EPS
from hpclr.solves.pencil import Pencil

WORTH_BALANCING = 8.0  # the factor by which balancing must shrink the norm of E⁻¹ A to be used
MOST_SWEEPS = 40  # of balancing
BALANCED = 1.5  # it stops when the squared norm is within this factor of the least that one sweep could give
PROBES = 8  # random columns, to estimate the norms of the rows of a matrix that is known by its products
FLOOR = 1e-2  # of the mean squared row; without it, a state that is coupled one way only would be scaled without end
LOUDEST = 30.0  # the most by which the constraints may raise the rounding errors of a projection


class Metric:
    """Collective. ⟨x, y⟩ = xᵀ E y if `by_mass`, else Σ (wᵢ xᵢ)(wᵢ yᵢ). Either way `weights` w scales it to about I.

    `metric @ x` is the product with the matrix of this inner product.

    `source` and `sink` are factors of Q and P, or None. Unknowns that a singular E does not see count for nothing:
    scaling drops them, with either power, and `admissible` brings them back.
    """

    _constrained: Pencil | None = None

    def __init__(self, pencil: Pencil, source: Block | None = None, sink: Block | None = None) -> None:
        self._pencil, mass = pencil, pencil.mass
        weights = None if pencil.self_adjoint else _balance(pencil, source, sink)
        self.by_mass = weights is None and mass is not None and mass.is_inner_product
        if self.by_mass and mass:
            weights = np.sqrt(mass.E.diagonal())[:, None]
        if pencil.singular:
            self._constrained = pencil
            weights, sizes = _with_algebraic_weights(pencil, weights)
            self.by_mass = self.by_mass and _constraints_are_quiet(pencil, sizes)
        self.weights: np.ndarray | None = weights

    def __matmul__(self, block: Block) -> Block:
        return self._pencil.times_mass(block) if self.by_mass else self.scaled(block, 2)

    def scaled(self, block: Block, power: int = 1) -> Block:
        """`block` with its rows times that power of the weights."""
        block = block if self.weights is None else block * self.weights**power
        return self._constrained.dynamic_part(block) if self._constrained else block

    def admissible(self, block: Block) -> Block:
        """Orthonormal columns, projected on the constraints of a singular E.

        A direction of which little is left is dropped, because normalising it would magnify its rounding errors.
        """
        if not self._constrained:
            return block
        block = self._constrained.admissible(block)
        values, vectors = block.layout.team.on_root(np.linalg.eigh, block.T @ (self @ block))
        return block @ vectors[:, values > np.sqrt(EPS)][:, ::-1]


def _with_algebraic_weights(pencil: Pencil, weights: np.ndarray | None) -> tuple[np.ndarray, Block]:
    """Collective. `weights`, extended to the unknowns that E does not see, and each unknown's size in a random state.

    Weighted so, those unknowns are no larger than the others.
    """
    assert pencil.singular is not None
    is_dynamic, layout = pencil.singular.is_dynamic[:, None], pencil.layout
    weights = np.where(is_dynamic, 1.0 if weights is None else weights, np.inf)
    sizes = np.sqrt(_row_squares(pencil.admissible(random_block(layout, PROBES, seed=6) * (1 / weights))) / PROBES)
    largest_unit = layout.team.max((1 / weights).max(initial=0))
    return np.where(is_dynamic, weights, 1 / np.maximum(sizes, largest_unit)), Block(layout, sizes)


def _constraints_are_quiet(pencil: Pencil, sizes: Block) -> bool:
    """Collective. Whether the constraints add little to the rounding errors of xᵀ A x, for states of these `sizes`.

    Their part of that product is zero, but its terms can be huge if they are in other units than the rest of A.
    """
    assert isinstance(pencil.A, SparseMatrix)
    terms = (abs(pencil.A) @ sizes) * sizes.local
    return pencil.layout.team.agree(terms.norm() <= LOUDEST * pencil.dynamic_part(terms).norm())


def _balance(pencil: Pencil, source: Block | None, sink: Block | None) -> np.ndarray | None:
    """Collective. Weights w for which each row of diag(w) E⁻¹ A diag(1 / w) has about the norm of its column.

    None if they gain little. The iteration is Osborne's, Journal of the ACM 7 (1960).
    """
    layout, team = pencil.layout, pencil.layout.team
    if pencil.explicit is not None:
        squares = SparseMatrix(layout, pencil.explicit.rows.power(2))
    times: Callable[[Block], Block] = pencil.__matmul__
    transposed_times: Callable[[Block], Block] = pencil.transposed_times
    if pencil.avoids_solves:
        times, transposed_times = pencil.lumped, functools.partial(pencil.lumped, transposed=True)

    def squared_norms(w: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows and of the columns of diag(w) E⁻¹ A diag(1 / w); by random probes where it is not explicit."""
        if pencil.explicit is not None:
            rows = w**2 * (squares @ Block(layout, w**-2)).local
            columns = w**-2 * (squares.T @ Block(layout, w**2)).local
        else:
            probe = pencil.dynamic_part(random_block(layout, PROBES, seed=20 + seed))
            rows = _row_squares(times(probe * (1 / w)) * w) / PROBES
            columns = _row_squares(transposed_times(probe * w) * (1 / w)) / PROBES
        if source is not None and sink is not None:  # Q and P couple the states too, at the rate √(‖Q‖ ‖P‖)
            into, out_of = _row_squares(source * w), _row_squares(sink * (1 / w))
            total_into, total_out = team.sum([into.sum(), out_of.sum()])
            rows, columns = rows + into * total_out, columns + out_of * total_into
        return rows, columns

    weights = np.ones((layout.local_size, 1))
    source, sink = (factor and pencil.dynamic_part(factor) for factor in (source, sink))
    for sweep in range(MOST_SWEEPS):
        rows, columns = (pencil.dynamic_part(Block(layout, part)).local for part in squared_norms(weights, sweep))
        total, attainable = team.sum([rows.sum(), np.sqrt(rows * columns).sum()])
        if sweep == 0:
            original = total
        if not total > BALANCED * attainable:
            break
        if floor := FLOOR * attainable / pencil.dimension:
            # Half of Osborne's step, since all states move at once.
            weights = weights * ((columns + floor) / (rows + floor)) ** 0.125
    return weights if original > WORTH_BALANCING**2 * total else None


def _row_squares(block: Block) -> np.ndarray:
    return np.einsum("ij,ij->i", block.local, block.local)[:, None]
