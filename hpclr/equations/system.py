"""A linear system, as files and built-in models supply it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class System:
    """E x' = A x + B u, y = C x + D u.

    A and E are PETSc `Mat`s; B and `C.T` are `Block`s, unless they are sparse with very many columns; D is an array.
    A matrix that the system lacks is None. `grid` is the shape in which a state is a picture, if it has one.
    """

    A: Any
    E: Any = None
    B: Any = None
    C: Any = None
    grid: tuple[int, ...] | None = None
    D: Any = None
