"""The pair (A, E): products with E⁻¹ A, and estimates of and bounds on its eigenvalues."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block, random_block, width
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.linalg.operators import Matrix
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.linalg.structure import Structure
from hpclr.parallel import profile
from hpclr.small.matrices import EPS
from hpclr.solves.accuracy import NEGLIGIBLE
from hpclr.solves.descriptor.mass import SingularMass
from hpclr.solves.mass import Mass

RECENT = 2  # Arnoldi vectors to which a symmetric matrix couples the next one
ON_THE_AXIS = 1e-10  # of the radius: Gershgorin's bound is used if it reaches no further right than this

# Steps of Arnoldi's process, and the factor on its Ritz values, which lie inside the spectrum.
SYMMETRIC_STEPS, STEPS, STEPS_IF_SMALL, SMALL = 20, 30, 60, 10_000  # for the box; below that order steps cost little
BEYOND_RITZ = 1.05
ROUGH_STEPS, BEYOND_ROUGH = 6, 1.1  # for the radius alone
SKEW_STEPS, BEYOND_SKEW = 8, 2.0  # for the imaginary parts, which must not come out too low
LUMPING = 2.0  # about the factor by which a mass matrix's diagonal understates the radius


class Box(NamedTuple):
    """A rectangle of the complex plane, symmetric about the real axis."""

    left: float
    right: float
    height: float  # the largest imaginary part

    @property
    def radius(self) -> float:
        return float(np.hypot(max(abs(self.left), abs(self.right)), self.height))

    @property
    def right_beyond_rounding(self) -> float:
        """`right`, less the error of the row sums that gave it."""
        return self.right - 8 * EPS * self.radius


class Arnoldi:
    """Collective, as are all methods. At `most` so many steps of Arnoldi's process, with a block as one long vector.

    It is `exhausted` once the Krylov space is invariant. Classical Gram–Schmidt is repeated by the criterion of Daniel,
    Gragg, Kaufman and Stewart, Mathematics of Computation 30 (1976).
    """

    def __init__(self, action: Callable[[Block], Block], start: Block, most: int) -> None:
        self._action, self._start, self._team = action, start, start.layout.team
        self.norm = start.norm()
        self._vectors = np.empty((most + 1, start.local.size))
        self._vectors[0] = start.local.ravel() / self.norm
        self._hessenberg = np.zeros((most + 1, most))
        self.steps, self.exhausted = 0, False

    @property
    def H(self) -> np.ndarray:
        """The square Hessenberg matrix: `action` projected on the vectors so far."""
        return self._hessenberg[: self.steps, : self.steps]

    def step(self) -> None:
        known, column = self._vectors[: self.steps + 1], self._hessenberg[:, self.steps]
        vector = self._action(self._block(known[-1])).local.ravel()
        # Most of the vector lies along the last few. Without that part, one pass over all is usually enough.
        for first in (max(len(known) - RECENT, 0), 0, 0):
            with profile.BLAS:
                overlaps = self._team.sum(known[first:] @ vector)
                vector = vector - overlaps @ known[first:]
            column[first : len(known)] += overlaps
            if first == 0:
                rest, removed = self._team.sum([vector @ vector, overlaps @ overlaps / self._team.size])
                if removed <= rest:
                    break
        self.steps += 1
        column[self.steps] = np.sqrt(rest)
        self.exhausted = not column[self.steps] > NEGLIGIBLE * np.abs(column).max()
        if not self.exhausted:
            self._vectors[self.steps] = vector / column[self.steps]

    def least_squares(self) -> tuple[np.ndarray, float]:
        """Not collective. The coefficients of GMRES's solution for the start, and its relative residual."""
        H, start = self._hessenberg[: self.steps + 1, : self.steps], np.eye(self.steps + 1)[0]
        y = np.linalg.lstsq(H, start, rcond=None)[0]
        return y, float(np.linalg.norm(H @ y - start))

    def combine(self, coefficients: np.ndarray) -> Block:
        """That combination of the vectors, times the norm of the start."""
        return self._block((self.norm * coefficients) @ self._vectors[: len(coefficients)])

    def _block(self, vector: np.ndarray) -> Block:
        return self._start.with_local(vector.reshape(self._start.local.shape))


def ritz_values(action: Callable[[Block], Block], start: Block, steps: int, name: str) -> np.ndarray:
    """Collective. Estimates of the outermost eigenvalues of `action`, which errors call `name`."""
    arnoldi = Arnoldi(action, start, steps)
    while arnoldi.steps < min(steps, start.shape[0]) and not arnoldi.exhausted:
        arnoldi.step()
    if not np.isfinite(arnoldi.H).all():
        raise InputError(f"a product with {name} gives NaN or infinite values")
    return start.layout.team.on_root(np.linalg.eigvals, arnoldi.H)


