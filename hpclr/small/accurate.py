"""Matrix products with some six more digits than double precision, at the speed of three ordinary ones.

Each factor is split into its leading bits and the rest, so that BLAS multiplies the leading parts without rounding
(Ozaki, Ogita, Oishi and Rump, Numerical Algorithms 59, 2012).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Twofold(NamedTuple):
    """The unevaluated sum `high` + `low`."""

    high: np.ndarray
    low: np.ndarray

    def times(self, right: np.ndarray) -> Twofold:
        high, low = product(self.high, right)
        return Twofold(high, low + self.low @ right)


def product(left: np.ndarray, right: np.ndarray, splits: int = 1) -> Twofold:
    """`left @ right` in extra precision. Each further split gives six more digits."""
    bits = (52 - int(np.ceil(np.log2(max(len(right), 2))))) // 2  # then every partial sum is exact
    left_head, right_head = _leading_bits(left, bits, axis=1), _leading_bits(right, bits, axis=0)
    rest = (left_head, right - right_head), (left - left_head, right)
    if splits == 1:
        return total(left_head @ right_head, np.add(*(first @ second for first, second in rest)))
    return total(
        left_head @ right_head, *(part for first, second in rest for part in product(first, second, splits - 1))
    )


def total(*terms: np.ndarray) -> Twofold:
    """The sum, with the rounding error of each addition kept (Knuth's two-sum)."""
    high, low = terms[0], np.zeros_like(terms[0])
    for term in terms[1:]:
        rounded = high + term
        taken = rounded - high
        low += (high - (rounded - taken)) + (term - taken)
        high = rounded
    return Twofold(high, low)


def _leading_bits(matrix: np.ndarray, bits: int, axis: int) -> np.ndarray:
    _, exponents = np.frexp(np.abs(matrix).max(axis=axis, keepdims=True, initial=0))
    grid = np.ldexp(1.0, np.maximum(exponents - bits, -1000))
    return np.rint(matrix / grid) * grid
