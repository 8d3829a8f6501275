"""Estimate the size that each state will have, √Xᵢᵢ, from the moduli of all data. It runs on one rank.

1. States form groups whose relative units are settled: a mesh that is evenly scaled as it stands, or states among
   which the matrices are symmetric. For the latter, the diagonal of E gives the units.
2. The sources drive the groups, and the groups each other. With H for the moduli of the couplings, the sizes s solve

       (decay + σ − H) s = sources,

   where σ is the least rate at which this is an M-matrix and the feedback loop has a gain below 1.
3. Where it takes a large σ to make an M-matrix, the moduli miss what the signs cancel, and s decays too fast. The
   responses (σ E − A)⁻¹ sources for a few lower σ then join the sources. That is too rough to improve on meshes
   which hold most of the states, so those keep their units.

Rescaling the problem by powers of two rescales the result in the same way, unless it leaves a mesh evenly scaled.
"""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_matrix, diags
from scipy.sparse.linalg import splu

from hpclr.small.matrices import EPS
from hpclr.units.symmetry import components, largest_by, symmetry_of

EVEN = 16.0  # units that differ by less than this factor count as the same
MESH = 32  # so many states are not evenly scaled by chance
MOST_PARTS = 160  # independent ones; more are modes, whose sources fall off by nature and not by their units
POLES = 5
WIDEST = 200  # powers of two, so that no square overflows


class Data(NamedTuple):
    """Of E X' Eᵀ = A X Eᵀ + E X Aᵀ + Q − E X P X Eᵀ + N X Nᵀ. The vectors are roots of diagonals."""

    A: csr_matrix
    E: csr_matrix
    moduli: csr_matrix  # of A at all times
    noise: csr_matrix  # of N
    source: np.ndarray
    start: np.ndarray
    sink: np.ndarray
    horizon: float


def balance(data: Data) -> np.ndarray:
    """Factors for the rows and for the columns, side by side."""
    size, order = len(data.source), _pairing(data.E)
    data = data._replace(**{name: getattr(data, name)[order] for name in ("A", "E", "moduli", "noise", "source")})
    masses, (exponents, mirrors) = np.abs(data.E.diagonal()), symmetry_of(data.A, data.E)
    has_mass, weights = masses > 0, np.exp2(exponents)
    meshes = _meshes(data, masses) + 1
    is_mesh = meshes > 0
    firsts = np.unique(mirrors, return_index=True)[1]
    relative = np.where(has_mass, masses * weights, 1) / np.where(has_mass, masses * weights, 1)[firsts][mirrors]
    columns = np.where(is_mesh | ~has_mass, 1.0, _power_of_two(relative**-0.5))
    groups = np.where(is_mesh, meshes, size + 1 + np.where(has_mass, mirrors, size + np.arange(size)))
    columns = columns * _sizes(data, masses, columns, np.unique(groups, return_inverse=True)[1], is_mesh.mean() > 1 / 2)
    columns = np.ones(size) if _is_even(columns) and not exponents.any() else columns / columns.max()

    # Rows keep the symmetry, and those of a mesh keep their ratios, as its masses are the natural inner product.
    i, j = data.moduli.nonzero()
    in_mesh = is_mesh[i] & (meshes[i] == meshes[j]) & has_mass[i] & has_mass[j]
    is_rough = np.bincount(meshes[i], in_mesh & (masses[i] > EVEN**2 * masses[j]), size + 1) > 0
    is_kept = is_mesh & ~is_rough[meshes]
    leaders = np.r_[firsts[mirrors], largest_by(meshes, np.arange(size), size + 1).astype(int)[meshes][is_kept]]
    blocks = components(size, np.r_[np.arange(size), np.flatnonzero(is_kept)], leaders)
    rows, count = weights * columns, blocks.max() + 1
    of_E, of_A = (largest_by(blocks, rows * (abs(M) @ columns), count) for M in (data.E, data.moduli))
    rate = (of_A[of_E > 0] / of_E[of_E > 0]).max(initial=0) or 1.0
    lengths = np.where(of_E > 0, of_E, np.where(of_A > 0, of_A / rate, 1.0))
    rows = (rows * _power_of_two(1 / lengths)[blocks])[np.argsort(order)]
    is_plain = _is_even(rows) and not exponents.any() and columns.min() == 1
    return np.column_stack([columns if is_plain else rows, columns])


def _is_even(factors: np.ndarray) -> bool:
    return bool(factors.max() <= EVEN * factors.min())


def _power_of_two(values: np.ndarray) -> np.ndarray:
    """About the nearest one. The threshold is off centre, so that rounding errors do not decide for round data."""
    return np.exp2(np.floor(np.log2(values) + 0.47))


