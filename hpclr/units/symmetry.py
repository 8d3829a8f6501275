"""Find the row factors that make matrices symmetric again, after their equations were rescaled by powers of two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_matrix, diags, tril, triu

from hpclr.accuracy import ROUNDING

BY_CHANCE = 4.0  # standard deviations of a correlation
LEAST_STATES = 64  # among fewer, a drift cannot be told from units


class Symmetry(NamedTuple):
    """With their rows times 2^`exponents`, the matrices are symmetric among the states that share a label."""

    exponents: np.ndarray
    labels: np.ndarray


def components(size: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """A label for each state, which is the same for those that the edges (i, j) connect."""
    return csgraph.connected_components(csr_matrix((np.ones(len(i), dtype=bool), (i, j)), (size, size)), False)[1]


def largest_by(labels: np.ndarray, values: np.ndarray, count: int, initial: float = 0.0) -> np.ndarray:
    """The largest of the values with each label."""
    order, largest = np.argsort(labels, kind="stable"), np.full(count, initial)
    if len(labels):
        present, starts = np.unique(labels[order], return_index=True)
        largest[present] = np.maximum.reduceat(values[order], starts)
    return largest


def symmetry_of(A: csr_matrix, E: csr_matrix) -> Symmetry:
    """As much of E and A as can be symmetric, or failing that, of E alone. The signs of the entries do not count."""
    size, of_mass = A.shape[0], _mirrored([E])
    found = _integrated(size, np.hstack([of_mass, _mirrored([A, _stiffness(A, E), _stiffness(A.T.tocsr(), E).T])]))
    if (is_alone := np.bincount(found.labels)[found.labels] == 1).any():
        rest = _integrated(size, of_mass[:, is_alone[of_mass[0].astype(int)]])
        labels = np.where(is_alone, rest.labels + found.labels.max() + 1, found.labels)
        return Symmetry(found.exponents + rest.exponents, np.unique(labels, return_inverse=True)[1])
    return found


def _stiffness(A: csr_matrix, E: csr_matrix) -> csr_matrix:
    """The K of a second-order system, in the rows and columns of its velocities. Rows that say q' = v give it."""
    is_position = (np.diff(A.indptr) == 1) & (A.diagonal() == 0) & (E.diagonal() != 0)
    return A @ (diags(is_position / np.where(is_position, E.diagonal(), 1)) @ A)


def _mirrored(matrices: Sequence[csr_matrix]) -> np.ndarray:
    """Rows i, j and k for all pairs with |mᵢⱼ| = 2ᵏ |mⱼᵢ|."""
    parts = []
    for matrix in matrices:
        upper, lower = triu(matrix, 1, "csr"), tril(matrix, -1).T.tocsr()
        lower.eliminate_zeros()
        ratios = upper.multiply(lower.power(-1)).tocoo()
        k = np.log2(np.abs(ratios.data))
        parts.append(np.array([ratios.row, ratios.col, np.round(k)])[:, np.abs(k - np.round(k)) < ROUNDING])
    return np.hstack(parts)


def _integrated(size: int, pairs: np.ndarray) -> Symmetry:
    """Add up the k along a spanning forest. A component is left out if its pairs disagree, or if the sum drifts.

    Convection can give every pair the same k. Unlike a change of units, the sum then correlates with the depth.
    """
    i, j, k = pairs.astype(int)
    labels, exponents = components(size, i, j), np.zeros(size, dtype=int)
    if not k.any():
        return Symmetry(exponents, labels)
    roots = np.unique(labels, return_index=True)[1]
    # One further node joins the components. Each edge is stored by its number, as k itself may be zero.
    start, end, steps = np.r_[i, j, np.full(len(roots), size)], np.r_[j, i, roots], np.r_[k, -k, 0 * roots]
    once = np.unique(start * (size + 1) + end, return_index=True)[1]
    graph = csr_matrix((once + 1, (start[once], end[once])), (size + 1, size + 1))
    parents = np.append(csgraph.breadth_first_order(graph, size)[1][:size], size)
    sums = np.pad(
        [steps[np.asarray(graph[parents[:size], np.arange(size)]).ravel() - 1], np.ones(size)], [(0, 0), (0, 1)]
    )
    while (parents != size).any():
        sums, parents = sums + sums[:, parents], parents[parents]
    exponents, depths = sums[:, :size]
    members, count = np.bincount(labels), len(roots)
    x, y = (values - (np.bincount(labels, values) / members)[labels] for values in (depths, exponents))
    xy, xx, yy = (np.bincount(labels, product) for product in (x * y, x * x, y * y))
    may_drift = (members * xy**2 > BY_CHANCE**2 * xx * yy) | ((members < LEAST_STATES) & (yy > 0))
    is_void = may_drift | (np.bincount(labels[i], exponents[j] - exponents[i] != k, count) > 0)
    kept = np.where(is_void[labels], count + np.arange(size), labels)
    return Symmetry(np.where(is_void[labels], 0, exponents), np.unique(kept, return_inverse=True)[1])
