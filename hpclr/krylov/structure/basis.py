"""A basis V for the first-order form of a structure, in which each shape w stands for a position and a velocity.

The projected system is then a structure again, with Wᵀ M W = I, Wᵀ D W and Wᵀ K W, and with all added states (Su and
Craig, Journal of Guidance, Control, and Dynamics 14, 1991). V is orthonormal in the energy, and is never formed. Its
columns are the added states, and then the position and the velocity of one shape after the other.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping

import numpy as np
import scipy.linalg

from hpclr.accuracy import ROUNDING, TINY
from hpclr.errors import ConvergenceError
from hpclr.krylov.basis import TWIST, Map, bordered
from hpclr.krylov.structure.energy import Energy, EnergyMetric
from hpclr.krylov.structure.ritz import SoftModes, rounding_of, shapes
from hpclr.linalg.accurate import AccurateProduct
from hpclr.linalg.block import Block, Growing, LinearMap, Transposed, columns, random_block, width, zeros
from hpclr.linalg.sparse import SparseMatrix
from hpclr.linalg.structure import Pieces, Structure
from hpclr.small.matrices import frobenius, symmetric_part
from hpclr.solves.pencil import Pencil

INVERSE_ITERATIONS = 3
CLEARLY = 10.0  # the margin on a bound for rounding errors


class Lifted(Block):
    """A block that is made of the `tall` pieces, with its positions multiplied by `mixture`.

    Products use that form. Reading `local` forms the whole block, and is collective.
    """

    def __init__(self, structure: Structure, tall: Pieces, mixture: np.ndarray, are_rows: bool = False) -> None:
        self.are_rows, self.layout, self.orthonormal, self.whole = are_rows, structure.whole, False, None
        self.structure, self.tall, self.mixture = structure, tall, mixture

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.size, self.structure.added + 2 * len(self.mixture)

    @functools.cached_property
    def local(self) -> np.ndarray:  # type: ignore[override]
        return (self @ np.eye(self.shape[1])).local

    def __matmul__(self, small: np.ndarray) -> Block:
        y, (positions, velocities, added), r = small.reshape(len(small), -1), self.tall, self.structure.added
        pieces = Pieces(positions @ (self.mixture @ y[r::2]), velocities @ y[r + 1 :: 2], added @ y[:r])
        return self.structure.join(pieces, self.are_rows)

    @property
    def T(self) -> Transposed:
        return _LiftedTransposed(self)


class _LiftedTransposed(Transposed):
    T: Lifted

    def __matmul__(self, other: Block) -> np.ndarray:
        V = self.T
        (p, v, z), r = V.structure.T.split(other, not V.are_rows), V.structure.added
        y = np.empty((V.shape[1], width(other)))
        y[:r], y[r::2], y[r + 1 :: 2] = (
            V.tall.added.T @ z,
            V.mixture.T @ (V.tall.positions.T @ p),
            V.tall.velocities.T @ v,
        )
        return y


class StructureBasis:
    """Collective, as are all methods. It offers what a model needs of a `Basis`, for the `shapes` at the last `update`.

    `grams` has Vᵀ S V for the `tracked` matrices S, which must not couple positions with velocities. For each of the
    `weights`, which are matrices like X, it has its coordinates.
    """

    def __init__(self, pencil: Pencil, energy: Energy, soft: SoftModes, most: int) -> None:
        self._pencil, self._energy, self._structure, self._soft = pencil, energy, energy.structure, soft
        structure, self._team = energy.structure, energy.structure.team
        self.metric, self.dimension = EnergyMetric(energy, soft.is_complete), pencil.dimension
        self.rigid = soft.rigid
        needs_digits = soft.lowest < energy.shift**2 or soft.rigid < width(soft.vectors)

        def product(matrix: SparseMatrix) -> SparseMatrix:
            units = 1 / np.sqrt(energy.stiffness.diagonal())[:, None]
            return AccurateProduct(matrix, units) if needs_digits else matrix  # type: ignore[return-value]

        self._K, self._D = product(structure.K), product(structure.D)
        self._D_T = self._D if structure.D.symmetric else product(structure.D.T)
        self.shapes = shapes(self._K, structure.M, max((most - structure.added) // 2, width(soft.vectors) + 1))
        self.shapes.restore(soft.vectors)
        self.most = structure.added + 2 * self.shapes.most
        self._forces = Growing(zeros(structure.layout))  # K̃ times the positions
        self._inertia: Block | None = None  # M W, if it has been needed
        self._damping = self._root = np.zeros((0, 0))  # Wᵀ D W, and L with L Lᵀ = Wᵀ K̃ W
        self._noise_of_D = rounding_of(structure.D, columns(soft.vectors, slice(soft.rigid)))
        self.track({}, {})

    def restored(self, soft: SoftModes, others: Block) -> StructureBasis:
        """A basis like this one, with these shapes."""
        most = max(self.most, self._structure.added + 2 * (width(soft.vectors) + width(others)))
        basis = StructureBasis(self._pencil, self._energy, soft, most)
        basis.track(self._tracked, self._weights)
        basis.shapes.append(others)
        basis.update()
        return basis

    def track(self, tracked: Mapping[str, Map], weights: Mapping[str, LinearMap]) -> None:
        self._tracked, self._weights = {name: tracked[name] for name in tracked if name not in weights}, weights
        self._grams = {name: np.zeros((0, 0)) for name in (*tracked, *weights)}
        self._emphasis: dict[str, np.ndarray] = {}  # for positions, velocities and each added state

    @property
    def _kinds(self) -> np.ndarray:
        """A label for each column: 0 for a position, 1 for a velocity, and a number of its own for each added state."""
        return np.r_[2 + np.arange(self._structure.added), np.tile([0, 1], len(self._root))]

    @property
    def grams(self) -> dict[str, np.ndarray]:
        parts = [self._grams[name] * factors[self._kinds] for name, factors in self._emphasis.items()]
        weights = {name: self._cleaned(self._grams[name]) for name in self._weights if self.rigid}
        return self._grams | weights | ({"norm": sum(parts)} if parts else {})

    def emphasise(self, Y: Callable[[], np.ndarray], least_share: float) -> None:
        """Weight the norm so that positions, velocities and each added state count alike in V Y Vᵀ.

        Their sizes differ by a frequency, which only a solution tells. `Y()` is called on rank 0.
        """

        def factors() -> dict[str, np.ndarray]:
            known, sizes = Y(), {}
            kinds, floor = self._kinds[: len(known)], least_share * frobenius(known)
            for name in {"norm", "user"} & set(self._grams):
                blocks = [np.ix_(*[np.flatnonzero(kinds == kind)] * 2) for kind in range(2 + self._structure.added)]
                pairs = [(self._grams[name][block], known[block]) for block in blocks]
                sizes[name] = np.array(
                    [max(abs(np.sum(G * part)), floor * np.abs(G).max(initial=0)) for G, part in pairs]
                )
            largest = sizes["norm"].max() or 1.0
            return {name: largest / np.where(size > 0, size, largest) for name, size in sorted(sizes.items())}

        self._emphasis = self._team.on_root(factors)

    @property
    def emphasis(self) -> np.ndarray | None:
        """This rank's part of the weights of that norm."""
        structure, squares = self._structure, np.zeros((1, 1))
        ones = Block(structure.whole, np.ones((structure.whole.local_size, 1)))
        p, v, z = structure.split(ones)
        for name, factors in self._emphasis.items():
            spread = structure.join(Pieces(p * factors[0], v * factors[1], z * factors[2:, None]))
            squares = squares + self._tracked[name](spread).local
        return np.sqrt(squares) if self._emphasis else None

    @property
    def size(self) -> int:
        return self._structure.added + 2 * len(self._root)

    @functools.cached_property
    def has_undamped(self) -> bool | None:
        """Whether the system has undamped modes, or None if that is not known."""
        is_plain = not (width(self._soft.vectors) or self._structure.added) and self._energy.horizon == np.inf
        return True if self.rigid else False if is_plain and self.metric.is_passive else None

    @property
    def is_whole(self) -> bool:
        return self.size == self.dimension

    @property
    def projections(self) -> list[np.ndarray]:
        return [self.H]

    def update(self) -> None:
        """Take in the shapes that have been added."""
        W, old = self.shapes.V, len(self._root)
        new = columns(W, slice(old, None))
        border = W.T @ (self._D @ new)
        self._damping = bordered(self._damping, border, border if self._D_T is self._D else W.T @ (self._D_T @ new))
        self._couplings = [W.T @ M for M in (self._structure.F, self._structure.G_p, self._structure.G_v)]
        self._root, self._mixture, self.H = self._team.on_root(self._small, self.shapes.H, self._damping)
        self._forces.append(self._energy.stiffness @ (W @ self._mixture[:, old:]))
        self.V, self.partner = self._lifted(self._structure, False), self._lifted(self._structure.T, True)
        for name, gram in self._grams.items():
            self._grams[name] = bordered(gram, border := self._border(name, len(gram)), border)

    def _small(self, K: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L, L⁻ᵀ and H."""
        structure, s, rigid, k = self._structure, self._energy.shift, self._soft.rigid, len(K)
        try:
            L = np.linalg.cholesky(symmetric_part(K + s * D) + s**2 * np.eye(k))
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                "the stiffness matrix is indefinite, or too ill-conditioned; "
                "check the sign of K and its boundary conditions"
            ) from None
        mixture, is_rigid = scipy.linalg.solve_triangular(L, np.eye(k), lower=True).T, np.arange(k) < rigid
        is_touched = is_rigid | is_rigid[:, None]
        K, D = symmetric_part(K) * ~is_touched, D * ~(is_touched & (np.abs(D) <= self._noise_of_D))
        if structure.damping_ratio:
            squares, modes = np.linalg.eigh(K)
            D = D + 2 * structure.damping_ratio * (modes * np.sqrt(np.maximum(squares, 0))) @ modes.T
        (F, G_p, G_v), r = self._couplings, structure.added
        H, z, p, v = np.zeros((r + 2 * k,) * 2), slice(r), slice(r, None, 2), slice(r + 1, None, 2)
        H[p, v], H[v, p], H[v, v], H[v, z] = L.T, -K @ mixture, -D, F
        H[z, z], H[z, p], H[z, v] = structure.A_z, G_p.T @ mixture, G_v.T
        H = H.T.copy() if structure.is_dual else H
        H[z] = np.linalg.solve(structure.E_z, H[z])
        return L, mixture, H

    def _lifted(self, structure: Structure, is_partner: bool) -> Lifted:
        """V, or its `partner` U with Uᵀ E V = I, which is the basis of the transposed pencil."""
        W, added = self.shapes.V, np.linalg.inv(structure.E_z) if is_partner else np.eye(structure.added)
        if structure.is_dual:
            return Lifted(structure, Pieces(self._forces.block, W, added), np.eye(width(W)))
        return Lifted(structure, Pieces(W, W, added), self._mixture)

    def _border(self, name: str, old: int) -> np.ndarray:
        """The new columns of one of the `grams`."""
        new, r = np.eye(self.size)[:, old:], self._structure.added
        if name in self._weights:
            return self.partner.T @ (self._weights[name] @ (self.partner @ new))
        kinds, added = np.minimum(self._kinds, 2), max(r - old, 0)
        both = np.hstack([new[:, :added], new[:, added::2] + new[:, added + 1 :: 2]])  # one product serves two columns
        images = self.V.T @ self._tracked[name](self.V @ both)
        return np.repeat(images, [1] * added + [2] * (both.shape[1] - added), axis=1) * (kinds[:, None] == kinds[old:])

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Not collective. The modes of K̃, as positions and as velocities: a real pole for each, and its coordinates."""
        vectors, roots, _ = np.linalg.svd(self._root)
        positions, r, k = self._root.T @ vectors / roots, self._structure.added, len(roots)
        modes = np.zeros((self.size, 2 * k))
        modes[r::2, :k], modes[r + 1 :: 2, k:] = positions, vectors
        damping = np.sum(vectors * (self._damping @ vectors), axis=0)
        return np.tile(np.maximum(roots, damping), 2), modes

    def slowest_outside(self) -> float:
        """About the rate of decay of the lowest mode that the basis lacks, by inverse iteration."""
        M, x = self._structure.M, random_block(self._structure.layout, 1, seed=19)
        for _ in range(INVERSE_ITERATIONS):
            x = self.shapes.outside(self._energy.displacement(M @ self.shapes.outside(x * (1 / (x.norm() or 1.0)))))
        mass, damping, stiffness = ((x.T @ (matrix @ x)).item() for matrix in (M, self._structure.D, self._structure.K))
        return float(-np.roots([mass, damping, stiffness]).real.max()) if mass > 0 else np.inf

    @property
    def dual(self) -> Block:
        """Z with Zᵀ V = I. It is Eᵀ times the `partner`."""
        structure, (positions, _, _), mixture = self._structure.T, self.partner.tall, self.partner.mixture
        if self._inertia is None or width(self._inertia) != len(mixture):
            self._inertia = structure.M @ columns(self.shapes.V, slice(len(mixture)))
        return Lifted(structure, Pieces(positions, self._inertia, np.eye(structure.added)), mixture, are_rows=True)

    def coordinates(self, block: Block) -> np.ndarray:
        """A part along rigid motions that is within their own error is set to zero: it would rule a steady state."""
        y, soft = self.partner.T @ self._pencil.times_mass(block), self._soft
        if not (self.rigid and width(block)):
            return y
        doubt = CLEARLY * soft.noise / (np.sqrt(soft.lowest) * min(np.sqrt(soft.lowest), self._energy.shift)) + ROUNDING
        lengths, start = np.maximum(np.linalg.norm(y, axis=0), TINY), self._structure.added
        for rows in (slice(start + kind, start + 2 * self.rigid, 2) for kind in (0, 1)):
            left, sizes, right = self._team.on_root(np.linalg.svd, y[rows] / lengths, False)
            y[rows] = (left * (sizes * (sizes > doubt))) @ right * lengths
        return y

    def _cleaned(self, weight: np.ndarray) -> np.ndarray:
        """Set a projected weight to zero on the rigid motions that it sees only through rounding, as K does."""
        positions = np.flatnonzero(self._kinds == 0)
        rigid, doubt = positions[: self.rigid], CLEARLY * self._soft.noise / self._energy.shift**2
        values, vectors = np.linalg.eigh(weight[np.ix_(rigid, rigid)])
        unseen = (
            np.eye(self.size)[:, rigid]
            @ vectors[:, np.abs(values) <= doubt * np.abs(weight[positions, positions]).max()]
        )
        keep = np.eye(self.size) - unseen @ unseen.T
        return keep @ weight @ keep

    def tested_rows(self, rows: Block) -> np.ndarray:
        return self.partner.T @ rows

    def inner(self, block: Block) -> np.ndarray:
        return self.V.T @ block

    def outside(self, block: Block) -> Block:
        return block - self.V @ self.coordinates(block)

    def recomputed(self) -> StructureBasis:
        """The same basis, with H computed again with other rounding errors. It must not grow."""
        other, W = copy.copy(self), self.shapes.V * TWIST
        K, D = (W.T @ (matrix @ W) / TWIST**2 for matrix in (self._K, self._D))
        skew = W.T @ (self._structure.M @ W) / TWIST**2 - np.eye(len(K))
        K, D = (matrix - symmetric_part(skew @ matrix) for matrix in (K, D))
        r, (_, mixture, H) = self._structure.added, self._team.on_root(self._small, K, D)
        T = np.eye(self.size)  # from the other positions to ours
        T[r::2, r::2] = self._root.T @ mixture
        T = np.linalg.inv(T).T if self._structure.is_dual else T
        other.H = T @ H @ np.linalg.inv(T)
        return other
