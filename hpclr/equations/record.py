"""Measurements and known inputs at discrete times, checked."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from hpclr.equations.control import small_weight
from hpclr.equations.functions import require_function
from hpclr.errors import InputError
from hpclr.linalg.block import is_number, real_array
from hpclr.small.linear.transitions import NODES, Piece, pieces
from hpclr.small.matrices import is_semidefinite


def checked_times(t: object, t0: object) -> np.ndarray:
    times = np.atleast_1d(np.squeeze(real_array(t, "t")))
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError("t must be a list of finite times")
    if not (is_number(t0) and np.isfinite(start := real_array(t0, "t0"))):
        raise InputError(f"t0 is {t0!r}, but must be a finite number")
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        k = back[0]
        raise InputError(f"the times are out of order: {times[k + 1]:g} in row {k + 2} comes after {times[k]:g}")
    if times[0] < start:
        raise InputError(f"the first time, {times[0]:g}, is before t0 = {start:g}")
    return times


class Record:
    """Not collective. For a system with so many `outputs` and `inputs`. `gaps[k]` is the time before row k."""

    def __init__(self, t: np.ndarray, t0: float, y: object, R: object, u: Any, outputs: int, inputs: int) -> None:
        self.t, self.t0, self.gaps, self._inputs = t, t0, np.diff(t, prepend=t0), inputs
        self.y = _table(
            np.ma.filled(y.astype(float), np.nan) if isinstance(y, np.ma.MaskedArray) else y,
            "y",
            len(t),
            outputs,
            "sensor",
        )
        if np.isinf(self.y).any():
            raise InputError("y holds infinite values; mark a missing one as NaN")
        self.R = small_weight(R, "R", outputs)
        if not is_semidefinite(self.R):
            raise InputError("R has a negative eigenvalue, but a covariance must be positive definite")
        try:
            np.linalg.cholesky(self.R)
        except np.linalg.LinAlgError:
            raise InputError("R is singular; give an exact sensor a very small variance instead") from None
        self._u, self.u = u, np.zeros((len(t), 0))  # at the times t
        if callable(u):
            require_function(u, "u", ("t",))
            self.u = np.array([self.input(time) for time in t])
        elif u is not None:
            given = real_array(u, "u")
            is_constant = given.ndim < 2 and given.size in (1, inputs)
            self.u = _table(
                np.broadcast_to(given, (len(t), inputs)) if is_constant else u, "u", len(t), inputs, "input"
            )
            if not np.isfinite(self.u).all():
                raise InputError("u holds NaN or infinite values")

    def input(self, t: float) -> np.ndarray:
        """A row of a table is held until the next, and the first also from t0 on."""
        if not callable(self._u):
            return self.u[max(int(np.searchsorted(self.t, t, "right")) - 1, 0)]
        value = real_array(self._u(float(t)), "u").ravel()
        if len(value) not in (1, self._inputs) or not np.isfinite(value).all():
            raise InputError(f"u({t:g}) must be a finite number, or a vector of {self._inputs}")
        return np.broadcast_to(value, self._inputs)

    def input_pieces(self, rtol: float) -> list[list[Piece]]:
        """For each gap."""
        spans = list(zip(self.t - self.gaps, self.t, strict=True))
        if not callable(self._u):
            held = [self.input((start + stop) / 2)[None] for start, stop in spans]
            return [[Piece(gap, u)] if gap and u.any() else [] for gap, u in zip(self.gaps, held, strict=True)]
        sizes = np.abs([self.input(start + (stop - start) * x) for start, stop in spans for x in NODES]).max(axis=0)
        return [pieces(self.input, *span, rtol * sizes) if span[1] > span[0] else [] for span in spans]

    def digest(self) -> str:
        return hashlib.blake2b(
            b"".join(M.tobytes() for M in (self.t, self.y, self.R, self.u)), digest_size=8
        ).hexdigest()


def _table(value: object, name: str, rows: int, columns: int, what: str) -> np.ndarray:
    table = real_array(value, name)
    if table.ndim < 2 and table.size == rows * columns and 1 in (rows, columns):
        return table.reshape(rows, columns)
    if table.shape != (rows, columns):
        raise InputError(
            f"{name} has the shape {table.shape}, but needs a row for each of the {rows} times, and a column for each "
            f"of the {columns} {what}s"
        )
    return table