def _pairing(E: csr_matrix) -> np.ndarray:
    """For each unknown, the equation that has its derivative. Mostly that is the one of the same number."""
    order = np.arange(E.shape[0])
    if ((E.diagonal() == 0) & (np.diff(E.indptr) > 0)).any():
        found = csgraph.maximum_bipartite_matching(E, "row")
        found[found < 0] = np.setdiff1d(order, found)
        return found
    return order


def _per_mass(moduli: csr_matrix, masses: np.ndarray, horizon: float) -> tuple[csr_matrix, np.ndarray, np.ndarray]:
    """The couplings and each state's own rate of decay or oscillation, and the divisor of each row that gives them.

    An algebraic unknown follows its equation at once, which is taken as the fastest of the other rates.
    """
    diagonal, has_mass = moduli.diagonal(), masses > 0
    fastest = max((diagonal[has_mass] / masses[has_mass]).max(initial=0), 1 / horizon) or 1.0
    divisors = np.where(has_mass, masses, np.where(diagonal > 0, diagonal / fastest, np.inf))
    H = diags(1 / divisors) @ (moduli - diags(diagonal))
    return H, _own_rates(diagonal / divisors, H), divisors


def _own_rates(diagonal: np.ndarray, H: csr_matrix) -> np.ndarray:
    """Couplings both ways that outweigh the diagonal stand for an oscillation, whose frequency then counts too."""
    both_ways = np.asarray(H.multiply(H.T).sqrt().sum(axis=1)).ravel()
    return diagonal + both_ways * (both_ways > diagonal)


