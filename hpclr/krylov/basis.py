"""An orthonormal basis V that grows, and the projections of the large matrices on it.

A `Block` is a tall matrix whose rows are shared among the ranks. `V @ y` is a block, and `V.T @ W` a small array.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.blas import dgemm

from hpclr.linalg.block import Block, column_norms, columns, join, width
from hpclr.linalg.qr import EPS, dominant_range
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.small.matrices import frobenius
from hpclr.solves.descriptor.coordinates import free_coordinates
from hpclr.solves.metric import Metric
from hpclr.solves.pencil import Pencil

Map = Callable[[Block], Block]

DEFLATION = 1e-9  # a solve that adds less than this share of itself to the basis adds only its own errors
START_DEFLATION = 20 * EPS  # the same for data, which are not the result of a solve
OVERSAMPLING = 2  # random probes of the residual beyond its rank
AT_ONCE = 32  # columns of V in one product, where all would take much memory
TWIST = 1.2345678901234567  # multiplying by it changes every rounding
RESIDUAL_NOISE = 8 * EPS  # of the norm of H


class Basis:
    """V is orthonormal in the `metric`, and has up to `most` columns. All methods are collective.

    As V grows, these are kept up to date: `H`, the projection of the pencil's E⁻¹ A; `projections`, the same for the
    `others`, which share its E; and `grams`, Vᵀ M V for each of the `symmetric` matrices M.
    """

    has_undamped: bool | None = None  # modes, if that is known
    emphasis: np.ndarray | None = None  # weights in the norm of X, beyond the balanced units

    def __init__(
        self, pencil: Pencil, metric: Metric, most: int, symmetric: dict[str, Map], others: Sequence[Pencil] = ()
    ) -> None:
        self._others, self.projections = others, [np.zeros((0, 0)) for _ in others]
        self._pencil, self.metric, self._symmetric = pencil, metric, symmetric
        self._pencils = list(dict.fromkeys([pencil, *others]))  # each once
        self.dimension = pencil.dimension
        self.most = most = min(most, self.dimension)
        self._team = pencil.layout.team
        self._store = np.empty((pencil.layout.local_size, most), order="F")  # pages count only once they are used
        self.size = 0
        self._twist = 1.0  # these two are for `recomputed`
        self._skew: np.ndarray | None = None
        self.H = np.zeros((0, 0))
        self.grams = {name: np.zeros((0, 0)) for name in symmetric}

    @property
    def V(self) -> Block:
        return Block(self._pencil.layout, self._store[:, : self.size])

    @property
    def projection_of(self) -> dict[Pencil, np.ndarray]:
        return dict(zip(self._others, self.projections, strict=True))

    @property
    def is_whole(self) -> bool:
        return self.size == self.dimension

    @property
    def dual(self) -> Block:
        """Z with Zᵀ V = I."""
        return self.metric @ self.V

    def restore(self, V: Block) -> None:
        """Fill an empty basis with the columns of another, which may have had a higher cap or another metric."""
        if width(V) > self.most:
            self.most = width(V)
            self._store = np.empty((self._pencil.layout.local_size, self.most), order="F")
        probe = np.random.default_rng(0).standard_normal((width(V), 1))
        is_orthonormal = self._team.agree(np.allclose(V.T @ (self.metric @ (V @ probe)), probe, rtol=0, atol=DEFLATION))
        for first in range(0, width(V), AT_ONCE):
            part = columns(V, slice(first, first + AT_ONCE))
            self.append(part) if is_orthonormal else self.extend(part, START_DEFLATION)

    def coordinates(self, block: Block) -> np.ndarray:
        """y such that V y is the orthogonal projection of `block`."""
        if self._skew is None:
            return self.V.T @ (self.metric @ block)
        y = self.V.T @ (self.metric @ (block * self._twist)) / self._twist
        return y - self._skew @ y

    def tested_rows(self, rows: Block) -> np.ndarray:
        """The coordinates of E⁻¹ `rows`."""
        mass = self._pencil.mass
        return self.V.T @ rows if self.metric.by_mass else self.coordinates(mass.solve(rows) if mass else rows)

    def inner(self, block: Block) -> np.ndarray:
        """Vᵀ `block`, without the metric."""
        return self.V.T @ (block * self._twist) / self._twist

    def emptied(self, symmetric: dict[str, Map] | None = None, others: Sequence[Pencil] | None = None) -> Basis:
        """A basis like this one with no columns, which may keep other projections up to date."""
        symmetric, others = (self._symmetric, self._others) if symmetric is None else (symmetric, others or ())
        return Basis(self._pencil, self.metric, self.most, symmetric, others)

    def extend(self, block: Block, drop: float = DEFLATION) -> int:
        """Add what is new in `block`, down to the share `drop` of each column. Returns the number of new columns."""
        norms = column_norms(self.metric.scaled(block))
        block = self.outside(columns(block, norms > 0) * (1 / norms[norms > 0]))
        block = self.metric.scaled(dominant_range(self.metric.scaled(block), atol=drop)[0], -1)
        block = columns(block, slice(self.most - self.size))
        if not width(block):
            return 0
        block = self.metric.admissible(block)
        # Normalising a small remainder magnifies what is left of V in it, so project once more.
        weighted = self.metric @ block
        overlaps, gram = self.V.T @ weighted, block.T @ weighted
        W = self._team.on_root(_orthonormaliser, gram, overlaps)
        self.append(self._less(block @ W, overlaps @ W))
        return W.shape[1]

    def outside(self, block: Block) -> Block:
        """The part of `block` that V does not span."""
        return self._less(block, self.coordinates(block))

    def _less(self, block: Block, coordinates: np.ndarray) -> Block:
        """block − V `coordinates`, in one pass."""
        if not (self.size and block.local.size):
            return block
        with profile.BLAS:
            return block.with_local(dgemm(-1.0, self.V.local, coordinates, 1.0, block.local))

    def append(self, block: Block) -> None:
        """Add columns that are already orthonormal to V."""
        pencils, old, count = self._pencils, self.size, width(block)
        with profile.BLAS:
            self._store[:, old : old + count] = block.local
        self.size += count
        images = [image for each in pencils for image in self._images(each, block)]
        products = iter(self._inner_products([*images, *(multiply(block) for multiply in self._symmetric.values())]))
        borders = {
            each: (first := next(products), first if self._is_symmetric(each) else next(products)) for each in pencils
        }
        self.H = bordered(self.H, *borders[self._pencil])
        self.projections = [
            bordered(H, *borders[other]) for H, other in zip(self.projections, self._others, strict=True)
        ]
        for name, border in zip(self._symmetric, products, strict=True):
            self.grams[name] = bordered(self.grams[name], border, border)

    def _inner_products(self, blocks: list[Block]) -> list[np.ndarray]:
        """Vᵀ times each. Reading V costs more than the arithmetic of a narrow block, so those go together."""
        if len(blocks) == 1 or width(blocks[0]) > AT_ONCE:
            return [self.V.T @ block for block in blocks]
        return np.hsplit(self.V.T @ join(blocks), len(blocks))

    def _is_symmetric(self, pencil: Pencil) -> bool:
        return pencil.self_adjoint and (self.metric.by_mass or self.metric.weights is None)

    def _images(self, pencil: Pencil, block: Block) -> list[Block]:
        """What gives the new columns of a projection and, unless they are the same, its new rows."""
        image = self._image(pencil, block)
        return [image] if self._is_symmetric(pencil) else [image, self._adjoint_image(pencil, block)]

    def _image(self, pencil: Pencil, block: Block) -> Block:
        return pencil.A @ block if self.metric.by_mass else self.metric @ (pencil @ block)

    def _adjoint_image(self, pencil: Pencil, block: Block) -> Block:
        return pencil.A.T @ block if self.metric.by_mass else pencil.transposed_times(self.metric @ block)

    def tested(self, pencil: Pencil, block: Block) -> np.ndarray:
        """The inner products of the pencil's E⁻¹ A V with `block`."""
        return self.V.T @ self._adjoint_image(pencil, block)

    def recomputed(self) -> Basis:
        """The same basis, with all its projections computed again with other rounding errors. It must not grow."""
        blocks = [columns(self.V, slice(first, first + AT_ONCE)) * TWIST for first in range(0, self.size, AT_ONCE)]

        def projected(image: Map) -> np.ndarray:
            return np.hstack([self.V.T @ image(block) for block in blocks]) / TWIST

        other, skew = copy.copy(self), projected(self.metric.__matmul__) - np.eye(self.size)
        found = {each: projected(functools.partial(self._image, each)) for each in self._pencils}
        other.H, *other.projections = (found[each] - skew @ found[each] for each in (self._pencil, *self._others))
        other.grams = {name: projected(M) for name, M in self._symmetric.items()}
        other._twist, other._skew = TWIST, skew
        return other

    def residual(self, most: int, samples: Callable[[int], np.ndarray] | None = None) -> tuple[Block, float]:
        """Up to `most` directions in which A V leaves E V, as right sides for the shifted solves, and by how much.

        In exact arithmetic there are no more of them than the start block has columns. Taking them from the true
        residual, not from the last block, corrects for inexact solves and for directions that were dropped.
        They are those of the whole basis, unless `samples(count)` gives the coordinates of states that matter more.
        """
        pencil, metric, count = self._pencil, self.metric, min(most + OVERSAMPLING, self.size)

        def coordinates() -> np.ndarray:
            if samples and (y := samples(count)).any():
                return y * (np.sqrt(count) / frobenius(y))
            return np.linalg.qr(np.random.default_rng(self.size).standard_normal((self.size, count)))[0]

        y = self._team.on_root(coordinates)
        both = self.V @ np.hstack([y, self.H @ y])
        moved, kept = columns(both, slice(count)), columns(both, slice(count, None))
        if metric.by_mass:
            scaled = metric.scaled(pencil.A @ moved - pencil.times_mass(kept), -1)
        else:
            scaled = metric.scaled(pencil @ moved - kept)
        noise = self._team.agree(RESIDUAL_NOISE * frobenius(self.H) * np.sqrt(count / self.size))
        directions, sizes = dominant_range(scaled, atol=noise)
        directions = columns(directions, slice(most))
        right_sides = metric.scaled(directions) if metric.by_mass else pencil.times_mass(metric.scaled(directions, -1))
        return right_sides, float(sizes.max(initial=0) * np.sqrt(self.size / count))

    def coupling(self, right_sides: Block) -> np.ndarray:
        """g with ‖g y‖ about the norm of the residual of V y."""
        pencil, metric = self._pencil, self.metric
        if metric.by_mass:
            test = metric.scaled(right_sides, -2)
            moved, kept = self._inner_products([pencil.A.T @ test, pencil.times_mass(test)])
            return moved.T - kept.T @ self.H
        directions = pencil.mass.solve(right_sides) if pencil.mass else right_sides
        test = metric @ directions
        test = test @ self._team.on_root(_inverse_root, directions.T @ test)  # the metric may be far from diagonal
        moved, kept = self._inner_products([pencil.transposed_times(test), test])
        return moved.T - kept.T @ self.H


