"""What each argument of an equation may be, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from hpclr.equations.custom import Action
from hpclr.equations.entrywise import Entrywise
from hpclr.equations.products import Product
from hpclr.linalg.block import FactorLike, Transposed
from hpclr.linalg.foreign import Numbers, PETScObject, SciPyOperator, SciPySparse, SupportsArray
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import MatrixLike, Operator, Propagator

ValueLike: TypeAlias = MatrixLike | LowRank  # X0, a terminal value
CoefficientLike: TypeAlias = ValueLike | Callable[[float], ValueLike]  # Q, P, R
DynamicsLike: TypeAlias = MatrixLike | Propagator | Callable[[float], MatrixLike]  # A
# Where a list means several, a union must hold one kind of sequence, or mypy cannot type a list of mixed items.
_Single: TypeAlias = float | SupportsArray | SciPySparse | PETScObject | SciPyOperator | Operator
_Noise: TypeAlias = _Single | Callable[[float], MatrixLike]
NoiseLike: TypeAlias = _Noise | Sequence[_Noise | Numbers]
InputLike: TypeAlias = FactorLike | Callable[[float], FactorLike]  # B, a cross weight
OutputLike: TypeAlias = FactorLike | Transposed | Callable[[float], FactorLike | Transposed]  # C
_Part: TypeAlias = _Single | LowRank | Action | Entrywise | Product | Callable[[float, LowRank], ValueLike]
NonlinearityLike: TypeAlias = _Part | Sequence[_Part | Numbers]  # G
