"""A reference from a file: a vector, or a table of times and values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpclr.errors import InputError


@dataclass(frozen=True)
class Table:
    """Linear between the rows, and constant after the last. A time that comes twice is a jump."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, t: float) -> np.ndarray:
        after = max(int(np.searchsorted(self.times, t, side="right")), 1)
        if after == len(self.times) or t < self.times[0]:
            return self.values[after - 1]
        share = (t - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return self.values[after - 1] + share * (self.values[after] - self.values[after - 1])


def reference_from(
    array: np.ndarray, label: str, outputs: int, t0: float, name: str = "reference"
) -> np.ndarray | Table:
    if array.size == 1 or (1 in array.shape and array.size == outputs):
        return array.ravel()
    if len(array) < 2 or array.shape[1] != outputs + 1:
        raise InputError(
            f"the {name} ({label}) is {len(array)} × {array.shape[1]}, but must be a vector of length {outputs}, or "
            f"a table with {outputs + 1} columns: the time, and a value for each output"
        )
    if not np.isfinite(array).all():
        raise InputError(f"the {name} ({label}) holds NaN or infinite values")
    times = array[:, 0]
    if (np.diff(times) < 0).any():
        raise InputError(f"the first column of the {name} ({label}) holds its times, and must ascend")
    if times[0] > t0:
        raise InputError(f"the {name} ({label}) begins at t = {times[0]:g}, after the start, {t0:g}")
    return Table(times, array[:, 1:])
