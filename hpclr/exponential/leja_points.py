"""Leja points of [−2, 2] and of i [−2, 2], and divided differences of the exponential on them."""

from __future__ import annotations

import functools

import numpy as np

from hpclr.small.matrices import flushed

MOST_POINTS = 801  # odd, for 0 and the conjugate pairs; the table of differences costs its cube
CANDIDATES = 20_001  # many more than points, so that the grid hardly moves them
BANDS, TAYLOR_DEGREE = 24, 36  # after scaling, further bands and terms are below rounding
VECTOR_SQUARINGS = 5  # the last squarings are cheaper as 2⁵ products with the one column that is wanted


@functools.cache
def _all_points(imaginary: bool) -> np.ndarray:
    candidates = 2 * np.cos(np.linspace(0, np.pi, CANDIDATES))  # dense at the ends, as Leja points are
    points = [0.0] if imaginary else [2.0]
    # The tilt breaks the tie between x and −x in the same way on every CPU.
    distance = np.abs(candidates - points[0]) * (1 + 1e-9 * candidates)
    while len(points) < MOST_POINTS:
        best = candidates[np.argmax(distance)]
        for point in (best, -best) if imaginary else (best,):
            points.append(point)
            distance *= np.abs(candidates - point)
    return np.array(points)


def leja_points(count: int, imaginary: bool) -> np.ndarray:
    """The points, or their imaginary parts: first 0, then conjugate pairs."""
    return _all_points(imaginary)[:count]


@functools.lru_cache(maxsize=256)
def divided_differences(rho: float, count: int, imaginary: bool) -> np.ndarray:
    """Newton coefficients of exp(ρ (z − 2)) on real points, or the real parts of those of exp(ρ z) on imaginary ones.

    The textbook recurrence is accurate only relative to the first coefficient. Here they are the first column of
    the function of a bidiagonal matrix (Opitz's formula), by Taylor's series and squaring, which keeps small ones too.
    """
    points = leja_points(count, imaginary)
    squarings = int(np.ceil(np.log2(max(4 * rho, count / 2))))
    scale = rho / 2**squarings
    diagonal = scale * (1j * points if imaginary else points + 2)  # shifted so that no real term is negative
    bands = np.zeros((min(count, BANDS), count), dtype=diagonal.dtype)  # bands[k, j] is the entry (j + k, j)
    diagonals = np.lib.stride_tricks.sliding_window_view(np.pad(diagonal, (0, len(bands) - 1)), count)
    for order in range(TAYLOR_DEGREE, 0, -1):
        bands[1:] = (diagonals[1:] * bands[1:] + scale * bands[:-1]) / order
        bands[0] = 1 + diagonal * bands[0] / order
    F = np.zeros((count, count), dtype=bands.dtype)
    for offset, band in enumerate(bands):
        np.fill_diagonal(F[offset:], band[: count - offset] * (1 if imaginary else np.exp(-4 * scale)))
    for _ in range(squarings - VECTOR_SQUARINGS):
        F = flushed(F)
        F = F @ F
    column = F[:, 0]
    for _ in range(2 ** min(squarings, VECTOR_SQUARINGS) - 1):
        column = F @ column
    return np.ascontiguousarray(column.real)
