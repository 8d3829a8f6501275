"""Low-rank ADI for A X Eᵀ + E X Aᵀ + R Rᵀ − E X G Gᵀ X Eᵀ = 0, which with a G is RADI.

What X still lacks solves the same equation, with the closed loop Â = A − K Gᵀ for A, where K = E X G. So each step

    solves (σ E − Â) W = R for one or more poles, which in real form is    Â W = E W Λ − R hᵀ,
    solves Λᵀ Y + Y Λ = h hᵀ + Wᵀ G Gᵀ W,
    adds W Y⁻¹ Wᵀ to X, and takes E W Y⁻¹ h from R.

See Benner, Bujanović, Kürschner and Saak, Numerische Mathematik 138 (2018).

A random vector, the `probe`, goes through the same steps. They cannot shrink its part in a mode that does not decay
and that the source misses, so what is left of it is the best start for the search for such modes.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from hpclr.errors import ConvergenceError
from hpclr.linalg.block import Block, column_norms, columns, join, width, zeros
from hpclr.linalg.qr import Factorised, kept_count, require_finite
from hpclr.small.lyapunov import solve_triangular
from hpclr.small.matrices import frobenius, symmetric_part
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import PolynomialSolver, split_parts


class Iteration:
    """Collective, as are all methods. X = Z Zᵀ, with the columns of Z in `parts`."""

    def __init__(self, pencil: Pencil, solver: PolynomialSolver, R: Block, G: Block, probe: Block) -> None:
        self.pencil, self.solver, self.R, self.G, self.K = pencil, solver, R, G, 0 * G
        self.parts: list[Block] = [zeros(pencil.layout)]
        self._team, self.probe = pencil.layout.team, probe

    @property
    def width(self) -> int:
        return sum(map(width, self.parts))

    def responses(self, poles: Sequence[complex], block: Block) -> list[Block]:
        """(σ E − Â)⁻¹ block, by Woodbury's formula."""
        count, responses = width(block), []
        for both in self.solver.solve_complex(poles, [join([block, self.K])] * len(poles)):
            W = columns(both, slice(count))
            if width(self.G):
                seen = self.G.T @ split_parts(both)
                seen = seen[:, : width(both)] + 1j * seen[:, width(both) :] if seen.shape[1] > width(both) else seen
                W = W - columns(both, slice(count, None)) @ self._team.on_root(_loop_weights, seen, count)
            responses.append(W)
        return responses

    def step(self, poles: Sequence[complex]) -> Block:
        """Returns the new columns of Z."""
        responses = self.responses(poles, join([self.R, self.pencil.times_mass(self.probe)]))
        W, echo = (join([split_parts(columns(x, part)) for x in responses]) for part in (slice(-1), slice(-1, None)))
        used = tuple(self.solver.moved.get(pole, pole) for pole in poles)
        root, h, _ = self._team.on_root(_weights, used, 1, np.zeros((0, width(echo))))
        self.probe = self.probe - echo @ (root @ h)
        root, h, seen = self._team.on_root(_weights, used, width(self.R), self.G.T @ W)
        Z = W @ root
        changes = self.pencil.times_mass(Z @ np.hstack([h, seen]))
        self.R = self.R - columns(changes, slice(width(self.R)))
        self.K = self.K + columns(changes, slice(width(self.R), None))
        self.parts.append(Z)
        return Z

    def compress(self, tolerance: float) -> np.ndarray:
        """Make Z one part with orthogonal columns, and return their lengths. X changes by up to `tolerance`.

        Z is only multiplied from the right, so each row keeps its own relative accuracy, and the residual its floor.
        """
        Z = self._short_columns_first()

        def rotation(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            _, lengths, rows = scipy.linalg.svd(require_finite(R), full_matrices=False)
            count = kept_count(lengths**2, tolerance)
            return rows[:count].T, lengths[:count]

        W, lengths = self._team.on_root(rotation, Factorised(Z).R)
        self.parts = [Z @ W]
        return lengths

    def _short_columns_first(self) -> Block:
        """All parts as one block. A sum that ends on its largest terms has a quarter of the rounding error."""
        places = np.argsort(np.argsort(np.concatenate([column_norms(part) for part in self.parts]), kind="stable"))
        local = np.empty((self.pencil.layout.local_size, len(places)), order="F")
        while self.parts:
            part = self.parts.pop()
            places, own = np.split(places, [len(places) - width(part)])
            local[:, own] = part.local
        return self.R.with_local(local)


def _loop_weights(seen: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.lstsq(np.eye(len(seen)) + require_finite(seen)[:, count:], seen[:, :count], rcond=1e-30)[0]


@functools.lru_cache(maxsize=8)
def _real_form(poles: tuple[complex, ...], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Schur form and vectors of Λᵀ, and h."""
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in poles]
    triangle, Z = scipy.linalg.schur(np.kron(scipy.linalg.block_diag(*blocks).T, np.eye(count)))
    return triangle, Z, np.kron(np.vstack([np.eye(len(block), 1) for block in blocks]), np.eye(count))


def _weights(poles: tuple[complex, ...], count: int, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L with L Lᵀ = Y⁻¹, and Lᵀ times h and times Wᵀ G."""
    triangle, Z, h = _real_form(poles, count)
    factor = Z.T @ np.hstack([h, require_finite(seen).T])
    solve_triangular(triangle, triangle, Y := factor @ factor.T)
    try:
        root = np.linalg.inv(np.linalg.cholesky(symmetric_part(Z @ Y @ Z.T))).T
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            f"an ADI step is lost to rounding, because the feedback is too strong (norm {frobenius(seen):.1e}); "
            "use the method projection"
        ) from None
    return root, root.T @ h, root.T @ seen.T
