"""Protocols for the SciPy and PETSc objects that users pass, since those libraries may come without type hints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np


class SciPySparse(Protocol):
    def tocsr(self) -> object: ...


class SciPyOperator(Protocol):
    def matmat(self, X: np.ndarray, /) -> object: ...


class PETScObject(Protocol):
    """A PETSc `Mat` or `Vec`, or a SLEPc `BV`."""

    def getSizes(self) -> object: ...


class SupportsArray(Protocol):
    def __array__(self) -> np.ndarray: ...


# NumPy's own ArrayLike admits strings and complex numbers.
Numbers: TypeAlias = float | SupportsArray | Sequence[float | SupportsArray | Sequence[float]]
WholeLike: TypeAlias = Numbers | SciPySparse  # all of a matrix, the same on every rank