class Pencil:
    """All methods are collective. `pencil @ W` is E⁻¹ A W. If E is `singular`, E⁻ stands for its inverse."""

    def __init__(self, A: Matrix, mass: Mass | None) -> None:
        self.A, self.mass, self.layout = A, mass, A.layout
        self.singular = mass if isinstance(mass, SingularMass) else None
        # Weak, so that a pencil and its factors of E are freed as soon as they are dropped.
        self._transposed_from: Callable[[], Pencil | None] = lambda: None

    @property
    def T(self) -> Pencil:
        """The pencil (Aᵀ, Eᵀ), which is this one if both are symmetric. Its own `T` is this one."""
        return self._transposed_from() or self._distinct_transpose or self

    @functools.cached_property
    def _distinct_transpose(self) -> Pencil | None:
        is_symmetric = self.A.symmetric and (self.mass is None or self.mass.E.symmetric)
        if is_symmetric and (self.singular is None or self.singular.A.symmetric):  # E⁻ depends on that A too
            return None
        other = Pencil(self.A.T, self.mass and self.mass.T)
        other._transposed_from = weakref.ref(self)
        return other

    def __matmul__(self, block: Block) -> Block:
        if self.explicit is not None:
            return self.explicit @ block
        product = self.A @ block
        return self.mass.solve(product) if self.mass and width(block) else product

    def transposed_times(self, block: Block) -> Block:
        """(E⁻¹ A)ᵀ block."""
        return self.A.T @ (self.mass.T.solve(block) if self.mass else block)

    def times_mass(self, block: Block) -> Block:
        return self.mass.E @ block if self.mass else block

    @property
    def dimension(self) -> int:
        """The dimension of the space in which the states move: the number of finite eigenvalues."""
        return self.singular.dimension if self.singular else self.layout.size

    def admissible(self, block: Block) -> Block:
        """`block`, projected on the states that keep the constraints of a singular E."""
        return self.singular.project(block) if self.singular and width(block) else block

    def dynamic_part(self, block: Block) -> Block:
        """`block` with zeros for the unknowns that E does not see. Those follow from the others, in any units."""
        return block * self.singular.is_dynamic[:, None] if self.singular else block

    @functools.cached_property
    def structure(self) -> Structure | None:
        """The second-order system in this pencil, if there is one."""
        if other := self._transposed_from():
            return other.structure and other.structure.T
        A, ratio = (self.A.assembled, self.A.ratio) if isinstance(self.A, ModalDamping) else (self.A, 0.0)
        if not isinstance(A, SparseMatrix) or (self.mass and not self.mass.definite):
            return None
        found = Structure.of(A, self.mass.E if self.mass else None)
        return found and found.with_damping_ratio(ratio)

    @functools.cached_property
    def symmetric_core(self) -> tuple[SparseMatrix, SparseMatrix, np.ndarray] | None:
        """A as a symmetric matrix plus the couplings of states that only drive or only read it, and those states."""
        A, mass = self.A, self.mass
        if not isinstance(A, SparseMatrix) or A.symmetric or (mass and not mass.definite):
            return None
        is_outside = (_neighbours(A) == 0) | (_neighbours(A.T) == 0)
        is_outside &= _neighbours(mass.E) == 0 if mass else True
        if not self.layout.team.any(is_outside.any()):
            return None
        rows = (
            A.scaled(1.0 * ~is_outside, 1.0 * ~is_outside).rows
            + diagonal_matrix(A.layout, A.diagonal() * is_outside).rows
        )
        core = SparseMatrix(A.layout, rows, A.smooth)
        return (core, SparseMatrix(A.layout, A.rows - rows), is_outside[:, None]) if core.symmetric else None

    @functools.cached_property
    def explicit(self) -> SparseMatrix | None:
        """E⁻¹ A, if it is as sparse as A."""
        if not isinstance(self.A, SparseMatrix) or self.singular or (self.mass and not self.mass.E.is_diagonal):
            return None
        return self.A.scaled_rows(1 / self.mass.E.diagonal()) if self.mass else self.A

    @property
    def self_adjoint(self) -> bool:
        """True if E⁻¹ A is self-adjoint in the inner product of E. Its eigenvalues are then real."""
        return self.A.symmetric and (self.mass is None or self.mass.is_inner_product)

    @functools.cached_property
    def box(self) -> Box:
        """Where the eigenvalues lie: Gershgorin's bound if it shows A to be dissipative, else an estimate."""
        if self.explicit is not None and self.gershgorin.right <= ON_THE_AXIS * self.gershgorin.radius:
            return self.gershgorin
        steps = SYMMETRIC_STEPS if self.self_adjoint else STEPS_IF_SMALL if self.layout.size < SMALL else STEPS
        start = self.dynamic_part(self.admissible(random_block(self.layout, 1, seed=5)))
        values = ritz_values(lambda W: self.dynamic_part(self @ W), start, min(steps, self.dimension), "A")
        values = BEYOND_RITZ * values
        height = 0.0 if self.self_adjoint else float(np.abs(values.imag).max())
        return Box(min(float(values.real.min()), 0.0), max(float(values.real.max()), 0.0), height)

    @functools.cached_property
    def radius(self) -> float:
        """The size of the largest eigenvalue, roughly, without factorising a mass matrix."""
        if self.structure:
            return self.structure.radius
        if self.singular or not isinstance(self.A, SparseMatrix) or not (self.self_adjoint or self.avoids_solves):
            return self.box.radius
        steps = ROUGH_STEPS if self.self_adjoint else SYMMETRIC_STEPS
        values = ritz_values(self.lumped, random_block(self.layout, 1, seed=5), steps, "A")
        return float(np.abs(values).max()) * (BEYOND_ROUGH if self.explicit else LUMPING)

    @functools.cached_property
    def avoids_solves(self) -> bool:
        """Whether solves with E cost so much that its diagonal should stand in, where an estimate will do."""
        return self.mass is not None and not self.singular and self.mass.is_costly

    def lumped(self, block: Block, transposed: bool = False) -> Block:
        """The product with E⁻¹ A, or with its transpose, if E were its diagonal."""
        inverse = 1 / self.mass.diagonal if self.mass else 1.0
        return self.A.T @ (block * inverse) if transposed else (self.A @ block) * inverse

    @property
    def height(self) -> float:
        """A bound on the eigenvalues' imaginary parts. That of `box` is only an estimate."""
        return 0.0 if self.self_adjoint else self.gershgorin.height if self.explicit else self.radius

    @functools.cached_property
    def skew_height(self) -> float:
        """A sharper `height` where E is definite, from A's skew part by Bendixson's theorem. It takes a few solves."""
        A, mass = self.A, self.mass
        if self.explicit or self.self_adjoint or self.singular or not (isinstance(A, SparseMatrix) and mass):
            return self.height
        if not mass.is_inner_product:
            return self.height
        roots, skew = np.sqrt(mass.diagonal), A.with_transpose(1 / 2, -1 / 2)
        start = random_block(self.layout, 1, seed=5)
        values = ritz_values(lambda W: mass.solve_once(skew @ (W * (1 / roots))) * roots, start, SKEW_STEPS, "A")
        return min(BEYOND_SKEW * float(np.abs(values).max()), self.height)

    @functools.cached_property
    def gershgorin(self) -> Box:
        """A proven box around the eigenvalues. E⁻¹ A must be `explicit`."""
        assert self.explicit is not None
        return _field_of_values(self.explicit)

    @functools.cached_property
    def growth_rate(self) -> float:
        """A proven α with ‖exp(t E⁻¹ A)‖ ≤ exp(α t), in the 1-, 2- or ∞-norm or in E's; inf if none is known."""
        rate = np.inf if self.explicit is None else self.gershgorin.right_beyond_rounding
        if rate > 0 and self.explicit is not None:
            rate = min(rate, *(_discs(M).right_beyond_rounding for M in (self.explicit, self.explicit.T)))
        if rate > 0 and isinstance(self.A, SparseMatrix) and self.mass and self.mass.is_inner_product:
            forms = [self.A]
            if self.singular:  # the constraints vanish on the states, so their sign is ours to choose
                forms.append(self.A.scaled_rows(np.where(self.singular.is_dynamic, 1.0, -1.0)))
            return 0.0 if any(_field_of_values(A).right_beyond_rounding <= 0 for A in forms) else rate
        return rate


def _neighbours(A: SparseMatrix) -> np.ndarray:
    return np.diff((A.rows != 0).indptr) - (A.diagonal() != 0)


def _field_of_values(A: SparseMatrix) -> Box:
    """Collective. A box around A's field of values, by Gershgorin's theorem for the symmetric and the skew part."""
    if A.symmetric:
        return _discs(A)
    height = A.layout.team.max(A.with_transpose(1 / 2, -1 / 2).row_sums().max(initial=0))
    return _discs(A.with_transpose(1 / 2, 1 / 2))._replace(height=height)


def _discs(A: SparseMatrix) -> Box:
    """Collective. The part of the real axis that Gershgorin's discs cover."""
    centres = A.diagonal()
    radii = A.row_sums() - np.abs(centres)
    left, right = A.layout.team.max([part.max(initial=-np.inf) for part in (radii - centres, centres + radii)])
    return Box(-float(left), float(right), 0.0)