def defect_of(pencil: Pencil, V: Block, H: np.ndarray, y: np.ndarray) -> Block:
    """Collective. A V y − E V H y: what the projection H misses of A at these coordinates, as right sides."""
    return pencil.A @ (V @ y) - pencil.times_mass(V @ (H @ y))


def whole_basis(pencil: Pencil, metric: Metric, like: Basis | None = None) -> Basis:
    """Collective. All states. Without constraints it is triangular, so that states which are separate stay so."""
    basis = like.emptied() if like else Basis(pencil, metric, pencil.dimension, {})
    V = free_coordinates(pencil.singular)[0] if pencil.singular else whole_identity(pencil.layout)
    gram = V.T @ (metric @ V) if pencil.singular else (metric @ V).gather()
    basis.append(V @ pencil.layout.team.on_root(lambda: np.linalg.inv(np.linalg.cholesky(gram)).T))
    return basis


def whole_identity(layout: Layout) -> Block:
    return Block(layout, np.eye(layout.local_size, layout.size, layout.start), orthonormal=True)


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """W with Wᵀ `gram` W = I, in which columns keep their order."""
    return np.linalg.inv(np.linalg.cholesky(gram + len(gram) * EPS * np.diag(np.diag(gram)))).T


def _orthonormaliser(gram: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """W that makes the part of a block outside V orthonormal, without the directions that lay mostly inside V."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(gram)).T
    inside = overlaps @ inverse_root
    shares, vectors = np.linalg.eigh(np.eye(len(gram)) - inside.T @ inside)
    return inverse_root @ vectors[:, shares > 0.5] / np.sqrt(shares[shares > 0.5])


def bordered(old: np.ndarray, new_columns: np.ndarray, new_rows: np.ndarray) -> np.ndarray:
    size = len(old)
    return np.block([[old, new_columns[:size]], [new_rows[:size].T, new_columns[size:]]])