def _meshes(data: Data, masses: np.ndarray) -> np.ndarray:
    """A label that is shared by many states that are coupled and evenly scaled as they stand. The others get −1."""
    H, rates, divisors = _per_mass(data.moduli, masses, data.horizon)
    entries, size = H.tocoo(), len(rates)
    i, j, shares = entries.row, entries.col, entries.data / (rates + 1 / data.horizon + EPS * rates.max())[entries.row]
    # Of two states whose coupling is too large, the one with more such couplings is in other units than its mesh.
    loud = np.array([i[shares > EVEN], j[shares > EVEN]])
    counts = np.bincount(loud.ravel(), minlength=size)[loud]
    is_odd = np.bincount(loud[counts >= counts[::-1]], minlength=size) > 0
    ratios = H.multiply(H.T.tocsr().power(-1)).tocoo()
    is_alike = np.abs(np.log(ratios.data)) < np.log(EVEN)
    is_tied = (shares > 1 / EVEN) | np.isinf(divisors[j])
    i, j = np.r_[i[is_tied], ratios.row[is_alike]], np.r_[j[is_tied], ratios.col[is_alike]]
    labels = components(size, i[kept := ~(is_odd[i] | is_odd[j])], j[kept])
    # States that are alike by chance have more neighbours than a mesh has.
    is_outward = labels[entries.row] != labels[entries.col]
    pairs = np.unique(labels[entries.row[is_outward]].astype(np.int64) * size + entries.col[is_outward])
    is_mesh = np.bincount(labels) >= np.maximum(2 * np.bincount(pairs // size, minlength=labels.max() + 1), MESH)
    return np.where(is_mesh[labels], labels, -1)


def _sizes(data: Data, masses: np.ndarray, columns: np.ndarray, groups: np.ndarray, is_mostly_even: bool) -> np.ndarray:
    """For each state, the size of its group, as a power of two times its factor in `columns`."""
    if not groups.any():
        return np.ones(len(groups))
    H, rates, divisors = _per_mass(data.moduli, masses, data.horizon)
    members, is_known = np.bincount(groups), np.isfinite(divisors)
    spread = csr_matrix((columns, (np.arange(len(groups)), groups)))
    mean = diags(1 / members) @ csr_matrix((1 / columns, (groups, np.arange(len(groups)))))

    def between(M: csr_matrix) -> tuple[csr_matrix, np.ndarray]:
        whole = (mean @ M @ spread).tocsr()
        return whole - diags(whole.diagonal()), np.abs(whole.diagonal())

    def typical(vector: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(groups, vector**2) / members)

    per_mass, known = diags(1 / divisors), diags(1.0 * is_known)
    couplings, net = between(H @ known)[0], between(per_mass @ data.A @ known)[1]
    # Couplings within a group cancel most of its diagonal, as in diffusion.
    own = np.where(members == 1, np.bincount(groups, rates), _own_rates(net, couplings))
    source, start, sink = map(typical, (data.source / divisors / columns, data.start / columns, data.sink * columns))
    noise, inertia = between(per_mass @ data.noise)[0], between(per_mass @ abs(data.E))[0]
    is_growing = np.bincount(groups, data.A.diagonal() * data.E.diagonal() > 0) > 0

    def system(sigma: float) -> tuple[np.ndarray, csr_matrix]:
        decay = own + sigma
        return decay, diags(decay) - couplings - diags(decay**0.5) @ noise - sigma * inertia / EVEN

    def signed(highest: float) -> np.ndarray | None:
        return None if is_mostly_even else typical(_signed_response(data, highest) / columns)

    sizes = _response(system, signed, own, (source, start, sink), is_growing, data.horizon)
    parts = components(len(sizes), *(couplings + noise).nonzero())
    if np.count_nonzero(np.bincount(parts, source + start)) > MOST_PARTS:
        sizes = sizes / largest_by(parts[groups], sizes[groups] * columns, parts.max() + 1)[parts]
    sizes = sizes[groups]
    if not is_known.all() and is_known.any():
        sizes[~is_known] = _multipliers(data.moduli, np.where(is_known, sizes * columns, 0.0), sizes[is_known].max())
    return _power_of_two(np.clip(sizes / sizes.max(), 2.0**-WIDEST, 1))


def _response(
    system: Callable[[float], tuple[np.ndarray, csr_matrix]],
    signed: Callable[[float], np.ndarray | None],
    own: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray, np.ndarray],
    is_growing: np.ndarray,
    horizon: float,
) -> np.ndarray:
    """The s of the module's equation. A group that no source reaches is as large as it can be without mattering,
    but no larger than most, or its rounding errors would rule in the user's norm.
    """
    source, start, sink = weights

    def solver(sigma: float) -> Callable[..., np.ndarray] | None:
        try:  # without pivoting, each entry of an M-matrix's solution is accurate on its own scale
            factors = splu(system(sigma)[1].tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        return factors.solve if (factors.U.diagonal() > 0).all() else None

    def least_rate(lowest: float, is_enough: Callable[[Callable[..., np.ndarray]], bool]) -> float:
        def passes(exponent: int) -> bool:
            return bool((solve := solver(lowest * 2.0**exponent)) and is_enough(solve))

        return lowest * 2.0 ** (0 if passes(0) else bisect.bisect_left(range(2 * WIDEST), True, key=passes))

    lowest = float(_power_of_two(np.array(1 / horizon or EPS * own.max() or 2.0**-WIDEST)))
    slow = least_rate(lowest, lambda solve: True)
    sigma = 2 * least_rate(slow, lambda solve: sink @ solve(source) <= 1)
    if not ((solve := solver(sigma)) and (solve_slowly := solver(2 * slow))):
        return np.ones(len(own))
    if slow > lowest:
        if (responses := signed(sigma)) is None:
            return np.ones(len(own))
        start = start + responses
    decay = system(sigma)[0]
    seen = solve(sink * np.sqrt(decay), "T")
    # Feedback must hold a mode that grows, however little drives it.
    held = np.divide(own * (is_growing & (own * horizon > 1)), seen, 0 * own, where=seen > 0)
    sizes = solve(driving := source * np.sqrt(decay) + start * decay + held)
    # It holds down only what it sees, so the rest spreads as far as without it.
    free = solve_slowly(driving)
    sizes = sizes + free * (sink @ sizes / (sink @ free) if sink @ free else 1.0)
    is_reached = sizes > 0
    seen = seen + solve(np.divide(decay, sizes, 0 * own, where=is_reached), "T")
    idle = solve(decay * ~is_reached / np.where(seen > 0, seen, seen.max() or 1.0))
    usual = np.median(sizes[is_reached]) if is_reached.any() else np.inf
    sizes = sizes + idle * min(usual / (idle.max() or 1.0), 1.0)
    return sizes if np.isfinite(sizes).all() else np.ones(len(own))


def _signed_response(data: Data, highest: float) -> np.ndarray:
    """About the root of the diagonal of a Gramian, from a few steps of ADI with random signs in the sources."""
    signs, squares = np.random.default_rng(0).choice([-1.0, 1.0], (len(data.source), POLES)), 0 * data.source
    for sigma in np.geomspace(1 / data.horizon or highest * np.sqrt(EPS), highest, POLES):
        right_side = np.sqrt(sigma) * data.source[:, None] * signs + sigma * data.E @ (data.start[:, None] * signs)
        with contextlib.suppress(RuntimeError):  # the pencil is singular
            squares = squares + np.mean(splu((sigma * data.E - data.A).tocsc()).solve(right_side) ** 2, axis=1)
    return np.sqrt(squares)


def _multipliers(moduli: csr_matrix, sizes: np.ndarray, largest: float) -> np.ndarray:
    """For the states of size 0, such as a pressure: the size at which they weigh as much as the rest of a row."""
    rows = moduli @ sizes
    shares = (diags(np.divide(1, rows, 0 * rows, where=rows > 0)) @ moduli[:, sizes == 0]).max(axis=0).toarray()[0]
    return 1 / np.maximum(shares, 1 / largest)
