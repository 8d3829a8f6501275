"""Choose the units of a distributed problem. Most large ones need none, and are not gathered to learn that."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_matrix

from hpclr.linalg.block import Block, LinearMap, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.maps import Congruence, Difference, SparseSquare
from hpclr.linalg.operators import Matrix
from hpclr.linalg.sparse import SparseMatrix, diagonal_matrix
from hpclr.linalg.structure import Structure
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import memory_per_rank
from hpclr.units.sizes import EVEN, Data, balance
from hpclr.units.units import Units

ALWAYS_GATHERED = 1e5  # entries of A and E, which take milliseconds
BYTES_PER_ENTRY = 150  # on rank 0, while the units are found


class Terms(NamedTuple):
    """Functions of time for Q, P and N, and X₀. Where G has other terms they say too little, and are left out."""

    sources: Sequence[Callable[[float], LinearMap]] = ()
    sinks: Sequence[Callable[[float], LinearMap]] = ()
    noise: Sequence[Callable[[float], Matrix]] = ()
    X0: LinearMap | None = None


def find_units(
    A: Callable[[float], Matrix], E: Matrix | None, terms: Terms, times: Sequence[float], horizon: float
) -> Units:
    """Collective. The coefficients are looked at for each of the `times`, of which the first is a typical one."""
    given = list(dict.fromkeys(map(A, times)))
    layout, team, samples = given[0].layout, given[0].layout.team, [M for M in given if isinstance(M, SparseMatrix)]
    if len(samples) < len(given) or isinstance(E, Matrix) != isinstance(E, SparseMatrix) or layout.size == 1:
        return Units.plain(layout)
    mass = E if isinstance(E, SparseMatrix) else diagonal_matrix(layout, 1.0)
    entries = samples[0].entries + mass.entries
    is_too_large = BYTES_PER_ENTRY * entries > memory_per_rank(team)
    if entries > ALWAYS_GATHERED and (is_too_large or _is_structure(samples[0], mass) or _is_even(samples[0], mass)):
        return Units.plain(layout)

    def largest(matrices: Sequence[SparseMatrix]) -> csr_matrix:
        nothing = csr_matrix((layout.local_size, layout.size))
        return functools.reduce(csr_matrix.maximum, (abs(M.rows) for M in matrices), nothing)

    def sizes(matrices: Sequence[LinearMap]) -> np.ndarray:
        return np.sqrt(sum((_diagonal(M, layout) for M in dict.fromkeys(matrices)), np.zeros(layout.local_size)))

    sources, sinks, noise = ([f(t) for f in functions for t in times] for functions in terms[:3])
    own = [samples[0].rows, mass.rows, largest(samples), largest([N for N in noise if isinstance(N, SparseMatrix)])]
    own += [sizes(sources), sizes([] if terms.X0 is None else [terms.X0]), sizes(sinks)]
    gathered = team.collect(own)

    def on_root() -> np.ndarray:
        parts = list(zip(*gathered, strict=True))
        matrices = [scipy.sparse.vstack(part, "csr") for part in parts[:4]]
        for matrix in matrices:
            matrix.eliminate_zeros()
        with np.errstate(all="ignore"):
            return balance(Data._make([*matrices, *map(np.concatenate, parts[4:]), horizon]))

    factors = team.on_root(on_root)[layout.start : layout.stop]
    return Units.of(Block(layout, factors if E else factors[:, [1, 1]] ** [-1, 1]))


def _is_structure(A: SparseMatrix, E: SparseMatrix) -> bool:
    """Collective. True if the pencil is a structure with symmetric matrices, whose energy replaces units."""
    is_regular = E.symmetric and not A.layout.team.any((E.diagonal() <= 0).any())
    return bool(is_regular and (structure := Structure.of(A, E)) and structure.K.symmetric)


def _is_even(A: SparseMatrix, E: SparseMatrix) -> bool:
    """Collective. Whether each row is driven about as strongly as it decays, and is scaled like its neighbours."""
    layout, masses = A.layout, np.abs(E.diagonal())
    decay, sums = np.abs(A.diagonal()), A.row_sums()
    neighbours = (SparseMatrix(layout, A.rows != 0) @ Block(layout, masses[:, None])).local[:, 0]
    is_driven = (sums == decay) | ((sums < EVEN * decay) & (EVEN * (sums - decay) > decay))
    is_fine = (masses == 0) | (is_driven & (neighbours <= EVEN**2 * masses * np.diff(A.rows.indptr)))
    is_coupled, is_uneven = layout.team.max([(sums > decay).any(), not is_fine.all()])
    return bool(is_coupled and not is_uneven and (E.symmetric or not layout.team.any(E.row_sums() > EVEN * masses)))


def _diagonal(M: LinearMap, layout: Layout) -> np.ndarray:
    """Collective. This rank's part of the diagonal of a symmetric matrix, with moduli in place of sums that cancel."""
    if isinstance(M, LowRank):
        return np.einsum("ij,ij->i", np.abs(M.U.local) @ np.abs(M.S), np.abs(M.U.local))
    if isinstance(M, SparseMatrix):
        return np.abs(M.diagonal())
    if isinstance(M, SparseSquare):
        return M.rows.power(2) @ np.abs(M.W.diagonal())
    if isinstance(M, Difference):
        return sum((_diagonal(part, layout) for part in M.factors), np.zeros(layout.local_size))
    if isinstance(M, Congruence) and isinstance(F := M.factors[0], SparseMatrix):
        return (SparseMatrix(layout, F.rows.power(2)) @ Block(layout, _diagonal(M.factors[1], layout)[:, None])).local[
            :, 0
        ]
    return np.abs((M @ random_block(layout, 4, seed=41)).local).mean(axis=1)
