"""Other libraries' objects, by what a type checker can know of them. SciPy and PETSc may come without types."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np


class SciPySparse(Protocol):
    def tocsr(self) -> Any: ...


class SciPyOperator(Protocol):
    def matmat(self, X: Any, /) -> Any: ...


class PETScObject(Protocol):
    """A PETSc `Mat` or `Vec`, or a SLEPc `BV`."""

    def getSizes(self) -> Any: ...


class SupportsArray(Protocol):
    def __array__(self) -> np.ndarray: ...


# NumPy's own ArrayLike admits strings and complex numbers.
Numbers: TypeAlias = float | SupportsArray | Sequence[float | SupportsArray | Sequence[float]]
WholeLike: TypeAlias = Numbers | SciPySparse  # all of a matrix, the same on every rank
